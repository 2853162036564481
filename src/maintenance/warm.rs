//! Fetching images ahead of their use, and pinning them.

use std::collections::{BTreeSet, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::attached::Attached;
use super::listing::{HOLD_MARK, pinned_top, split_pin_name};
use super::tree::Tree;
use crate::cache::{Cache, Pin, Pins, pin_name};
use crate::config::Warm;
use crate::fs::StorageResult;
use crate::hosted::parse_manifest;
use crate::metrics::Source;
use crate::mirror::Holdings;
use crate::oci::{Code, Digest, Document, Error, ImageName, ImagePattern, Page, Platform, Reference, Result};
use crate::registry::{HeadIntent, Registry, Repo};
use crate::support::{compute, unix_seconds};
use crate::upstream::{Purpose, UpstreamRepo};

const BLOBS_AT_ONCE: usize = 4;
/// A pin's time starts when its image is here. Until then it lasts this long.
const LONGEST_WARMING: Duration = Duration::from_secs(86_400);

/// How long a tag stays pinned after it was last among a pattern's newest.
const PATTERN_PIN: Duration = Duration::from_secs(7 * 86_400);

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pinning {
    None,
    For(Duration),
    Forever,
}

/// What warming an image has brought into the cache.
#[derive(Serialize)]
pub(crate) struct Warmed {
    digest: Digest,
    size: u64,
    /// The platforms that were asked for and that the image does not have.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    missing_platforms: Vec<String>,
    /// When the pin ends, in seconds since 1970.
    #[serde(skip_serializing_if = "Option::is_none")]
    pinned_until: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    warning: Option<String>,
}

/// An image of a `[[warm]]` list that the latest run could not fetch.
#[derive(Clone, Serialize)]
pub(crate) struct FailedWarm {
    image: String,
    #[serde(skip)]
    pub(crate) name: ImageName,
    /// Seconds since 1970.
    time: u64,
    error: String,
}

impl FailedWarm {
    fn new(image: String, name: &ImageName, error: &Error) -> Self {
        tracing::warn!(%image, "cannot keep an image warm: {error}");
        Self { image, name: name.clone(), time: unix_seconds(), error: error.to_string() }
    }
}

pub(crate) struct Warmer {
    pub(super) registry: Arc<Registry>,
    pub(super) cache: Arc<Cache>,
    pub(super) pins: Arc<dyn Pins>,
}

pub(super) fn too_large() -> Error {
    Error::new(Code::Unavailable, "the image does not fit in --cache-size")
        .with_status(http::StatusCode::INSUFFICIENT_STORAGE)
}

/// The digests in their order, each once.
fn distinct<'a>(digests: impl IntoIterator<Item = &'a Digest>) -> Vec<Digest> {
    let mut seen = HashSet::new();
    digests.into_iter().filter(|digest| seen.insert(*digest)).cloned().collect()
}

impl Warmer {
    /// Brings an image into the cache. No platforms means all. Unless it is background work, it counts as one pull.
    pub(crate) async fn warm(
        &self,
        repo: &Repo,
        reference: &Reference,
        platforms: &[String],
        pinning: Pinning,
        purpose: Purpose,
    ) -> Result<Warmed> {
        let (mut top, source) = self.registry.manifest(repo, reference, HeadIntent::Pull).await?;
        let remote = repo.remote().filter(|_| source != Source::Pushed);
        if let (Some(remote), Reference::Tag(tag), Source::Stale) = (remote, reference, source) {
            // An older image may have stood in, and warming that would hide that the current one cannot be had.
            (top, _) = self.registry.mirror().latest(remote, tag).await?;
        }
        let (mut wanted, mut old_pin) = (platforms.to_vec(), None);
        if let Some(remote) = remote.filter(|_| pinning != Pinning::None) {
            old_pin = self.pins.get(pin_name(&remote.key, reference)).await?;
            if let Some(pin) = old_pin.as_ref().filter(|_| !wanted.is_empty()) {
                wanted.extend(self.pinned_platforms(remote, pin).await);
            }
        }
        let (digest, is_index) = (top.digest.clone(), !parse_manifest(&top).await?.children().is_empty());
        let (tree, mirrored_children) = self.walk(repo, top, &wanted).await?;
        let lacked = |offered: &[&String]| -> Vec<_> {
            platforms
                .iter()
                .filter(|wanted| !offered.iter().any(|name| Platform::covers(wanted, name)))
                .cloned()
                .collect()
        };
        let mut missing_platforms =
            if is_index { lacked(&tree.platforms.iter().collect::<Vec<_>>()) } else { Vec::new() };
        if is_index
            && !platforms.is_empty()
            && (tree.blobs.is_empty() || (old_pin.is_some() && missing_platforms == platforms))
        {
            return Err(Error::new(
                Code::ManifestUnknown,
                format!("the image has no platform {}", platforms.join(" or ")),
            ));
        }
        let is_pin_idle = pinning != Pinning::None && remote.is_none();
        let (mut pinned_until, mut warning) =
            (None, is_pin_idle.then(|| "it is pushed, and so needs no pin".into()));
        // A pushed index may have come without some platforms, which are then upstream's.
        for child in mirrored_children.into_iter().filter(|_| remote.is_none()) {
            let reference = Reference::Digest(child);
            pinned_until = Box::pin(self.warm(repo, &reference, &[], pinning, purpose)).await?.pinned_until;
            warning = warning
                .map(|_| "it is pushed without some platforms, which are pinned by their digests".into());
        }
        if let Some(remote) = remote {
            if pinning == Pinning::None {
                self.fetch(remote, &tree, purpose).await?;
                self.registry.mirror().touch(&remote.key, &digest).await;
                tree.digests()
                    .all(|digest| self.cache.contains(digest))
                    .then_some(())
                    .ok_or_else(too_large)?;
            } else {
                let attached = Box::pin(Attached::find(self.registry.mirror(), remote, &tree)).await;
                let order = PinOrder {
                    remote,
                    name: pin_name(&remote.key, reference),
                    top: &digest,
                    tree: &tree,
                    old: old_pin,
                    pinning,
                    purpose,
                };
                (pinned_until, warning) = Box::pin(self.pin(order, attached)).await?;
            }
            if let Some(config) = &tree.config
                && let Some(platform) =
                    self.registry.mirror().held(&remote.key).platform(&config.digest).await
            {
                missing_platforms = lacked(&[&platform.to_string()]);
            }
        }
        Ok(Warmed { digest, size: tree.size(), missing_platforms, pinned_until, warning })
    }

    /// Also returns the children that are not pushed.
    async fn walk(&self, repo: &Repo, top: Document, platforms: &[String]) -> Result<(Tree, Vec<Digest>)> {
        let mirrored = &parking_lot::Mutex::new(Vec::new());
        let read = |child: crate::oci::Descriptor| async move {
            let is_wanted = |platform: Platform| {
                platforms.iter().any(|wanted| Platform::covers(wanted, &platform.to_string()))
            };
            if !platforms.is_empty() && !child.platform.is_none_or(is_wanted) {
                return Ok(None);
            }
            let (manifest, source) =
                self.registry.manifest(repo, &Reference::Digest(child.digest), HeadIntent::Pull).await?;
            mirrored.lock().extend((source != Source::Pushed).then(|| manifest.digest.clone()));
            Ok(Some(manifest))
        };
        Ok((Tree::walk(top, read).await?, std::mem::take(&mut mirrored.lock())))
    }

    async fn pinned_platforms(&self, remote: &UpstreamRepo, pin: &Pin) -> Vec<String> {
        let held = self.registry.mirror().held(&remote.key);
        let Some(top) = pinned_top(&held, pin).await else { return Vec::new() };
        held.parts(&top)
            .await
            .map(|index| index.platforms(|child| pin.digests.contains(child)))
            .unwrap_or_default()
    }

    async fn fetch(&self, remote: &UpstreamRepo, tree: &Tree, purpose: Purpose) -> Result<()> {
        let warm = |index: usize| {
            let (blob, earlier) = (&tree.listed[index], &tree.listed[..index]);
            // Schema 1 states no sizes.
            let size = tree.blobs.get(blob).copied().filter(|size| *size > 0);
            self.registry.mirror().blobs.warm(remote, blob, size, earlier, purpose).boxed()
        };
        let fetches: Vec<_> = (0..tree.listed.len()).map(warm).collect();
        stream::iter(fetches).buffer_unordered(BLOBS_AT_ONCE).try_collect().await
    }

    /// Fetches an image under its pin. Returns when the pin ends, and a warning if attachments may be missing from it.
    async fn pin(&self, order: PinOrder<'_>, attached: Attached) -> Result<(Option<u64>, Option<String>)> {
        let PinOrder { remote, name, top, tree, old, pinning, purpose } = order;
        // Pinning again never makes a pin end sooner.
        let old_end = old.as_ref().map(|old| old.until);
        let end_after = |least: Duration| {
            let Pinning::For(life) = pinning else { return None };
            let own = unix_seconds().saturating_add(life.max(least).as_secs() + 1);
            old_end.map_or(Some(own), |old| old.map(|old| old.max(own)))
        };
        let old_digests = old.as_ref().map(|old| old.digests.clone()).unwrap_or_default();
        let image = [top].into_iter().chain(tree.digests());
        let digests = distinct(image.chain(attached.tree.digests()).chain(&attached.listings));

        // The pin comes before the blobs, so that the last of them cannot evict the first. If there is room, it goes
        // on holding its old content until the new is here.
        let blobs =
            tree.blobs.iter().chain(&attached.tree.blobs).filter(|(digest, _)| !self.cache.is_pinned(digest));
        let fits_both =
            blobs.fold(0, |sum: u64, (_, size)| sum.saturating_add(*size)) < self.cache.unheld_room();
        let meanwhile =
            if fits_both { distinct(digests.iter().chain(&old_digests)) } else { digests.clone() };
        self.replace(
            &name,
            &old_digests,
            Pin { digests: meanwhile.clone(), until: end_after(LONGEST_WARMING) },
        )
        .await?;
        let fetched = self.fetch(remote, tree, purpose).await.and_then(|()| {
            tree.digests().all(|digest| self.cache.is_pinned(digest)).then_some(()).ok_or_else(too_large)
        });
        if let Err(error) = fetched {
            self.replace(&name, &meanwhile, old.unwrap_or_default()).await?;
            return Err(error);
        }
        let failure = attached.failure.or(self.fetch(remote, &attached.tree, purpose).await.err());
        // Attachments that could not be looked up may be among the old content.
        let digests =
            if failure.is_some() && old_digests.contains(top) { meanwhile.clone() } else { digests };
        let until = end_after(Duration::ZERO);
        if meanwhile != digests || until.is_some() {
            self.replace(&name, &meanwhile, Pin { digests, until }).await?;
        }
        Ok((
            until,
            failure.map(|error| format!("its signatures and referrers may not all be pinned: {error}")),
        ))
    }

    /// Puts `new` in place of the `known` digests of a pin. What another call has added meanwhile stays.
    async fn replace(&self, name: &str, known: &[Digest], new: Pin) -> StorageResult<()> {
        let known: HashSet<_> = known.iter().cloned().collect();
        let change = move |now: Option<Pin>| {
            let now = now.unwrap_or_default();
            let added: Vec<_> = now.digests.iter().filter(|digest| !known.contains(digest)).collect();
            // What was added needs the manifests above it, which may be among the known.
            let kept = now.digests.iter().filter(|_| !added.is_empty());
            let until = if added.is_empty() {
                new.until
            } else {
                now.until.zip(new.until).map(|(other, own)| other.max(own))
            };
            Some(Pin { digests: distinct(new.digests.iter().chain(kept)), until })
                .filter(|pin| !pin.digests.is_empty())
        };
        self.pins.change(name.into(), Box::new(change)).await.map(drop)
    }

    /// Says whether there was a pin of this name.
    pub(crate) async fn unpin(&self, name: String) -> Result<bool> {
        Ok(self.pins.get(name.clone()).await?.is_some()
            && self.pins.change(name, Box::new(|_| None)).await?.is_some())
    }

    pub(super) async fn end_expired_pins(&self) -> StorageResult<()> {
        let is_over = |end: u64| end <= unix_seconds();
        for (name, _) in self.pins.ends().await?.into_iter().filter(|(_, end)| is_over(*end)) {
            // It may have been renewed since.
            self.pins
                .change(name.clone(), Box::new(move |pin| pin.filter(|pin| !pin.until.is_some_and(is_over))))
                .await?;
            tracing::info!(pin = name, "a pin has expired");
        }
        Ok(())
    }

    /// The images that a name stands for: itself, or the newest of its pattern's tags. With `is_held`, those
    /// are the tags that are pushed, cached or pinned, and upstream is not asked.
    pub(crate) async fn matching(
        &self,
        repo: &Repo,
        pattern: &ImagePattern,
        newest: Option<NonZeroUsize>,
        is_held: bool,
    ) -> Result<Vec<ImageName>> {
        if !pattern.is_pattern() {
            return Ok(vec![pattern.image.clone()]);
        }
        let tags = if is_held {
            let mut tags: BTreeSet<_> = self.registry.held_tags(repo).await?.into_keys().collect();
            for (name, _) in self.pins.all().await? {
                let own = split_pin_name(&name)
                    .filter(|(key, _)| repo.upstream().is_some_and(|remote| remote.key == *key));
                tags.extend(
                    own.map(|(_, tag)| tag.into()).filter(|tag: &String| !tag.starts_with(HOLD_MARK)),
                );
            }
            tags.into_iter().collect()
        } else {
            self.registry.tags(repo, &Page { after: String::new(), limit: usize::MAX }).await?.0
        };
        let pattern = pattern.clone();
        let images = compute(size_of_val(&tags[..]), move || pattern.newest(tags, newest)).await;
        if images.is_empty() { Err(Error::new(Code::ManifestUnknown, "no tag matches")) } else { Ok(images) }
    }

    /// Warms the images that the settings list, which also follows their tags.
    pub(super) async fn warm_listed(&self, list: &Warm) -> Vec<FailedWarm> {
        let mut failed = Vec::new();
        for pattern in &list.images {
            if let Err(error) = self.warm_matching(list, pattern, &mut failed).await {
                failed.push(FailedWarm::new(pattern.to_string(), &pattern.image, &error));
            }
        }
        failed
    }

    async fn warm_matching(
        &self,
        list: &Warm,
        pattern: &ImagePattern,
        failed: &mut Vec<FailedWarm>,
    ) -> Result<()> {
        let pinning = match (list.pin, pattern.is_pattern()) {
            (false, _) => Pinning::None,
            (true, false) => Pinning::Forever,
            // Otherwise every tag that was ever among the newest would stay for good.
            (true, true) => Pinning::For(PATTERN_PIN.max(list.every.0.saturating_mul(3))),
        };
        let repo = self.registry.router().resolve_image(&pattern.image)?;
        for image in self.matching(&repo, pattern, list.newest, false).await? {
            match Box::pin(self.warm(
                &repo,
                &image.reference_or_latest(),
                &list.platforms,
                pinning,
                Purpose::Background,
            ))
            .await
            {
                Ok(Warmed { missing_platforms, warning, .. }) => {
                    for platform in missing_platforms {
                        tracing::warn!(%image, platform, "the image lacks a platform that [[warm]] lists");
                    }
                    warning.inspect(|warning| tracing::warn!(%image, "{warning}"));
                }
                Err(error) => failed.push(FailedWarm::new(image.to_string(), &image, &error)),
            }
        }
        Ok(())
    }
}

/// An image to pin, whose manifests have been fetched.
struct PinOrder<'a> {
    remote: &'a UpstreamRepo,
    name: String,
    top: &'a Digest,
    tree: &'a Tree,
    old: Option<Pin>,
    pinning: Pinning,
    purpose: Purpose,
}
