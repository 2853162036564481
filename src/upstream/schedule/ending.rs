//! Telling which replies will have ended by the time that a new request brings bytes.

use std::time::Duration;

use tokio::time::Instant;

use super::flow::{Flow, Flows, Received};

/// The link's rate is taken over this many times the wait for a new reply.
const STRETCH: u32 = 4;

/// The rate of all replies together.
#[derive(Default)]
pub(super) struct LinkRate {
    /// When the present stretch began, and its bytes.
    stretch: Option<(Instant, u64)>,
    /// Bytes a second in the stretch before.
    pub(super) rate: f64,
    /// All bytes so far.
    pub(super) total: u64,
}

impl LinkRate {
    pub(super) fn count(&mut self, bytes: u64, lead: Duration, now: Instant) {
        let (since, total) = self.stretch.map_or((now, 0), |(since, total)| (since, total + bytes));
        (self.stretch, self.total) = (Some((since, total)), self.total + bytes);
        if now > since + lead * STRETCH {
            (self.rate, self.stretch) = (total as f64 / (now - since).as_secs_f64(), Some((now, 0)));
        }
    }

    /// Notes that nothing is being fetched any more. The next pull begins with the last rate.
    pub(super) fn interrupt(&mut self) {
        self.stretch = None;
    }

    /// Marks the flows that end within `lead`. A reply's first bytes take `opening`.
    ///
    /// A flow's own rate tells that, or the whole link's since it began, as it speeds up when others end. A small one ends
    /// before it has a rate, so there the link's latest rate tells it. For a long one that would be too early whenever
    /// the link has just slowed.
    pub(super) fn mark_endings(&self, flows: &mut Flows, opening: Duration, lead: Duration, now: Instant) {
        let left_of = |flow: &Flow| flow.left.map_or(f64::INFINITY, |left| left as f64);
        let sharing = flows.values().filter(|flow| flow.takes_a_share());
        let all_left: f64 = sharing.clone().map(left_of).sum();
        let (mut left, mut flowing_from) = (0.0, now);
        for flow in sharing.filter(|flow| !flow.is_ending) {
            left += left_of(flow);
            if flow.received.is_none() {
                flowing_from = flowing_from.max(flow.active + opening);
            }
        }
        let runs_dry = left < self.rate * lead.saturating_sub(flowing_from - now).as_secs_f64();
        for flow in flows.values_mut().filter(|flow| flow.is_running && flow.limit.is_none()) {
            flow.is_ending = match flow.received.zip(flow.left) {
                Some((Received { since, bytes, link_total }, own)) if now > since + lead => {
                    let leads = (now - since).div_duration_f64(lead);
                    own as f64 * leads < bytes as f64 || all_left * leads < (self.total - link_total) as f64
                }
                _ => flow.is_ending || runs_dry,
            };
        }
    }
}
