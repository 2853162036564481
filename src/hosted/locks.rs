//! The locks on pushed content.

use std::hash::{BuildHasher, RandomState};

use tokio::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::backend::ReplicaLock;
use crate::oci::Name;

/// This process's locks of repositories: shared by pushes, and exclusive for deletes and collection. Names that
/// hash alike share one.
pub(super) struct RepoLocks {
    locks: [RwLock<()>; 256],
    hasher: RandomState,
}

impl RepoLocks {
    pub(crate) fn new() -> Self {
        Self { locks: std::array::from_fn(|_| RwLock::new(())), hasher: RandomState::new() }
    }

    pub(crate) fn of(&self, repo: &Name) -> &RwLock<()> {
        &self.locks[self.hasher.hash_one(repo) as usize % self.locks.len()]
    }
}

/// A repository's lock, which keeps the other replicas out too. The fields are dropped in this order.
pub(crate) struct RepoLock<'a> {
    pub(super) _replicas: Option<ReplicaLock>,
    pub(super) _shared: Option<RwLockReadGuard<'a, ()>>,
    pub(super) _exclusive: Option<RwLockWriteGuard<'a, ()>>,
}
