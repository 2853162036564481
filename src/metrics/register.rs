//! Adding a metric to the registry.

use prometheus::Registry;
use prometheus::core::Collector;

pub(super) fn register<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: prometheus::Result<M>,
) -> M {
    let metric = metric.expect("metric names are constants");
    registry.register(Box::new(metric.clone())).expect("metric names are distinct");
    metric
}
