//! Pushed content as a whole: a backend, and the locks and grace periods that are the same for every backend.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

use super::backend::Backend;
use super::closing::SlowClosings;
use super::failed_copies::FailedCopies;
use super::grace::GracePeriods;
use super::last_pulls::LastPulls;
use super::layers::LayerReader;
use super::locks::{RepoLock, RepoLocks};
use super::record::RecordKey;
use super::spool::Spool;
use super::uploads::Uploads;
use crate::config::Config;
use crate::fs::StorageResult;
use crate::oci::{Code, Digest, Error, Name, Result};
use crate::s3::despite_outage;

/// How long a HEAD waits for the lock that restarting a grace period needs.
const GRACE_WAIT: Duration = Duration::from_millis(1800);

pub(crate) struct Hosted {
    backend: Arc<dyn Backend>,
    pub(crate) uploads: Box<dyn Uploads>,
    pub(crate) spool: Arc<Spool>,
    locks: RepoLocks,
    /// Shared by everything that changes pushed content, and exclusive once the directory is handed over.
    write_gate: Arc<RwLock<()>>,
    pub(super) closings: SlowClosings,
    pub(crate) grace: GracePeriods,
    pub(crate) failed_copies: FailedCopies,
    pub(crate) last_pulls: LastPulls,
    pub(crate) layers: LayerReader,
}

impl Hosted {
    pub(crate) fn new(
        backend: Arc<dyn Backend>,
        uploads: Box<dyn Uploads>,
        spool: Arc<Spool>,
        config: &Config,
    ) -> Self {
        Self {
            grace: GracePeriods::new(config.gc.grace.0, backend.is_shared()),
            backend,
            uploads,
            spool,
            locks: RepoLocks::new(),
            write_gate: Arc::default(),
            closings: SlowClosings::new(),
            failed_copies: FailedCopies::new(),
            last_pulls: LastPulls::new(),
            layers: LayerReader::new(config.limits.expanded_size.0),
        }
    }

    pub(crate) fn store(&self) -> &dyn Backend {
        &*self.backend
    }

    /// Admits a change to pushed content, unless an upgrade or an outage is under way. An upgrade waits for the guard.
    pub(crate) fn begin_change(&self) -> Result<RwLockReadGuard<'_, ()>> {
        self.backend.health()?;
        self.write_gate.try_read().map_err(|_| {
            let error = Error::new(Code::Unavailable, "layby is being upgraded; try again");
            error.retry_after(Duration::from_secs(2)).with_status(http::StatusCode::SERVICE_UNAVAILABLE)
        })
    }

    /// Runs a change that [`Self::begin_change`] admits. Once it has begun, it sits out a short outage of the store.
    pub(crate) async fn change<T>(&self, work: BoxFuture<'_, Result<T>>) -> Result<T> {
        let _admitted = self.begin_change()?;
        despite_outage(work).await
    }

    /// Waits for running changes, and refuses new ones for as long as the guard lives.
    pub(crate) async fn end_changes(&self) -> OwnedRwLockWriteGuard<()> {
        let frozen = Arc::clone(&self.write_gate).write_owned().await;
        self.closings.ended().await;
        frozen
    }

    pub(crate) async fn lock(&self, repo: &Name, is_exclusive: bool) -> Result<RepoLock<'_>> {
        // Other replicas are waited for first, so that this one's requests do not queue behind that wait.
        let (_replicas, lock) = (self.backend.lock(repo).await?, self.locks.of(repo));
        let (_shared, _exclusive) =
            if is_exclusive { (None, Some(lock.write().await)) } else { (Some(lock.read().await), None) };
        Ok(RepoLock { _replicas, _shared, _exclusive })
    }

    /// The lock for a push.
    pub(crate) async fn shared(&self, repo: &Name) -> Result<RepoLock<'_>> {
        self.lock(repo, false).await
    }

    /// The lock for a delete or a collection.
    pub(crate) async fn exclusive(&self, repo: &Name) -> Result<RepoLock<'_>> {
        self.lock(repo, true).await
    }

    /// Keeps a record and its `content` from collection for a grace period, since a pusher now relies on them. A
    /// collection that is running may still have taken them, so the caller reads the record after this.
    pub(crate) async fn restart_grace(&self, key: RecordKey, content: &Digest) {
        if !self.backend.is_shared() {
            let _lock = self.locks.of(&key.repo).read().await;
            self.grace.restart(&key.repo, content);
        } else if !self.grace.length.is_zero() {
            self.grace.restart(&key.repo, content);
            // A failure costs at worst a refused manifest, and the push is tried again.
            let _ = Box::pin(self.share_grace(key)).await;
        }
    }

    /// Restarts a grace period for the other replicas, which see only a record's time.
    async fn share_grace(&self, key: RecordKey) -> Result<()> {
        let record = self.store().record(key.clone()).await?;
        if record.is_some_and(|record| self.grace.needs_rewrite(&record)) {
            let Ok(lock) = tokio::time::timeout(GRACE_WAIT, self.shared(&key.repo)).await else {
                return Ok(());
            };
            let _lock = lock?;
            self.store().touch(key).await?;
        }
        Ok(())
    }

    /// Deletes the uploads that no request has used for `ttl`.
    pub(crate) async fn expire_uploads(&self, ttl: Duration) -> StorageResult<()> {
        self.uploads.expire(ttl).await
    }
}
