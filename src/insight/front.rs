//! All figures of use together: recording them, keeping them across restarts, and reading them.

use std::io;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::activity::{Activity, Counts, UseMap, Uses};
use super::ledger::{Ledger, SAMPLE_EVERY, Totals, now};
use super::pulls::{Delivery, Item, Origin};
use super::reuse::{Reuse, SCALES, Sample};
use super::sizes::Sizes;
use super::tallies::Tally;
use crate::cache::{Cache, Departures};
use crate::fs::{blocking, if_found, write_whole};
use crate::metrics::{self, METRICS};
use crate::registry::Registry;
use crate::support::{run_blocking, spawn_task, unix_seconds};
use crate::upstream::Upstream;

const FILE: &str = "usage.json";
/// How much of the figures a crash can lose.
const SAVE_EVERY: Duration = Duration::from_secs(20);
/// How long fetched bytes wait for the reply that they were fetched for.
const CLAIM_TIME: Duration = Duration::from_secs(60);
const MEASURE_WAIT: Duration = Duration::from_secs(2);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Saved {
    ledger: Ledger,
    counts: Counts,
    sample: Sample,
    departures: Departures,
}

/// An image, and the bytes and pulls that were counted for it. The reference is a tag or a digest.
pub(crate) struct ImageTally {
    pub(crate) origin: Origin,
    pub(crate) reference: Option<Box<str>>,
    pub(crate) tally: Tally,
}

pub(crate) struct Top {
    /// Seconds since 1970.
    pub(crate) since: u64,
    pub(crate) images: Vec<ImageTally>,
    pub(crate) clients: Vec<(IpAddr, Tally)>,
}

/// A pull, with the fields that decide who may see it kept apart from the rest.
pub(crate) struct RecentPull {
    pub(crate) origin: Origin,
    pub(crate) client: IpAddr,
    pub(crate) fields: Value,
}

pub(crate) struct Insight {
    registry: Arc<Registry>,
    cache: Arc<Cache>,
    ledger: Mutex<Ledger>,
    activity: Mutex<Activity>,
    reuse: Mutex<Reuse>,
    pub(crate) sizes: Sizes,
    /// Where the figures are saved, until the last time. Its lock orders the writes.
    dir: Mutex<Option<PathBuf>>,
    has_changed: AtomicBool,
    is_replica: bool,
}

fn load(dir: &Path) -> io::Result<Saved> {
    let text = if_found(std::fs::read(dir.join(FILE)))?;
    Ok(text.map(|text| serde_json::from_slice(&text)).transpose()?.unwrap_or_default())
}

impl Insight {
    /// Goes on from the saved figures. Blocks.
    pub(crate) fn open(dir: &Path, registry: Arc<Registry>, cache: Arc<Cache>) -> Arc<Self> {
        let Saved { mut ledger, counts, sample, departures } = load(dir).unwrap_or_else(|error| {
            tracing::warn!(%error, "cannot read {FILE}, so savings and pulls are counted afresh");
            Saved::default()
        });
        *cache.turnover.0.lock() = departures;
        let mut activity = Activity { counts, ..Activity::default() };
        activity.age(unix_seconds());
        ledger.sample(now(), false);
        Arc::new(Self {
            ledger: ledger.into(),
            activity: activity.into(),
            reuse: Reuse::new(sample, cache.lru.limit()).into(),
            sizes: Sizes::new(Arc::clone(&registry), Arc::clone(&cache)),
            dir: Some(dir.to_owned()).into(),
            has_changed: AtomicBool::new(false),
            is_replica: registry.store().is_shared(),
            registry,
            cache,
        })
    }

    /// Marks the pull of a reply that may take long as running. Returns the pull's number.
    pub(crate) fn begin(&self, delivery: &Delivery<'_>) -> usize {
        self.activity.lock().pulls().mark_running(delivery)
    }

    pub(crate) fn record(&self, delivery: &Delivery<'_>, upstream: Option<&Upstream>) {
        self.activity.lock().record(delivery, upstream, &self.cache, self.is_replica);
        if let (Item::Blob { digest, size }, Origin::Mirrored(_), 1..) =
            (delivery.item, delivery.origin, delivery.bytes)
        {
            let (size, is_pinned) = (size.unwrap_or(delivery.bytes), self.cache.is_pinned(digest));
            self.reuse.lock().record(
                digest.fingerprint(),
                size,
                delivery.bytes,
                is_pinned,
                self.cache.lru.pinned_bytes(),
            );
        }
    }

    pub(crate) fn note_bypass(&self, registry: &str) {
        self.activity.lock().note_bypass(registry);
        self.has_changed.store(true, Relaxed);
    }

    /// The ledger, up to date.
    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock();
        ledger.enter(Totals::of_this_run(&self.registry.router().upstreams()));
        ledger
    }

    /// Takes a sample, and brings the gauges up to date. Blocks.
    fn tick(&self, is_last: bool) {
        self.ledger().sample(now(), is_last);
        self.activity.lock().age(unix_seconds());
        for upstream in self.registry.router().upstreams() {
            upstream.state();
            for fetch in upstream.fetches.take(&|fetch| is_last || fetch.at.elapsed() > CLAIM_TIME) {
                self.activity.lock().record_fetch(fetch);
                self.has_changed.store(true, Relaxed);
            }
        }
        self.estimates();
        self.cache.turnover.eviction_age();
    }

    /// Blocks.
    fn save(&self, is_last: bool) {
        let mut dir = self.dir.lock();
        let Some(place) = (if is_last { dir.take() } else { dir.clone() }) else { return };
        let ledger = self.ledger().clone();
        let counts = self.activity.lock().update().clone();
        let sample = self.reuse.lock().sample();
        let departures = self.cache.turnover.0.lock().clone();
        let text = serde_json::to_vec(&Saved { ledger, counts, sample, departures }).map_err(io::Error::from);
        if let Err(error) = text.and_then(|text| write_whole(&place, FILE, &text)) {
            tracing::warn!(%error, "cannot write {FILE}");
        }
    }

    /// Gives a cache that was filled before anything was sampled its order of use. Blocks.
    fn seed_sample(&self) {
        if self.reuse.lock().is_empty() {
            let mut entries: Vec<_> = self
                .cache
                .lru
                .entries()
                .iter()
                .map(|entry| (entry.last_used(), entry.digest.fingerprint(), entry.size))
                .collect();
            entries.sort_unstable();
            entries
                .into_iter()
                .for_each(|(_, fingerprint, size)| _ = self.reuse.lock().touch(fingerprint, size));
        }
    }

    async fn off_the_loop(self: &Arc<Self>, work: fn(&Self)) {
        let insight = Arc::clone(self);
        let _ = run_blocking(move || work(&insight)).await;
    }

    /// Samples and saves, for as long as the future is polled.
    pub(crate) async fn maintain(self: &Arc<Self>) {
        let sample = async {
            self.off_the_loop(Self::seed_sample).await;
            loop {
                self.off_the_loop(|insight| insight.tick(false)).await;
                sleep(SAMPLE_EVERY).await;
            }
        };
        let save = async {
            let mut saved = Totals::default();
            loop {
                // A bucket is measured only on request, since a listing costs money.
                if !self.registry.store().is_shared() {
                    self.sizes.measure_total().await;
                }
                sleep(SAVE_EVERY).await;
                let totals = Totals::of_this_run(&self.registry.router().upstreams());
                if self.has_changed.swap(false, Relaxed) | (std::mem::replace(&mut saved, totals) != totals) {
                    self.off_the_loop(|insight| insight.save(false)).await;
                }
            }
        };
        tokio::join!(sample, save);
    }

    /// Saves the figures, and from then on leaves the disk alone.
    pub(crate) async fn close(self: &Arc<Self>) {
        self.off_the_loop(|insight| {
            insight.tick(true);
            insight.save(true);
        })
        .await;
    }

    /// The totals, and the figures of each period.
    pub(crate) fn traffic(&self) -> (Value, Value) {
        let ledger = self.ledger();
        (ledger.traffic(now()), ledger.periods(now()))
    }

    pub(crate) fn history(&self, period: &str) -> Option<Vec<Value>> {
        self.ledger().history(period, now())
    }

    pub(crate) async fn top(self: &Arc<Self>) -> io::Result<Top> {
        let insight = Arc::clone(self);
        blocking(move || {
            let [mut running, before] = insight.activity.lock().update().days.clone();
            for upstream in insight.registry.router().upstreams() {
                for fetch in upstream.fetches.unclaimed() {
                    running.count_fetch(&insight.activity.lock().pulls, fetch);
                }
            }
            before
                .images
                .into_iter()
                .for_each(|(image, tally)| running.images.entry(image).or_default().add(tally));
            before
                .clients
                .into_iter()
                .for_each(|(client, tally)| running.clients.entry(client).or_default().add(tally));
            let images = running.images.into_iter().map(|((origin, reference), tally)| ImageTally {
                origin,
                reference,
                tally,
            });
            Ok(Top {
                since: before.since,
                images: images.collect(),
                clients: running.clients.into_iter().collect(),
            })
        })
        .await
    }

    /// The latest first. A client that only checked a tag has not pulled.
    pub(crate) fn recent_pulls(&self) -> impl Iterator<Item = RecentPull> {
        let pulls = self.activity.lock().pulls.recent.clone();
        pulls
            .into_iter()
            .rev()
            .filter(|pull| pull.tally.served_bytes > 0 || pull.failure.is_some() || pull.running > 0)
            .map(|pull| {
                let took = if pull.running > 0 { pull.began.elapsed() } else { pull.ended - pull.began };
                let fields = json!({
                    "reference": pull.image.1,
                    "digest": pull.top,
                    "time": unix_seconds().saturating_sub(pull.began.elapsed().as_secs()),
                    "seconds": took.as_millis() as f64 / 1000.0,
                "running": pull.running > 0,
                "failure": pull.failure.map(|failure| failure.to_string()),
                    "served_bytes": pull.tally.served_bytes,
                    "fetched_bytes": pull.tally.fetched_bytes,
                    "misses": pull.tally.misses,
                    "missed": pull.misses,
                });
                RecentPull { origin: pull.image.0, client: pull.client, fields }
            })
    }

    pub(crate) fn pulls_by_repository(&self) -> UseMap<Origin> {
        self.activity.lock().update().repositories.clone()
    }

    /// The most requested first.
    pub(crate) fn bypassed(&self) -> Vec<Value> {
        let mut bypassed: Vec<_> = self.activity.lock().counts.bypassed.clone().into_iter().collect();
        bypassed.retain(|(registry, _)| self.registry.router().resolve("any", Some(registry)).is_err());
        bypassed.sort_by_key(|(_, uses)| std::cmp::Reverse(uses.count));
        let row = |(registry, uses): (String, Uses)| json!({ "registry": registry, "requests": uses.count, "last_use": uses.last });
        bypassed.into_iter().map(row).collect()
    }

    fn estimates(&self) -> Vec<Value> {
        metrics::set(&METRICS.pinned_bytes, self.cache.lru.pinned_bytes());
        let reuse = self.reuse.lock();
        let estimate = |(ratio, scale): (f64, f64)| {
            METRICS.estimated_hit_ratio.with_label_values(&[scale.to_string()]).set(ratio);
            let bytes = (self.cache.lru.limit() as f64 * scale) as u64;
            json!({ "scale": scale, "cache_bytes": bytes, "hit_ratio": (ratio * 1e4).round() / 1e4 })
        };
        reuse.hit_ratios().into_iter().flatten().zip(SCALES).map(estimate).collect()
    }

    /// What helps to choose `--cache-size`.
    pub(crate) async fn sizing(self: &Arc<Self>) -> Value {
        // This is a task of its own, so that a long listing ends and a later call has its result.
        let insight = Arc::clone(self);
        let measuring = spawn_task(async move { insight.sizes.measure_total().await });
        let _ = tokio::time::timeout(MEASURE_WAIT, measuring).await;
        json!({
            "estimates": self.estimates(),
            "eviction_age_seconds": self.cache.turnover.eviction_age(),
            "pinned_bytes": METRICS.pinned_bytes.get(),
            "pushed_bytes": self.sizes.pushed_total(),
            "disk_free_bytes": METRICS.disk_free.get(),
        })
    }
}
