//! A set of recent keys that costs one hash and no lock, for the path of a hit.

use std::hash::Hash;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use ahash::RandomState;

const SLOTS: usize = 16_384;

/// Keeps only hashes, and any key may push out another. A key is in the set only for the `round` that it was added in.
pub(crate) struct Seen {
    slots: Box<[AtomicU64]>,
    hasher: RandomState,
}

impl Seen {
    pub(crate) fn new() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), hasher: RandomState::new() }
    }

    fn slot(&self, key: impl Hash, round: u64) -> (&AtomicU64, u64) {
        let hash = self.hasher.hash_one(key);
        (&self.slots[(hash >> 32) as usize % SLOTS], hash.wrapping_add(round))
    }

    pub(crate) fn contains(&self, key: impl Hash, round: u64) -> bool {
        let (slot, stamp) = self.slot(key, round);
        slot.load(Relaxed) == stamp
    }

    pub(crate) fn hash_of(&self, value: impl Hash) -> u64 {
        self.hasher.hash_one(value)
    }

    /// Says whether the key is new.
    pub(crate) fn insert(&self, key: impl Hash, round: u64) -> bool {
        let (slot, stamp) = self.slot(key, round);
        // Reading first keeps a repeat from writing to memory that all cores share.
        slot.load(Relaxed) != stamp && slot.swap(stamp, Relaxed) != stamp
    }
}
