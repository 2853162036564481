//! Savings and traffic over time. They are sampled from the metrics, and added to those of earlier runs.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::metrics::{METRICS, sum};
use crate::support::{micros, wall_clock};
use crate::upstream::Upstream;

pub(super) const SAMPLE_EVERY: Duration = Duration::from_secs(5);

/// Each period's name, its length, and the seconds between its samples.
const PERIODS: [(&str, f64, f64); 3] =
    [("hour", 3600.0, 4.0), ("day", 86_400.0, 300.0), ("month", 30.0 * 86_400.0, 7200.0)];

/// Counters, in the order that `Totals::to_json` names them. New ones go last.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Totals([u64; 10]);

impl Totals {
    pub(super) fn of_this_run(upstreams: &[Arc<Upstream>]) -> Self {
        let requests = |result| sum(&METRICS.cache_requests, Some(result));
        let hubs = || upstreams.iter().filter(|upstream| upstream.config.is_docker_hub());
        Self([
            sum(&METRICS.served_bytes, None),
            sum(&METRICS.served_bytes, Some("pushed")),
            sum(&METRICS.fetched_bytes, None),
            requests("hit") + requests("stale"),
            requests("miss"),
            METRICS.pulls.get(),
            hubs().map(|hub| hub.served.images.get()).sum(),
            hubs().map(|hub| sum(&METRICS.fetched_images, Some(hub.name()))).sum(),
            METRICS.evicted_bytes.get(),
            METRICS.refetched_bytes.get(),
        ])
    }

    fn with(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self(std::array::from_fn(|at| combine(self.0[at], other.0[at])))
    }

    fn to_json(self, time: f64) -> Value {
        let [served, pushed, fetched, hits, misses, pulls, hub_served, hub_fetched, evicted, refetched] =
            self.0;
        json!({
            "time": time,
            "served_bytes": served,
            "fetched_bytes": fetched,
            "saved_bytes": served.saturating_sub(pushed.saturating_add(fetched)),
            "hits": hits,
            "misses": misses,
            "pulls": pulls,
            "hub_pulls_spared": hub_served.saturating_sub(hub_fetched),
            "evicted_bytes": evicted,
            "refetched_bytes": refetched,
        })
    }
}

/// Seconds since 1970.
pub(super) fn now() -> f64 {
    (micros(wall_clock()) / 1000) as f64 / 1000.0
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Ledger {
    /// Over all runs.
    totals: Totals,
    /// For each period, the totals at times within it. The oldest is from just before it, if layby ran then.
    samples: [VecDeque<(f64, Totals)>; 3],
    /// What of this run is in `totals`.
    #[serde(skip)]
    entered: Totals,
}

impl Ledger {
    /// Brings the totals up to date, and returns them.
    pub(super) fn enter(&mut self, this_run: Totals) -> Totals {
        self.totals = self.totals.with(this_run.with(self.entered, u64::saturating_sub), u64::saturating_add);
        self.entered = this_run;
        self.totals
    }

    /// `is_last` marks the end of a run, after which no sample may follow for long.
    pub(super) fn sample(&mut self, now: f64, is_last: bool) {
        for (samples, (_, length, step)) in self.samples.iter_mut().zip(PERIODS) {
            // The clock may have been set back.
            samples.retain(|(time, _)| *time <= now);
            let is_due = |at: usize| samples.iter().nth_back(at).is_none_or(|(time, _)| now - time >= step);
            if is_last && !is_due(1) {
                samples.pop_back();
                samples.push_back((now, self.totals));
            } else if is_last || is_due(0) {
                samples.push_back((now, self.totals));
            }
            while samples.get(1).is_some_and(|(time, _)| *time <= now - length) {
                samples.pop_front();
            }
        }
    }

    pub(super) fn traffic(&self, now: f64) -> Value {
        self.totals.to_json(now)
    }

    /// The figures of the last hour, day and 30 days. Each one's `time` is when it begins.
    pub(super) fn periods(&self, now: f64) -> Value {
        let figures = self.samples.iter().zip(PERIODS).map(|(samples, (name, length, _))| {
            let before = samples.iter().rfind(|(time, _)| *time <= now - length).or(samples.front());
            let (time, totals) = before.copied().unwrap_or((now, self.totals));
            (name.to_owned(), self.totals.with(totals, u64::saturating_sub).to_json(time.max(now - length)))
        });
        Value::Object(figures.collect())
    }

    /// The totals through one period. `None` if there is none of that name.
    pub(super) fn history(&self, period: &str, now: f64) -> Option<Vec<Value>> {
        let (samples, (_, length, _)) =
            self.samples.iter().zip(PERIODS).find(|(_, (name, ..))| *name == period)?;
        let samples = samples.iter().map(|(time, totals)| totals.to_json(time.max(now - length)));
        Some(samples.chain([self.traffic(now)]).collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn served(bytes: u64) -> Totals {
        Totals(std::array::from_fn(|at| if at == 0 { bytes } else { 0 }))
    }

    fn by_period(ledger: &Ledger, now: u64) -> [u64; 3] {
        PERIODS.map(|(name, ..)| ledger.periods(now as f64)[name]["saved_bytes"].as_u64().unwrap())
    }

    #[test]
    fn each_period_has_its_own_share_in_bounded_space_and_a_stop_adds_nothing() {
        let (mut ledger, end) = (Ledger::default(), 40 * 86_400);
        for second in (0..=end).step_by(300) {
            ledger.enter(served(second));
            ledger.sample(second as f64, false);
        }
        assert_eq!(by_period(&ledger, end), [3600, 86_400, 30 * 86_400]);
        ledger.enter(served(end + 7));
        (1..999).for_each(|_| ledger.sample(end as f64 + 1.0, true));
        assert!(ledger.samples.iter().all(|samples| samples.len() < 365));

        let mut restarted: Ledger = serde_json::from_value(json!(ledger)).unwrap();
        let later = end + 2 * 86_400;
        restarted.sample(later as f64, false);
        assert_eq!(restarted.enter(served(5)).0[0], end + 12);
        assert_eq!(by_period(&restarted, later), [5, 5, 28 * 86_400 + 12]);
    }
}
