//! Maps in memory that keep to a bound.

use std::hash::Hash;
use std::time::Duration;

use moka::sync::{Cache, CacheBuilder};

/// moka panics at a thousand years.
const LONGEST_LIFE: Duration = Duration::from_secs(100 * 365 * 86_400);

fn lru<K, V>(capacity: u64) -> CacheBuilder<K, V, Cache<K, V>>
where
    K: Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    Cache::builder().max_capacity(capacity).eviction_policy(moka::policy::EvictionPolicy::lru())
}

/// An LRU map whose entries together weigh at most `capacity`.
pub(crate) fn lru_map<K, V>(capacity: u64, weigh: fn(&V) -> usize) -> Cache<K, V>
where
    K: Eq + Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    lru(capacity).weigher(move |_, value| weigh(value).try_into().unwrap_or(u32::MAX)).build()
}

/// At most `capacity` keys, each for `life` after it was last inserted.
pub(crate) fn expiring_set<K: Eq + Hash + Send + Sync + 'static>(
    capacity: u64,
    life: Duration,
) -> Cache<K, ()> {
    lru(capacity).time_to_live(life.min(LONGEST_LIFE)).build()
}
