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
}

pub(super) struct Width {
    proven: usize,
    proven_at: Instant,
    measurement: Option<Measurement>,
    rest: Duration,
    rest_until: Instant,
    /// Whether the next trial has been put off once already.
    is_postponed: bool,
}

impl Width {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            proven: 1,
            proven_at: now,
            measurement: None,
            rest: Duration::ZERO,
            rest_until: now,
            is_postponed: false,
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

    /// How much one more reply beside the `running` ones may ask for, if it is only on trial. That is what it
    /// would get in most of the trial, if the link turns out to be shared.
    pub(super) fn trial_bytes(&self, running: usize) -> Option<u64> {
        let Measurement { length, trial, .. } = self.measurement.as_ref()?;
        let (_, before) = trial.filter(|_| running >= self.proven)?;
        let share = before.rate / before.replies as f64 / 3.0;
        Some(((share * length.as_secs_f64()) as u64).max(2 * ENOUGH.0))
    }

    /// Notes bytes that have arrived while `running` replies are being read and `queued` ones wait.
    pub(super) fn count(
        &mut self,
        bytes: u64,
        running: usize,
        queued: usize,
        round_trip: Duration,
        now: Instant,
    ) {
        if now > self.proven_at + PROVEN_FOR {
            (self.proven, self.proven_at) = (self.proven.div_ceil(2), now);
        }
        let Some(measurement) = &mut self.measurement else {
            if queued > 0 && now >= self.rest_until {
                self.measurement = Some(Measurement {
                    began: now,
                    length: Duration::ZERO,
                    least: BRIEF,
                    bytes: 0,
                    counted: None,
                    trial: None,
                });
            }
            return;
        };
        // With too little left to fetch, the rate says nothing about the link.
        if running + queued <= measurement.trial.map_or(running, |(_, before)| before.replies) {
            self.measurement = None;
            return;
        }
        measurement.bytes += bytes;
        let Some((since, early)) = measurement.counted else {
            let is_warm = now >= measurement.began + measurement.least + round_trip * WARM_UP;
            measurement.counted = is_warm.then_some((now, measurement.bytes));
            return;
        };
        let (span, total) = (now - since, measurement.bytes - early);
        if span < measurement.least + round_trip * SPAN || (total < ENOUGH.0 && span < ENOUGH.1) {
            return;
        }
        let measured = Measured { replies: running.max(1), rate: total as f64 / span.as_secs_f64() };
        tracing::debug!(
            replies = measured.replies,
            bytes_per_second = measured.rate as u64,
            "measured the link"
        );
        let (trial, took) = (measurement.trial, now - measurement.began);
        let overall = measurement.bytes as f64 / took.as_secs_f64();
        let factor = match trial {
            None => Some(2),
            Some((width, before))
                if measured.rate > GAIN * before.rate && overall > OVERALL_GAIN * before.rate =>
            {
                (self.proven, self.proven_at, self.rest) = (width, now, Duration::ZERO);
                let share = |measured: Measured| measured.rate / measured.replies as f64;
                Some(if share(measured) > 0.8 * share(before) { 8 } else { 2 })
            }
            Some(_) => {
                self.rest = (2 * self.rest).max(4 * took).min(LONGEST_REST);
                self.rest_until = now + self.rest;
                None
            }
        };
        self.is_postponed &= trial.is_none();
        let least = if trial.is_some() { THOROUGH } else { BRIEF };
        let trial = factor.filter(|_| queued > 0).map(|factor| (measured.replies * factor, measured));
        self.measurement = trial.map(|trial| Measurement {
            began: now,
            length: took.max(2 * least),
            least,
            bytes: 0,
            counted: None,
            trial: Some(trial),
        });
    }

    /// Puts off the next trial on a link that seems shared, since it would take bytes from an urgent layer. A trial is
    /// put off only once, so urgent layers that follow each other do not keep an upstream at one connection.
    pub(super) fn postpone(&mut self, now: Instant) {
        if self.proven == 1 && !std::mem::replace(&mut self.is_postponed, true) {
            (self.measurement, self.rest_until) = (None, self.rest_until.max(now + POSTPONED));
        }
    }

    /// Drops a measurement, because nothing is being fetched.
    pub(super) fn interrupt(&mut self) {
        (self.measurement, self.is_postponed) = (None, false);
    }
}
