//! Whole images, for operators: describing, warming, pinning and evicting them.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::tree::{HeldReader, Tree};
use crate::cache::{Cache, Pins};
use crate::hosted::{RecordKind, parse_manifest};
use crate::mirror::{Inventory, Source};
use crate::oci::{Code, Digest, Document, Error, Platform, Reference, Result};
use crate::registry::{HeadIntent, HeldTag, Registry, Repo};
use crate::support::compute;

const TAGS_DESCRIBED: usize = 1000;
/// The most bytes of annotations that are shown for one tag. Those that do not fit are left out.
const ANNOTATION_BYTES: usize = 64 << 10;
const BLOBS_AT_ONCE: usize = 4;

#[derive(Serialize)]
pub(crate) struct TagInfo {
    tag: String,
    digest: Digest,
    source: &'static str,
    platforms: BTreeSet<String>,
    size: u64,
    /// When the tag's manifest was last pulled, in seconds since 1970.
    last_pull: Option<u64>,
    pinned: bool,
    annotations: BTreeMap<String, String>,
}

pub(crate) struct Images {
    registry: Arc<Registry>,
    cache: Arc<Cache>,
    pins: Arc<dyn Pins>,
}

/// What warming an image has brought into the cache.
#[derive(Serialize)]
pub(crate) struct Warmed {
    digest: Digest,
    size: u64,
}

impl Images {
    pub(crate) fn new(registry: Arc<Registry>, cache: Arc<Cache>, pins: Arc<dyn Pins>) -> Self {
        Self { registry, cache, pins }
    }

    fn held(&self) -> HeldReader<'_> {
        HeldReader { registry: &self.registry, cache: &self.cache }
    }

    /// Describes the pushed and cached tags. Platforms and sizes cover only the manifests that are stored here.
    pub(crate) async fn describe(&self, repo: &Repo) -> Result<Vec<TagInfo>> {
        let (Inventory { manifests: cached, last_used: used, .. }, pushed) =
            (self.registry.inventory(repo).await?, self.registry.pushed_manifests(repo).await?);
        let tags = self.registry.held_tags(repo).await?;
        let mut described = Vec::new();
        for (tag, HeldTag { manifest: top, is_pushed }) in tags.into_iter().take(TAGS_DESCRIBED) {
            // A manifest that cannot be understood is still worth listing.
            let mut tree = self
                .held()
                .held_tree(&top, if is_pushed { &pushed } else { &cached })
                .await
                .unwrap_or_default();
            // A manifest can name any digest as its config, so only one that this repository holds is read.
            if let Some(config) = tree.config.take()
                && (used.contains_key(&config.digest)
                    || self.registry.pushed(repo, RecordKind::Blobs, &config.digest).await?.is_some())
                && let Some(Document { bytes, .. }) = self.held().peek(config).await?
            {
                let platform =
                    compute(bytes.len(), move || serde_json::from_slice::<Platform>(&bytes).ok()).await;
                tree.platforms.extend(platform.map(|platform| platform.to_string()));
            }
            let pulled = || self.registry.hosted().last_pulls.get(repo.name(), &top.digest);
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

    /// Brings an image into the cache. No platforms means all.
    pub(crate) async fn warm(
        &self,
        repo: &Repo,
        reference: &Reference,
        platforms: &[String],
        pin: bool,
    ) -> Result<Warmed> {
        let (top, source) = self.registry.manifest(repo, reference, HeadIntent::Pull).await?;
        let (digest, is_index) = (top.digest.clone(), !parse_manifest(&top).await?.children().is_empty());
        let tree = Tree::walk(top, |child| async move {
            if !platforms.is_empty()
                && child.platform.is_some_and(|platform| !platforms.iter().any(|wanted| platform.is(wanted)))
            {
                return Ok(None);
            }
            Ok(Some(
                self.registry.manifest(repo, &Reference::Digest(child.digest), HeadIntent::Pull).await?.0,
            ))
        });
        let tree = tree.await?;
        if is_index && tree.blobs.is_empty() && !platforms.is_empty() {
            return Err(Error::new(
                Code::ManifestUnknown,
                format!("the image has no platform {}", platforms.join(" or ")),
            ));
        }
        let Some(remote) = repo.remote().filter(|_| source != Source::Pushed) else {
            return Ok(Warmed { digest, size: tree.size() });
        };
        let name = pin_name(repo, reference);
        // The pin is set before the blobs are fetched, so that the last of them cannot evict the first.
        let old_pin = if pin {
            Some(self.pins.set(name.clone(), tree.digests().cloned().collect()).await?)
        } else {
            None
        };
        let fetches: Vec<_> =
            tree.blobs.keys().map(|blob| self.registry.mirror().blobs.warm(remote, blob).boxed()).collect();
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
            self.pins.set(name, old_pin).await?;
        }
        result.map(|()| Warmed { digest, size: tree.size() })
    }

    pub(crate) async fn unpin(&self, repo: &Repo, reference: &Reference) -> Result<()> {
        let existed = !self.pins.set(pin_name(repo, reference), Vec::new()).await?.is_empty();
        if existed { Ok(()) } else { Err(Error::new(Code::ManifestUnknown, "the image is not pinned")) }
    }

    /// Drops one image or a whole repository from the cache, except what is pinned or what its other
    /// cached images need. Returns the number of entries dropped.
    pub(crate) async fn evict(&self, repo: &Repo, reference: Option<&Reference>) -> Result<usize> {
        let absent = || Error::new(Code::ManifestUnknown, "it is not in the cache");
        let remote = repo.remote().ok_or_else(absent)?;
        let Inventory { manifests, last_used, tags } = self.registry.mirror().inventory(remote).await?;
        let mut doomed: HashSet<Digest> = last_used.into_keys().collect();
        if let Some(reference) = reference {
            let top = match reference {
                Reference::Digest(digest) => manifests.get(digest),
                Reference::Tag(tag) => tags.get(tag.as_str()),
            };
            let top = top.ok_or_else(absent)?;
            if self.cache.is_pinned(&top.digest) {
                return Err(Error::new(Code::Denied, "the image is pinned; unpin it first"));
            }
            let tree = self.held().held_tree(top, &manifests).await?;
            doomed = tree.digests().cloned().collect();
            for other in manifests.values().filter(|other| !tree.manifests.contains_key(&other.digest)) {
                self.held()
                    .held_tree(other, &manifests)
                    .await
                    .unwrap_or_default()
                    .digests()
                    .for_each(|needed| _ = doomed.remove(needed));
            }
        } else if doomed.is_empty() {
            return Err(absent());
        }
        self.registry.mirror().forget_unpinned(remote, doomed.into_iter().collect()).await
    }

    /// Warms the images that the settings list, which also follows their tags.
    pub(super) async fn warm_listed(&self, list: &crate::config::Warm) {
        for image in &list.images {
            let warm = async {
                self.warm(
                    &self.registry.router().resolve_image(image)?,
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
    format!("{}:{reference}", repo.remote().map_or(repo.name().as_str(), |remote| remote.key.as_str()))
}
