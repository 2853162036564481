//! The set of running fills.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Semaphore;
use tokio_util::task::TaskTracker;

use super::checkpoints::Checkpoints;
use super::state::{Fill, FillStatus};
use crate::cache::Cache;
use crate::oci::{Digest, RepoKey};
use crate::support::{LruMap, spawn_task};

const SYNCS_AT_ONCE: usize = 16;
const RELAYS_REMEMBERED: u64 = 64;

/// Tracks the work that remains after clients have a blob's last byte. All sets of fills share one.
pub(crate) struct Commits {
    /// Writes to the disk, which an upgrade and a shutdown wait for.
    pub(crate) to_disk: TaskTracker,
    /// Uploads to the bucket, which only a shutdown waits for.
    pub(crate) to_bucket: TaskTracker,
    /// Limits concurrent fsyncs, so that a burst of downloads leaves blocking threads for reads.
    pub(super) syncs: Semaphore,
}

impl Commits {
    pub(crate) fn new() -> Arc<Self> {
        let (to_disk, to_bucket) = Default::default();
        Arc::new(Self { to_disk, to_bucket, syncs: Semaphore::new(SYNCS_AT_ONCE) })
    }

    pub(crate) async fn finish_on_disk(&self) {
        self.to_disk.close();
        self.to_disk.wait().await;
    }

    /// Waits until the other replicas can have everything that clients have received.
    pub(crate) async fn finish_sharing(&self) {
        self.to_bucket.close();
        self.to_bucket.wait().await;
    }
}

/// The running fills, by digest. A digest has a second fill only for an upstream that may not share the first.
#[derive(Default)]
pub(crate) struct Running(pub(crate) HashMap<Digest, Vec<Arc<Fill>>>);

impl Running {
    pub(crate) fn of(&self, digest: &Digest) -> &[Arc<Fill>] {
        self.0.get(digest).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn remove(&mut self, fill: &Fill) {
        let Some(fills) = self.0.get_mut(fill.digest()) else { return };
        fills.retain(|other| !std::ptr::eq(&**other, fill));
        if fills.is_empty() {
            self.0.remove(fill.digest());
        }
    }
}

pub(crate) struct Fills {
    pub(crate) cache: Arc<Cache>,
    pub(crate) commits: Arc<Commits>,
    running: Mutex<Running>,
    /// Those of the blobs that were last relayed.
    pub(super) checkpoints: LruMap<(RepoKey, Digest), Arc<Checkpoints>>,
}

impl Fills {
    pub(crate) fn new(cache: Arc<Cache>, commits: Arc<Commits>) -> Arc<Self> {
        Arc::new(Self {
            cache,
            commits,
            running: Mutex::default(),
            checkpoints: LruMap::new(RELAYS_REMEMBERED),
        })
    }

    /// Locks the running fills. A successful fill leaves the set only after its blob is cached, so under this lock a
    /// blob that is in neither place can be started without a duplicate download.
    pub(crate) fn lock(&self) -> MutexGuard<'_, Running> {
        self.running.lock()
    }

    pub(crate) fn statuses(&self) -> Vec<FillStatus> {
        self.lock().0.values().flatten().map(|fill| fill.status()).collect()
    }

    /// Writes the cache's index in the background, where a shutdown waits for it.
    pub(crate) fn flush_index(&self) {
        let (cache, token) = (Arc::clone(&self.cache), self.commits.to_disk.token());
        spawn_task(async move {
            cache.flush().await;
            drop(token);
        });
    }
}
