//! The requests that are queued or running, and the choice of which go next.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use tokio::time::Instant;

use super::crowding::{Crowding, Room};
use super::ending::LinkRate;
use super::flow::{Flow, Flows, SHORT, TRICKLE};
use crate::oci::Digest;
use crate::upstream::connections::IDLE_TIMEOUT;
use crate::upstream::width::{Candidate, Offer, Width};

/// After this long with no bytes, and its usual wait for the first, a reply holds up no other.
pub(super) const STALL: Duration = Duration::from_secs(1);
/// Clients ask for several layers at once and in any order, so a layer waits this long for those below it.
pub(super) const GRACE: Duration = Duration::from_millis(10);
/// One reply follows another on a second connection, which should be past TCP's slow start by then. So where round trips
/// take this long, the next part of an idle link gets this much at once, while the first cannot yet fill the link.
const WARM_UP: (Duration, u64) = (Duration::from_millis(10), 1 << 20);
/// Behind no more than this, that part is asked for whole, since both would end together and leave the link idle.
const WHOLE_BEHIND: u64 = 3 << 20;
/// On such a link a short layer takes about as long as asking for it, and the link's rate says little while they come one
/// by one. So layers are asked for together while their whole sizes add up to no more than this.
const SHORT_LAYERS: u64 = 4 << 20;
/// How long a layer keeps its place while it is away.
pub(super) const PLACE_KEPT_FOR: Duration = Duration::from_secs(5);
/// Background work asks for what an idle link has lately brought in this time, and at first for this many bytes.
pub(super) const BACKGROUND_STEP: (Duration, u64) = (Duration::from_secs(1), 4 << 20);
/// The bounds of how often the order is worked out again.
const TICKS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(10));

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// False for the first missing part of a pull.
    is_behind: bool,
    layers_ahead: usize,
    start: u64,
    id: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Away {
    /// Its request has met an outage, and will be tried again.
    Failed,
    /// The bucket and the other replicas are asked for it first.
    Sought,
    /// It may have only one connection, as after an outage, so that each part is queued when the one before has ended.
    BetweenParts,
}

pub(super) struct State {
    pub(super) flows: Flows,
    /// The blobs that are likely to be queued soon, and until when they keep their places.
    pub(super) away: HashMap<Digest, (Away, Instant)>,
    pub(super) crowding: Crowding,
    pub(super) background_step: u64,
    pub(super) next_id: u64,
    pub(super) width: Width,
    pub(super) link_rate: LinkRate,
    /// The time to a reply's headers: the least of any request, and the usual for a blob with its redirect.
    pub(super) round_trip: Option<Duration>,
    pub(super) opening: Duration,
    /// When a part last stood behind another. A second connection has been warmed up by then.
    warmed: Option<Instant>,
    /// When the last bytes came.
    pub(super) delivered: Option<Instant>,
    pub(super) planned: Option<Instant>,
    pub(super) running: usize,
    pub(super) queued: usize,
    /// The bytes that are still to come, if every blob has all of its parts queued.
    pub(super) left: Option<u64>,
}

impl State {
    pub(super) fn new() -> Self {
        Self {
            flows: HashMap::new(),
            away: HashMap::new(),
            crowding: Crowding::default(),
            background_step: BACKGROUND_STEP.1,
            next_id: 0,
            width: Width::new(Instant::now()),
            link_rate: LinkRate::default(),
            round_trip: None,
            opening: Duration::ZERO,
            warmed: None,
            delivered: None,
            planned: None,
            running: 0,
            queued: 0,
            left: None,
        }
    }

    pub(super) fn tick(&self) -> Duration {
        (self.round_trip.unwrap_or_default() / 8).clamp(TICKS.0, TICKS.1)
    }

    /// How long before it is needed a reply is asked for. The plan may be a tick late, and its download another.
    pub(super) fn lead(&self) -> Duration {
        self.opening + 2 * self.tick()
    }

    /// Whether a flow is no reason for others to wait: it has stalled, or will have ended before they get going.
    fn makes_way(&self, flow: &Flow, now: Instant) -> bool {
        flow.left == Some(0)
            || (flow.is_running
                && (flow.is_short || flow.is_ending || now > flow.active + self.opening + STALL))
    }

    /// Whether a client has asked for a flow's blob, and no earlier part of that is still to come.
    pub(super) fn is_awaited(&self, id: u64) -> bool {
        self.flows.get(&id).is_some_and(|flow| {
            !flow.priority.can_wait()
                && self.flows.values().all(|other| other.start >= flow.start || other.blob != flow.blob)
        })
    }

    /// The flows that compete for turns, the most pressing first, and those that need no turn.
    fn order(&self, now: Instant) -> (Vec<Rank>, Vec<u64>) {
        let (mut background, rivals): (Vec<_>, Vec<_>) = (self.flows.iter())
            .filter(|(_, flow)| !self.makes_way(flow, now))
            .partition(|(_, flow)| flow.priority.is_in_background());
        background.sort_unstable_by_key(|(id, flow)| (flow.priority.started, flow.start, **id));
        if rivals.is_empty() && !background.first().is_some_and(|(_, flow)| flow.priority.is_link_busy()) {
            let rank = |(ahead, (id, flow)): (usize, &(&u64, &Flow))| Rank {
                is_behind: ahead > 0,
                layers_ahead: if flow.blob == background[0].1.blob { 0 } else { ahead },
                start: flow.start,
                id: **id,
            };
            return (background.iter().enumerate().map(rank).collect(), Vec::new());
        }
        // For each blob, where its first part starts and how many bytes are to come.
        let mut blobs = HashMap::new();
        for (_, flow) in &rivals {
            let (first, left) = blobs.entry(&flow.blob).or_insert((flow.start, 0u64));
            (*first, *left) = (flow.start.min(*first), left.saturating_add(flow.left.unwrap_or(u64::MAX)));
        }
        let mut shortest = HashMap::new();
        for (_, flow) in &rivals {
            if let Some((client, (_, left))) = flow.priority.held_up_client().zip(blobs.get(&flow.blob)) {
                let known = shortest.entry(client).or_insert((*left, &flow.blob));
                *known = (*left, &flow.blob).min(*known);
            }
        }
        let (mut order, mut unranked) = (Vec::with_capacity(rivals.len()), Vec::new());
        // One that is giving way looks stalled, and is still open.
        if !self.flows.values().any(|flow| flow.is_running && flow.priority.is_in_background()) {
            unranked.extend(background.first().map(|(id, _)| **id));
        }
        for (&id, flow) in rivals {
            let Some(mut layers_ahead) = flow.priority.layers_ahead(|blob| blobs.contains_key(blob)) else {
                unranked.push(id);
                continue;
            };
            if let Some((_, blob)) = flow.priority.held_up_client().and_then(|client| shortest.get(&client)) {
                layers_ahead = if **blob == flow.blob { 0 } else { layers_ahead + 1 };
            }
            let is_behind =
                layers_ahead > 0 || blobs.get(&flow.blob).is_some_and(|(first, _)| *first < flow.start);
            order.push(Rank { is_behind, layers_ahead, start: flow.start, id });
        }
        order.sort_unstable();
        (order, unranked)
    }

    pub(super) fn plan(&mut self, now: Instant) {
        if self.planned.is_some_and(|at| now < at + self.tick()) {
            return;
        }
        if self.flows.values().any(|flow| flow.priority.held_up_client().is_some()) {
            self.width.postpone(now);
        }
        self.away.retain(|_, (_, until)| now < *until);
        let read: HashSet<_> =
            self.flows.values().filter(|flow| flow.priority.has_readers()).map(|flow| &flow.blob).collect();
        self.flows.values().for_each(|flow| flow.priority.note_readers(|blob| read.contains(blob)));
        let lead = self.lead();
        self.link_rate.mark_endings(&mut self.flows, self.opening, lead, now);
        let (order, unranked) = self.order(now);
        let mut room = self.crowding.room(&self.flows, now);
        for id in unranked {
            if let Some(flow) = self.flows.get_mut(&id).filter(|flow| !flow.is_running && room.admit(id)) {
                let limit = (self.background_step / 16).max(2 * TRICKLE.0);
                flow.run(flow.priority.is_in_background().then_some(limit), now);
            }
        }
        self.give_turns(&order, &mut room, now);
        self.left = (self.flows.values())
            .try_fold(0u64, |sum, flow| sum.checked_add(flow.left.filter(|_| flow.is_end_queued)?));
        (self.queued, self.planned) = (order.len() - self.running, Some(now));
    }

    /// Starts the first missing part of each pull, and as many of those behind as the link has room for.
    fn give_turns(&mut self, order: &[Rank], room: &mut Room, now: Instant) {
        let sharing = order.iter().map(|rank| &self.flows[&rank.id]).filter(|flow| flow.takes_a_share());
        let mut unlimited = sharing.clone().filter(|flow| flow.limit.is_none()).count();
        self.running = sharing.count();
        let is_far = self.round_trip >= Some(WARM_UP.0);
        let mut is_cold = is_far && self.warmed.is_none_or(|at| now > at + IDLE_TIMEOUT);
        let (mut is_order_complete, mut ahead, lead) = (true, 0u64, self.lead());
        let mut sizes = 0u64;
        for Rank { id, is_behind, layers_ahead, .. } in order {
            let Some(flow) = self.flows.get_mut(id) else { continue };
            if !flow.is_running && !is_behind && flow.priority.expects_lower_layer() {
                flow.active = now + GRACE;
            }
            let part = Candidate { left: flow.left.unwrap_or(u64::MAX), ahead, lead };
            ahead = ahead.saturating_add(part.left);
            sizes = sizes.saturating_add(flow.priority.likely_size.unwrap_or(u64::MAX));
            flow.is_next_soon = *is_behind && part.ahead < part.room_for(0, self.link_rate.rate);
            let has_room = is_order_complete && self.running < self.width.get();
            let (is_ready, limit) = match (*is_behind, has_room) {
                _ if flow.is_running || now < flow.active => (false, None),
                (false, _) => (true, None),
                _ if is_far
                    && is_order_complete
                    && sizes <= SHORT_LAYERS
                    && !flow.priority.expects_lower_layer() =>
                {
                    (true, None)
                }
                // A later part of a pull's first layer disturbs no order, so it may take over from a reply that has ended.
                // On trial it is a short range all the same, or it would keep its share when another pull begins.
                (true, true) if *layers_ahead == 0 && unlimited < self.width.proven() => (true, None),
                (true, true) => match self.width.offer(self.running, part, now) {
                    Offer::Whole => (true, None),
                    Offer::OnTrial(bytes) => (true, Some(bytes)),
                    Offer::NotYet => {
                        is_order_complete = false;
                        (false, None)
                    }
                },
                (true, false) => {
                    let is_next = part.ahead <= WHOLE_BEHIND && !flow.priority.expects_lower_layer();
                    (is_cold, (!is_next).then_some(WARM_UP.1))
                }
            };
            if is_ready && room.admit(*id) {
                let is_away = |blob: &Digest| {
                    self.away.get(blob).is_some_and(|(why, _)| *why != Away::BetweenParts || !is_behind)
                };
                let most = match flow.priority.layers_ahead(is_away) {
                    // The link is free only until the lower layer is back.
                    Some(1..) => Some(SHORT),
                    _ => flow.priority.may_be_in_background().then_some(self.background_step),
                };
                flow.run(limit.into_iter().chain(most).min(), now);
                flow.is_on_trial = has_room && limit.is_some();
                (self.running, unlimited) = (self.running + 1, unlimited + usize::from(flow.limit.is_none()));
            }
            if *is_behind && now >= flow.active {
                (is_cold, self.warmed) = (false, Some(now));
            }
            // Nothing overtakes a flow that will be back after its trickle, nor the other parts of a large blob, which
            // are queued only once its first is arriving.
            is_order_complete &= !flow.has_unqueued_parts && flow.is_running == flow.takes_a_share();
        }
    }
}
