//! Pushed content as a whole: a backend, and the locks and grace periods that are the same for every backend.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard};

use super::backend::Backend;
use super::closing::SlowClosings;
use super::failed_copies::FailedCopies;
use super::grace::GracePeriods;
use super::last_pulls::LastPulls;
use super::layers::LayerReader;
use super::locks::{RepoLock, RepoLocks};
use super::record::{RecordKey, RecordKind};
use super::spool::Spool;
use super::uploads::Uploads;
use crate::config::Config;
use crate::fs::StorageResult;
use crate::oci::{Code, Digest, Error, Name, Result};
use crate::support::age_of;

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
            backend,
            uploads,
            spool,
            locks: RepoLocks::new(),
            write_gate: Arc::default(),
            closings: SlowClosings::new(),
            grace: GracePeriods::new(config.gc.grace.0),
            failed_copies: FailedCopies::new(),
            last_pulls: LastPulls::new(),
            layers: LayerReader::new(config.limits.expanded_size.0),
        }
    }

    pub(crate) fn store(&self) -> &dyn Backend {
        &*self.backend
    }

    /// Catches up with what other replicas have acknowledged. Every request calls it first.
    pub(crate) async fn refresh(&self) {
        if !self.backend.is_fresh() {
            self.backend.refresh().await;
        }
    }

    /// Admits a change to pushed content, unless an upgrade or an outage is under way. An upgrade waits for the guard.
    pub(crate) fn begin_change(&self) -> Result<RwLockReadGuard<'_, ()>> {
        self.backend.health()?;
        self.write_gate.try_read().map_err(|_| {
            let error = Error::new(Code::Unavailable, "layby is being upgraded; try again");
            error.retry_after(Duration::from_secs(2)).with_status(http::StatusCode::SERVICE_UNAVAILABLE)
        })
    }

    /// Waits for running changes, and refuses new ones for as long as the guard lives.
    pub(crate) async fn end_changes(&self) -> OwnedRwLockWriteGuard<()> {
        let frozen = Arc::clone(&self.write_gate).write_owned().await;
        self.closings.ended().await;
        frozen
    }

    pub(crate) async fn lock(&self, repo: &Name, is_exclusive: bool) -> Result<RepoLock<'_>> {
        let lock = self.locks.of(repo);
        let (_shared, _exclusive) =
            if is_exclusive { (None, Some(lock.write().await)) } else { (Some(lock.read().await), None) };
        Ok(RepoLock { _replicas: self.backend.lock(repo).await?, _shared, _exclusive })
    }

    /// The lock for a push.
    pub(crate) async fn shared(&self, repo: &Name) -> Result<RepoLock<'_>> {
        self.lock(repo, false).await
    }

    /// The lock for a delete or a collection.
    pub(crate) async fn exclusive(&self, repo: &Name) -> Result<RepoLock<'_>> {
        self.lock(repo, true).await
    }

    /// Keeps content from collection for a grace period, since a pusher now relies on it.
    pub(crate) async fn restart_grace(&self, repo: &Name, digest: &Digest) {
        if self.backend.is_shared() && !self.grace.length.is_zero() {
            // A failure costs at worst a refused manifest, and the push is tried again.
            let _ = Box::pin(self.share_grace(repo, digest)).await;
        }
        // This waits out a running collection, so that the answer which follows still holds afterwards.
        let _lock = self.locks.of(repo).read().await;
        self.grace.restart(repo, digest);
    }

    /// Extends a grace period for the other replicas. They see only a record's time, so the record is rewritten once
    /// half of the period has gone.
    async fn share_grace(&self, repo: &Name, digest: &Digest) -> Result<()> {
        for kind in [RecordKind::Blobs, RecordKind::Manifests] {
            let key = RecordKey::new(repo, kind, digest);
            let age = self.store().record(key.clone()).await?.and_then(|record| age_of(record.written()));
            if age > Some(self.grace.length / 2) {
                let _lock = self.shared(repo).await?;
                self.store().touch(key).await?;
            }
        }
        Ok(())
    }

    /// Deletes the uploads that no request has used for `ttl`.
    pub(crate) async fn expire_uploads(&self, ttl: Duration) -> StorageResult<()> {
        self.uploads.expire(ttl).await
    }
}
