//! When each part of a blob is asked for from one upstream.
//!
//! Each pull always has its first missing part arriving, so a long pull starves no other. Further parts follow in the
//! order in which clients unpack them, as many at once as [`Width`] allows. A request cannot be called back, since the
//! kernel buffers megabytes of a reply that is not read. So one that goes out of turn asks for only a short range.
//! Background work always does. It counts as a pull on an idle link, and has only one reply open beside others.

mod crowding;
mod turn;

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use self::crowding::Crowding;
pub(super) use self::turn::Turn;
use super::connections::IDLE_TIMEOUT;
use super::priority::Priority;
use super::puller::Puller;
use super::width::Width;
use crate::oci::Digest;

/// A reply of up to this size takes less time than waiting for it would.
pub(crate) const SHORT: u64 = 1 << 20;
/// After this long with no bytes, and its usual wait for the first, a reply holds up no other.
const STALL: Duration = Duration::from_secs(1);
/// A layer that a client waits for gets this much in each such time, so that nobody on its way gives it up.
pub(super) const TRICKLE: (u64, Duration) = (64 << 10, Duration::from_secs(10));
/// Clients ask for several layers at once and in any order, so a layer waits this long for those below it.
const GRACE: Duration = Duration::from_millis(10);
/// One reply follows another on a second connection, which should be past TCP's slow start by then. So where round trips
/// take this long, the next part of an idle link gets this much at once, while the first cannot yet fill the link.
const WARM_UP: (Duration, u64) = (Duration::from_millis(10), 1 << 20);
/// How long a layer keeps its place while it is away.
const PLACE_KEPT_FOR: Duration = Duration::from_secs(5);
/// Background work asks for what an idle link has lately brought in this time, and at first for this many bytes.
const BACKGROUND_STEP: (Duration, u64) = (Duration::from_secs(1), 4 << 20);
/// The bounds of how often the order is worked out again.
const TICKS: (Duration, Duration) = (Duration::from_millis(2), Duration::from_millis(10));

/// One request for a part of a blob.
struct Flow {
    blob: Digest,
    start: u64,
    priority: Arc<Priority>,
    /// The bytes that are still to come, if that is known.
    left: Option<u64>,
    is_short: bool,
    is_last_part: bool,
    has_unqueued_parts: bool,
    is_running: bool,
    /// Whether this turn is only to see if one more reply adds to the rate.
    is_on_trial: bool,
    /// Whether it has had a 429 that was put down to the number of replies.
    was_crowded_out: bool,
    /// The most that it may ask for in this turn.
    limit: Option<u64>,
    /// When it last got bytes or its turn. While it waits, the earliest time for that turn.
    active: Instant,
    /// When its first bytes of this turn came, and how many have since.
    received: Option<(Instant, u64)>,
}

impl Flow {
    /// A trickle is too little to count as a use of the link.
    fn takes_a_share(&self) -> bool {
        self.is_running && self.limit != Some(TRICKLE.0)
    }

    fn run(&mut self, limit: Option<u64>, now: Instant) {
        if !self.is_running {
            tracing::debug!(blob = %self.blob, start = self.start, left = self.left, limit, "asking for a part");
            (self.is_running, self.limit, self.active, self.received) = (true, limit, now, None);
            self.is_on_trial = false;
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    /// False for the first missing part of a pull.
    is_behind: bool,
    layers_ahead: usize,
    start: u64,
    id: u64,
}

#[derive(Clone, Copy, PartialEq)]
enum Away {
    /// Its request has met an outage, and will be tried again.
    Failed,
    /// The bucket and the other replicas are asked for it first.
    Sought,
    /// It may have only one connection, as after an outage, so that each part is queued when the one before has ended.
    BetweenParts,
}

struct State {
    flows: HashMap<u64, Flow>,
    /// The blobs that are likely to be queued soon, and until when they keep their places.
    away: HashMap<Digest, (Away, Instant)>,
    crowding: Option<Crowding>,
    background_step: u64,
    next_id: u64,
    width: Width,
    /// The time to a reply's headers: the least of any request, and the usual for a blob with its redirect.
    round_trip: Option<Duration>,
    opening: Duration,
    /// When a part last stood behind another. A second connection has been warmed up by then.
    warmed: Option<Instant>,
    /// When the last bytes came.
    delivered: Option<Instant>,
    planned: Option<Instant>,
    running: usize,
    queued: usize,
}

impl State {
    fn tick(&self) -> Duration {
        (self.round_trip.unwrap_or_default() / 8).clamp(TICKS.0, TICKS.1)
    }

    /// Whether a flow is no reason for others to wait: it has stalled, or will have ended before they get going.
    fn makes_way(&self, flow: &Flow, now: Instant) -> bool {
        let lead = self.opening + self.tick();
        let is_ending = flow.limit.is_none()
            && flow.received.zip(flow.left).is_some_and(|((since, bytes), left)| {
                let span = now - since;
                span > lead && left as f64 * span.as_secs_f64() < bytes as f64 * lead.as_secs_f64()
            });
        flow.left == Some(0)
            || (flow.is_running && (flow.is_short || is_ending || now > flow.active + self.opening + STALL))
    }

    /// Whether a client has asked for a flow's blob, and no earlier part of that is still to come.
    fn is_awaited(&self, id: u64) -> bool {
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

    fn plan(&mut self, now: Instant) {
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
        let (order, unranked) = self.order(now);
        let sharing = order.iter().map(|rank| &self.flows[&rank.id]).filter(|flow| flow.takes_a_share());
        let mut unlimited = sharing.clone().filter(|flow| flow.limit.is_none()).count();
        self.running = sharing.count();
        let mut is_cold =
            self.round_trip >= Some(WARM_UP.0) && self.warmed.is_none_or(|at| now > at + IDLE_TIMEOUT);
        let mut room = self.room(now);
        for id in unranked {
            if let Some(flow) = self.flows.get_mut(&id).filter(|flow| !flow.is_running && room.admit(id)) {
                let limit = (self.background_step / 16).max(2 * TRICKLE.0);
                flow.run(flow.priority.is_in_background().then_some(limit), now);
            }
        }
        let mut is_order_complete = true;
        for Rank { id, is_behind, layers_ahead, .. } in &order {
            let Some(flow) = self.flows.get_mut(id) else { continue };
            if !flow.is_running && !is_behind && flow.priority.expects_lower_layer() {
                flow.active = now + GRACE;
            }
            let has_room = is_order_complete && self.running < self.width.get();
            if !flow.is_running
                && now >= flow.active
                && (!is_behind || has_room || is_cold)
                && room.admit(*id)
            {
                // A later part of a pull's first layer disturbs no order, so it may take over from a reply that has ended.
                let limit = match (*is_behind, has_room) {
                    (false, _) => None,
                    (true, true) if *layers_ahead == 0 && unlimited < self.width.proven() => None,
                    (true, true) => self.width.trial_bytes(self.running),
                    (true, false) => Some(WARM_UP.1),
                };
                let is_away = |blob: &Digest| {
                    self.away.get(blob).is_some_and(|(why, _)| *why != Away::BetweenParts || !is_behind)
                };
                let most = match flow.priority.layers_ahead(is_away) {
                    // The link is free only until the lower layer is back.
                    Some(1..) => Some(SHORT),
                    _ => flow.priority.is_in_background().then_some(self.background_step),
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
        (self.queued, self.planned) = (order.len() - self.running, Some(now));
    }
}

pub(crate) struct Schedule(Mutex<State>);

impl Schedule {
    pub(crate) fn new() -> Arc<Self> {
        Arc::new(Self(Mutex::new(State {
            flows: HashMap::new(),
            away: HashMap::new(),
            crowding: None,
            background_step: BACKGROUND_STEP.1,
            next_id: 0,
            width: Width::new(Instant::now()),
            round_trip: None,
            opening: Duration::ZERO,
            warmed: None,
            delivered: None,
            planned: None,
            running: 0,
            queued: 0,
        })))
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
        self: &Arc<Self>,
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
        let (blob, own) = (blob.clone(), Arc::clone(priority));
        let flow = Flow {
            blob,
            start,
            priority: own,
            left: length,
            is_short,
            is_last_part: length
                .zip(priority.likely_size)
                .is_none_or(|(length, size)| start.saturating_add(length) >= size),
            has_unqueued_parts,
            is_running: is_short,
            is_on_trial: false,
            was_crowded_out: false,
            limit: None,
            active,
            received: None,
        };
        let mut state = self.0.lock();
        let id = state.next_id;
        state.flows.insert(id, flow);
        (state.next_id, state.planned) = (id + 1, None);
        Turn::new(self, id, start)
    }
}
