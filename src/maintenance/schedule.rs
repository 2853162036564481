//! The maintenance that runs by the clock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::time::sleep;

use super::evict::Evictor;
use super::gc::{Collector, report};
use super::keeper::Keeper;
use super::listing::Listing;
use super::scope::AdminScope;
use super::verify::Verifier;
use super::warm::{FailedWarm, Warmer};
use crate::cache::{Cache, Pins};
use crate::config::{Config, Scrub, Warm};

use crate::metrics::METRICS;
use crate::registry::Registry;
use crate::support::Start;

/// The shortest pause between runs of a job, so that a tiny setting cannot cause a busy loop.
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);

pub(crate) struct Maintenance {
    registry: Arc<Registry>,
    pub(crate) collector: Collector,
    pub(crate) verifier: Verifier,
    pub(crate) listing: Listing,
    pub(crate) warmer: Warmer,
    pub(crate) evictor: Evictor,
    pub(crate) keeper: Keeper,
    /// For each `[[warm]]` list.
    failed_warms: Mutex<Vec<Vec<FailedWarm>>>,
}

impl Maintenance {
    pub(crate) fn new(
        registry: Arc<Registry>,
        cache: Arc<Cache>,
        pins: Arc<dyn Pins>,
        config: &Config,
    ) -> Self {
        Self {
            collector: Collector::new(Arc::clone(&registry), config.retention.clone()),
            verifier: Verifier::new(Arc::clone(&registry), Arc::clone(&cache)),
            listing: Listing { registry: registry.clone(), cache: cache.clone(), pins: pins.clone() },
            warmer: Warmer { registry: registry.clone(), cache: cache.clone(), pins: pins.clone() },
            keeper: Keeper::new(registry.clone(), cache.clone(), pins.clone()),
            evictor: Evictor { registry: registry.clone(), cache, pins },
            failed_warms: vec![Vec::new(); config.warm.len()].into(),
            registry,
        }
    }

    /// Runs every job on its schedule, for as long as the future is polled.
    pub(crate) async fn run(&self, config: &Config) {
        let jobs = [
            self.expire_uploads(config.upload_ttl.0).boxed(),
            self.collect(config.gc.interval.0).boxed(),
            self.scrub(&config.scrub).boxed(),
            self.expire_pins().boxed(),
            self.keeper.run().boxed(),
        ];
        let lists = config.warm.iter().enumerate().map(|(at, list)| self.keep_warm(at, list).boxed());
        join_all(jobs.into_iter().chain(lists)).await;
    }

    pub(crate) fn failed_warms(&self) -> Vec<FailedWarm> {
        self.failed_warms.lock().concat()
    }

    async fn expire_uploads(&self, ttl: Duration) {
        // In a bucket, each look costs requests.
        let longest = Duration::from_secs(if self.registry.store().is_shared() { 600 } else { 60 });
        loop {
            if let Err(error) = self.registry.hosted().expire_uploads(ttl).await {
                report("delete an abandoned upload", &error.into());
            }
            sleep((ttl / 10).clamp(SHORTEST_PAUSE, longest)).await;
        }
    }

    async fn collect(&self, interval: Duration) {
        // The first comes within the hour, or a server that restarts often would never have one.
        let soon = interval.min(Duration::from_secs(3600));
        let mut pause = soon;
        while !pause.is_zero() {
            sleep(pause).await;
            let outcome = self.collector.start(Start::Every(interval), false, AdminScope::All).await;
            pause = if matches!(outcome, Ok(None)) { soon } else { interval };
            if let Err(error) = outcome {
                report("collect garbage", &error);
            }
        }
    }

    async fn scrub(&self, settings: &Scrub) {
        // The first pass comes within the hour, or a server that restarts often would never have one.
        let mut pause = settings.interval.0.min(Duration::from_secs(3600));
        while !pause.is_zero() {
            sleep(std::mem::replace(&mut pause, settings.interval.0)).await;
            if let Err(error) = self.verifier.verify(Some(settings.rate.0), AdminScope::All).await {
                report("scrub the store", &error);
            }
        }
    }

    async fn expire_pins(&self) {
        loop {
            sleep(Duration::from_secs(1)).await;
            if let Err(error) = self.warmer.end_expired_pins().await {
                tracing::warn!("cannot end the pins that have expired: {error}");
                sleep(Duration::from_secs(60)).await;
            }
        }
    }

    async fn keep_warm(&self, at: usize, list: &Warm) {
        loop {
            self.registry.refresh().await;
            let failed = self.warmer.warm_listed(list).await;
            self.failed_warms.lock()[at] = failed;
            crate::metrics::set(&METRICS.failed_warms, self.failed_warms().len() as u64);
            sleep(list.every.0.max(SHORTEST_PAUSE)).await;
        }
    }
}
