//! Making whole, in the background, the images that clients have pulled. A node asks only for the layers that it
//! lacks, and the next node may lack the others.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};

use super::ageing::Ageing;
use super::blobs::Blobs;
use super::cached_repo::CachedRepo;
use super::downloads::Downloads;
use super::fallback::Fallback;
use super::manifests::Manifests;
use super::parts::{BlobHints, Part};
use super::prefetch::Prefetcher;
use super::whole::Holdings;
use crate::cache::{Role, Table};
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Digest, Error, RepoKey, Result};
use crate::support::{spawn_task, unix_seconds};
use crate::upstream::{Purpose, UpstreamRepo};

const IMAGE_LIMIT: usize = 10_000;
const DOWNLOADS_AT_ONCE: usize = 8;
/// How long the client's own pull has to fetch what is missing.
const HEAD_START: Duration = Duration::from_secs(5);
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// The bounds of the pause after a failure, which is a quarter of the time that has gone by.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(300);
const GIVE_UP_AFTER: Duration = Duration::from_secs(7 * 86_400);

/// Finds a cached repository's upstream under the settings of the moment, unless it is no longer mirrored.
pub(crate) type Resolve<'a> = &'a (dyn Fn(&RepoKey) -> Option<UpstreamRepo> + Sync);

/// One platform of an image that a client has pulled. It is a row of the index until the image is whole.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Pulled {
    pub(super) repo: RepoKey,
    pub(super) manifest: Digest,
    /// The indexes and the tags that the client came through.
    pub(super) indexes: Vec<Digest>,
    pub(super) tags: Vec<String>,
    /// Seconds since 1970.
    pub(super) time: u64,
}

impl Pulled {
    pub(super) fn key(&self) -> String {
        format!("{}:{}", self.repo.as_str(), self.manifest)
    }
}

/// An image's repository at its upstream, for as long as images are to be completed from there.
type FindUpstream<'a> = &'a (dyn Fn() -> Option<UpstreamRepo> + Sync);

struct Job {
    pulled: Pulled,
    _counted: Counted,
}

pub(super) struct Completer {
    downloads: Arc<Downloads>,
    blobs: Arc<Blobs>,
    manifests: Arc<Manifests>,
    prefetcher: Arc<Prefetcher>,
    fallback: Arc<Fallback>,
    ageing: Arc<Ageing>,
    /// The keys of the images that have a job.
    pending: Mutex<HashSet<String>>,
    jobs: mpsc::Sender<Job>,
    new_jobs: tokio::sync::Mutex<mpsc::Receiver<Job>>,
    turns: Semaphore,
}

fn no_room() -> Error {
    Error::new(Code::SizeInvalid, "it does not fit in --cache-size")
}

impl Completer {
    pub(super) fn new(
        downloads: Arc<Downloads>,
        blobs: Arc<Blobs>,
        manifests: Arc<Manifests>,
        prefetcher: Arc<Prefetcher>,
        fallback: Arc<Fallback>,
        ageing: Arc<Ageing>,
    ) -> Arc<Self> {
        let (jobs, new_jobs) = mpsc::channel(IMAGE_LIMIT);
        let turns = Semaphore::new(DOWNLOADS_AT_ONCE);
        Arc::new(Self {
            downloads,
            blobs,
            manifests,
            prefetcher,
            fallback,
            ageing,
            pending: Mutex::default(),
            jobs,
            new_jobs: new_jobs.into(),
            turns,
        })
    }

    /// A job for an image, unless it has one or there are too many.
    fn admit(&self, pulled: Pulled) -> Option<Job> {
        let mut pending = self.pending.lock();
        let is_new = pending.len() < IMAGE_LIMIT && pending.insert(pulled.key());
        is_new.then(|| Job { pulled, _counted: Counted::new(&METRICS.incomplete_images) })
    }

    /// Writes down that an image is to be made whole, where a shutdown waits for that, and hands it to [`Self::run`].
    pub(super) fn want(self: &Arc<Self>, pulled: Pulled) {
        let Some(job) = self.admit(pulled) else { return };
        let (completer, writing) = (Arc::clone(self), self.downloads.fills.commits.to_disk.token());
        spawn_task(async move {
            completer
                .downloads
                .store
                .cache
                .set_row(Table::Incomplete, job.pulled.key(), Some(&job.pulled))
                .await;
            drop(writing);
            // The channel has room for every job that is admitted.
            let _ = completer.jobs.try_send(job);
        });
    }

    /// Takes up what an earlier process left, and then every new job, for as long as the future is polled.
    pub(super) async fn run(&self, resolve: Resolve<'_>) {
        let left = self.downloads.store.cache.rows(Table::Incomplete).await.unwrap_or_default();
        let start = |job| self.work(job, resolve).boxed();
        let mut running: FuturesUnordered<_> =
            left.into_iter().filter_map(|pulled| self.admit(pulled)).map(start).collect();
        let mut new_jobs = self.new_jobs.lock().await;
        loop {
            tokio::select! {
                Some(job) = new_jobs.recv() => running.push(start(job)),
                Some(()) = running.next() => {}
            }
        }
    }

    async fn work(&self, job: Job, resolve: Resolve<'_>) {
        let (pulled, started) = (&job.pulled, Instant::now());
        // Asked anew before each download, since a reload may have changed the upstream or turned this off.
        let remote =
            || resolve(&pulled.repo).filter(|remote| remote.upstream.config.complete_images != Some(false));
        loop {
            let Err(error) = self.attempt(&remote, pulled, started + HEAD_START).await else { break };
            let is_overdue = unix_seconds().saturating_sub(pulled.time) > GIVE_UP_AFTER.as_secs();
            if error.is_proof_of_absence() || error.code == Code::SizeInvalid || is_overdue {
                tracing::warn!(repo = pulled.repo.as_str(), digest = %pulled.manifest, "cannot make a pulled image whole: {error}");
                break;
            }
            sleep((started.elapsed() / 4).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)).await;
        }
        self.downloads.store.cache.set_row(Table::Incomplete, pulled.key(), None::<&Pulled>).await;
        self.pending.lock().remove(&pulled.key());
    }

    async fn attempt(&self, remote: FindUpstream<'_>, pulled: &Pulled, due: Instant) -> Result<()> {
        self.complete(remote, &pulled.manifest, due).await?;
        self.ageing.touch_manifests(&pulled.repo, &pulled.indexes);
        // If nodes of two platforms have pulled different versions of a tag, no one digest would serve them all.
        for tag in
            pulled.tags.iter().filter_map(|tag| tag.parse().ok()).filter(|_| !pulled.indexes.is_empty())
        {
            for manifest in
                self.fallback.choice(&pulled.repo, &tag).await.into_iter().flat_map(|choice| choice.lacking)
            {
                let Some(now) = remote() else { return Ok(()) };
                self.manifests.get(&now, &manifest).await?;
                self.complete(remote, &manifest, due).await?;
                self.ageing.touch_manifests(&pulled.repo, &pulled.indexes);
            }
        }
        Ok(())
    }

    /// Links at once what is on disk, and from `due` on fetches the rest. It stops if the manifest leaves the cache.
    async fn complete(&self, remote: FindUpstream<'_>, manifest: &Digest, due: Instant) -> Result<()> {
        let Some(first) = remote() else { return Ok(()) };
        let (store, repo) = (&self.downloads.store, &first.key);
        let held = CachedRepo::anywhere(store, repo);
        let Some(parts) = held.parts(manifest).await else { return Ok(()) };
        let is_here = |blob: &Part| store.cache.linked(repo, &blob.digest, Role::Blob).is_some();
        let mut missing: Vec<_> = parts.blobs.iter().filter(|blob| !is_here(blob)).collect();
        for blob in &missing {
            if store.cache.contains(&blob.digest) {
                self.blobs.linked_entry(&first, &blob.digest).await?;
            }
        }
        loop {
            missing.retain(|blob| !is_here(blob));
            if missing.is_empty() || Instant::now() >= due {
                break;
            }
            sleep(LOOK_EVERY).await;
        }
        // Otherwise the image's last layers would evict its first. With a bucket, each only passes through the cache.
        let sizes = parts
            .blobs
            .iter()
            .filter(|blob| !store.cache.is_pinned(&blob.digest))
            .filter_map(|blob| blob.size);
        let needed = if store.cluster.is_some() {
            sizes.max().unwrap_or(0)
        } else {
            sizes.fold(0, u64::saturating_add)
        };
        if !missing.is_empty() && needed > store.cache.unpinned_room() {
            return Err(no_room());
        }
        for blob in missing {
            let (Some(_), Some(now)) = (held.parts(manifest).await, remote()) else { return Ok(()) };
            self.ageing.touch(repo, manifest).await;
            self.obtain(&now, blob).await?;
        }
        self.ageing.touch_manifests(repo, std::slice::from_ref(manifest));
        Ok(())
    }

    async fn obtain(&self, remote: &UpstreamRepo, Part { digest, size, .. }: &Part) -> Result<()> {
        let Downloads { store, fills, .. } = &*self.downloads;
        let running = fills.lock().of(digest).to_vec();
        for fill in running {
            // Its failure may be another repository's.
            let _ = fill.ended().await;
        }
        let held = CachedRepo::anywhere(store, &remote.key);
        if held.has_blob(digest).await || self.blobs.linked_entry(remote, digest).await?.is_some() {
            return Ok(());
        }
        let later = |cause| Error::new(Code::Unavailable, cause);
        if remote.upstream.is_silent() {
            return Err(later("upstream is silent"));
        }
        let _turn = self.turns.acquire().await;
        let started = {
            let mut running = fills.lock();
            if store.cache.linked(&remote.key, digest, Role::Blob).is_some() {
                return Ok(());
            }
            let is_free = running.of(digest).is_empty();
            is_free
                .then(|| {
                    self.prefetcher.start_unasked(
                        &mut running,
                        remote,
                        digest,
                        BlobHints::alone(*size),
                        Purpose::Background,
                    )
                })
                .flatten()
        };
        started.ok_or_else(|| later("upstream has no connection to spare"))?.fill.ended().await?;
        if held.has_blob(digest).await { Ok(()) } else { Err(no_room()) }
    }
}
