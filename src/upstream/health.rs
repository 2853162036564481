//! How an upstream is doing. Clients with a cached answer need not wait for one that has gone silent.

use std::time::Duration;

use tokio::time::Instant;

use parking_lot::Mutex;
use prometheus::IntGauge;

use crate::metrics::METRICS;

pub(super) struct Health {
    state: Mutex<State>,
    up: Option<IntGauge>,
}

#[derive(Default)]
struct State {
    is_up: bool,
    answered: Option<Instant>,
    is_silent: bool,
    recoveries: u64,
    /// When the longest pause that upstream has asked for ends.
    paused_until: Option<Instant>,
    /// Whether the latest request got a 429.
    was_refused: bool,
}

impl Health {
    /// With no `label`, it is not exported.
    pub(crate) fn new(label: Option<&str>) -> Self {
        let health = Self {
            state: Mutex::default(),
            up: label.map(|label| METRICS.upstream_up.with_label_values(&[label])),
        };
        health.set_up(&mut health.state.lock(), true);
        health
    }

    fn set_up(&self, state: &mut State, is_up: bool) {
        state.is_up = is_up;
        self.up.iter().for_each(|up| up.set(is_up.into()));
    }

    pub(super) fn has_answered(&self) -> bool {
        self.state.lock().answered.is_some()
    }

    /// Records a request's outcome. Any HTTP status counts as `answered`, but a server error is not `is_up`.
    pub(crate) fn observe(&self, answered: bool, is_up: bool) {
        let mut state = self.state.lock();
        self.set_up(&mut state, is_up);
        state.was_refused = false;
        if answered {
            state.answered = Some(Instant::now());
            state.recoveries += u64::from(std::mem::take(&mut state.is_silent));
        }
    }

    pub(super) fn note_throttled(&self, pause: Duration) {
        let mut state = self.state.lock();
        (state.was_refused, state.paused_until) =
            (true, state.paused_until.max(Some(Instant::now() + pause)));
    }

    pub(super) fn state(&self) -> &'static str {
        match &*self.state.lock() {
            State { is_up: false, .. } => "down",
            State { answered: None, .. } => "not_contacted",
            state if state.was_refused || state.paused_until > Some(Instant::now()) => "throttled",
            _ => "up",
        }
    }

    /// Notes that a request sent at `since` is overdue. True if upstream now counts as silent, and did not before.
    pub(crate) fn suspect(&self, since: Instant) -> bool {
        let mut state = self.state.lock();
        let falls_silent = !state.is_silent && state.answered < Some(since);
        if falls_silent {
            state.is_silent = true;
            self.set_up(&mut state, false);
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
