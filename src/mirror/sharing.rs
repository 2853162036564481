//! What the mirror gives to the other replicas, and takes from them. A failing bucket fails none of it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Semaphore;

use super::fill::Start;
use super::fleet::{Fleet, Pushed, WITHHELD};
use super::follower::Follower;
use super::{Content, Mirror, Remote};
use crate::config::{Config, UpstreamConfig};
use crate::metrics::METRICS;
use crate::oci::{Code, Digest, Document, Error, Result};
use crate::store::{Bucket, Link, Pointer, RepoKey, Role, expiring_set};
use crate::upstream::Upstream;

/// How often a replica tells the bucket that something is still in use.
const MARK_EVERY: Duration = Duration::from_secs(3600);
/// Longer than the bucket gets for a short call, so that a slow bucket is still noticed.
const PUBLISH_WAIT: Duration = Duration::from_secs(4);
const MARKS_AT_ONCE: usize = 8;
const MARKS_REMEMBERED: u64 = 200_000;
const EVICT_EVERY: Duration = Duration::from_secs(3600);

pub(crate) struct Sharing {
    pub(super) fleet: Arc<Fleet>,
    /// Stands in as the upstream of pushed blobs, which are downloaded and cached like any other.
    pushed: Remote,
    marked: moka::sync::Cache<(Digest, RepoKey), ()>,
    marking: Arc<Semaphore>,
}

impl Sharing {
    pub(crate) fn new(bucket: Arc<Bucket>, config: &Config, key: &[u8]) -> anyhow::Result<Self> {
        let mut settings = UpstreamConfig::default();
        settings.name = "(bucket)".into();
        let pushed = Remote {
            upstream: Upstream::without_sites(settings),
            name: "pushed".parse()?,
            key: RepoKey::pushed(),
        };
        let fleet = Arc::new(Fleet::new(bucket, config.bucket.cache_size.0, key)?);
        Ok(Self {
            fleet,
            pushed,
            marked: expiring_set(MARKS_REMEMBERED, MARK_EVERY),
            marking: Arc::new(Semaphore::new(MARKS_AT_ONCE)),
        })
    }

    fn is_due_a_mark(&self, digest: &Digest, repo: &RepoKey) -> bool {
        !self.marked.contains_key(&(digest.clone(), repo.clone()))
    }

    /// Notes the mark first, so that no second one starts meanwhile.
    async fn noting_mark(
        &self,
        key: (Digest, RepoKey),
        call: impl Future<Output = io::Result<()>>,
    ) -> io::Result<()> {
        self.marked.insert(key.clone(), ());
        call.await.inspect_err(|_| self.marked.invalidate(&key))
    }
}

impl Mirror {
    pub(super) fn fleet(&self) -> Option<&Arc<Fleet>> {
        self.sharing.as_ref().map(|sharing| &sharing.fleet)
    }

    /// Where the other replicas reach this one.
    pub(crate) fn set_own_url(&self, url: String) {
        self.fleet().map(|fleet| fleet.own_url.set(url));
    }

    /// Puts cached content into the bucket, or marks it there as used.
    pub(crate) async fn publish(&self, digest: &Digest, link: Link) -> io::Result<()> {
        let Some(sharing) = self.sharing.as_ref().filter(|sharing| link.repo != sharing.pushed.key) else {
            return Ok(());
        };
        let Some(file) = self.cache.peek(digest).await? else { return Ok(()) };
        let key = (digest.clone(), link.repo.clone());
        sharing.noting_mark(key, Box::pin(sharing.fleet.commons.publish(digest, link, &file))).await
    }

    /// Like [`Self::publish`], while a client waits. What takes too long is left to its next use.
    pub(super) async fn publish_promptly(&self, digest: &Digest, link: Link) {
        let Some(sharing) = &self.sharing else { return };
        let key = (digest.clone(), link.repo.clone());
        if tokio::time::timeout(PUBLISH_WAIT, self.publish(digest, link)).await.is_err() {
            sharing.marked.invalidate(&key);
        }
    }

    /// Like [`Self::publish`], for content that is in the bucket or on its way there.
    pub(super) async fn mark_shared(&self, digest: &Digest, link: Link, size: u64) -> io::Result<()> {
        let Some(sharing) = &self.sharing else { return Ok(()) };
        let key = (digest.clone(), link.repo.clone());
        sharing.noting_mark(key, Box::pin(sharing.fleet.commons.mark(digest, link, size))).await
    }

    /// Or what is hottest, and so never missed anywhere, would be the first to leave the bucket.
    pub(super) fn note_use(self: &Arc<Self>, digest: &Digest, link: impl FnOnce() -> Link, repo: &RepoKey) {
        if let Some(sharing) = &self.sharing
            && sharing.is_due_a_mark(digest, repo)
            && sharing.fleet.commons.is_up()
            && let Ok(turn) = Arc::clone(&sharing.marking).try_acquire_owned()
        {
            sharing.marked.insert((digest.clone(), repo.clone()), ());
            let (mirror, digest, link) = (Arc::clone(self), digest.clone(), link());
            tokio::spawn(async move { (mirror.publish(&digest, link).await, turn) });
        }
    }

    /// A document that another replica has fetched, which is then cached here too.
    pub(super) async fn shared_document(
        &self,
        remote: &Remote,
        digest: &Digest,
        role: Role,
    ) -> Option<Document> {
        let document = Box::pin(self.fleet()?.commons.document(digest, &remote.key, role)).await.ok()??;
        self.keep_document(remote, &document, role).await;
        Some(document)
    }

    pub(super) async fn shared_pointer(&self, remote: &Remote, label: &str, role: Role) -> Option<Pointer> {
        let pointer = Box::pin(self.fleet()?.commons.pointer(&remote.key, label)).await.ok()??;
        self.shared_document(remote, &pointer.digest, role).await.map(|_| pointer)
    }

    pub(crate) async fn share_pointer(
        &self,
        repo: &RepoKey,
        label: &str,
        to: Option<&Pointer>,
    ) -> io::Result<()> {
        match self.fleet() {
            Some(fleet) => Box::pin(fleet.commons.set_pointer(repo, label, to)).await,
            None => Ok(()),
        }
    }

    /// A presigned URL, if the bucket has the blob for this repository.
    pub(crate) async fn shared_url(&self, remote: &Remote, digest: &Digest) -> Option<String> {
        let sharing = self.sharing.as_ref()?;
        let commons = &sharing.fleet.commons;
        let (size, has) = tokio::join!(commons.linked_size(digest, &remote.key), commons.has(digest));
        let size = size.ok()?.filter(|_| matches!(has, Ok(true)))?;
        if sharing.is_due_a_mark(digest, &remote.key) {
            let _ = self.mark_shared(digest, Link::blob(remote.key.clone()), size).await;
        }
        commons.signed_url(digest).await.ok()
    }

    /// A blob that the caller has found a pushed record of, from the cache or through it.
    pub(crate) async fn pushed_blob(self: &Arc<Self>, digest: &Digest, size: u64) -> Result<Option<Content>> {
        let Some(Sharing { fleet, pushed, .. }) = &self.sharing else { return Ok(None) };
        loop {
            if let Some(entry) = self.cache.get(digest)
                && let Some(file) = self.cache.read(&entry).await?
            {
                return Ok(Some(Content::File(file)));
            }
            let start = || Start {
                likely_size: Some(size),
                ahead: None,
                source: Some(Arc::new(Pushed(Arc::clone(fleet), digest.clone()))),
            };
            let Some(fill) = self.join_pushed(pushed, digest, start)? else { continue };
            return match Box::pin(Follower::new(fill, pushed.clone())).await {
                Ok(follower) => Ok(Some(Content::Arriving(Box::new(follower)))),
                Err(error) if error.is_not_found() => Ok(None),
                Err(error) => Err(crate::store::unavailable(&error.message).into()),
            };
        }
    }

    /// For another replica: what is cached or arriving, and nothing that would have to be started. It gets only
    /// what may be lent to the repository that it names. Replicas of older versions name none.
    pub(crate) async fn peer_blob(
        self: &Arc<Self>,
        pass: &str,
        digest: &Digest,
        repo: Option<&str>,
    ) -> Option<Result<Option<Content>>> {
        self.fleet()?.accepts(pass, digest)?;
        let (repo, fills) = (repo.map(RepoKey::from_text), self.fills.lock().of(digest).to_vec());
        let fill = repo.as_ref().map_or(fills.first(), |repo| self.fill_for(&fills, repo)).cloned();
        let entry = self
            .cache
            .get(digest)
            .filter(|entry| repo.as_ref().is_none_or(|repo| self.may_lend(entry, repo)));
        let content = async {
            match (entry, fill) {
                (Some(entry), _) => Ok(self.cache.read(&entry).await?.map(Content::File)),
                (None, Some(fill)) => {
                    self.prefetch.settle(digest, true);
                    let follower = Follower::new(Arc::clone(&fill), fill.remote.clone()).await?;
                    Ok(Some(Content::Arriving(Box::new(follower))))
                }
                (None, None) if fills.is_empty() => Ok(None),
                (None, None) => Err(Error::new(Code::Denied, "this download is not for that repository")
                    .with_status(WITHHELD)),
            }
        };
        Some(content.await)
    }

    /// Keeps the bucket's share inside its cap, for as long as the future is polled.
    pub(super) async fn evict_shared(&self) {
        let (Some(fleet), mut last) = (self.fleet(), None::<Instant>) else { return };
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            if fleet.commons.is_up()
                && (fleet.commons.is_due() || last.is_none_or(|last| last.elapsed() > EVICT_EVERY))
            {
                last = Some(Instant::now());
                if let Err(error) = fleet.commons.evict().await {
                    METRICS.storage_failed("evict from the bucket", &error);
                }
            }
        }
    }
}
