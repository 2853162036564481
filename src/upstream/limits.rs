//! The caps on what layby takes from one upstream.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;

use super::Upstream;
use crate::config::UpstreamConfig;

/// How far an idle link may get ahead, which also absorbs the timer's coarseness.
const BURST: Duration = Duration::from_millis(50);

/// How long blobs are not split after upstream has refused that.
const CROWDED_FOR: Duration = Duration::from_secs(600);

/// Held for as long as a connection is in use.
pub(super) type Permit = Option<OwnedSemaphorePermit>;

/// The right to keep one connection busy with a download.
pub(crate) struct Slot {
    _permit: Permit,
}

pub(super) struct Limits {
    connections: Arc<Semaphore>,
    downloads: Arc<Semaphore>,
    /// Slots that only a download with a waiting client may take.
    reserved: usize,
    /// When upstream last answered an extra connection with 429.
    pub(super) crowded: Mutex<Option<Instant>>,
    /// Bytes a second, and when the bytes taken so far will have been paid for.
    pace: Option<(f64, Mutex<Instant>)>,
}

impl Limits {
    pub(super) fn new(config: &UpstreamConfig) -> Self {
        let connections = usize::from(config.max_connections.get());
        // Long downloads must leave some connections to tags and manifests.
        let downloads = (connections - connections.div_ceil(8)).max(1);
        Self {
            connections: Arc::new(Semaphore::new(connections)),
            downloads: Arc::new(Semaphore::new(downloads)),
            reserved: downloads.div_ceil(2),
            crowded: Mutex::default(),
            pace: config
                .max_bandwidth
                .filter(|rate| rate.0 > 0)
                .map(|rate| (rate.0 as f64, Mutex::new(Instant::now()))),
        }
    }

    pub(super) async fn connection(&self) -> Permit {
        Arc::clone(&self.connections).acquire_owned().await.ok()
    }

    /// Waits until `bytes` more fit under the bandwidth cap, which all downloads share.
    pub(super) async fn pace(&self, bytes: usize, can_wait: &AtomicBool) {
        let Some((rate, paid)) = &self.pace else { return };
        // The link has room to spare only while the others are behind their allowance.
        while can_wait.load(Relaxed) && *paid.lock() + BURST / 2 > Instant::now() {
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

impl Upstream {
    pub(crate) fn connections_per_blob(&self) -> u8 {
        let is_crowded = self.limits.crowded.lock().is_some_and(|at| at.elapsed() < CROWDED_FOR);
        if is_crowded { 1 } else { self.config.connections_per_blob.get() }
    }

    pub(crate) async fn slot(&self) -> Slot {
        Slot { _permit: Arc::clone(&self.limits.downloads).acquire_owned().await.ok() }
    }

    pub(crate) fn free_slot(&self) -> Option<Slot> {
        Some(Slot { _permit: Some(Arc::clone(&self.limits.downloads).try_acquire_owned().ok()?) })
    }

    /// For work that no client depends on, which leaves half of the slots to those that do.
    pub(crate) fn spare_slot(&self) -> Option<Slot> {
        (self.limits.downloads.available_permits() > self.limits.reserved).then(|| self.free_slot())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn downloads_share_the_bandwidth_cap_and_demand_goes_first() {
        for (second_can_wait, seconds) in [(false, (4.0, 4.0)), (true, (2.0, 4.0))] {
            let mut config = UpstreamConfig::default();
            config.max_bandwidth = Some("1MiB/s".parse().unwrap());
            let (limits, started) = (Limits::new(&config), Instant::now());
            let download = async |can_wait: bool| {
                for _ in 0..32 {
                    limits.pace(64 << 10, &can_wait.into()).await;
                }
                started.elapsed().as_secs_f32().round()
            };
            assert_eq!(tokio::join!(download(false), download(second_can_wait)), seconds);
        }
    }
}
