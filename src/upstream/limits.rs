//! The caps on what layby takes from one upstream.

use std::sync::Arc;

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::failure::{Cause, Failure};
use super::priority::Priority;
use super::schedule::Schedule;
use crate::config::UpstreamConfig;

/// The burst that the bandwidth cap allows after an idle time. It also absorbs the timer's coarseness.
const BURST: Duration = Duration::from_millis(50);
const PLENTY: usize = 16;
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// The right to one connection, held for as long as that is in use.
pub(super) type Permit = Option<OwnedSemaphorePermit>;

pub(crate) struct Limits {
    connections: Arc<Semaphore>,
    pace: Option<Pace>,
    pub(crate) schedule: Arc<Schedule>,
}

struct Pace {
    /// Bytes a second.
    rate: f64,
    /// When the bytes taken so far will have been paid for.
    paid: Mutex<Instant>,
}

/// Waits for one of an upstream's connections to be free, but not for ever.
pub(super) async fn wait_for_turn(turns: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, Failure> {
    let turn =
        tokio::time::timeout(LONGEST_WAIT, Arc::clone(turns).acquire_owned()).await.ok().and_then(Result::ok);
    turn.ok_or_else(|| {
        Cause::RateLimited(Duration::from_secs(1))
            .because(format!("all of its `max_connections` have been busy for {LONGEST_WAIT:?}"))
    })
}

impl Limits {
    pub(crate) fn new(config: &UpstreamConfig) -> Self {
        let connections = usize::from(config.max_connections.get());

        Self {
            connections: Arc::new(Semaphore::new(connections)),
            schedule: Schedule::new(),

            pace: config
                .max_bandwidth
                .filter(|rate| rate.0 > 0)
                .map(|rate| Pace { rate: rate.0 as f64, paid: Mutex::new(Instant::now()) }),
        }
    }

    pub(crate) async fn connection(&self) -> Result<Permit, Failure> {
        Ok(Some(wait_for_turn(&self.connections).await?))
    }

    /// The right to a connection that nobody needs yet, if plenty are unused.
    pub(super) fn spare_connection(&self) -> Permit {
        (self.connections.available_permits() > PLENTY)
            .then(|| Arc::clone(&self.connections).try_acquire_owned().ok())?
    }

    /// Waits until `bytes` more fit under the bandwidth cap, which all downloads share.
    pub(super) async fn pace(&self, bytes: usize, priority: &Priority) {
        priority.give_way(bytes).await;
        let Some(Pace { rate, paid }) = &self.pace else { return };
        // A prefetch waits until the other downloads leave some of the bandwidth unused.
        while priority.can_wait() && *paid.lock() + BURST / 2 > Instant::now() {
            tokio::time::sleep(BURST / 5).await;
        }
        let due = {
            let (mut paid, now) = (paid.lock(), Instant::now());
            *paid = (*paid).max(now.checked_sub(BURST).unwrap_or(now))
                + Duration::from_secs_f64(bytes as f64 / rate);
            *paid
        };
        tokio::time::sleep_until(due).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::upstream::{Place, Purpose};

    #[tokio::test(start_paused = true)]
    async fn downloads_share_the_bandwidth_cap_and_demand_goes_first() {
        for (second_can_wait, seconds) in [(false, (4.0, 4.0)), (true, (2.0, 4.0))] {
            let mut config = UpstreamConfig::default();
            config.max_bandwidth = Some("1MiB/s".parse().unwrap());
            let (limits, started) = (Limits::new(&config), Instant::now());
            let download = async |can_wait: bool| {
                let priority = Priority::new(
                    if can_wait { Purpose::Prefetch } else { Purpose::Demand },
                    Place::first(),
                    None,
                    &Default::default(),
                );
                for _ in 0..32 {
                    limits.pace(64 << 10, &priority).await;
                }
                started.elapsed().as_secs_f32().round()
            };
            assert_eq!(tokio::join!(download(false), download(second_can_wait)), seconds);
        }
    }
}
