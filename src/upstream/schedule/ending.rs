//! Telling which replies will have ended by the time that a new request brings bytes.

use std::time::Duration;

use tokio::time::Instant;

use super::flow::{Flow, Flows};

/// The link's rate is taken over this many times the wait for a new reply.
const STRETCH: u32 = 4;

/// The rate of all replies together.
#[derive(Default)]
pub(super) struct LinkRate {
    /// When the present stretch began, and its bytes.
    stretch: Option<(Instant, u64)>,
    /// Bytes a second in the stretch before.
    rate: f64,
}

impl LinkRate {
    pub(super) fn count(&mut self, bytes: u64, lead: Duration, now: Instant) {
        let (since, total) = self.stretch.map_or((now, 0), |(since, total)| (since, total + bytes));
        self.stretch = Some((since, total));
        if now > since + lead * STRETCH {
            (self.rate, self.stretch) = (total as f64 / (now - since).as_secs_f64(), Some((now, 0)));
        }
    }

    /// Marks the flows that end within `lead`. A reply's first bytes take `opening`.
    ///
    /// A flow's own rate tells that. A small one ends before it has a rate, so there the bytes left on the whole link
    /// tell it. For a long one that would be too early whenever the link has just slowed.
    pub(super) fn mark_endings(&self, flows: &mut Flows, opening: Duration, lead: Duration, now: Instant) {
        let is_open = |flow: &Flow| flow.takes_a_share() && !flow.is_ending;
        let (mut left, mut flowing_from) = (0.0, now);
        for flow in flows.values().filter(|flow| is_open(flow)) {
            left += flow.left.map_or(f64::INFINITY, |left| left as f64);
            if flow.received.is_none() {
                flowing_from = flowing_from.max(flow.active + opening);
            }
        }
        let runs_dry = left < self.rate * lead.saturating_sub(flowing_from - now).as_secs_f64();
        for flow in flows.values_mut().filter(|flow| flow.is_running && flow.limit.is_none()) {
            flow.is_ending = match flow.received.zip(flow.left) {
                Some(((since, bytes), left)) if now > since + lead => {
                    left as f64 * (now - since).as_secs_f64() < bytes as f64 * lead.as_secs_f64()
                }
                _ => flow.is_ending || runs_dry,
            };
        }
    }
}
