//! Counts for any number of names in bounded memory. The largest are exact, and the smallest are forgotten.

use std::collections::HashMap;
use std::hash::Hash;

use serde::{Deserialize, Serialize};

/// A table that grows to this many names keeps only the leaders by each measure.
const NAME_LIMIT: usize = 4096;
const LEADERS: usize = 768;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) served_bytes: u64,
    pub(crate) fetched_bytes: u64,
    pub(crate) misses: u64,
    pub(crate) pulls: u64,
}

impl Tally {
    pub(super) fn add(&mut self, other: Self) {
        self.served_bytes = self.served_bytes.saturating_add(other.served_bytes);
        self.fetched_bytes = self.fetched_bytes.saturating_add(other.fetched_bytes);
        self.misses = self.misses.saturating_add(other.misses);
        self.pulls = self.pulls.saturating_add(other.pulls);
    }

    fn measures(&self) -> [u64; 4] {
        [self.served_bytes, self.fetched_bytes, self.misses, self.pulls]
    }
}

pub(super) type Table<K> = HashMap<K, Tally, ahash::RandomState>;

pub(super) fn count<K: Hash + Eq + Clone>(table: &mut Table<K>, name: &K, tally: Tally) {
    if let Some(known) = table.get_mut(name) {
        return known.add(tally);
    }
    if table.len() >= NAME_LIMIT {
        let floors: [u64; 4] = std::array::from_fn(|measure| {
            let mut values: Vec<_> = table.values().map(|tally| tally.measures()[measure]).collect();
            *values.select_nth_unstable(table.len() - LEADERS).1
        });
        table.retain(|_, tally| tally.measures().iter().zip(floors).any(|(value, floor)| *value > floor));
    }
    table.insert(name.clone(), tally);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn leaders_stay_exact_among_any_number_of_names() {
        let mut table = Table::default();
        for name in 2..50_000u64 {
            count(&mut table, &name, Tally { served_bytes: 10 + name % 90, pulls: 1, ..Tally::default() });
            if name % 100 == 0 {
                count(&mut table, &0, Tally { served_bytes: 50, ..Tally::default() });
                count(&mut table, &1, Tally { misses: 1, ..Tally::default() });
            }
            assert!(table.len() <= NAME_LIMIT);
        }
        assert_eq!((table[&0].served_bytes, table[&1].misses), (499 * 50, 499));
    }
}
