//! What operators are shown of tags and pins.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use serde::Serialize;

use super::scope::AdminScope;
use super::tree::HeldReader;
use crate::cache::{Cache, Pin, Pins};
use crate::hosted::RecordKind;
use crate::mirror::{Holdings, Inventory, Parts, State, platforms};
use crate::oci::{Descriptor, Digest, Platform, Reference, RepoKey, Result};
use crate::registry::{HeldTag, Registry, Repo};
use crate::support::compute;

const TAGS_DESCRIBED: usize = 1000;
const DESCRIBED_AT_ONCE: usize = 8;
/// The most bytes of annotations that are shown for one tag. Those that do not fit are left out.
const ANNOTATION_BYTES: usize = 64 << 10;

/// An image's platforms, by how much of each is held.
#[derive(Default, Serialize)]
struct Wholeness {
    whole: Vec<String>,
    partial: Vec<String>,
    absent: Vec<String>,
}

impl Wholeness {
    async fn of(held: &dyn Holdings, top: &Digest) -> Self {
        let mut sorted = Self::default();
        for platform in platforms(held, top).await {
            match platform.state {
                State::Whole => sorted.whole.push(platform.name),
                State::Partial => sorted.partial.push(platform.name),
                State::Absent => sorted.absent.push(platform.name),
            }
        }
        sorted
    }
}

#[derive(Serialize)]
struct Seen {
    digest: Digest,
    /// Seconds since 1970.
    first_seen: u64,
}

#[derive(Serialize)]
pub(crate) struct TagInfo {
    tag: String,
    digest: Digest,
    source: &'static str,
    /// The platforms whose manifests are held.
    platforms: BTreeSet<String>,
    #[serde(flatten)]
    wholeness: Wholeness,
    size: u64,
    /// When the tag's manifest was last pulled, in seconds since 1970.
    last_pull: Option<u64>,
    pinned: bool,
    annotations: BTreeMap<String, String>,
    /// The digests that a mirrored tag has named, the newest first.
    history: Vec<Seen>,
    /// What a mirrored tag would be answered with in an outage, if that is another digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    last_whole: Option<Digest>,
}

#[derive(Serialize)]
pub(crate) struct PinInfo {
    repository: String,
    /// `None` for a pin by digest.
    tag: Option<String>,
    digest: Option<Digest>,
    #[serde(flatten)]
    wholeness: Wholeness,
    size: u64,
    /// When the pin ends, in seconds since 1970.
    pinned_until: Option<u64>,
}

/// A repository's pushed manifests and blobs.
pub(super) struct Pushed<'a> {
    reader: HeldReader<'a>,
    pub(super) manifests: HashMap<Digest, Descriptor>,
    blobs: BTreeSet<String>,
}

impl Holdings for Pushed<'_> {
    fn parts<'a>(&'a self, manifest: &'a Digest) -> BoxFuture<'a, Option<Arc<Parts>>> {
        Box::pin(async move {
            let manifest = self.reader.peek(self.manifests.get(manifest)?.clone()).await.ok()??;
            Some(Arc::new(Parts::of(manifest).await))
        })
    }

    fn has_blob<'a>(&'a self, blob: &'a Digest) -> BoxFuture<'a, bool> {
        Box::pin(async move { self.blobs.contains(&blob.to_string()) })
    }

    fn platform<'a>(&'a self, config: &'a Digest) -> BoxFuture<'a, Option<Platform>> {
        Box::pin(async move {
            // A manifest can name any digest as its config, so only one that this repository holds is read.
            self.blobs.get(&config.to_string())?;
            let size = self.reader.registry.store().size(config).await.ok()??;
            let content = Descriptor::new("application/json", config.clone(), size);
            let bytes = self.reader.peek(content).await.ok()??.bytes;
            compute(bytes.len(), move || serde_json::from_slice(&bytes).ok()).await
        })
    }
}

/// Comes before the tag in the name of the pin that a tag has while it is held back. No tag can begin with it.
pub(super) const HOLD_MARK: char = '~';

/// The repository and the tag or digest in a pin's name. An upstream's name may have a colon, and a repository's not.
pub(super) fn split_pin_name(name: &str) -> Option<(RepoKey, &str)> {
    let slash = name.find('/')?;
    let (repo, reference) = name.split_at(slash + name[slash..].find(':')?);
    Some((RepoKey::from_text(repo), &reference[1..]))
}

pub(crate) struct Listing {
    pub(super) registry: Arc<Registry>,
    pub(super) cache: Arc<Cache>,
    pub(super) pins: Arc<dyn Pins>,
}

impl Listing {
    pub(super) fn reader(&self) -> HeldReader<'_> {
        HeldReader { registry: &self.registry, cache: &self.cache }
    }

    pub(super) async fn pushed(&self, repo: &Repo) -> Result<Pushed<'_>> {
        let mut pushed = Pushed { reader: self.reader(), manifests: HashMap::new(), blobs: BTreeSet::new() };
        if repo.is_pushed() {
            pushed.manifests = self.registry.pushed_manifests(repo).await?;
            pushed.blobs = self.registry.store().keys(repo.name(), RecordKind::Blobs).await?;
        }
        Ok(pushed)
    }

    /// Describes the pushed and cached tags.
    pub(crate) async fn tags(&self, repo: &Repo) -> Result<Vec<TagInfo>> {
        let (cached, pushed) = (self.registry.inventory(repo).await?, self.pushed(repo).await?);
        let tags = self.registry.held_tags(repo).await?.into_iter().take(TAGS_DESCRIBED);
        let described: Vec<_> =
            tags.map(|(tag, held)| self.tag(repo, tag, held, &cached, &pushed).boxed()).collect();
        stream::iter(described).buffered(DESCRIBED_AT_ONCE).try_collect().await
    }

    pub(super) async fn tag(
        &self,
        repo: &Repo,
        tag: String,
        HeldTag { manifest: top, is_pushed }: HeldTag,
        cached: &Inventory,
        pushed: &Pushed<'_>,
    ) -> Result<TagInfo> {
        let (mirror, remote) = (self.registry.mirror(), repo.remote().filter(|_| !is_pushed));
        let mirrored = remote.map(|remote| mirror.held(&remote.key));
        let held: &dyn Holdings = mirrored.as_ref().map_or(pushed, |mirrored| mirrored);
        // A manifest that cannot be understood is still worth listing.
        let manifests = if is_pushed { &pushed.manifests } else { &cached.manifests };
        let mut tree = self.reader().held_tree(&top, manifests).await.unwrap_or_default();
        if let Some(config) = &tree.config {
            tree.platforms.extend(held.platform(&config.digest).await.map(|platform| platform.to_string()));
        }
        let mut room = ANNOTATION_BYTES;
        tree.annotations.retain(|key, value| {
            room.checked_sub(key.len() + value.len()).inspect(|left| room = *left).is_some()
        });
        let (mut history, mut last_whole) = (Vec::new(), None);
        if let (Some(remote), Ok(tag)) = (remote, tag.parse()) {
            let versions = mirror.history(&remote.key, &tag).await.0.into_iter();
            history.extend(
                versions.map(|version| Seen {
                    digest: version.digest,
                    first_seen: version.first_seen / 1_000_000,
                }),
            );
            if history.len() > 1 && remote.upstream.config.serve_last_whole != Some(false) {
                last_whole =
                    mirror.last_whole(&remote.key, &tag).await.filter(|digest| *digest != top.digest);
            }
        }
        let pulled = || self.registry.hosted().last_pulls.get(repo.name(), &top.digest);
        Ok(TagInfo {
            tag,
            source: if is_pushed { "pushed" } else { "cached" },
            wholeness: Wholeness::of(held, &top.digest).await,
            size: tree.size(),
            last_pull: if is_pushed { pulled() } else { cached.last_used.get(&top.digest).copied() },
            pinned: !is_pushed && self.cache.is_pinned(&top.digest),
            platforms: tree.platforms,
            annotations: tree.annotations,
            digest: top.digest,
            history,
            last_whole,
        })
    }

    /// Every pin in the repositories whose names contain `search`. One whose upstream has been removed is shown only
    /// to those who may see everything.
    pub(crate) async fn pins(&self, search: &str, scope: AdminScope<'_>) -> Result<Vec<PinInfo>> {
        let mut described = Vec::new();
        for (name, pin) in self.pins.all().await? {
            let own = split_pin_name(&name).filter(|(_, reference)| !reference.starts_with(HOLD_MARK));
            let Some((key, reference)) = own else { continue };
            let is_shown = match self.registry.router().resolve_cached(&key) {
                Some(mut repo) => scope.may_read(&mut repo) && repo.remote().is_some(),
                None => false,
            };
            let repository = self.registry.router().path_of(&key).unwrap_or_else(|| key.as_str().into());
            if (is_shown || matches!(scope, AdminScope::All)) && repository.contains(&search.to_lowercase()) {
                described.push(self.pin(key, repository, reference.parse().ok(), pin).boxed());
            }
        }
        Ok(stream::iter(described).buffered(DESCRIBED_AT_ONCE).collect().await)
    }

    async fn pin(&self, key: RepoKey, repository: String, reference: Option<Reference>, pin: Pin) -> PinInfo {
        let held = self.registry.mirror().held(&key);
        let (tag, digest) = match reference {
            Some(Reference::Digest(digest)) => (None, Some(digest)),
            tag => (tag.map(|tag| tag.to_string()), pinned_top(&held, &pin).await),
        };
        let mut wholeness = Wholeness::default();
        if let Some(top) = &digest {
            wholeness = Wholeness::of(&held, top).await;
        }
        let size = pin.digests.iter().filter_map(|digest| self.cache.pinned_size(digest)).sum();
        PinInfo { repository, tag, digest, wholeness, size, pinned_until: pin.until }
    }
}

/// The top manifest of a pinned image. It comes first in a pin, except in one of an earlier version, where it is the
/// manifest that no other names.
pub(super) async fn pinned_top(held: &dyn Holdings, pin: &Pin) -> Option<Digest> {
    let mut top = pin.digests.first()?;
    for digest in &pin.digests[1..] {
        let Some(parts) = held.parts(digest).await else { break };
        if parts.has_child(top) {
            top = digest;
        }
    }
    Some(top.clone())
}
