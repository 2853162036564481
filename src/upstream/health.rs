//! Whether an upstream has gone silent, so that clients with a cached answer need not wait for it.

use tokio::time::Instant;

use parking_lot::Mutex;
use prometheus::IntGauge;

use crate::metrics::METRICS;

pub(super) struct Health {
    state: Mutex<State>,
    up: IntGauge,
}

#[derive(Default)]
struct State {
    answered: Option<Instant>,
    is_silent: bool,
    recoveries: u64,
}

impl Health {
    pub(crate) fn new(upstream: &str) -> Self {
        let up = METRICS.upstream_up.with_label_values(&[upstream]);
        up.set(1);
        Self { state: Mutex::default(), up }
    }

    /// Records a request's outcome. Any HTTP status counts as `answered`, but a server error is not `is_up`.
    pub(crate) fn observe(&self, answered: bool, is_up: bool) {
        self.up.set(is_up.into());
        if answered {
            let mut state = self.state.lock();
            state.answered = Some(Instant::now());
            state.recoveries += u64::from(std::mem::take(&mut state.is_silent));
        }
    }

    /// Notes that a request sent at `since` is overdue. True if upstream now counts as silent, and did not before.
    pub(crate) fn suspect(&self, since: Instant) -> bool {
        let mut state = self.state.lock();
        let falls_silent = !state.is_silent && state.answered < Some(since);
        if falls_silent {
            state.is_silent = true;
            self.up.set(0);
        }
        falls_silent
    }

    pub(crate) fn is_silent(&self) -> bool {
        self.state.lock().is_silent
    }

    pub(crate) fn recoveries(&self) -> u64 {
        self.state.lock().recoveries
    }
}
