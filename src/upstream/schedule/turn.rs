//! A download's side of the schedule: waiting for a part's turn, and reporting how its reply goes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::crowding::may_be_crowded_out;
use super::flow::{Received, SHORT, TRICKLE};
use super::state::{Away, BACKGROUND_STEP, PLACE_KEPT_FOR, STALL, State};
use crate::upstream::width::Traffic;

/// The first bytes of a trickle come sooner. They give the client its headers, and the download a file that can be gone on from.
const FIRST_TRICKLE: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(600);
/// A blob's next part is queued within this time of the last bytes before it.
const NEXT_PART_WITHIN: Duration = Duration::from_millis(200);

/// One part's place in the schedule.
pub(in crate::upstream) struct Turn {
    state: Arc<Mutex<State>>,
    id: u64,
    asked: Instant,
    /// How long its next request waits at most, if a client needs it.
    wait_limit: Duration,
}

impl Turn {
    pub(super) fn new(state: &Arc<Mutex<State>>, id: u64, start: u64) -> Self {
        let wait_limit = if start == 0 { FIRST_TRICKLE } else { TRICKLE.1 };
        Self { state: Arc::clone(state), id, asked: Instant::now(), wait_limit }
    }

    /// Waits until it is time for the part's next request. Returns the most bytes that this may ask for.
    pub(in crate::upstream) async fn wait(&mut self) -> Option<u64> {
        let began = Instant::now();
        loop {
            let tick = {
                let (state, now) = (&mut *self.state.lock(), Instant::now());
                state.plan(now);
                let is_due = now >= began + self.wait_limit && state.is_awaited(self.id);
                let flow = state.flows.get_mut(&self.id)?;
                if (is_due && !flow.is_next_soon) || now >= began + LONGEST_WAIT {
                    flow.run(Some(TRICKLE.0), now);
                }
                if flow.is_running {
                    (self.asked, self.wait_limit) = (now, TRICKLE.1);
                    // A last short request is not worth its round trips.
                    flow.limit = flow.limit.filter(|limit| flow.left > Some(limit + limit / 2));
                    return flow.limit;
                }
                state.tick()
            };
            sleep(tick).await;
        }
    }

    /// Notes when a reply's headers came, how many bytes of the part are left, and whether it has only some.
    pub(in crate::upstream) fn opened(&self, at: Instant, left: Option<u64>, is_limited: bool) {
        let mut state = self.state.lock();
        let took = (at - self.asked).min(STALL);
        state.opening = if state.opening.is_zero() { took } else { (state.opening + took) / 2 };
        if let Some(flow) = state.flows.get_mut(&self.id) {
            flow.is_short &= left.is_some_and(|left| left <= SHORT);
            (flow.left, flow.limit) = (left, flow.limit.filter(|_| is_limited));
        }
    }

    pub(in crate::upstream) fn received(&self, bytes: u64) {
        let (state, now) = (&mut *self.state.lock(), Instant::now());
        state.link_rate.count(bytes, state.lead(), now);
        if let Some(flow) = state.flows.get_mut(&self.id) {
            (flow.left, flow.active) = (flow.left.map(|left| left.saturating_sub(bytes)), now);
            flow.has_unqueued_parts = false;
            match flow.is_end_queued {
                true => state.away.remove(&flow.blob),
                false => state.away.insert(flow.blob.clone(), (Away::BetweenParts, now + NEXT_PART_WITHIN)),
            };
            flow.received = Some(match flow.received {
                Some(before) => Received { bytes: before.bytes + bytes, ..before },
                None => Received { since: now, bytes: 0, link_total: state.link_rate.total },
            });
        }
        state.delivered = Some(now);
        state.plan(now);
        let traffic = Traffic {
            running: state.running,
            queued: state.queued,
            left: state.left,
            round_trip: state.round_trip.unwrap_or_default(),
            is_on_trial: state.flows.get(&self.id).is_some_and(|flow| flow.is_on_trial),
        };
        state.width.count(bytes, traffic, now);
    }

    /// Notes that upstream has failed the part, which is likely to be queued again soon.
    pub(in crate::upstream) fn failed(&self) {
        let state = &mut *self.state.lock();
        let Some(flow) = state.flows.get(&self.id) else { return };
        state.away.insert(flow.blob.clone(), (Away::Failed, Instant::now() + PLACE_KEPT_FOR));
    }

    pub(in crate::upstream) fn may_be_crowded_out(&self) -> bool {
        may_be_crowded_out(&self.state.lock().flows, self.id)
    }

    pub(in crate::upstream) fn crowded_out(&self, stated_pause: Duration) {
        let state = &mut *self.state.lock();
        state.crowding.crowd_out(&mut state.flows, self.id, stated_pause, Instant::now());
        state.planned = None;
    }

    /// Whether upstream is failing another blob just now.
    pub(in crate::upstream) fn others_fail(&self) -> bool {
        let state = self.state.lock();
        let own = state.flows.get(&self.id).map(|flow| &flow.blob);
        state.away.iter().any(|(blob, (why, _))| *why == Away::Failed && Some(blob) != own)
    }

    /// Queues the rest of the part again, after a reply that had only some of it.
    pub(in crate::upstream) fn requeue(&self) {
        let state = &mut *self.state.lock();
        let Some(flow) = state.flows.get_mut(&self.id) else { return };
        flow.is_running = false;
        if let Some(Received { since, bytes, .. }) = flow.received
            && flow.priority.is_in_background()
            && flow.limit == Some(state.background_step)
        {
            let step = bytes as f64 * BACKGROUND_STEP.0.div_duration_f64(since.elapsed());
            state.background_step =
                (step as u64).clamp((bytes / 2).max(SHORT), bytes.max(SHORT).saturating_mul(4));
        }
        state.planned = None;
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = self.state.lock();
        if let Some(flow) = state.flows.remove(&self.id) {
            tracing::debug!(blob = %flow.blob, start = flow.start, left = flow.left, "a part ended");
        }
        state.planned = None;
        if state.flows.is_empty() {
            state.width.interrupt();
            state.link_rate.interrupt();
        }
    }
}
