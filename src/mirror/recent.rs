//! Telling which images a client is pulling, from the manifests and blobs that it has lately asked for.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::cached_repo::CachedRepo;
use super::completion::Pulled;
use super::parts::Parts;
use super::whole::Holdings;
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::unix_seconds;

/// Enough for a client that pulls every platform of an image at once.
pub(super) const MANIFESTS_REMEMBERED: usize = 32;
pub(super) const REMEMBERED_FOR: Duration = Duration::from_secs(3600);

/// A manifest that a client has asked for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Asked {
    pub(super) digest: Digest,
    tag: Option<String>,
    /// False for a HEAD.
    pub(super) is_fetched: bool,
    /// Whether the client has since asked for its config, and for its top layer.
    #[serde(skip)]
    has_config: bool,
    #[serde(skip)]
    has_top_layer: bool,
}

impl Asked {
    pub(super) fn new(digest: &Digest, tag: Option<&Tag>, is_fetched: bool) -> Self {
        let tag = tag.map(Tag::to_string);
        Self { digest: digest.clone(), tag, is_fetched, has_config: false, has_top_layer: false }
    }
}

/// What one client has asked of one repository, the latest first.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Recent(pub(super) Vec<Asked>);

impl Recent {
    pub(super) fn add(&mut self, mut asked: Asked) {
        for old in self.0.extract_if(.., |old| old.digest == asked.digest) {
            (asked.tag, asked.is_fetched) = (asked.tag.or(old.tag), asked.is_fetched || old.is_fetched);
        }
        self.0.truncate(MANIFESTS_REMEMBERED - 1);
        self.0.insert(0, asked);
    }

    /// Those of the manifests that are held. One that the client fetched comes before one that it already had.
    async fn known(&self, held: CachedRepo<'_>) -> Vec<(&Asked, Arc<Parts>)> {
        let (mut fetched, mut others) = (Vec::new(), Vec::new());
        for asked in &self.0 {
            let list = if asked.is_fetched { &mut fetched } else { &mut others };
            list.extend(held.parts(&asked.digest).await.map(|parts| (asked, parts)));
        }
        fetched.append(&mut others);
        fetched
    }

    /// The platforms' manifests of the indexes of which the client has asked for none. It may have had one already.
    pub(super) async fn unasked_children(&self, held: CachedRepo<'_>) -> Vec<Digest> {
        let known = self.known(held).await;
        let indexes =
            known.iter().filter(|(_, index)| !self.0.iter().any(|asked| index.has_child(&asked.digest)));
        let children = indexes.flat_map(|(_, index)| &index.children).filter(|child| !child.is_attestation());
        children.take(MANIFESTS_REMEMBERED).map(|child| child.digest.clone()).collect()
    }

    /// The latest manifest that lists a blob, whether as a layer or as its config.
    pub(super) async fn listing(&self, held: CachedRepo<'_>, blob: &Digest) -> Option<(Digest, Arc<Parts>)> {
        let known = self.known(held).await;
        let children = known.iter().flat_map(|(_, parts)| &parts.children).take(MANIFESTS_REMEMBERED);
        let candidates: Vec<_> =
            known.iter().map(|(asked, _)| &asked.digest).chain(children.map(|child| &child.digest)).collect();
        for manifest in candidates {
            if let Some(parts) = held.parts(manifest).await.filter(|parts| parts.position(blob).is_some()) {
                return Some((manifest.clone(), parts));
            }
        }
        None
    }

    /// Notes a request for a blob, and returns the images that it shows to be pulled.
    ///
    /// A node that pulls several images asks only once for a layer that they share. It lacks every layer above one
    /// that it lacks, so it has pulled each image whose config and top layer it has asked for.
    pub(super) async fn add_blob(&mut self, held: CachedRepo<'_>, blob: &Digest) -> Vec<Digest> {
        let mut pulled = Vec::new();
        for asked in
            self.0.iter_mut().filter(|asked| asked.is_fetched && !(asked.has_config && asked.has_top_layer))
        {
            let Some(parts) = held.parts(&asked.digest).await else { continue };
            asked.has_config |= parts.config.as_ref() == Some(blob);
            asked.has_top_layer |= parts.blobs[..parts.stacked].last().is_some_and(|top| top.digest == *blob);
            if asked.has_config && asked.has_top_layer {
                pulled.push(asked.digest.clone());
            }
        }
        pulled
    }

    /// A pull of `manifest`, with the indexes and tags that led the client to it.
    pub(super) async fn pull_of(&self, held: CachedRepo<'_>, repo: &RepoKey, manifest: Digest) -> Pulled {
        let mut indexes = self.known(held).await;
        indexes.retain(|(_, parts)| parts.has_child(&manifest));
        Pulled {
            repo: repo.clone(),
            indexes: indexes.iter().map(|(asked, _)| asked.digest.clone()).collect(),
            tags: indexes.iter().filter_map(|(asked, _)| asked.tag.clone()).collect(),
            manifest,
            time: unix_seconds(),
        }
    }
}
