//! Who has pulled what: by image and by client for the last day or two, and by repository for good.

use std::collections::HashMap;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::pulls::{Delivery, ImageKey, Origin, Pull, Pulls};
use super::tallies::{Table, Tally, count};
use crate::cache::{Cache, MissReason};
use crate::metrics::{METRICS, Source};
use crate::oci::Digest;
use crate::support::{plain_text, unix_seconds};
use crate::upstream::{Fetch, Upstream};

const DAY: u64 = 86_400;
const REPOSITORY_LIMIT: usize = 20_000;
const BYPASS_LIMIT: usize = 200;

/// Stores a map as a list of pairs, since JSON has only text for keys.
mod pairs {
    use std::collections::HashMap;

    use serde::{Deserialize, Serialize};

    pub(super) fn serialize<S: serde::Serializer>(
        map: &HashMap<impl Serialize, impl Serialize, ahash::RandomState>,
        output: S,
    ) -> Result<S::Ok, S::Error> {
        output.collect_seq(map)
    }

    pub(super) fn deserialize<
        'de,
        D: serde::Deserializer<'de>,
        K: Deserialize<'de> + std::hash::Hash + Eq,
        V: Deserialize<'de>,
    >(
        input: D,
    ) -> Result<HashMap<K, V, ahash::RandomState>, D::Error> {
        Ok(Vec::deserialize(input)?.into_iter().collect())
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Day {
    /// When it began, in seconds since 1970.
    pub(super) since: u64,
    #[serde(with = "pairs")]
    pub(super) images: Table<ImageKey>,
    #[serde(with = "pairs")]
    pub(super) clients: Table<IpAddr>,
}

impl Day {
    /// Counts bytes that no reply has claimed: for the pull that wanted them, or else for their repository alone.
    pub(super) fn count_fetch(&mut self, pulls: &Pulls, (digest, fetch): (Digest, Fetch)) -> Option<usize> {
        let origin = Origin::Mirrored(fetch.repo);
        let tally = Tally { fetched_bytes: fetch.bytes, ..Tally::default() };
        let at = pulls
            .recent
            .iter()
            .rposition(|pull| pull.began <= fetch.at && pull.image.0 == origin && pull.names(&digest));
        match at.map(|at| &pulls.recent[at]) {
            Some(pull) => self.count(&pull.image, pull.client, tally),
            None => count(&mut self.images, &(origin, None), tally),
        }
        at
    }

    fn count(&mut self, image: &ImageKey, client: IpAddr, tally: Tally) {
        count(&mut self.images, image, tally);
        count(&mut self.clients, &client, tally);
    }
}

/// How often something has happened, and when it last did, in seconds since 1970.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(crate) struct Uses {
    pub(crate) count: u64,
    pub(crate) last: u64,
}

pub(crate) type UseMap<K> = HashMap<K, Uses, ahash::RandomState>;

/// A full map first drops the half that was used longest ago.
fn note_use<K: std::hash::Hash + Eq + Clone>(map: &mut UseMap<K>, key: &K, more: Uses, limit: usize) {
    let used = |uses: &mut Uses| {
        *uses = Uses { count: uses.count.saturating_add(more.count), last: uses.last.max(more.last) }
    };
    if let Some(uses) = map.get_mut(key) {
        return used(uses);
    }
    if map.len() >= limit {
        let mut ranks: Vec<_> = map.values().map(|uses| (uses.last, uses.count)).collect();
        let middle = *ranks.select_nth_unstable(limit / 2).1;
        map.retain(|_, uses| (uses.last, uses.count) > middle);
    }
    used(map.entry(key.clone()).or_default());
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Counts {
    /// The running day, and the one before.
    pub(super) days: [Day; 2],
    #[serde(with = "pairs")]
    pub(super) repositories: UseMap<Origin>,
    /// The registries that clients have asked for, and that are not upstreams.
    #[serde(with = "pairs")]
    pub(super) bypassed: UseMap<String>,
}

impl Counts {
    fn enter(&mut self, pull: &mut Pull) {
        let tally = std::mem::take(&mut pull.uncounted);
        if tally != Tally::default() {
            self.days[0].count(&pull.image, pull.client, tally);
        }
        if tally.pulls > 0 {
            let last = unix_seconds().saturating_sub(pull.ended.elapsed().as_secs());
            note_use(
                &mut self.repositories,
                &pull.image.0,
                Uses { count: tally.pulls, last },
                REPOSITORY_LIMIT,
            );
        }
    }
}

#[derive(Default)]
pub(super) struct Activity {
    pub(super) counts: Counts,
    pub(super) pulls: Pulls,
}

impl Activity {
    /// Brings the counts up to date.
    pub(super) fn update(&mut self) -> &Counts {
        self.pulls.recent.iter_mut().for_each(|pull| self.counts.enter(pull));
        &self.counts
    }

    /// The pulls, with room for one more.
    pub(super) fn pulls(&mut self) -> &mut Pulls {
        self.pulls.next_to_go().into_iter().for_each(|pull| self.counts.enter(pull));
        &mut self.pulls
    }

    pub(super) fn record(
        &mut self,
        delivery: &Delivery<'_>,
        upstream: Option<&Upstream>,
        cache: &Cache,
        is_replica: bool,
    ) {
        let pull = self.pulls().of(delivery);
        let is_new_pull = pull.add(delivery);
        let Some(digest) = delivery.item.digest() else { return };
        // A layer that was fetched ahead of this pull's request is a hit, and yet the pull has waited for it.
        let fetched_bytes = upstream.map_or(0, |upstream| upstream.fetches.claim(digest, pull.began));
        let is_fetched = fetched_bytes > 0 || (delivery.source == Some(Source::Miss) && delivery.is_get);
        let is_miss = is_fetched && {
            let reason = match (cache.turnover.reason(digest), &pull.top) {
                (MissReason::New, Some(top)) if cache.turnover.reason(top) == MissReason::Moved => {
                    MissReason::Moved
                }
                (MissReason::New, _) if is_replica && fetched_bytes == 0 => MissReason::Shared,
                (reason, _) => reason,
            };
            pull.add_miss(digest, fetched_bytes, reason)
        };
        let tally = Tally {
            served_bytes: delivery.bytes,
            fetched_bytes,
            misses: is_miss.into(),
            pulls: is_new_pull.into(),
        };
        pull.tally.add(tally);
        pull.uncounted.add(tally);
        if is_new_pull {
            METRICS.pulls.inc();
        }
    }

    pub(super) fn record_fetch(&mut self, fetch: (Digest, Fetch)) {
        let bytes = fetch.1.bytes;
        if let Some(at) = self.counts.days[0].count_fetch(&self.pulls, fetch) {
            self.pulls.recent[at].tally.fetched_bytes += bytes;
        }
    }

    pub(super) fn note_bypass(&mut self, registry: &str) {
        METRICS.bypasses.inc();
        note_use(
            &mut self.counts.bypassed,
            &plain_text(registry, 100).to_lowercase(),
            Uses { count: 1, last: unix_seconds() },
            BYPASS_LIMIT,
        );
    }

    /// Begins a new day when one has passed.
    pub(super) fn age(&mut self, now: u64) {
        self.update();
        let [running, before] = &mut self.counts.days;
        let age = now.saturating_sub(running.since);
        if age >= DAY {
            let fresh = Day { since: now, ..Day::default() };
            *before = std::mem::replace(running, fresh.clone());
            if age >= 2 * DAY {
                *before = fresh;
            }
            self.counts.bypassed.retain(|_, uses| now.saturating_sub(uses.last) < 30 * DAY);
        }
    }
}
