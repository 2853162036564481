//! The pull-through cache: upstream's content, fetched once and then served from the store.

mod absences;
mod blobs;
mod content;
mod fill;
mod fleet;
mod flights;
mod follower;
mod lending;
mod manifests;
mod parts;
mod prefetch;
mod sharing;
mod tags;
mod transfer;

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio_util::task::TaskTracker;

use self::absences::Absences;
pub(crate) use self::blobs::Reader;
pub(crate) use self::content::Content;
use self::fill::Fills;
pub(crate) use self::fleet::{PEER_PATH, PEER_REPOSITORY};
use self::flights::Flights;
use self::lending::Lending;
use self::prefetch::Prefetch;
pub(crate) use self::sharing::Sharing;
use self::tags::{Checked, Label};
use crate::config::Config;
use crate::oci::{self, Code, Digest, Document, Name};
use crate::store::{Cache, Pointer, RepoKey, Role, lru_map};
use crate::upstream::{Failure, Upstream, Wanted};

/// How long a client waits for upstream when there is something else to tell it.
pub(crate) const PATIENCE: Duration = Duration::from_millis(1800);
const SYNCS_AT_ONCE: usize = 16;
const HOT_TAGS: u64 = 200_000;
/// How much recency a crash can lose.
const FLUSH_EVERY: Duration = Duration::from_secs(5);
const MEASURE_EVERY: Duration = Duration::from_secs(1);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);

/// A repository of an upstream.
#[derive(Clone)]
pub(crate) struct Remote {
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) name: Name,
    pub(crate) key: RepoKey,
}

impl Remote {
    pub(crate) fn new(upstream: Arc<Upstream>, name: Name) -> Self {
        Self { key: RepoKey::new(upstream.name(), &name), upstream, name }
    }

    fn blob(&self, digest: Digest) -> Wanted {
        Wanted {
            upstream: Arc::clone(&self.upstream),
            name: self.name.clone(),
            digest,
            can_wait: Arc::default(),
            detour: None,
        }
    }

    fn error(&self, failure: Failure, unknown: Code) -> oci::Error {
        failure.into_error(self.key.as_str(), unknown)
    }
}

/// Where an answer came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hit,
    Miss,
    /// From the cache, although upstream should have been asked and could not be.
    Stale,
    Pushed,
}

impl Source {
    pub(crate) const ALL: [Self; 4] = [Self::Hit, Self::Miss, Self::Stale, Self::Pushed];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Stale => "stale",
            Self::Pushed => "pushed",
        }
    }
}

pub(crate) struct Mirror {
    cache: Arc<Cache>,
    absences: Absences,
    lending: ArcSwap<Lending>,
    prefetch: Prefetch,
    sharing: Option<Sharing>,
    hot_tags: moka::sync::Cache<(RepoKey, Label), Pointer>,
    fills: Fills,
    /// Those of pushed blobs from the bucket. They are apart, so that no such pull waits for upstream.
    pushed_fills: Fills,
    checks: Flights<((RepoKey, Label), u64), Checked>,
    manifests: Flights<(RepoKey, Digest), Document>,
    sizes: Flights<(RepoKey, Digest), Option<u64>>,
    /// Writes of content that clients already have, which a shutdown waits for.
    commits: TaskTracker,
    /// The same until they are in the bucket too.
    shares: TaskTracker,
    /// Turns at syncing a download, so that a burst of them leaves threads for reading.
    syncs: tokio::sync::Semaphore,
}

impl Mirror {
    pub(crate) fn new(cache: Arc<Cache>, config: &Config, sharing: Option<Sharing>) -> Arc<Self> {
        Arc::new(Self {
            cache,
            absences: Absences::new(config.not_found_ttl.0),
            lending: ArcSwap::from_pointee(Lending::new(config)),
            hot_tags: lru_map(HOT_TAGS, |_| 1),
            fills: Fills::default(),
            pushed_fills: Fills::default(),
            prefetch: Prefetch::new(),
            sharing,
            checks: Flights::default(),
            manifests: Flights::default(),
            sizes: Flights::default(),
            commits: TaskTracker::new(),
            shares: TaskTracker::new(),
            syncs: tokio::sync::Semaphore::new(SYNCS_AT_ONCE),
        })
    }

    pub(crate) fn reload(&self, config: &Config) {
        self.lending.store(Arc::new(Lending::new(config)));
    }

    fn size_of(&self, remote: &Remote, digest: &Digest, role: Role) -> Option<u64> {
        Some(self.cache.get(digest).filter(|entry| entry.is_linked(&remote.key, role))?.size)
    }

    pub(crate) fn cached_size(&self, remote: &Remote, digest: &Digest) -> Option<u64> {
        self.size_of(remote, digest, Role::Blob)
    }

    pub(crate) fn has_blob(&self, remote: &Remote, digest: &Digest) -> bool {
        self.cached_size(remote, digest).is_some()
    }

    pub(crate) fn has_manifest(&self, remote: &Remote, digest: &Digest) -> bool {
        self.size_of(remote, digest, Role::Manifest).is_some()
    }

    /// Drops a repository's cached copy, and says whether there was one.
    pub(crate) async fn forget(&self, remote: &Remote, digest: &Digest, role: Role) -> oci::Result<bool> {
        // A client may delete a blob the moment that it has the last byte, while the fill still commits.
        let fills = self.fills.lock().of(digest).to_vec();
        for fill in fills {
            fill.committed().await;
        }
        let was_shared = match self.fleet() {
            Some(fleet) => Box::pin(fleet.commons.unlink(digest, &remote.key, role)).await?,
            None => false,
        };
        Ok(self.cache.unlink(digest.clone(), remote.key.clone(), role).await? || was_shared)
    }

    pub(crate) fn repositories(&self) -> Vec<RepoKey> {
        self.cache.repositories()
    }

    /// Housekeeping, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        tokio::join!(self.maintain_cache(), self.evict_shared());
    }

    async fn maintain_cache(&self) {
        let [mut flush, mut reserve, mut prune] =
            [FLUSH_EVERY, MEASURE_EVERY, PRUNE_EVERY].map(tokio::time::interval);
        loop {
            tokio::select! {
                _ = flush.tick() => self.cache.flush().await,
                _ = reserve.tick() => self.cache.keep_reserve().await,
                _ = prune.tick() => self.prune_tags().await,
            }
        }
    }

    /// Waits until the other replicas can have everything that clients have received.
    pub(crate) async fn finish_sharing(&self) {
        self.shares.close();
        self.shares.wait().await;
    }

    /// Makes everything that clients have received durable, and from then on leaves the disk alone.
    pub(crate) async fn close(&self) {
        self.commits.close();
        self.commits.wait().await;
        if let Err(error) = self.cache.close().await {
            crate::metrics::METRICS.storage_failed("write the cache index", &error);
        }
    }
}

fn overloaded(what: &str, limit: usize) -> oci::Error {
    oci::Error::new(Code::TooManyRequests, format!("layby is at its limit of {limit} {what}"))
        .retry_after(Duration::from_secs(1))
}
