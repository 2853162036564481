//! Builds every part of layby below the API, picks the backend once, and closes them.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::watch;

use crate::cache::{Cache, IndexPins, Pins};
use crate::cluster::{CatalogPins, Cluster};
use crate::config::Config;
use crate::fill::Commits;
use crate::fs::DataDir;
use crate::holds::Holds;
use crate::hosted::{Backend, DiskBackend, DiskUploads, Hosted, S3Backend, S3Uploads, Spool, Uploads};
use crate::maintenance::{Maintenance, Migrated, Migration};
use crate::mirror::Mirror;
use crate::oci::{Digest, RepoKey};
use crate::registry::{Registry, Router, Routes};
use crate::s3::{Bucket, Client, SavedBucket};
use crate::webhooks::Webhooks;

const JOIN_WAIT: Duration = Duration::from_secs(2);

/// The parts that exist only with `--storage`.
struct Replica {
    bucket: Bucket,
    saved: SavedBucket,
    backend: S3Backend,
    cluster: Arc<Cluster>,
    pins: Arc<CatalogPins>,
}

pub(crate) struct App {
    pub(crate) registry: Arc<Registry>,
    pub(crate) maintenance: Arc<Maintenance>,
    pub(crate) backend: Arc<dyn Backend>,
    pub(crate) signing_key: [u8; 32],
    pub(crate) data: DataDir,
    pub(crate) cache: Arc<Cache>,
    pub(crate) commits: Arc<Commits>,
    /// The disk backend. With a bucket, it only holds content that has yet to be migrated.
    pub(crate) disk: Arc<DiskBackend>,
    spool: Arc<Spool>,
    replica: Option<Replica>,
}

fn connect(config: &Config) -> anyhow::Result<Option<Arc<Client>>> {
    let storage = config.storage.as_ref();
    storage.map(|storage| Client::new(storage).with_context(|| format!("cannot use {storage}"))).transpose()
}

impl App {
    /// Opens everything for serving.
    pub(crate) async fn open(config: &Config) -> anyhow::Result<Self> {
        let app = Box::pin(Self::assemble(config, connect(config)?, true)).await?;
        match &config.storage {
            None => app.data.set_migrated(None)?,
            Some(storage) => {
                // Serving from the bucket would hide unmigrated pushed tags, and answer them with upstream's.
                let is_hidden =
                    !app.disk.is_empty() && DataDir::migrated(app.data.path())? != Some(storage.to_string());
                anyhow::ensure!(
                    !is_hidden,
                    "{} holds pushed content that is not in {storage}; run `layby migrate` first",
                    app.data.path().display()
                );
                app.spool.expire(Duration::ZERO).await?;
                app.registry.holds().catch_up().await;
            }
        }
        Ok(app)
    }

    /// Opens a stopped data directory for a command. Unlike `open`, it neither checks nor clears the migration marker.
    pub(crate) async fn open_stopped(config: &Config) -> anyhow::Result<Self> {
        Box::pin(Self::assemble(config, connect(config)?, false)).await
    }

    /// Builds all the parts. With a `client`, pushed content lives in its bucket, and otherwise on disk. A replica that
    /// `is_serving` can start while its bucket is down.
    pub(crate) async fn assemble(
        config: &Config,
        client: Option<Arc<Client>>,
        is_serving: bool,
    ) -> anyhow::Result<Self> {
        let routes = Routes::new(config)?;
        let data = DataDir::open(&config.data_dir()?)?;
        let cache = Cache::open(&data, config.cache_size.0, config.disk_reserve.map(|size| size.0))?;
        let unusable = || format!("cannot open pushed content in {}", data.path().join("pushed").display());
        let spool = Spool::open(&data, Arc::clone(&cache), config.limits).with_context(unusable)?;
        let disk = Arc::new(DiskBackend::open(&data).with_context(unusable)?);
        let (commits, mut signing_key) = (Commits::new(), data.signing_key()?);

        let replica = match client {
            Some(client) => {
                let storage = config.storage.as_ref().map(ToString::to_string).unwrap_or_default();
                let saved = SavedBucket { dir: data.path().into(), storage: storage.clone() };
                let bucket = Bucket::open(client, signing_key, is_serving.then_some(&saved)).await;
                let bucket = bucket.with_context(|| format!("cannot use {storage}"))?;
                let backend =
                    S3Backend::open(bucket.clone(), Arc::clone(&cache), Arc::clone(&commits), &config.bucket)
                        .await;
                let backend = backend.with_context(|| format!("cannot check the catalog of {storage}"))?;
                signing_key = bucket.signing_key;
                let cluster = Cluster::new(bucket.clone(), Arc::clone(&cache), &config.bucket)?;
                let pins =
                    Arc::new(CatalogPins { catalog: Arc::clone(&bucket.catalog), cache: Arc::clone(&cache) });
                Some(Replica { bucket, saved, backend, cluster, pins })
            }
            None => None,
        };
        let (backend, uploads, pins): (Arc<dyn Backend>, Box<dyn Uploads>, Arc<dyn Pins>) = match &replica {
            Some(Replica { backend, pins, .. }) => (
                Arc::new(backend.clone()),
                Box::new(S3Uploads::new(backend.clone(), Arc::clone(&spool))),
                Arc::clone(pins) as _,
            ),
            None => (
                Arc::clone(&disk) as _,
                Box::new(DiskUploads(Arc::clone(&spool))),
                Arc::new(IndexPins(Arc::clone(&cache))),
            ),
        };

        let cluster = replica.as_ref().map(|replica| Arc::clone(&replica.cluster));
        let webhooks = Webhooks::new(config)?;
        let holds = Holds::open(data.path(), cluster.clone(), Arc::clone(&webhooks)).await;
        let holds =
            holds.with_context(|| format!("cannot use the data directory {}", data.path().display()))?;
        let registry = Arc::new(Registry::new(
            Router::new(routes, Arc::clone(&backend)),
            Hosted::new(Arc::clone(&backend), uploads, Arc::clone(&spool), config),
            Mirror::new(
                Arc::clone(&cache),
                Arc::clone(&commits),
                cluster,
                Arc::clone(&pins),
                Arc::clone(&webhooks),
                config,
            ),
            holds,
            webhooks,
        ));
        let maintenance = Arc::new(Maintenance::new(Arc::clone(&registry), Arc::clone(&cache), pins, config));
        Ok(Self { registry, maintenance, backend, signing_key, data, cache, commits, disk, spool, replica })
    }

    /// Tells the other replicas, if there are any, where to reach this one and which certificate it shows.
    pub(crate) async fn join_replicas(&self, url: String, certificate: watch::Receiver<Option<Digest>>) {
        if let Some(replica) = &self.replica {
            let _ = tokio::time::timeout(JOIN_WAIT, replica.cluster.join(url, certificate)).await;
        }
    }

    /// Runs all background work, for as long as the future is polled.
    pub(crate) async fn maintain(&self, config: &Config) {
        let resolve = |repo: &RepoKey| self.registry.remote_of(repo);
        self.registry.webhooks().start();
        let share = async {
            if let Some(Replica { bucket, saved, cluster, pins, .. }) = &self.replica {
                tokio::join!(Box::pin(cluster.maintain()), pins.follow(), bucket.keep_saved(saved));
            }
        };
        tokio::join!(
            share,
            self.backend.maintain(),
            self.cache.maintain(),
            Box::pin(self.registry.mirror().maintain(&resolve)),
            self.maintenance.run(config)
        );
    }

    /// Copies the data directory into the bucket.
    pub(crate) async fn migrate(&self) -> anyhow::Result<Migrated> {
        let Replica { backend: bucket, cluster, pins, .. } =
            self.replica.as_ref().context("pass --storage")?;
        Migration {
            registry: &self.registry,
            disk: &self.disk,
            cache: &self.cache,
            bucket,
            cluster,
            pins: &**pins,
        }
        .run()
        .await
    }

    /// Makes everything that clients have received durable, and from then on leaves the disk alone.
    pub(crate) async fn close(&self) {
        self.registry.mirror().drain().await;
        self.commits.finish_on_disk().await;
        if let Err(error) = self.cache.close().await {
            crate::metrics::METRICS.storage_failed("write the cache index", &error);
        }
        if let Some(replica) = &self.replica {
            replica.bucket.close().await;
        }
    }
}
