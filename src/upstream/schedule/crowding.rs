//! Staying within the number of replies that an upstream allows at once, which it shows only by a 429.
//!
//! Requests that layby makes early must not fail a pull that would have worked without them.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::Instant;

use super::State;
use crate::upstream::slots::CROWDED_FOR;

/// Upstream may count a reply for a moment after its end.
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// How many replies upstream seems to allow, and until when that is believed.
#[derive(Clone, Copy)]
pub(super) struct Crowding {
    most: usize,
    until: Instant,
}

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

impl State {
    /// The flows that no client has asked for, and those above a layer that is still arriving.
    fn early(&self) -> HashSet<u64> {
        let blobs: HashSet<_> = self.flows.values().map(|flow| &flow.blob).collect();
        let early = self.flows.iter().filter(|(_, flow)| {
            flow.priority.can_wait() || flow.priority.layers_ahead(|blob| blobs.contains(blob)) > Some(0)
        });
        early.map(|(id, _)| *id).collect()
    }

    fn open_replies(&self) -> usize {
        self.flows.values().filter(|flow| flow.is_running).count()
    }

    pub(super) fn room(&self, now: Instant) -> Room {
        let Some(Crowding { most, .. }) = self.crowding.filter(|crowding| now < crowding.until) else {
            return Room::default();
        };
        let mut bound = self.early();
        bound.extend(self.flows.iter().filter(|(_, flow)| flow.was_crowded_out).map(|(id, _)| id));
        Room { left: most.saturating_sub(self.open_replies()), bound }
    }

    /// Whether a 429 to a flow may be for an early reply too many. One that is not early has that excuse only once.
    pub(super) fn may_be_crowded_out(&self, id: u64) -> bool {
        let (early, is_first_time) =
            (self.early(), self.flows.get(&id).is_some_and(|flow| !flow.was_crowded_out));
        let mut others = self.flows.iter().filter(|(other, flow)| **other != id && flow.is_running);
        others.any(|(other, _)| early.contains(&id) || (is_first_time && early.contains(other)))
    }

    /// Queues a flow again after such a 429, until one of the other replies has ended.
    pub(super) fn crowd_out(&mut self, id: u64, stated_pause: Duration, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        (flow.is_running, flow.is_short, flow.was_crowded_out) = (false, false, true);
        flow.active = now + FIRST_PAUSE;
        let until = now + stated_pause.max(CROWDED_FOR);
        (self.crowding, self.planned) = (Some(Crowding { most: self.open_replies().max(1), until }), None);
    }
}
