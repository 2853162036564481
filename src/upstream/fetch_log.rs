//! The bytes that have come from one upstream and have yet to be put down to a pull.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::oci::{Digest, RepoKey};

const FETCH_LIMIT: usize = 16_384;

#[derive(Clone)]
pub(crate) struct Fetch {
    pub(crate) repo: RepoKey,
    pub(crate) bytes: u64,
    /// When the latest of them came.
    pub(crate) at: Instant,
}

#[derive(Default)]
pub(crate) struct FetchLog {
    fetches: Mutex<HashMap<Digest, Fetch>>,
    /// Spares a hit the lock.
    has_any: AtomicBool,
}

impl FetchLog {
    pub(super) fn add(&self, repo: &RepoKey, digest: &Digest, bytes: u64) {
        let (mut fetches, at) = (self.fetches.lock(), Instant::now());
        if let Some(fetch) = fetches.get_mut(digest) {
            (fetch.bytes, fetch.at) = (fetch.bytes + bytes, at);
        } else if fetches.len() < FETCH_LIMIT {
            fetches.insert(digest.clone(), Fetch { repo: repo.clone(), bytes, at });
            self.has_any.store(true, Relaxed);
        }
    }

    /// Takes a digest's bytes, if they were still arriving at `since`.
    pub(crate) fn claim(&self, digest: &Digest, since: Instant) -> u64 {
        if !self.has_any.load(Relaxed) {
            return 0;
        }
        let mut fetches = self.fetches.lock();
        if fetches.get(digest).is_none_or(|fetch| fetch.at < since) {
            return 0;
        }
        let bytes = fetches.remove(digest).map_or(0, |fetch| fetch.bytes);
        self.has_any.store(!fetches.is_empty(), Relaxed);
        bytes
    }

    /// Takes the fetches that pass `is_over`.
    pub(crate) fn take(&self, is_over: &dyn Fn(&Fetch) -> bool) -> Vec<(Digest, Fetch)> {
        let mut fetches = self.fetches.lock();
        let taken = fetches.extract_if(|_, fetch| is_over(fetch)).collect();
        self.has_any.store(!fetches.is_empty(), Relaxed);
        taken
    }

    pub(crate) fn unclaimed(&self) -> Vec<(Digest, Fetch)> {
        self.fetches.lock().clone().into_iter().collect()
    }
}
