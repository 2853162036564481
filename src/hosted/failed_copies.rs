//! Mirrored content that could not be copied for a push. Pushers are told to send it themselves for a while.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::oci::{Digest, Name};
use crate::support::LruMap;

const ENTRY_LIMIT: u64 = 200_000;
const REMEMBERED_FOR: Duration = Duration::from_secs(600);

pub(crate) struct FailedCopies {
    failed: LruMap<(Name, Digest), ()>,
    /// Whether any copy has ever failed. Until one has, HEAD requests skip the look-up.
    has_any: AtomicBool,
}

impl FailedCopies {
    pub(crate) fn new() -> Self {
        Self { failed: LruMap::expiring(ENTRY_LIMIT, REMEMBERED_FOR), has_any: false.into() }
    }

    pub(crate) fn note(&self, repo: &Name, digest: &Digest) {
        self.has_any.store(true, Relaxed);
        self.failed.insert((repo.clone(), digest.clone()), ());
    }

    pub(crate) fn contains(&self, repo: &Name, digest: &Digest) -> bool {
        self.has_any.load(Relaxed) && self.failed.contains_key(&(repo.clone(), digest.clone()))
    }
}
