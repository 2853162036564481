//! Whole images, for operators: describing, warming, pinning and evicting them.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::push::parse;
use super::tree::Tree;
use super::{Asker, Registry, Repo};
use crate::oci::{Code, Descriptor, Digest, Document, Error, ImageName, Platform, Reference, Result};
use crate::offload::compute;
use crate::store::{Role, Shelf};

const TAGS_DESCRIBED: usize = 1000;
/// Of each tag that is described. Those that do not fit are left out.
const ANNOTATION_BYTES: usize = 64 << 10;
const BLOBS_AT_ONCE: usize = 4;

#[derive(Serialize)]
pub(crate) struct TagInfo {
    tag: String,
    digest: Digest,
    source: &'static str,
    platforms: BTreeSet<String>,
    size: u64,
    /// Seconds since 1970.
    last_pull: Option<u64>,
    pinned: bool,
    annotations: BTreeMap<String, String>,
}

impl Registry {
    /// A named registry must be an upstream, unless something has been pushed under its name.
    pub(crate) fn resolve_image(&self, image: &ImageName) -> Result<Repo> {
        match self.resolve(&image.path(), None)? {
            repo if repo.is_pushed || image.host.is_none() => Ok(repo),
            _ => self.resolve(image.name.as_str(), image.host.as_deref()),
        }
    }

    /// A repository's cached manifests, and when each of its cached digests was last used.
    async fn cached(&self, repo: &Repo) -> Result<(HashMap<Digest, Descriptor>, HashMap<Digest, u64>)> {
        let Some(remote) = repo.remote() else { return Ok(Default::default()) };
        let entries = self.cache.entries(Some(remote.key.clone())).await?;
        let manifests = entries.iter().filter_map(|entry| {
            let (media_type, _) = entry.form(&remote.key, Role::Manifest)?;
            Some((
                entry.digest.clone(),
                Descriptor::new(media_type.as_str(), entry.digest.clone(), entry.size),
            ))
        });
        Ok((
            manifests.collect(),
            entries.iter().map(|entry| (entry.digest.clone(), entry.last_used() / 1_000_000)).collect(),
        ))
    }

    /// The tags that are here, each with its manifest and whether it is pushed.
    pub(super) async fn held_tags(&self, repo: &Repo) -> Result<BTreeMap<String, (Descriptor, bool)>> {
        let mut tags = BTreeMap::new();
        if let Some(remote) = repo.remote() {
            let (pointers, (cached, _)) =
                (self.cache.pointers(remote.key.clone()).await?, self.cached(repo).await?);
            tags.extend(
                pointers
                    .into_iter()
                    .filter_map(|(tag, digest)| Some((tag, (cached.get(&digest)?.clone(), false)))),
            );
        }
        let pushed = self.vault.scan(&repo.name, Shelf::Tags).await?;
        tags.extend(pushed.into_iter().map(|(tag, record)| (tag, (record.content, true))));
        Ok(tags)
    }

    /// The tags that are held here. Platforms and sizes are of the parts that are.
    pub(crate) async fn describe(&self, repo: &Repo) -> Result<Vec<TagInfo>> {
        let ((cached, used), pushed) = (self.cached(repo).await?, self.pushed_manifests(repo).await?);
        let tags = self.held_tags(repo).await?;
        let mut described = Vec::new();
        for (tag, (top, is_pushed)) in tags.into_iter().take(TAGS_DESCRIBED) {
            // A manifest that cannot be understood is still worth listing.
            let mut tree =
                self.held_tree(&top, if is_pushed { &pushed } else { &cached }).await.unwrap_or_default();
            // A manifest can name any digest as its config, so only one that this repository holds is read.
            if let Some(config) = tree.config.take()
                && (used.contains_key(&config.digest)
                    || self.pushed(repo, Shelf::Blobs, &config.digest).await?.is_some())
                && let Some(Document { bytes, .. }) = self.peek(config).await?
            {
                let platform =
                    compute(bytes.len(), move || serde_json::from_slice::<Platform>(&bytes).ok()).await;
                tree.platforms.extend(platform.map(|platform| platform.to_string()));
            }
            let pulled =
                || self.pulled.get(&(repo.name.clone(), top.digest.clone())).map(|at| at.load(Relaxed));
            let mut room = ANNOTATION_BYTES;
            tree.annotations.retain(|key, value| {
                room.checked_sub(key.len() + value.len()).inspect(|left| room = *left).is_some()
            });
            described.push(TagInfo {
                tag,
                source: if is_pushed { "pushed" } else { "cached" },
                size: tree.size(),
                last_pull: if is_pushed { pulled() } else { used.get(&top.digest).copied() },
                pinned: !is_pushed && self.cache.is_pinned(&top.digest),
                platforms: tree.platforms,
                annotations: tree.annotations,
                digest: top.digest,
            });
        }
        Ok(described)
    }

    /// Brings an image into the cache, and returns its digest and size. No platforms means all.
    pub(crate) async fn warm(
        &self,
        repo: &Repo,
        reference: &Reference,
        platforms: &[String],
        pin: bool,
    ) -> Result<(Digest, u64)> {
        let (top, source) = self.manifest(repo, reference, Asker::Reader).await?;
        let (digest, is_index) = (top.digest.clone(), !parse(&top).await?.children().is_empty());
        let tree = Tree::walk(top, |child| async move {
            if !platforms.is_empty()
                && child.platform.is_some_and(|platform| !platforms.iter().any(|wanted| platform.is(wanted)))
            {
                return Ok(None);
            }
            Ok(Some(self.manifest(repo, &Reference::Digest(child.digest), Asker::Reader).await?.0))
        });
        let tree = tree.await?;
        if is_index && tree.blobs.is_empty() && !platforms.is_empty() {
            return Err(Error::new(
                Code::ManifestUnknown,
                format!("the image has no platform {}", platforms.join(" or ")),
            ));
        }
        let Some(remote) = repo.remote().filter(|_| source != super::Source::Pushed) else {
            return Ok((digest, tree.size()));
        };
        let name = pin_name(repo, reference);
        // Before the blobs, so that the last of them cannot evict the first.
        let old_pin =
            if pin { Some(self.pin(name.clone(), tree.digests().cloned().collect()).await?) } else { None };
        let fetches: Vec<_> = tree.blobs.keys().map(|blob| self.mirror.warm(remote, blob).boxed()).collect();
        let mut result = stream::iter(fetches).buffer_unordered(BLOBS_AT_ONCE).try_collect::<()>().await;
        if result.is_ok()
            && !tree
                .digests()
                .all(|digest| if pin { self.cache.is_pinned(digest) } else { self.cache.contains(digest) })
        {
            result = Err(Error::new(Code::Unavailable, "the image does not fit in --cache-size")
                .with_status(http::StatusCode::INSUFFICIENT_STORAGE));
        }
        if let Some(old_pin) = old_pin.filter(|_| result.is_err()) {
            self.pin(name, old_pin).await?;
        }
        result.map(|()| (digest, tree.size()))
    }

    /// Sets what the pin of this name holds, and returns what it held before.
    async fn pin(&self, name: String, digests: Vec<Digest>) -> Result<Vec<Digest>> {
        Ok(match self.vault.bucket() {
            Some(bucket) => Box::pin(bucket.pin(name, digests)).await?,
            None => self.cache.pin(name, digests).await?,
        })
    }

    pub(crate) async fn unpin(&self, repo: &Repo, reference: &Reference) -> Result<()> {
        let existed = !self.pin(pin_name(repo, reference), Vec::new()).await?.is_empty();
        if existed { Ok(()) } else { Err(Error::new(Code::ManifestUnknown, "the image is not pinned")) }
    }

    /// Drops one image or a whole repository from the cache, except what is pinned or what its other
    /// cached images need. Returns the number of entries dropped.
    pub(crate) async fn evict(&self, repo: &Repo, reference: Option<&Reference>) -> Result<usize> {
        let absent = || Error::new(Code::ManifestUnknown, "it is not in the cache");
        let (remote, (manifests, used)) = (repo.remote().ok_or_else(absent)?, self.cached(repo).await?);
        let mut doomed: HashSet<Digest> = used.into_keys().collect();
        if let Some(reference) = reference {
            let pointers = self.cache.pointers(remote.key.clone()).await?;
            let top = match reference {
                Reference::Digest(digest) => Some(digest),
                Reference::Tag(tag) => {
                    pointers.iter().find(|(label, _)| label == tag.as_str()).map(|(_, digest)| digest)
                }
            };
            let top = top.and_then(|digest| manifests.get(digest)).ok_or_else(absent)?;
            if self.cache.is_pinned(&top.digest) {
                return Err(Error::new(Code::Denied, "the image is pinned; unpin it first"));
            }
            let tree = self.held_tree(top, &manifests).await?;
            doomed = tree.digests().cloned().collect();
            for other in manifests.values().filter(|other| !tree.manifests.contains_key(&other.digest)) {
                self.held_tree(other, &manifests)
                    .await
                    .unwrap_or_default()
                    .digests()
                    .for_each(|needed| _ = doomed.remove(needed));
            }
        } else if doomed.is_empty() {
            return Err(absent());
        }
        let mut count = 0;
        for digest in doomed.iter().filter(|digest| !self.cache.is_pinned(digest)) {
            for role in [Role::Blob, Role::Manifest, Role::Listing] {
                count += usize::from(self.mirror.forget(remote, digest, role).await?);
            }
        }
        Ok(count)
    }

    /// Warms the images that the settings list, which also follows their tags.
    pub(super) async fn warm_listed(&self, list: &crate::config::Warm) {
        for image in &list.images {
            let warm = async {
                self.warm(
                    &self.resolve_image(image)?,
                    &image.reference_or_latest(),
                    &list.platforms,
                    list.pin,
                )
                .await
            };
            if let Err(error) = warm.await {
                tracing::warn!(%image, "cannot keep an image warm: {error}");
            }
        }
    }
}

fn pin_name(repo: &Repo, reference: &Reference) -> String {
    format!("{}:{reference}", repo.remote().map_or(repo.name.as_str(), |remote| remote.key.as_str()))
}
