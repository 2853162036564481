//! The one door to content for every API: pushed content first, then the mirror.

mod collect;
mod delete;
mod images;
mod listing;
mod pull;
mod push;
mod repair;
mod retention;
mod routing;
mod tarsums;
mod upload;
mod v1;
mod verify;

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard, Semaphore};

pub(crate) use self::pull::Asker;
pub(crate) use self::routing::{Repo, Routes};
pub(crate) use self::upload::Chunk;
pub(crate) use self::v1::{Reach, TagFacts};
use crate::config::{Config, Gc, Limits, Retention, Scrub, Warm};
use crate::metrics::METRICS;
use crate::mirror::Mirror;
pub(crate) use crate::mirror::{Content, Reader, Source};
use crate::oci::{Code, Digest, Error, Name, Result};
use crate::store::{Cache, DataDir, RepoKey, Vault, lru_map};

const PROMISE_LIMIT: u64 = 200_000;

const LAYERS_READ_AT_ONCE: usize = 2;

pub(crate) struct Registry {
    routes: ArcSwap<Routes>,
    mirror: Arc<Mirror>,
    cache: Arc<Cache>,
    vault: Arc<Vault>,
    limits: Limits,
    upload_ttl: Duration,
    gc: Gc,
    retention: Vec<Retention>,
    /// By repository: shared by pushes, and exclusive for deletes and collection.
    locks: [RwLock<()>; 256],
    hasher: RandomState,
    /// When a pusher was last told that it need not send some content, which restarts its grace period.
    promised: moka::sync::Cache<(Name, Digest), Instant>,
    /// When mirrored content could not be copied for a push, so that the next attempt is told to send it.
    uncopied: moka::sync::Cache<(Name, Digest), Instant>,
    /// Saves every HEAD a look-up until then.
    has_uncopied: AtomicBool,
    /// The spelling of a repository whose first push has begun.
    claims: moka::sync::Cache<RepoKey, Name>,
    /// When a pushed manifest was last asked for, in seconds since 1970.
    pulled: moka::sync::Cache<(Name, Digest), Arc<AtomicU64>>,
    /// Shared by everything that changes pushed content, and exclusive once the directory is handed over.
    changes: Arc<RwLock<()>>,
    collecting: tokio::sync::Mutex<()>,
    /// Bytes checked and to check, in the latest `verify`.
    verified: [AtomicU64; 2],
    /// Turns at reading a layer as a tar.
    reading: Semaphore,
    v1: v1::Memory,
    scrub: Scrub,
    warm: Vec<Warm>,
    started: Instant,
    pub(crate) data: DataDir,
}

impl Registry {
    pub(crate) fn open(config: &Config) -> anyhow::Result<Arc<Self>> {
        let routes = ArcSwap::from_pointee(Routes::new(config)?);
        let data = DataDir::open(&config.data_dir()?)?;
        let cache = Cache::open(&data, config.cache_size.0, config.disk_reserve.map(|size| size.0))?;
        let giving_way = Arc::clone(&cache);
        Ok(Arc::new(Self {
            routes,
            mirror: Mirror::new(Arc::clone(&cache), config),
            cache,
            pulled: lru_map(PROMISE_LIMIT, |_| 1),
            uncopied: lru_map(PROMISE_LIMIT, |_| 1),
            has_uncopied: AtomicBool::new(false),
            claims: lru_map(PROMISE_LIMIT, |_| 1),
            changes: Arc::default(),
            collecting: Default::default(),
            verified: Default::default(),
            reading: Semaphore::new(LAYERS_READ_AT_ONCE),
            v1: v1::Memory::new(),
            scrub: config.scrub.clone(),
            warm: config.warm.clone(),
            vault: Vault::open(&data, Box::new(move |bytes| giving_way.make_room(bytes)))?,
            limits: config.limits,
            upload_ttl: config.upload_ttl.0,
            gc: config.gc.clone(),
            retention: config.retention.clone(),
            locks: std::array::from_fn(|_| RwLock::new(())),
            hasher: RandomState::new(),
            promised: lru_map(PROMISE_LIMIT, |_| 1),
            started: Instant::now(),
            data,
        }))
    }

    pub(crate) fn reload(&self, routes: Routes) {
        self.routes.store(Arc::new(routes));
    }

    pub(crate) fn begin_change(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let busy = || {
            Error::new(Code::Unavailable, "layby is being upgraded; try again")
                .retry_after(Duration::from_secs(2))
        };
        self.changes.try_read().map_err(|_| busy().with_status(http::StatusCode::SERVICE_UNAVAILABLE))
    }

    /// Waits for running changes to pushed content, and refuses new ones for as long as the guard lives.
    pub(crate) async fn end_changes(&self) -> OwnedRwLockWriteGuard<()> {
        Arc::clone(&self.changes).write_owned().await
    }

    pub(crate) fn verify_progress(&self) -> (u64, u64) {
        self.verified.each_ref().map(|cell| cell.load(Relaxed)).into()
    }

    /// The running downloads of the repositories that are `visible`.
    pub(crate) fn downloads(&self, visible: impl Fn(&mut Repo) -> bool) -> Vec<serde_json::Value> {
        let mut downloads = self.mirror.downloads();
        downloads.sort();
        let describe = |(key, digest, received, size, clients)| {
            let (path, digest): (_, Digest) = (self.path_of(&key)?, digest);
            let mut repo = self.resolve(&path, None).ok()?;
            (visible(&mut repo) && repo.remote().is_some()).then(|| serde_json::json!({ "repository": path, "digest": digest, "received": received, "size": size, "clients": clients }))
        };
        downloads.into_iter().filter_map(describe).collect()
    }

    fn lock(&self, repo: &Name) -> &RwLock<()> {
        &self.locks[self.hasher.hash_one(repo) as usize % self.locks.len()]
    }

    /// Housekeeping, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        let expire_uploads = async {
            loop {
                if let Err(error) = self.vault.uploads.expire(self.upload_ttl).await {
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
                if let Err(error) = self.collect(false).await {
                    METRICS.storage_failed("collect garbage", &error);
                }
            }
        };
        let scrub = async {
            // The first pass comes within the hour, or a server that restarts often would never have one.
            let mut pause = self.scrub.interval.0.min(Duration::from_secs(3600));
            while !pause.is_zero() {
                tokio::time::sleep(std::mem::replace(&mut pause, self.scrub.interval.0)).await;
                if let Err(error) = self.verify(Some(self.scrub.rate.0)).await {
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
        tokio::join!(self.mirror.maintain(), expire_uploads, collect, scrub, warm);
    }

    pub(crate) async fn close(&self) {
        self.mirror.close().await;
    }
}
