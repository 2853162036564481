//! The traffic of the last hour, for the web page's chart.

use std::collections::VecDeque;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use prometheus::core::Collector;
use serde_json::{Value, json};

use crate::metrics::METRICS;
use crate::support::wall_clock;

const SAMPLE_EVERY: Duration = Duration::from_secs(5);
const SAMPLES_KEPT: usize = 720;

/// The sum of the series that have this label value, or of all.
pub(super) fn sum(metric: &dyn Collector, label: Option<&str>) -> u64 {
    let families = metric.collect();
    let series = families.iter().flat_map(|family| family.get_metric());
    let wanted = series.filter(|series| {
        label.is_none_or(|label| series.get_label().iter().any(|pair| pair.value() == label))
    });
    wanted.map(|series| series.get_counter().get_value() + series.get_gauge().get_value()).sum::<f64>() as u64
}

pub(super) fn traffic() -> Value {
    let (served, fetched) = (sum(&METRICS.served_bytes, None), sum(&METRICS.fetched_bytes, None));
    let requests = |result| sum(&METRICS.cache_requests, Some(result));
    json!({
        "time": wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64(),
        "served_bytes": served,
        "fetched_bytes": fetched,
        "saved_bytes": served.saturating_sub(sum(&METRICS.served_bytes, Some("pushed")) + fetched),
        "hits": requests("hit") + requests("stale"),
        "misses": requests("miss"),
    })
}

#[derive(Default)]
pub(crate) struct History(Mutex<VecDeque<Value>>);

impl History {
    /// Samples for as long as the future is polled.
    pub(crate) async fn record(&self) {
        loop {
            let sample = traffic();
            {
                let mut samples = self.0.lock();
                samples.push_back(sample);
                let surplus = samples.len().saturating_sub(SAMPLES_KEPT);
                samples.drain(..surplus);
            }
            tokio::time::sleep(SAMPLE_EVERY).await;
        }
    }

    pub(super) fn to_json(&self) -> Value {
        json!({ "samples": self.0.lock().iter().cloned().chain([traffic()]).collect::<Vec<_>>() })
    }
}
