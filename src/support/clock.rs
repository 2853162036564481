//! The time of day. Code reads it here and not from the standard clock, so that tests can pause and advance it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

#[allow(clippy::disallowed_methods, reason = "this is the one place that reads the standard clock")]
pub(crate) fn wall_clock() -> SystemTime {
    let now = SystemTime::now();
    if !cfg!(test) {
        return now;
    }
    // A test's paused clock differs from the real one, and the time of day follows it.
    let (real, paused) = (std::time::Instant::now(), tokio::time::Instant::now().into_std());
    now + paused.saturating_duration_since(real) - real.saturating_duration_since(paused)
}

/// How long ago a time was. `None` if it lies in the future, as it can after the clock is set back.
pub(crate) fn age_of(time: SystemTime) -> Option<Duration> {
    wall_clock().duration_since(time).ok()
}

/// Seconds since 1970, as of the kernel's last tick. That clock is several times cheaper to read.
pub(crate) fn unix_seconds() -> u64 {
    if cfg!(test) {
        return micros(wall_clock()) / 1_000_000;
    }
    rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse).tv_sec.try_into().unwrap_or(0)
}

/// Microseconds since 1970.
pub(crate) fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}
