//! How many replies it pays to read at once from one upstream. No I/O.
//!
//! On a link that they share, one is best, since layers then arrive one after another and the client unpacks while it
//! downloads. Where each connection is limited, more are faster. So while replies are queued, layby measures the total
//! rate, tries more of them, and keeps that number only if the rate has risen.

use std::time::Duration;

use tokio::time::Instant;

/// What a trial must multiply the rate by: after its warm-up, and over all of its time. The second guards against
/// bytes that a lost packet has held back, and that are then read all at once.
const GAIN: f64 = 1.3;
const OVERALL_GAIN: f64 = 1.2;
/// The time that a new connection takes to reach its speed, and the length of a measurement, in round trips.
const WARM_UP: u32 = 12;
const SPAN: u32 = 6;
/// The least for each of the two. A first trial is kept short, since a pull from a near origin is short too. Once that
/// has shown a gain there is no hurry, and a longer measurement is safer.
const BRIEF: Duration = Duration::from_millis(6);
const THOROUGH: Duration = Duration::from_millis(100);
/// A measurement goes on until it has this many bytes or has taken this long, since bytes come in bursts.
const ENOUGH: (u64, Duration) = (256 << 10, Duration::from_secs(1));
const SHORTEST_RANGE: u64 = 2 * ENOUGH.0;
/// A trial's first range has as much as the link carries in this many round trips, or in this time if that is longer.
const GLIMPSE: (u32, Duration) = (3, Duration::from_millis(50));
/// The trial ends there if less than this share of the range has come on top of the old rate.
const LEAST_ADDED: f64 = 0.25;
/// A trial takes bytes from the layer whose turn it is. So there is only one for this many times its length of other
/// traffic: after one that has failed, and before one of a pull that is nearly over on a link that seems shared.
const TRAFFIC_PER_TRIAL: u32 = 4;
/// The pause after a failed trial doubles each time, up to this.
const LONGEST_REST: Duration = Duration::from_secs(60);
/// How long trials wait while a pull is held up.
const POSTPONED: Duration = Duration::from_secs(4);
/// How long a width is kept. Then it is halved, and has to prove itself again.
const PROVEN_FOR: Duration = Duration::from_secs(120);

/// A number of replies, and the bytes a second that they gave together.
#[derive(Clone, Copy)]
struct Measured {
    replies: usize,
    rate: f64,
}

/// The first bytes of a trial's own replies. On a shared link they are missing from the other replies, and the rest of
/// the trial would only hold those back further.
struct Glimpse {
    length: u64,
    left: u64,
    /// When they began, and the measurement's bytes until then.
    began: Option<(Instant, u64)>,
    /// When the trial was due.
    due: Instant,
}

impl Glimpse {
    fn new(before: Measured, round_trip: Duration, now: Instant) -> Self {
        let time = (round_trip * GLIMPSE.0).max(GLIMPSE.1);
        let length = ((before.rate * time.as_secs_f64()) as u64).max(SHORTEST_RANGE);
        Self { length, left: length, began: None, due: now }
    }

    /// Notes some of its bytes, with which the measurement has `total`. At its end, tells whether it added to `rate`.
    fn count(&mut self, bytes: u64, total: u64, rate: f64, now: Instant) -> Option<bool> {
        let (since, early) = *self.began.get_or_insert((now, total));
        self.left = self.left.saturating_sub(bytes);
        let added = (total - early) as f64 - rate * (now - since).as_secs_f64();
        (self.left == 0).then_some(added >= LEAST_ADDED * self.length as f64)
    }
}

/// How the link is used when some bytes arrive.
pub(super) struct Traffic {
    /// The replies that are being read, and those that wait.
    pub(super) running: usize,
    pub(super) queued: usize,
    /// The bytes that they have yet to bring, if that is known.
    pub(super) left: Option<u64>,
    pub(super) round_trip: Duration,
    /// Whether the bytes are from a reply that runs only on trial.
    pub(super) is_on_trial: bool,
}

/// A part that could be asked for out of turn.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    /// Its own bytes, and those that come before its turn.
    pub(super) left: u64,
    pub(super) ahead: u64,
    /// How long before it is needed a reply is asked for.
    pub(super) lead: Duration,
}

impl Candidate {
    /// The rest of a part is asked for only when a range of it has ended, so the link is idle if that is too late. This
    /// is how many bytes must be ahead for a `range` to end in time, though it shares the link with them.
    pub(super) fn room_for(&self, range: u64, rate: f64) -> u64 {
        range.saturating_mul(2).saturating_add((2.0 * rate * self.lead.as_secs_f64()) as u64)
    }
}

/// What one more reply may ask for.
pub(super) enum Offer {
    Whole,
    OnTrial(u64),
    NotYet,
}

struct Measurement {
    began: Instant,
    /// How long it is likely to take.
    length: Duration,
    least: Duration,
    bytes: u64,
    /// When the warm-up ended, and the bytes until then.
    counted: Option<(Instant, u64)>,
    /// For a trial, its width and what it must beat.
    trial: Option<(usize, Measured)>,
    glimpse: Option<Glimpse>,
    /// When its last bytes came, and when the warm-up or the count was first seen to be over.
    last: Instant,
    due: Option<Instant>,
}

impl Measurement {
    fn new(least: Duration, now: Instant) -> Self {
        let (counted, trial, glimpse, due) = (None, None, None, None);
        Self { began: now, length: Duration::ZERO, least, bytes: 0, counted, trial, glimpse, last: now, due }
    }

    /// Notes some bytes. Once the warm-up is over and the count too, returns the rate between their ends.
    ///
    /// A lost packet holds bytes back, which are then read all at once. Each end waits for the last of such a burst,
    /// or the rate would be off by a third, which is what a trial has to gain.
    fn count(&mut self, bytes: u64, round_trip: Duration, now: Instant) -> Option<f64> {
        let (end, until_end) = (self.last, self.bytes);
        (self.last, self.bytes) = (now, self.bytes + bytes);
        let is_over = match self.counted {
            None => now >= self.began + self.least + round_trip * WARM_UP,
            Some((since, early)) => {
                now >= since + self.least + round_trip * SPAN
                    && (self.bytes - early >= ENOUGH.0 || now >= since + ENOUGH.1)
            }
        };
        if !is_over || now <= *self.due.get_or_insert(now) + round_trip / 4 {
            return None;
        }
        self.due = None;
        let (since, early) = self.counted.replace((end, until_end))?;
        Some((until_end - early) as f64 / (end - since).as_secs_f64())
    }
}

pub(super) struct Width {
    proven: usize,
    proven_at: Instant,
    measurement: Option<Measurement>,
    /// A trial that ran out of replies. The next pull begins with it, or pulls of that length would never finish one.
    unfinished: Option<Measurement>,
    rest: Duration,
    rest_until: Instant,
    /// Whether the next trial has been put off once already.
    is_postponed: bool,
    /// How long the link has been measured with too little left for a trial. Many short pulls earn one in the end.
    untried: Duration,
}

impl Width {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            proven: 1,
            proven_at: now,
            measurement: None,
            unfinished: None,
            rest: Duration::ZERO,
            rest_until: now,
            is_postponed: false,
            untried: Duration::ZERO,
        }
    }

    pub(super) fn proven(&self) -> usize {
        self.proven
    }

    pub(super) fn get(&self) -> usize {
        self.measurement
            .as_ref()
            .and_then(|measurement| measurement.trial)
            .map_or(self.proven, |(width, _)| width)
    }

    /// How much one more reply beside the `running` ones may ask for. On trial that is what it would get in most of
    /// the trial if the link turns out to be shared, and at first only a glimpse.
    pub(super) fn offer(&mut self, running: usize, part: Candidate, now: Instant) -> Offer {
        let Some(measurement) = &mut self.measurement else { return Offer::Whole };
        let Some((_, before)) = measurement.trial.filter(|_| running >= self.proven) else {
            return Offer::Whole;
        };
        let share = before.rate / before.replies as f64 / 3.0 * measurement.length.as_secs_f64();
        let glimpse = measurement.glimpse.as_ref();
        let most = glimpse.map_or(u64::MAX, |glimpse| glimpse.length.div_ceil(before.replies as u64));
        let range = (share as u64).min(most).max(SHORTEST_RANGE);
        let needed = part.room_for(range, before.rate);
        match glimpse.filter(|_| part.ahead < needed && part.left > range) {
            None => Offer::OnTrial(range),
            // No part has been long enough for a range beside it. This one is short too, and whole it leaves no gap.
            Some(glimpse) if part.left < needed && now > glimpse.due + measurement.length => {
                Offer::OnTrial(part.left)
            }
            Some(glimpse) => {
                if glimpse.began.is_none() {
                    (measurement.began, measurement.bytes) = (now, 0);
                }
                Offer::NotYet
            }
        }
    }

    /// Notes bytes that have arrived.
    pub(super) fn count(&mut self, bytes: u64, traffic: Traffic, now: Instant) {
        let Traffic { running, queued, left, round_trip, is_on_trial } = traffic;
        if now > self.proven_at + PROVEN_FOR {
            (self.proven, self.proven_at, self.unfinished) = (self.proven.div_ceil(2), now, None);
        }
        let Some(measurement) = &mut self.measurement else {
            if queued > 0 && now >= self.rest_until {
                self.measurement = Some(match self.unfinished.take() {
                    Some(Measurement { length, least, trial, .. }) => {
                        Measurement { length, trial, ..Measurement::new(least, now) }
                    }
                    None => Measurement::new(BRIEF, now),
                });
            }
            return;
        };
        // With too little left to fetch, the rate says nothing about the link.
        if running + queued <= measurement.trial.map_or(running, |(_, before)| before.replies) {
            return self.set_aside();
        }
        let rate = measurement.count(bytes, round_trip, now);
        if let Some((glimpse, (_, before))) = measurement.glimpse.as_mut().zip(measurement.trial)
            && is_on_trial
            && let Some(has_added) = glimpse.count(bytes, measurement.bytes, before.rate, now)
        {
            measurement.glimpse = None;
            if !has_added {
                tracing::debug!("another connection only took from the others");
                let length = measurement.length;
                return self.rest_after(length, now);
            }
        }
        let Some(rate) = rate else { return };
        let measured = Measured { replies: running.max(1), rate };
        tracing::debug!(
            replies = measured.replies,
            bytes_per_second = measured.rate as u64,
            "measured the link"
        );
        let (trial, took) = (measurement.trial, now - measurement.began);
        let overall = measurement.bytes as f64 / took.as_secs_f64();
        let lacking = (TRAFFIC_PER_TRIAL * took).saturating_sub(self.untried);
        let factor = match trial {
            None if self.proven == 1
                && left.is_some_and(|left| (left as f64) < rate * lacking.as_secs_f64()) =>
            {
                (self.measurement, self.untried) = (None, self.untried + took);
                return;
            }
            None => 2,
            Some((width, before))
                if measured.rate > GAIN * before.rate && overall > OVERALL_GAIN * before.rate =>
            {
                (self.proven, self.proven_at, self.rest) = (width, now, Duration::ZERO);
                let share = |measured: Measured| measured.rate / measured.replies as f64;
                if share(measured) > 0.8 * share(before) { 8 } else { 2 }
            }
            Some(_) => return self.rest_after(took, now),
        };
        (self.is_postponed, self.untried) = (self.is_postponed && trial.is_none(), Duration::ZERO);
        let least = if trial.is_some() { THOROUGH } else { BRIEF };
        let next = Measurement {
            length: took.max(2 * least),
            trial: Some((measured.replies * factor, measured)),
            glimpse: (self.proven == 1).then(|| Glimpse::new(measured, round_trip, now)),
            ..Measurement::new(least, now)
        };
        self.measurement = Some(next);
        if queued == 0 {
            self.set_aside();
        }
    }

    /// Ends a trial that has failed. `length` is how long a whole one takes.
    fn rest_after(&mut self, length: Duration, now: Instant) {
        self.rest = (2 * self.rest).max(TRAFFIC_PER_TRIAL * length).min(LONGEST_REST);
        (self.measurement, self.rest_until, self.is_postponed) = (None, now + self.rest, false);
    }

    /// Puts off the next trial on a link that seems shared, since it would take bytes from an urgent layer. A trial is
    /// put off only once, so urgent layers that follow each other do not keep an upstream at one connection.
    pub(super) fn postpone(&mut self, now: Instant) {
        if self.proven == 1 && !std::mem::replace(&mut self.is_postponed, true) {
            (self.measurement, self.rest_until) = (None, self.rest_until.max(now + POSTPONED));
        }
    }

    /// Notes that nothing is being fetched any more.
    pub(super) fn interrupt(&mut self) {
        self.set_aside();
        self.is_postponed = false;
    }

    /// Ends the measurement. A trial is worth repeating once more connections have paid, if only for a glimpse.
    fn set_aside(&mut self) {
        if let Some(measurement) = self.measurement.take() {
            self.unfinished =
                (measurement.trial.is_some() && measurement.glimpse.is_none()).then_some(measurement);
        }
    }
}
