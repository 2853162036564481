//! The order of use and the size cap, in memory.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use equivalent::Equivalent;
use moka::notification::RemovalCause;
use moka::policy::EvictionPolicy;
use parking_lot::{Mutex, MutexGuard, RwLock};

use super::entry::Entry;
use crate::metrics;
use crate::metrics::METRICS;
use crate::oci::Digest;

/// Sizes are counted in disk blocks, which lets moka's 32-bit weights reach 16 TiB.
const BLOCK: u64 = 4096;

fn blocks(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK).max(1)
}

/// An entry as the key of its own slot, which saves a second copy of its digest.
enum Key {
    File(Arc<Entry>),
    /// One placeholder slot that weighs as much as all holds: the room reserved for pinned files and running writes.
    Held,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        if let Self::File(entry) = self {
            entry.digest.hash(state);
        }
    }
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        match self {
            Self::File(entry) => ByDigest(&entry.digest).equivalent(other),
            Self::Held => matches!(other, Self::Held),
        }
    }
}

impl Eq for Key {}

#[derive(Hash)]
struct ByDigest<'a>(&'a Digest);

impl Equivalent<Key> for ByDigest<'_> {
    fn equivalent(&self, key: &Key) -> bool {
        matches!(key, Key::File(entry) if entry.digest == *self.0)
    }
}

pub(crate) struct Lru {
    slots: moka::sync::Cache<Key, Arc<Entry>, ahash::RandomState>,
    capacity: u64,
    /// Orders every change to the set of files.
    changing: Mutex<()>,
    /// The room reserved for pinned files and running writes, in blocks.
    held: AtomicU64,
    /// The part of that for pinned files.
    pinned: AtomicU64,
    evicted: Arc<Mutex<Vec<Arc<Entry>>>>,
    /// The pinned digests, each with its entry once that is cached and fits. Such entries count in `held` and are not
    /// in `slots`, so moka cannot evict them.
    pins: RwLock<HashMap<Digest, Option<Arc<Entry>>>>,
}

impl Lru {
    pub(crate) fn new(limit: u64, disk: u64, entries: usize) -> Self {
        // `squeeze` has to fill the cap with one weight, so a cap beyond both that and the disk is lowered.
        let limit = limit.min(disk.max(u64::from(u32::MAX) * BLOCK));
        let evicted = Arc::new(Mutex::new(Vec::new()));
        let sink = Arc::clone(&evicted);
        // With no capacity at all, moka would not even keep the slot of the holds. So it gets one block, and
        // every file is then too heavy for that.
        let extra = u64::from(limit < BLOCK);
        let slots = moka::sync::Cache::builder()
            .max_capacity((limit / BLOCK).max(1))
            .initial_capacity(entries)
            // moka's default policy, TinyLFU, may refuse a new entry, which here has just been downloaded.
            .eviction_policy(EvictionPolicy::lru())
            .weigher(move |key, entry: &Arc<Entry>| {
                match key {
                    Key::File(_) => blocks(entry.size) + extra,
                    Key::Held => entry.size / BLOCK,
                }
                .try_into()
                .unwrap_or(u32::MAX)
            })
            // This may run on the event loop, so it leaves the files to `Change::evict_to_fit`.
            .eviction_listener(move |key, entry, cause| {
                if *key != Key::Held && cause == RemovalCause::Size {
                    sink.lock().push(entry);
                }
            })
            .build_with_hasher(Default::default());

        Self {
            slots,
            capacity: limit / BLOCK,
            changing: Mutex::default(),
            held: AtomicU64::new(0),
            pinned: AtomicU64::new(0),
            evicted,
            pins: RwLock::default(),
        }
    }

    /// Finds an entry and makes it the most recently used. Never waits for a change.
    pub(crate) fn get(&self, digest: &Digest) -> Option<Arc<Entry>> {
        self.slots.get(&ByDigest(digest)).or_else(|| self.pins.read().get(digest)?.clone())
    }

    pub(crate) fn contains(&self, digest: &Digest) -> bool {
        self.slots.contains_key(&ByDigest(digest)) || self.is_pinned(digest)
    }

    pub(crate) fn unheld_room(&self) -> u64 {
        self.capacity.saturating_sub(self.held.load(Relaxed)) * BLOCK
    }

    pub(crate) fn limit(&self) -> u64 {
        self.capacity * BLOCK
    }

    pub(crate) fn pinned_bytes(&self) -> u64 {
        self.pinned.load(Relaxed) * BLOCK
    }

    pub(super) fn pinned_size(&self, digest: &Digest) -> Option<u64> {
        Some(self.pins.read().get(digest)?.as_ref()?.size)
    }

    pub(crate) fn is_pinned(&self, digest: &Digest) -> bool {
        self.pinned_size(digest).is_some()
    }

    /// The number of entries, as of the last eviction.
    pub(super) fn len(&self) -> u64 {
        self.slots.entry_count().saturating_sub(1) + self.pins.read().values().flatten().count() as u64
    }

    pub(crate) fn entries(&self) -> Vec<Arc<Entry>> {
        let pinned: Vec<_> = self.pins.read().values().flatten().cloned().collect();
        let evictable = self.slots.iter().filter_map(|(key, entry)| (*key != Key::Held).then_some(entry));
        evictable.chain(pinned).collect()
    }

    /// Takes the lock for changing the set of files. It blocks, so it belongs off the event loop.
    pub(crate) fn change(&self) -> Change<'_> {
        Change { lru: self, _turn: self.changing.lock() }
    }
}

pub(crate) struct Change<'a> {
    lru: &'a Lru,
    _turn: MutexGuard<'a, ()>,
}

impl Change<'_> {
    /// Resizes a hold, which is reserved room, from `old` to `new` bytes. False if the holds alone would pass the cap.
    pub(crate) fn hold(&mut self, old: Option<u64>, new: Option<u64>) -> bool {
        let total =
            (self.lru.held.load(Relaxed) - old.map_or(0, blocks)).saturating_add(new.map_or(0, blocks));
        if total > self.lru.capacity.min(u32::MAX.into()) {
            return false;
        }
        self.lru.held.store(total, Relaxed);
        self.lru
            .slots
            .insert(Key::Held, Entry::new(Digest::Sha256([0; 32]), total * BLOCK, 0, Arc::default()));
        true
    }

    /// Adds an entry. A pinned one stays evictable if it does not fit beside the room that is already reserved.
    pub(crate) fn insert(&mut self, entry: Arc<Entry>) {
        let (lru, key) = (self.lru, Key::File(Arc::clone(&entry)));
        let is_wanted = matches!(lru.pins.read().get(&entry.digest), Some(None));
        if is_wanted && self.hold(None, Some(entry.size)) {
            lru.pinned.fetch_add(blocks(entry.size), Relaxed);
            lru.pins.write().insert(entry.digest.clone(), Some(entry));
            lru.slots.invalidate(&key);
        } else if !lru.is_pinned(&entry.digest) {
            lru.slots.insert(key, entry);
        }
    }

    pub(crate) fn remove(&mut self, digest: &Digest) {
        self.lru.slots.invalidate(&ByDigest(digest));
        let pinned = self.lru.pins.write().get_mut(digest).and_then(Option::take);
        self.release_pinned(pinned.map(|entry| entry.size));
    }

    fn release_pinned(&mut self, size: Option<u64>) {
        self.lru.pinned.fetch_sub(size.map_or(0, blocks), Relaxed);
        self.hold(size, None);
    }

    pub(crate) fn set_pins(&mut self, wanted: &HashSet<Digest>) {
        let lru = self.lru;
        let mut pins = lru.pins.write();
        for entry in pins.extract_if(|digest, _| !wanted.contains(digest)).filter_map(|(_, entry)| entry) {
            self.release_pinned(Some(entry.size));
            lru.slots.insert(Key::File(Arc::clone(&entry)), entry);
        }
        wanted.iter().for_each(|digest| _ = pins.entry(digest.clone()).or_default());
        drop(pins);
        wanted.iter().filter_map(|digest| lru.get(digest)).for_each(|entry| self.insert(entry));
    }

    pub(super) fn used(&self) -> u64 {
        self.lru.slots.weighted_size() * BLOCK
    }

    pub(super) fn free(&self) -> u64 {
        (self.lru.capacity * BLOCK).saturating_sub(self.used())
    }

    pub(crate) fn evictable(&self) -> u64 {
        self.lru.slots.weighted_size().saturating_sub(self.lru.held.load(Relaxed)) * BLOCK
    }

    /// Evicts this many bytes, or all that it can, by holding the rest of the cap for a moment.
    pub(super) fn squeeze(&mut self, bytes: u64) -> Vec<Arc<Entry>> {
        let spare =
            self.lru.unheld_room() - self.evictable().saturating_sub(bytes).min(self.lru.unheld_room());
        if bytes == 0 || self.evictable() == 0 || !self.hold(None, Some(spare)) {
            return Vec::new();
        }
        let evicted = self.evict_to_fit();
        self.hold(Some(spare), None);
        evicted.into_iter().chain(self.evict_to_fit()).collect()
    }

    /// Evicts until everything fits, and returns the entries whose files must now go.
    pub(super) fn evict_to_fit(&mut self) -> Vec<Arc<Entry>> {
        let slots = &self.lru.slots;
        loop {
            // moka evicts only here, and only for a limited time in each call.
            slots.run_pending_tasks();
            if !slots.contains_key(&Key::Held) {
                self.hold(None, None);
            } else if slots.weighted_size() <= self.lru.capacity {
                break;
            }
        }

        metrics::set(&METRICS.cache_entries, self.lru.len());
        std::mem::take(&mut self.lru.evicted.lock())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oci::Algorithm;

    const GIB: u64 = 1 << 30;

    fn digest(id: u8) -> Digest {
        Digest::of(Algorithm::Sha256, &[id])
    }

    fn add(lru: &Lru, id: u8, size: u64) -> Vec<Digest> {
        let mut change = lru.change();
        change.insert(Entry::new(digest(id), size, 0, Arc::default()));
        change.evict_to_fit().iter().map(|entry| entry.digest.clone()).collect()
    }

    #[test]
    fn blobs_over_4_gib_weigh_what_they_are() {
        let lru = Lru::new(12 * GIB, 0, 0);
        assert_eq!(add(&lru, 1, 5 * GIB), []);
        assert_eq!(add(&lru, 2, 5 * GIB), []);
        lru.get(&digest(1));
        assert_eq!(add(&lru, 3, 5 * GIB), [digest(2)]);
    }

    #[test]
    fn holds_evict_files_and_are_never_evicted() {
        let lru = Lru::new(10 * GIB, 0, 0);
        add(&lru, 1, 6 * GIB);
        let mut change = lru.change();
        assert!(change.hold(None, Some(6 * GIB)));
        assert_eq!(change.evict_to_fit().len(), 1);
        assert!(!change.hold(None, Some(5 * GIB)));
        assert!(!change.hold(None, Some(u64::MAX)));
        drop(change);
        assert_eq!(add(&lru, 2, 3 * GIB), []);
        assert_eq!(add(&lru, 3, 3 * GIB), [digest(2)]);
    }
}
