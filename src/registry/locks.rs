//! A repository's lock: shared by pushes, and exclusive for deletes and collection.

use std::hash::BuildHasher;
use std::sync::Arc;

use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::Registry;
use crate::oci::{Name, Result};
use crate::store::Lease;

/// With a bucket, it also keeps the other replicas out.
pub(super) struct Lock<'a> {
    _lease: Option<Arc<Lease>>,
    _local: (Option<RwLockReadGuard<'a, ()>>, Option<RwLockWriteGuard<'a, ()>>),
}

impl Registry {
    pub(super) fn local_lock(&self, repo: &Name) -> &RwLock<()> {
        &self.locks[self.hasher.hash_one(repo) as usize % self.locks.len()]
    }

    pub(super) async fn lock(&self, repo: &Name, is_exclusive: bool) -> Result<Lock<'_>> {
        let lock = self.local_lock(repo);
        let _local =
            if is_exclusive { (None, Some(lock.write().await)) } else { (Some(lock.read().await), None) };
        let _lease = match self.vault.bucket() {
            Some(bucket) => Some(Box::pin(bucket.lock(repo)).await?),
            None => None,
        };
        Ok(Lock { _lease, _local })
    }

    pub(super) async fn shared(&self, repo: &Name) -> Result<Lock<'_>> {
        self.lock(repo, false).await
    }

    pub(super) async fn exclusive(&self, repo: &Name) -> Result<Lock<'_>> {
        self.lock(repo, true).await
    }
}
