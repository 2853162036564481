//! How much is stored, in all and for each repository. Measuring takes listings, so answers are kept for a while.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::cache::{Cache, Role};
use crate::fs::blocking;
use crate::hosted::RecordKind;
use crate::metrics::{self, METRICS, sum};
use crate::oci::{Name, RepoKey, Result};
use crate::registry::Registry;
use crate::support::LruMap;

const SIZES_KEPT: u64 = 100_000;
/// Other replicas change a bucket unnoticed, so a size is measured again after this long.
const SIZE_LIFE: Duration = Duration::from_secs(600);
const QUICK: Duration = Duration::from_millis(250);
/// After a measurement of all pushed content that was not quick, layby rests for this many times as long.
const REST: u32 = 50;

struct Measured {
    /// The number of pushes and collections until then.
    changes: u64,
    at: Instant,
    took: Duration,
}

/// What the cache holds for a repository.
#[derive(Clone, Copy, Default)]
pub(crate) struct Holding {
    pub(crate) bytes: u64,
    /// Seconds since 1970.
    pub(crate) last_use: Option<u64>,
}

pub(crate) struct Sizes {
    registry: Arc<Registry>,
    cache: Arc<Cache>,
    measured: Mutex<Option<Measured>>,
    total: parking_lot::Mutex<Option<u64>>,
    /// Each with the number of collections before it.
    pushed: LruMap<Name, (u64, u64)>,
}

impl Sizes {
    pub(super) fn new(registry: Arc<Registry>, cache: Arc<Cache>) -> Self {
        Self {
            registry,
            cache,
            measured: Mutex::default(),
            total: None.into(),
            pushed: LruMap::expiring(SIZES_KEPT, SIZE_LIFE),
        }
    }

    /// Measures all pushed content, if that is due and not under way.
    pub(super) async fn measure_total(&self) {
        let (Ok(mut last), store) = (self.measured.try_lock(), self.registry.store()) else { return };
        let (began, changes) = (Instant::now(), sum(&METRICS.pushes, None) + METRICS.collections.get());
        let is_due = last.as_ref().is_none_or(|last| {
            let may_differ = last.changes != changes || (store.is_shared() && last.at.elapsed() > SIZE_LIFE);
            may_differ && (last.took < QUICK || last.at.elapsed() > last.took * REST)
        });
        if is_due
            && store.health().is_ok()
            && let Ok(bytes) = store.total_size().await
        {
            metrics::set(&METRICS.pushed_size, bytes);
            *self.total.lock() = Some(bytes);
            *last = Some(Measured { changes, at: Instant::now(), took: began.elapsed() });
        }
    }

    /// All pushed content, as last measured.
    pub(super) fn pushed_total(&self) -> Option<u64> {
        *self.total.lock()
    }

    pub(crate) fn note_change(&self, repo: &Name) {
        self.pushed.remove(repo);
    }

    /// A repository's pushed content, if it has been measured lately.
    pub(crate) fn known(&self, repo: &Name) -> Option<u64> {
        self.pushed
            .get(repo)
            .filter(|(collections, _)| *collections == METRICS.collections.get())
            .map(|(_, bytes)| bytes)
    }

    pub(crate) async fn measure(&self, repo: &Name) -> Result<()> {
        self.registry.store().health()?;
        let (collections, mut bytes) = (METRICS.collections.get(), 0u64);
        for kind in [RecordKind::Blobs, RecordKind::Manifests] {
            let records = self.registry.store().scan(repo, kind).await?;
            bytes =
                records.iter().fold(bytes, |bytes, (_, record)| bytes.saturating_add(record.content.size));
        }
        self.pushed.insert(repo.clone(), (collections, bytes));
        Ok(())
    }

    pub(crate) async fn cached(&self, repos: Vec<Option<RepoKey>>) -> Result<Vec<Holding>> {
        let cache = Arc::clone(&self.cache);
        let holding = move |repo: Option<RepoKey>| {
            let entries = repo.as_ref().map(|repo| cache.by_repo.lock().entries(repo)).unwrap_or_default();
            // A layer may have been used through another repository.
            let manifests = entries
                .iter()
                .filter(|entry| repo.as_ref().is_some_and(|repo| entry.is_linked(repo, Role::Manifest)));
            let last_use = manifests.map(|entry| entry.last_used() / 1_000_000).max();
            Holding { bytes: entries.iter().map(|entry| entry.size).sum(), last_use }
        };
        Ok(blocking(move || Ok(repos.into_iter().map(holding).collect())).await?)
    }
}
