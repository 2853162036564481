//! Maps in memory that keep to a bound.
//!
//! moka is compiled again for each type of key and value, at over 100 KB each time. So every map here is the same
//! moka type, over erased keys and values, behind a thin typed front.

use std::any::Any;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;
use tokio::time::Instant;

/// The cap on an entry's lifetime, because moka panics at a thousand years.
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 365 * 86_400);

trait AnyKey: Any + Send + Sync {
    fn feed(&self, hasher: &mut dyn Hasher);
    fn equals(&self, other: &dyn AnyKey) -> bool;
}

impl<K: Hash + Eq + Any + Send + Sync> AnyKey for K {
    fn feed(&self, mut hasher: &mut dyn Hasher) {
        self.hash(&mut hasher);
    }

    fn equals(&self, other: &dyn AnyKey) -> bool {
        (other as &dyn Any).downcast_ref() == Some(self)
    }
}

struct OwnedKey(Box<dyn AnyKey>);

struct BorrowedKey<'a>(&'a dyn AnyKey);

impl Hash for OwnedKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        (*self.0).feed(hasher);
    }
}

impl Hash for BorrowedKey<'_> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.feed(hasher);
    }
}

impl PartialEq for OwnedKey {
    fn eq(&self, other: &Self) -> bool {
        (*self.0).equals(&*other.0)
    }
}

impl Eq for OwnedKey {}

impl Equivalent<OwnedKey> for BorrowedKey<'_> {
    fn equivalent(&self, key: &OwnedKey) -> bool {
        self.0.equals(&*key.0)
    }
}

struct Stored<V: ?Sized> {
    weight: u32,
    /// moka frees expired entries by the real clock. This copy lets a paused clock expire them too.
    expires: Option<Instant>,
    value: V,
}

type AnyValue = Arc<Stored<dyn Any + Send + Sync>>;

struct Erased {
    entries: moka::sync::Cache<OwnedKey, AnyValue, ahash::RandomState>,
    life: Option<Duration>,
    /// Makes a look-up and the insert that follows it one step.
    updating: parking_lot::Mutex<()>,
}

impl Erased {
    fn new(capacity: u64, life: Option<Duration>) -> Arc<Self> {
        let mut builder = moka::sync::Cache::builder()
            .max_capacity(capacity)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .weigher(|_, stored: &AnyValue| stored.weight);
        if let Some(life) = life {
            builder = builder.time_to_live(life);
        }
        Arc::new(Self {
            entries: builder.build_with_hasher(Default::default()),
            life,
            updating: Default::default(),
        })
    }

    fn get(&self, key: &dyn AnyKey) -> Option<AnyValue> {
        self.entries
            .get(&BorrowedKey(key))
            .filter(|stored| stored.expires.is_none_or(|at| Instant::now() < at))
    }

    fn insert(&self, key: Box<dyn AnyKey>, value: AnyValue) {
        self.entries.insert(OwnedKey(key), value);
    }

    fn remove(&self, key: &dyn AnyKey) -> Option<AnyValue> {
        self.entries.remove(&BorrowedKey(key))
    }

    fn retain(&self, keep: &dyn Fn(&AnyValue) -> bool) {
        for (key, _) in self.entries.iter().filter(|(_, stored)| !keep(stored)) {
            self.remove(&*key.0);
        }
    }
}

/// Drops what was least recently used to stay inside its capacity. Clones share their entries.
#[derive(Clone)]
pub(crate) struct LruMap<K, V> {
    erased: Arc<Erased>,
    weigh: fn(&V) -> usize,
    keys: PhantomData<fn(K)>,
}

impl<K: Hash + Eq + Clone + Any + Send + Sync, V: Clone + Any + Send + Sync> LruMap<K, V> {
    /// Holds at most `capacity` entries.
    pub(crate) fn new(capacity: u64) -> Self {
        Self::weighed(capacity, |_| 1)
    }

    /// Holds entries that together weigh at most `capacity`.
    pub(crate) fn weighed(capacity: u64, weigh: fn(&V) -> usize) -> Self {
        Self { erased: Erased::new(capacity, None), weigh, keys: PhantomData }
    }

    /// Holds at most `capacity` entries, each for `life` after it was last inserted.
    pub(crate) fn expiring(capacity: u64, life: Duration) -> Self {
        Self { erased: Erased::new(capacity, Some(life.min(LONGEST_LIFE))), weigh: |_| 1, keys: PhantomData }
    }

    pub(crate) fn get(&self, key: &K) -> Option<V> {
        self.erased.get(key)?.value.downcast_ref().cloned()
    }

    pub(crate) fn contains_key(&self, key: &K) -> bool {
        self.erased.get(key).is_some()
    }

    pub(crate) fn insert(&self, key: K, value: V) {
        let weight = (self.weigh)(&value).try_into().unwrap_or(u32::MAX);
        let expires = self.erased.life.map(|life| Instant::now() + life);
        self.erased.insert(Box::new(key), Arc::new(Stored { weight, expires, value }));
    }

    /// Concurrent callers all get the value that the first of them made.
    pub(crate) fn get_or_insert_with(&self, key: &K, make: impl FnOnce() -> V) -> V {
        if let Some(value) = self.get(key) {
            return value;
        }
        let _turn = self.erased.updating.lock();
        self.get(key).unwrap_or_else(|| {
            let value = make();
            self.insert(key.clone(), value.clone());
            value
        })
    }

    /// Replaces a value with one that is made from it. Concurrent updates are not lost.
    pub(crate) fn update(&self, key: &K, change: impl FnOnce(Option<V>) -> V) {
        let _turn = self.erased.updating.lock();
        self.insert(key.clone(), change(self.get(key)));
    }

    pub(crate) fn remove(&self, key: &K) -> Option<V> {
        self.erased.remove(key)?.value.downcast_ref().cloned()
    }

    /// Visits every entry, so it belongs off the event loop.
    pub(crate) fn retain(&self, keep: impl Fn(&V) -> bool) {
        self.erased.retain(&|stored| stored.value.downcast_ref().is_some_and(&keep));
    }

    pub(crate) fn clear(&self) {
        self.erased.entries.invalidate_all();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_least_recently_used_goes_when_the_weights_pass_the_capacity() {
        let map = LruMap::<u8, String>::weighed(6, String::len);
        let settle = || map.erased.entries.run_pending_tasks();
        map.insert(1, "one".into());
        map.insert(2, "two".into());
        settle();
        map.get(&1);
        map.insert(3, "six".into());
        settle();
        assert_eq!([1, 2, 3].map(|key| map.get(&key)), [Some("one".into()), None, Some("six".into())]);
    }

    #[tokio::test(start_paused = true)]
    async fn an_entry_expires_from_its_last_insert() {
        let map = LruMap::expiring(10, Duration::from_secs(60));
        for seconds in [40, 59] {
            map.insert("key", ());
            tokio::time::advance(Duration::from_secs(seconds)).await;
            assert!(map.contains_key(&"key"));
        }
        tokio::time::advance(Duration::from_secs(1)).await;
        assert!(!map.contains_key(&"key"));
    }
}
