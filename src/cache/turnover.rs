//! What has lately left the cache or been kept out of it, so that a miss can be explained.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::entry::Entry;
use crate::metrics::{self, METRICS};
use crate::oci::Digest;
use crate::support::unix_seconds;

/// Between this many digests and twice as many are remembered.
const GENERATION: usize = 25_000;
const AGES_KEPT: usize = 100;

/// Why something had to be fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum MissReason {
    New,
    /// A tag has moved to it.
    Moved,
    Evicted,
    /// The cache or its disk had no room for it.
    TooLarge,
    /// It is new to this replica, and came from the bucket or from a download that was running.
    Shared,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Departures {
    /// By the digests' fingerprints, the newer generation first.
    reasons: [HashMap<u32, MissReason>; 2],
    /// For how many seconds each of the latest evicted entries had gone unused.
    ages: VecDeque<u64>,
}

#[derive(Default)]
pub(crate) struct Turnover(pub(crate) Mutex<Departures>);

impl Turnover {
    pub(crate) fn note(&self, digest: &Digest, reason: MissReason) {
        let [newer, older] = &mut self.0.lock().reasons;
        if newer.len() >= GENERATION {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer.insert(digest.fingerprint(), reason);
    }

    pub(crate) fn reason(&self, digest: &Digest) -> MissReason {
        let departures = self.0.lock();
        let found = departures.reasons.iter().find_map(|reasons| reasons.get(&digest.fingerprint()));
        found.copied().unwrap_or(MissReason::New)
    }

    pub(super) fn count_eviction(&self, entry: &Entry) {
        METRICS.evictions.inc();
        METRICS.evicted_bytes.inc_by(entry.size);
        let ages = &mut self.0.lock().ages;
        ages.truncate(AGES_KEPT - 1);
        ages.push_front(
            unix_seconds().saturating_sub(entry.used.load(std::sync::atomic::Ordering::Relaxed) / 1_000_000),
        );
    }

    pub(super) fn count_arrival(&self, digest: &Digest, size: u64) {
        match self.reason(digest) {
            MissReason::Evicted => METRICS.refetched_bytes.inc_by(size),
            MissReason::TooLarge => self.note(digest, MissReason::New),
            _ => {}
        }
    }

    /// For how many seconds the median of the latest evicted entries had gone unused.
    pub(crate) fn eviction_age(&self) -> Option<u64> {
        let mut ages = Vec::from(self.0.lock().ages.clone());
        ages.sort_unstable();
        ages.get(ages.len() / 2).copied().inspect(|age| metrics::set(&METRICS.eviction_age, *age))
    }
}
