//! When pushed manifests were last asked for. It is kept only in memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::oci::{Digest, Name};
use crate::support::{LruMap, unix_seconds};

const ENTRY_LIMIT: u64 = 200_000;

pub(crate) struct LastPulls(LruMap<(Name, Digest), Arc<AtomicU64>>);

impl LastPulls {
    pub(crate) fn new() -> Self {
        Self(LruMap::new(ENTRY_LIMIT))
    }

    pub(crate) fn note(&self, repo: &Name, digest: &Digest) {
        self.0
            .get_or_insert_with(&(repo.clone(), digest.clone()), Arc::default)
            .store(unix_seconds(), Relaxed);
    }

    /// When the manifest was last pulled, in seconds since 1970.
    pub(crate) fn get(&self, repo: &Name, digest: &Digest) -> Option<u64> {
        Some(self.0.get(&(repo.clone(), digest.clone()))?.load(Relaxed))
    }

    pub(crate) fn forget(&self, repo: &Name, digest: &Digest) {
        self.0.remove(&(repo.clone(), digest.clone()));
    }
}
