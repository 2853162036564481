//! The work that the registry does by the clock.

use std::time::Duration;

use super::{Purview, Registry};
use crate::metrics::METRICS;

impl Registry {
    /// Housekeeping, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        let expire_uploads = async {
            loop {
                // Beside a bucket, these are scratch uploads whose own removal failed.
                let mut expired = self.local.uploads.expire(self.upload_ttl).await;
                if let Some(bucket) = self.vault.bucket().filter(|bucket| bucket.check_up().is_ok()) {
                    expired = expired.and(bucket.expire_sessions(self.upload_ttl).await);
                }
                if let Err(error) = expired {
                    METRICS.storage_failed("delete an abandoned upload", &error);
                }
                tokio::time::sleep(
                    (self.upload_ttl / 10).clamp(Duration::from_millis(100), Duration::from_secs(60)),
                )
                .await;
            }
        };
        let collect = async {
            while !self.gc.interval.0.is_zero() {
                tokio::time::sleep(self.gc.interval.0).await;
                if let Err(error) = self.collect(false, Purview::All).await {
                    METRICS.storage_failed("collect garbage", &error);
                }
            }
        };
        let scrub = async {
            // The first pass comes within the hour, or a server that restarts often would never have one.
            let mut pause = self.scrub.interval.0.min(Duration::from_secs(3600));
            while !pause.is_zero() {
                tokio::time::sleep(std::mem::replace(&mut pause, self.scrub.interval.0)).await;
                if let Err(error) = self.verify(Some(self.scrub.rate.0), Purview::All).await {
                    METRICS.storage_failed("scrub the store", &error);
                }
            }
        };
        let warm = futures_util::future::join_all(self.warm.iter().map(async |list| {
            loop {
                self.warm_listed(list).await;
                tokio::time::sleep(list.every.0.max(Duration::from_millis(100))).await;
            }
        }));
        let catalog = async {
            if let Some(bucket) = self.vault.bucket() {
                tokio::join!(bucket.follow_pins(), bucket.guard_catalog());
            }
        };
        tokio::join!(catalog, self.mirror.maintain(), expire_uploads, collect, scrub, warm);
    }
}
