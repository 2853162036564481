//! The files of pushed content in a bucket, and this replica's cached copies of them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;

use crate::cache::{Cache, Link, MemoryCache};
use crate::config::UpstreamConfig;
use crate::fill::{BlobSource, Commits, Content, Fill, FillReader, FillRequest, Fills, bucket_reply};
use crate::fs::{OpenFile, StorageResult, blocking, unavailable};
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Hasher, MANIFEST_LIMIT, RepoKey, Result};
use crate::s3::{Client, Lease, Multipart, ObjectRange};
use crate::support::{LruMap, has_digest};
use crate::upstream::{BlobReply, Cause, Failure, FailureLog, Schedule, Slots};

/// How long a push waits for another push of the same blob, which may be a large one.
const FILE_WAIT: Duration = Duration::from_secs(3600);

/// Up to this size, storing a file again is about as quick as asking whether the bucket has it.
const STORED_UNASKED: u64 = 2 << 20;
const JUST_STORED_FOR: Duration = Duration::from_secs(30);
const JUST_STORED_LIMIT: u64 = 10_000;

/// What a file that the bucket lacks is made from.
pub(crate) enum ObjectSource {
    Memory(Bytes),
    /// A file, and its parts if they have been sent already.
    File(OpenFile, Option<Multipart>),
    Object(String),
}

pub(super) fn blob_path(digest: &Digest) -> String {
    format!("blobs/{digest}")
}

pub(super) fn lease_path(digest: &Digest) -> String {
    format!("leases/blobs/{digest}")
}

/// The `upstream` label under which reads of pushed blobs are counted.
const METRICS_LABEL: &str = "(bucket)";

pub(super) struct S3Blobs {
    client: Arc<Client>,
    cache: Arc<Cache>,
    /// Small content for which the cache has no room.
    pub(crate) hot: MemoryCache,
    /// Fills of pushed blobs. They are separate from the mirror's, so that no pull of pushed content waits for
    /// upstream.
    fills: Arc<Fills>,
    slots: Slots,
    failures: FailureLog,
    pub(super) just_stored: LruMap<Digest, ()>,
}

/// A pushed blob as a fill's source.
struct PushedBlob {
    blobs: Arc<S3Blobs>,
    repo: RepoKey,
    digest: Digest,
}

impl BlobSource for PushedBlob {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    fn repo(&self) -> &RepoKey {
        &self.repo
    }

    fn slots(&self) -> &Slots {
        &self.blobs.slots
    }

    fn failures(&self) -> &FailureLog {
        &self.blobs.failures
    }

    fn open(&self, span: Range<u64>, _is_extra: bool) -> BoxFuture<'_, Result<BlobReply, Failure>> {
        Box::pin(async move {
            match self.blobs.get_range(&self.digest, span).await {
                Ok(Some(range)) => Ok(bucket_reply(range)),
                Ok(None) => Err(Cause::NotFound.because("not found")),
                Err(error) => Err(Cause::Connect.because(error.to_string())),
            }
        })
    }
}

impl S3Blobs {
    pub(crate) fn new(client: Arc<Client>, cache: Arc<Cache>, commits: Arc<Commits>) -> Self {
        METRICS.upstream_up.with_label_values(&[METRICS_LABEL]).set(1);
        Self {
            client,
            fills: Fills::new(Arc::clone(&cache), commits),
            cache,
            hot: MemoryCache::new(),
            slots: Slots::new(&UpstreamConfig::default(), Schedule::new()),
            failures: FailureLog::new(METRICS_LABEL),
            just_stored: LruMap::expiring(JUST_STORED_LIMIT, JUST_STORED_FOR),
        }
    }

    /// Opens a blob from the local cache, or fills the cache from the bucket. `None` if the bucket lacks it.
    pub(crate) async fn open(
        self: &Arc<Self>,
        Descriptor { digest, size, .. }: &Descriptor,
    ) -> Result<Option<Content>> {
        loop {
            if let Some(entry) = self.cache.get(digest)
                && let Some(file) = self.cache.read(&entry).await?
            {
                return Ok(Some(Content::File(file)));
            }
            let Some(fill) = self.join(digest, *size)? else { continue };
            return match FillReader::new(fill, None).await {
                Ok(reader) => Ok(Some(Content::Arriving(Box::new(reader)))),
                Err(error) if error.is_not_found() => Ok(None),
                Err(error) => Err(unavailable(&error.message).into()),
            };
        }
    }

    /// Joins the blob's fill, or starts one. `None` if the blob has reached the cache since the caller looked.
    fn join(self: &Arc<Self>, digest: &Digest, size: u64) -> Result<Option<Arc<Fill>>> {
        let mut running = self.fills.lock();
        if running.of(digest).is_empty() && !self.cache.contains(digest) {
            let source = Arc::new(PushedBlob {
                blobs: Arc::clone(self),
                repo: RepoKey::pushed(),
                digest: digest.clone(),
            });
            self.fills.start(
                &mut running,
                FillRequest { source, likely_size: Some(size), slot: None, observer: None },
            )?;
        }
        Ok(running.of(digest).first().cloned())
    }

    pub(crate) async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>> {
        self.just_stored.remove(digest);
        self.client.size(&blob_path(digest)).await
    }

    pub(crate) async fn get_range(
        &self,
        digest: &Digest,
        span: Range<u64>,
    ) -> StorageResult<Option<ObjectRange>> {
        self.client.get_range(&blob_path(digest), span).await
    }

    pub(crate) async fn signed_url(&self, digest: &Digest) -> StorageResult<String> {
        self.client.signed_url(&blob_path(digest)).await
    }

    /// Reads a manifest or a note whole, from the local cache or the bucket. `None` if it is missing or damaged.
    pub(crate) async fn read_small(
        &self,
        Descriptor { digest, size, .. }: &Descriptor,
    ) -> StorageResult<Option<Bytes>> {
        if let Some(entry) = self.cache.get(digest).filter(|entry| entry.size <= MANIFEST_LIMIT as u64)
            && let Some(bytes) = self.cache.read_small(&entry).await?
        {
            return Ok(Some(bytes));
        }
        let found =
            if *size <= MANIFEST_LIMIT as u64 { self.client.get(&blob_path(digest)).await? } else { None };
        let Some((bytes, _)) = found else { return Ok(None) };
        if !has_digest(&bytes, digest).await {
            return Ok(None);
        }
        if self.cache.put_small(digest.clone(), bytes.clone(), Link::blob(RepoKey::pushed())).await.is_err() {
            self.hot.insert(digest.clone(), &bytes);
        }
        Ok(Some(bytes))
    }

    /// Makes sure that the bucket has the content, and keeps a sweep off it for as long as the lease lives.
    /// `None` if it has not, and there is nothing to make it from.
    pub(crate) async fn stage(
        &self,
        content: &Descriptor,
        source: Option<ObjectSource>,
    ) -> StorageResult<Option<Lease>> {
        let (client, lease_path, path) =
            (&self.client, lease_path(&content.digest), blob_path(&content.digest));
        let lease = match source {
            Some(_) => Lease::acquire_new(client, &lease_path, FILE_WAIT).await?,
            None => Lease::acquire(client, &lease_path, FILE_WAIT).await?,
        };
        let asks = source.is_none() || content.size > STORED_UNASKED;
        match source {
            Some(ObjectSource::Memory(bytes)) => return client.put(&path, bytes).await.map(|_| Some(lease)),
            _ if asks && client.size(&path).await? == Some(content.size) => {}
            Some(ObjectSource::File(file, sent)) => client.upload(&path, &file, sent).await?,
            Some(ObjectSource::Object(from)) if client.copy(&from, &path, content.size).await? => {}
            _ => return Ok(None),
        }
        self.just_stored.insert(content.digest.clone(), ());
        Ok(Some(lease))
    }

    /// Deletes a file that fails its digest, so that pushing it again replaces it.
    pub(crate) async fn check(&self, digest: &Digest) -> StorageResult<bool> {
        self.just_stored.remove(digest);
        if self.hash(digest).await?.is_none_or(|actual| actual != *digest) {
            // Hash it again under its lease, since a push may have replaced the file, or be about to rely on it.
            let lease = Lease::acquire(&self.client, &lease_path(digest), FILE_WAIT).await?;
            match self.hash(digest).await? {
                Some(actual) if actual == *digest => return Ok(true),
                Some(_) => lease.delete(&self.client, &blob_path(digest)).await?,
                None => {}
            }
            lease.delete_on_release();
            return Ok(false);
        }
        Ok(true)
    }

    /// The digest that a file's bytes really have.
    async fn hash(&self, digest: &Digest) -> StorageResult<Option<Digest>> {
        let Some(mut object) = self.get_range(digest, 0..u64::MAX).await? else { return Ok(None) };
        let mut hasher = Hasher::new(digest.algorithm());
        while let Some(chunk) = object.chunks.try_next().await? {
            hasher = blocking(move || {
                hasher.update(&chunk);
                Ok(hasher)
            })
            .await?;
        }
        Ok(Some(hasher.finish()))
    }
}
