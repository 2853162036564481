//! Staying within the number of replies that an upstream allows at once, which it shows only by a 429.
//!
//! Requests that layby makes early must not fail a pull that would have worked without them.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::Instant;

use super::flow::Flows;

/// For how long fewer connections are opened, after the source has answered an extra one with 429.
pub(in crate::upstream) const CROWDED_FOR: Duration = Duration::from_secs(600);
/// Upstream may count a reply for a moment after its end.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// How many replies upstream seems to allow, and until when that is believed.
#[derive(Default)]
pub(super) struct Crowding(Option<(usize, Instant)>);

/// What is left of that number while turns are given out.
#[derive(Default)]
pub(super) struct Room {
    left: usize,
    /// The flows that have to keep to it.
    bound: HashSet<u64>,
}

impl Room {
    /// Says whether a flow may begin, and counts it if so.
    pub(super) fn admit(&mut self, id: u64) -> bool {
        let is_admitted = self.left > 0 || !self.bound.contains(&id);
        self.left = self.left.saturating_sub(1);
        is_admitted
    }
}

impl Crowding {
    pub(super) fn room(&self, flows: &Flows, now: Instant) -> Room {
        let Some((most, _)) = self.0.filter(|(_, until)| now < *until) else { return Room::default() };
        let mut bound = early(flows);
        bound.extend(flows.iter().filter(|(_, flow)| flow.was_crowded_out).map(|(id, _)| id));
        Room { left: most.saturating_sub(open_replies(flows)), bound }
    }

    /// Queues a flow again after a 429 for a reply too many, until one of the other replies has ended.
    pub(super) fn crowd_out(&mut self, flows: &mut Flows, id: u64, stated_pause: Duration, now: Instant) {
        let Some(flow) = flows.get_mut(&id) else { return };
        (flow.is_running, flow.is_short, flow.was_crowded_out) = (false, false, true);
        flow.active = now + FIRST_PAUSE;
        self.0 = Some((open_replies(flows).max(1), now + stated_pause.max(CROWDED_FOR)));
    }
}

/// Whether a 429 to a flow may be for an early reply too many. One that is not early has that excuse only once.
pub(super) fn may_be_crowded_out(flows: &Flows, id: u64) -> bool {
    let (early, is_first_time) = (early(flows), flows.get(&id).is_some_and(|flow| !flow.was_crowded_out));
    let mut others = flows.iter().filter(|(other, flow)| **other != id && flow.is_running);
    others.any(|(other, _)| early.contains(&id) || (is_first_time && early.contains(other)))
}

/// The flows that no client has asked for, and those above a layer that is still arriving.
fn early(flows: &Flows) -> HashSet<u64> {
    let blobs: HashSet<_> = flows.values().map(|flow| &flow.blob).collect();
    let early = flows.iter().filter(|(_, flow)| {
        flow.priority.can_wait() || flow.priority.layers_ahead(|blob| blobs.contains(blob)) > Some(0)
    });
    early.map(|(id, _)| *id).collect()
}

fn open_replies(flows: &Flows) -> usize {
    flows.values().filter(|flow| flow.is_running).count()
}
