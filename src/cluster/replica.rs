//! This replica's part in the cluster: what it gives to the shared cache, and when.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::eviction::EVICT_EVERY;
use super::members::Members;
use super::peers::{Peers, REPOSITORIES_PATH};
use super::removals::RemovalLog;
use super::shared_cache::{MARK_EVERY, SharedCache};
use crate::cache::{Cache, Link, Role};
use crate::config::BucketConfig;
use crate::fs::StorageResult;

use crate::oci::{Digest, RepoKey};
use crate::s3::Bucket;
use crate::support::{LruMap, run_blocking, spawn_task};

/// How long a client waits for an upload to the shared cache. The circuit breaker's time-out is shorter, so a slow
/// bucket still trips it.
const PUBLISH_WAIT: Duration = Duration::from_secs(4);
const MARKS_AT_ONCE: usize = 8;
const MARKS_REMEMBERED: u64 = 200_000;

pub(crate) struct Cluster {
    pub(crate) shared: SharedCache,
    pub(crate) peers: Peers,
    pub(super) members: Arc<Members>,
    pub(crate) removals: RemovalLog,
    cache: Arc<Cache>,
    /// The links that this replica has marked as used within [`MARK_EVERY`].
    marked: LruMap<(Digest, RepoKey), u64>,
    /// Marks of an earlier round no longer count. A round ends when the shared cache has turned over in part.
    round: AtomicU64,
    /// The same for whole images, by their top manifests.
    marked_images: LruMap<(Digest, RepoKey), u64>,
    marking: Arc<Semaphore>,
}

impl Cluster {
    pub(crate) fn has_others(&self) -> bool {
        !self.members.other_urls().is_empty()
    }

    pub(crate) fn new(bucket: Bucket, cache: Arc<Cache>, config: &BucketConfig) -> anyhow::Result<Arc<Self>> {
        let members = Members::new(Arc::clone(&bucket.catalog));
        Ok(Arc::new(Self {
            peers: Peers::new(&bucket.signing_key, Arc::clone(&members))?,
            members,
            removals: RemovalLog(bucket.clone()),
            shared: SharedCache::new(bucket, config.cache_size.0),
            cache,
            marked: LruMap::expiring(MARKS_REMEMBERED, MARK_EVERY),
            round: AtomicU64::new(0),
            marked_images: LruMap::expiring(MARKS_REMEMBERED, MARK_EVERY / 2),
            marking: Arc::new(Semaphore::new(MARKS_AT_ONCE)),
        }))
    }

    /// Whether all the parts of an image are due to be marked. It says so once, and the caller then marks them.
    pub(crate) fn claim_image_mark(&self, top: &Digest, repo: &RepoKey) -> bool {
        let (key, round) = ((top.clone(), repo.clone()), self.round.load(Relaxed));
        let is_due = self.marked_images.get(&key) != Some(round);
        if is_due {
            self.marked_images.insert(key, round);
        }
        is_due
    }

    fn is_due_a_mark(&self, digest: &Digest, repo: &RepoKey) -> bool {
        self.marked.get(&(digest.clone(), repo.clone())) != Some(self.round.load(Relaxed))
    }

    /// Runs `write`, which marks a link as used. The mark is noted first, so that no duplicate write starts meanwhile.
    async fn noting_mark(
        &self,
        key: (Digest, RepoKey),
        write: impl Future<Output = StorageResult<()>>,
    ) -> StorageResult<()> {
        self.marked.insert(key.clone(), self.round.load(Relaxed));
        write.await.inspect_err(|_| _ = self.marked.remove(&key))
    }

    /// Puts cached content into the bucket unless it is there, and marks it as used.
    pub(crate) fn publish<'a>(&'a self, digest: &'a Digest, link: Link) -> BoxFuture<'a, StorageResult<()>> {
        Box::pin(async move {
            if link.repo == RepoKey::pushed() {
                return Ok(());
            }
            let Some(file) = self.cache.peek(digest).await? else { return Ok(()) };
            let key = (digest.clone(), link.repo.clone());
            self.noting_mark(key, Box::pin(self.shared.publish(digest, link, &file))).await
        })
    }

    /// [`Self::publish`] with a time-out, for when a client waits. After a time-out, the content's next use tries
    /// again.
    pub(crate) async fn publish_with_deadline(&self, digest: &Digest, link: Link) {
        let key = (digest.clone(), link.repo.clone());
        if tokio::time::timeout(PUBLISH_WAIT, self.publish(digest, link)).await.is_err() {
            self.marked.remove(&key);
        }
    }

    /// Marks as used content that is in the bucket, or on its way there.
    pub(crate) async fn mark(&self, digest: &Digest, link: Link, size: u64) -> StorageResult<()> {
        let key = (digest.clone(), link.repo.clone());
        self.noting_mark(key, Box::pin(self.shared.mark(digest, link, size))).await
    }

    /// Marks a local hit in the background. Otherwise the busiest content, which no replica ever misses, would be
    /// the first to leave the bucket.
    pub(crate) fn note_use(self: &Arc<Self>, digest: &Digest, repo: &RepoKey, link: impl FnOnce() -> Link) {
        if self.is_due_a_mark(digest, repo)
            && self.shared.is_up()
            && let Ok(turn) = Arc::clone(&self.marking).try_acquire_owned()
        {
            self.marked.insert((digest.clone(), repo.clone()), self.round.load(Relaxed));
            let (cluster, digest, link) = (Arc::clone(self), digest.clone(), link());
            spawn_task(async move {
                let _ = cluster.publish(&digest, link).await;
                drop(turn);
            });
        }
    }

    /// Marks a part of an image that is in use, whether this replica or only the bucket has it.
    pub(crate) async fn keep(&self, digest: &Digest, repo: &RepoKey, role: Role) -> StorageResult<()> {
        if !self.is_due_a_mark(digest, repo) {
            return Ok(());
        }
        match self.cache.linked(repo, digest, role).and_then(|entry| entry.link(repo, role)) {
            Some(link) => self.publish(digest, link).await,
            None => {
                // It counts as marked only if the link is there. Otherwise a link that is made later would not be published.
                if Box::pin(self.shared.mark_again(digest, repo, role)).await? {
                    self.marked.insert((digest.clone(), repo.clone()), self.round.load(Relaxed));
                }
                Ok(())
            }
        }
    }

    /// A presigned URL, if the bucket has the blob for this repository.
    pub(crate) async fn signed_url(&self, repo: &RepoKey, digest: &Digest) -> Option<String> {
        let (size, has) = tokio::join!(self.shared.linked_size(digest, repo), self.shared.has(digest));
        let size = size.ok()?.filter(|_| matches!(has, Ok(true)))?;
        if self.is_due_a_mark(digest, repo) {
            let _ = self.mark(digest, Link::blob(repo.clone()), size).await;
        }
        self.shared.signed_url(digest).await.ok()
    }

    /// Counts up whenever a mirrored tag may have moved on any replica.
    pub(crate) fn moves(&self) -> u64 {
        self.shared.catalog.snapshot.load().moves
    }

    /// Tells the other replicas that a tag's pointer has changed.
    pub(crate) async fn announce_move(&self) -> StorageResult<()> {
        self.shared.catalog.announce_move().await
    }

    /// Tells the other replicas where to reach this one. With no bucket, it asks them what has been pushed instead.
    pub(crate) async fn join(&self, url: String, certificate: watch::Receiver<Option<Digest>>) {
        // After a failure, `maintain` tries again.
        let _ = self.members.join(url, certificate).await;
        let catalog = &self.shared.catalog;
        if catalog.snapshot.load().is_outdated {
            match self.peers.ask_for_repositories().await {
                Some(repositories) => catalog.take_from_peer(&repositories),
                None => tracing::warn!(
                    "no other replica answers, so tags that are not cached get 503 until the bucket is back"
                ),
            }
        }
    }

    /// Answers [`REPOSITORIES_PATH`], if the pass is right and this replica's own list is up to date.
    pub(crate) async fn repositories_for_peer(&self, pass: &str) -> Option<Vec<u8>> {
        let snapshot = self.shared.catalog.snapshot.load_full();
        let is_given = self.peers.accepts(pass, &REPOSITORIES_PATH) && !snapshot.is_outdated;
        run_blocking(is_given.then_some(move || serde_json::to_vec(&snapshot.contents.repositories).ok())?)
            .await
            .ok()?
    }

    /// Another replica says that it has changed the catalog.
    pub(crate) fn note_news(&self) {
        self.shared.catalog.poll_soon();
    }

    /// Background work, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        let send_news = async {
            loop {
                self.shared.catalog.written.notified().await;
                self.peers.send_news().await;
            }
        };
        tokio::join!(Box::pin(self.keep_within_cap()), Box::pin(self.members.stay()), Box::pin(send_news));
    }

    async fn keep_within_cap(&self) {
        let mut last = None::<Instant>;
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.round.fetch_add(self.shared.has_turned_over().into(), Relaxed);
            if self.shared.is_up()
                && (self.shared.is_due() || last.is_none_or(|last| last.elapsed() > EVICT_EVERY))
            {
                last = Some(Instant::now());
                if let Err(error) = self.shared.evict().await {
                    tracing::warn!(%error, "cannot evict from the bucket");
                }
            }
        }
    }
}
