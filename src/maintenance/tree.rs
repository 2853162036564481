//! Walking from a manifest to all that it needs.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use futures_util::future::BoxFuture;

use crate::cache::Cache;
use crate::hosted::parse_manifest;
use crate::oci::{Code, Descriptor, Digest, Document, Error, Manifest, Result};
use crate::registry::Registry;

const MANIFESTS_IN_AN_IMAGE: usize = 1000;

/// Everything below one manifest, as far as it could be read.
#[derive(Default)]
pub(super) struct Tree {
    pub(crate) manifests: BTreeMap<Digest, u64>,
    pub(crate) blobs: BTreeMap<Digest, u64>,
    /// The same blobs, as their manifests list them.
    pub(super) listed: Vec<Digest>,
    /// Children that were left out.
    pub(super) unread: Vec<Digest>,
    pub(crate) platforms: BTreeSet<String>,
    pub(crate) config: Option<Descriptor>,
    pub(crate) annotations: BTreeMap<String, String>,
}

impl Tree {
    pub(crate) fn digests(&self) -> impl Iterator<Item = &Digest> {
        self.manifests.keys().chain(self.blobs.keys())
    }

    pub(crate) fn size(&self) -> u64 {
        self.manifests.values().chain(self.blobs.values()).fold(0, |sum, size| sum.saturating_add(*size))
    }

    pub(super) fn add_blobs<'a>(&mut self, blobs: impl Iterator<Item = (&'a Digest, u64)>) {
        for (digest, size) in blobs {
            if self.blobs.insert(digest.clone(), size).is_none() {
                self.listed.push(digest.clone());
            }
        }
    }

    async fn add(&mut self, manifest: Document) -> Result<Manifest> {
        let parsed = parse_manifest(&manifest).await?;
        self.manifests.insert(manifest.digest, manifest.bytes.len() as u64);
        let legacy = parsed.legacy.iter().filter_map(|name| Some((name.digest()?, 0)));
        self.add_blobs(parsed.held_blobs().map(|blob| (&blob.digest, blob.size)).chain(legacy));
        Ok(parsed)
    }

    /// Walks from `top` through all its children. `read` gives a child's manifest, or `None` to leave that child out.
    pub(crate) async fn walk<F: Future<Output = Result<Option<Document>>>>(
        top: Document,
        read: impl Fn(Descriptor) -> F,
    ) -> Result<Self> {
        // Children wait as descriptors, so that only one manifest is in memory at a time.
        let (mut tree, mut queue, mut seen) = (Self::default(), Vec::new(), HashSet::new());
        let mut parsed = tree.add(top).await?;
        (tree.config, tree.annotations) =
            (parsed.config.take(), parsed.annotations.take().unwrap_or_default());
        loop {
            let new = parsed
                .children()
                .iter()
                .filter(|child| child.is_manifest() && seen.insert(child.digest.clone()));
            queue.extend(new.cloned());
            if seen.len() > MANIFESTS_IN_AN_IMAGE {
                let message = format!("the image has over {MANIFESTS_IN_AN_IMAGE} manifests");
                return Err(Error::new(Code::ManifestInvalid, message));
            }
            let Some(child) = queue.pop() else { break };
            parsed = match read(child.clone()).await? {
                Some(manifest) => {
                    let platform = child.platform.map(|platform| platform.to_string());
                    tree.platforms.extend(platform.filter(|name| name != "unknown/unknown"));
                    tree.add(manifest).await?
                }
                None => {
                    tree.unread.push(child.digest);
                    Manifest::default()
                }
            };
        }
        Ok(tree)
    }
}

/// Reads manifests that are cached or pushed.
pub(super) struct HeldReader<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) cache: &'a Cache,
}

impl HeldReader<'_> {
    /// Reads what is here without asking upstream, and without counting as a use.
    pub(crate) async fn peek(&self, content: Descriptor) -> Result<Option<Document>> {
        if content.size > crate::oci::MANIFEST_LIMIT as u64 {
            return Ok(None);
        }
        let bytes = match self
            .cache
            .peek(&content.digest)
            .await?
            .filter(|file| file.size() <= crate::oci::MANIFEST_LIMIT as u64)
        {
            Some(file) => Some(file.span(0..file.size()).read().await?),
            None => self.registry.store().read_small(&content).await?,
        };
        Ok(bytes.and_then(|bytes| Document::described(&content, bytes)))
    }

    /// The tree of a manifest, through those children that are among `held`.
    pub(super) fn held_tree<'a>(
        &'a self,
        top: &'a Descriptor,
        held: &'a HashMap<Digest, Descriptor>,
    ) -> BoxFuture<'a, Result<Tree>> {
        Box::pin(async move {
            let Some(manifest) = self.peek(top.clone()).await? else { return Ok(Tree::default()) };
            Tree::walk(manifest, |child| async move {
                if held.contains_key(&child.digest) { self.peek(child).await } else { Ok(None) }
            })
            .await
        })
    }
}
