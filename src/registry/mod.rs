//! The one door to content for every API: pushed content first, then the mirror.

mod attachments;
mod collect;
mod copy;
mod delete;
mod images;
mod immutable;
mod listing;
mod locks;
mod migrate;
mod promises;
mod pull;
mod purview;
mod push;
mod repair;
mod retention;
mod routing;
mod sessions;
mod tarsums;
mod tree;
mod upkeep;
mod upload;
mod v1;
mod verify;

use std::hash::RandomState;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, RwLockReadGuard, Semaphore};

use self::promises::Promises;
pub(crate) use self::pull::Asker;
pub(crate) use self::purview::Purview;
pub(crate) use self::routing::{Repo, Routes};
pub(crate) use self::upload::Chunk;
pub(crate) use self::v1::{Reach, TagFacts};
use crate::config::{Config, Gc, Limits, Retention, Scrub, Warm};
pub(crate) use crate::mirror::{Content, PEER_PATH, PEER_REPOSITORY, Reader, Source};
use crate::mirror::{Mirror, Sharing};
use crate::oci::{Code, Digest, Error, Name, Result};
use crate::store::{Bucket, Cache, DataDir, Local, RepoKey, Vault, lru_map};

/// Of each map that notes something about content or a repository.
const NOTE_LIMIT: u64 = 200_000;
const LAYERS_READ_AT_ONCE: usize = 2;

pub(crate) struct Registry {
    routes: ArcSwap<Routes>,
    pub(crate) mirror: Arc<Mirror>,
    cache: Arc<Cache>,
    pub(crate) vault: Arc<Vault>,
    /// The vault itself, or beside a bucket the place of scratch uploads.
    local: Arc<Local>,
    pub(crate) signing_key: [u8; 32],
    redirects_blobs: bool,
    limits: Limits,
    upload_ttl: Duration,
    gc: Gc,
    retention: Vec<Retention>,
    locks: [RwLock<()>; 256],
    hasher: RandomState,
    promises: Promises,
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
    pub(crate) data: DataDir,
}

impl Registry {
    pub(crate) async fn open(config: &Config) -> anyhow::Result<Arc<Self>> {
        let registry = Self::open_stopped(config).await?;
        match &config.storage {
            None => registry.data.set_migrated(None)?,
            Some(storage) => {
                // Otherwise its pushed tags would be answered with upstream's.
                let is_hidden =
                    !registry.local.is_empty() && registry.data.migrated()? != Some(storage.to_string());
                anyhow::ensure!(
                    !is_hidden,
                    "{} holds pushed content that is not in {storage}; run `layby migrate` first",
                    registry.data.path().display()
                );
                registry.local.uploads.expire(Duration::ZERO).await?;
            }
        }
        Ok(registry)
    }

    /// Neither checks nor clears the record of a migration, so a command can use it on a stopped directory.
    pub(crate) async fn open_stopped(config: &Config) -> anyhow::Result<Arc<Self>> {
        let routes = ArcSwap::from_pointee(Routes::new(config)?);
        let data = DataDir::open(&config.data_dir()?)?;
        let cache = Cache::open(&data, config.cache_size.0, config.disk_reserve.map(|size| size.0))?;

        let local = Local::open(&data, Arc::clone(&cache))?;
        let (vault, signing_key) = match &config.storage {
            None => (Vault::Local(Arc::clone(&local)), data.signing_key()?),
            Some(storage) => {
                let bucket = Bucket::open(storage, Arc::clone(&cache)).await?;
                let key = bucket.signing_key(data.signing_key()?).await?;
                (Vault::Bucket(bucket), key)
            }
        };
        let sharing = vault
            .bucket()
            .map(|bucket| Sharing::new(Arc::clone(bucket), config, &signing_key))
            .transpose()?;
        Ok(Arc::new(Self {
            routes,
            mirror: Mirror::new(Arc::clone(&cache), config, sharing),
            cache,
            pulled: lru_map(NOTE_LIMIT, |_| 1),
            claims: lru_map(NOTE_LIMIT, |_| 1),
            changes: Arc::default(),
            collecting: Default::default(),
            verified: Default::default(),
            reading: Semaphore::new(LAYERS_READ_AT_ONCE),
            v1: v1::Memory::new(),
            scrub: config.scrub.clone(),
            warm: config.warm.clone(),
            vault: Arc::new(vault),
            local,
            signing_key,
            redirects_blobs: config.bucket.redirect_blobs,
            limits: config.limits,
            upload_ttl: config.upload_ttl.0,
            gc: config.gc.clone(),
            retention: config.retention.clone(),
            locks: std::array::from_fn(|_| RwLock::new(())),
            hasher: RandomState::new(),
            promises: Promises::new(config.gc.grace.0),
            data,
        }))
    }

    /// Comes first in every request, so that it sees what other replicas have acknowledged.
    pub(crate) async fn freshen(&self) {
        if let Some(bucket) = self.vault.bucket() {
            bucket.freshen().await;
        }
    }

    pub(crate) fn reload(&self, routes: Routes, config: &Config) {
        self.mirror.reload(config);
        self.routes.store(Arc::new(routes));
    }

    pub(crate) fn begin_change(&self) -> Result<RwLockReadGuard<'_, ()>> {
        self.vault.bucket().map(|bucket| bucket.check_up()).transpose()?;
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

    pub(crate) async fn close(&self) {
        self.mirror.close().await;
        if let Some(bucket) = self.vault.bucket() {
            bucket.close().await;
        }
    }
}
