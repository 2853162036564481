//! When each part of a blob is asked for from one upstream.
//!
//! Each pull always has its first missing part arriving, so a long pull starves no other. Further parts follow in the
//! order in which clients unpack them, as many at once as [`Width`] allows. A request cannot be called back, since the
//! kernel buffers megabytes of a reply that is not read. So one that goes out of turn asks for only a short range.
//! Background work always does. It counts as a pull on an idle link, and has only one reply open beside others.

mod crowding;
mod ending;
mod flow;
mod state;
mod turn;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub(super) use self::crowding::CROWDED_FOR;
use self::flow::Flow;
pub(crate) use self::flow::SHORT;
pub(super) use self::flow::TRICKLE;
use self::state::{Away, GRACE, PLACE_KEPT_FOR, State};
pub(super) use self::turn::Turn;
use super::priority::Priority;
use super::puller::Puller;
use crate::oci::Digest;

pub(crate) struct Schedule(Arc<Mutex<State>>);

impl Schedule {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Arc::new(Mutex::new(State::new()))))
    }

    /// How many replies are read at once, if as many are wanted.
    pub(super) fn width(&self) -> usize {
        self.0.lock().width.get()
    }

    /// Whether downloads from here keep a client's next pull from beginning.
    pub(crate) fn holds_up(&self, client: &Puller) -> bool {
        self.0.lock().flows.values().any(|flow| flow.priority.held_up_client() == Some(client))
    }

    /// Whether a layer has others below it, and upstream has sent bytes since it was wanted. It may then have lost its
    /// start to the schedule.
    pub(super) fn may_have_held_back(&self, priority: &Priority) -> bool {
        priority.layers_ahead(|_| true) > Some(0) && self.0.lock().delivered >= Some(priority.started)
    }

    /// Keeps a blob's place while it is looked for nearby.
    pub(crate) async fn keep_place<T>(&self, blob: &Digest, search: impl Future<Output = T>) -> T {
        self.0.lock().away.entry(blob.clone()).or_insert((Away::Sought, Instant::now() + PLACE_KEPT_FOR));
        let outcome = search.await;
        let away = &mut self.0.lock().away;
        if away.get(blob).is_some_and(|(why, _)| *why == Away::Sought) {
            away.remove(blob);
        }
        outcome
    }

    /// Notes how long a request took to be answered. The estimate falls at once and rises slowly.
    pub(super) fn note_round_trip(&self, took: Duration) {
        let round_trip = &mut self.0.lock().round_trip;
        *round_trip = Some(round_trip.map_or(took, |usual| took.min(usual + usual / 16)));
    }

    /// Queues the part of `blob` that begins at `start`.
    pub(super) fn enter(
        &self,
        blob: &Digest,
        start: u64,
        length: Option<u64>,
        priority: &Arc<Priority>,
    ) -> Turn {
        let (now, is_short) = (Instant::now(), length.is_some_and(|length| length <= SHORT));
        let active = if start == 0 && !is_short && priority.layers_ahead(|_| true) > Some(0) {
            now + GRACE
        } else {
            now
        };
        let has_unqueued_parts = start == 0 && length < priority.likely_size;
        let is_end_queued = length
            .zip(priority.likely_size)
            .is_none_or(|(length, size)| start.saturating_add(length) >= size);
        let (blob, own) = (blob.clone(), Arc::clone(priority));
        let flow = Flow {
            blob,
            start,
            priority: own,
            left: length,
            is_short,
            is_end_queued,
            has_unqueued_parts,
            is_running: is_short,
            is_ending: false,
            is_next_soon: false,
            is_on_trial: false,
            was_crowded_out: false,
            limit: None,
            active,
            received: None,
        };
        let mut state = self.0.lock();
        for other in state.flows.values_mut().filter(|other| other.blob == flow.blob) {
            other.is_end_queued |= is_end_queued;
        }
        let id = state.next_id;
        state.flows.insert(id, flow);
        (state.next_id, state.planned) = (id + 1, None);
        Turn::new(&self.0, id, start)
    }
}
