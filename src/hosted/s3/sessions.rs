//! The objects of an open upload in a bucket. Each request adds a segment, and the closing one puts them together.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use crate::fs::{StorageResult, unavailable};
use crate::hosted::spool::UploadId;
use crate::metrics;
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Name};
use crate::s3::Client;
use crate::support::{LruMap, age_of};

/// A multipart upload that has been silent for this long is aborted. A live one marks itself far more often.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
/// The most that a store copies in one request. Amazon's limit is 5 GiB, and R2's is a little less.
const COPY_LIMIT: u64 = (5 << 30) - (5 << 20);

const BEGUN_LIMIT: u64 = 10_000;
const BEGUN_FOR: Duration = Duration::from_secs(10);
const RECOUNT_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Session {
    pub(crate) repository: String,
    /// The segments' names and sizes, in order.
    segments: Vec<(String, u64)>,
    /// The digest of the first segment.
    first: Option<Digest>,
    #[serde(skip)]
    etag: String,
}

impl Session {
    pub(super) const SEGMENT_LIMIT: usize = 10_000;

    pub(crate) fn size(&self) -> u64 {
        self.segments.iter().map(|(_, size)| size).sum()
    }

    /// The upload's content, if it came in one request as most blobs do. It then need not be read back to be verified.
    pub(super) fn sole(&self) -> Option<Descriptor> {
        let digest = self.first.clone().filter(|_| self.segments.len() == 1 && self.size() <= COPY_LIMIT)?;
        Some(Descriptor::new("", digest, self.size()))
    }

    /// The object that holds its first segment.
    pub(super) fn first_object(&self, id: UploadId) -> Option<String> {
        self.segments.first().map(|(name, _)| path(id, name))
    }

    /// The objects that it consists of.
    pub(super) fn objects(&self, id: UploadId) -> Vec<String> {
        let names = self.segments.iter().map(|(name, _)| &**name);
        ["session"].into_iter().chain(names).map(|name| path(id, name)).collect()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.segments.len() >= Self::SEGMENT_LIMIT
    }
}

pub(super) fn path(id: UploadId, name: &str) -> String {
    format!("uploads/{id}/{name}")
}

pub(super) struct Sessions {
    client: Arc<Client>,
    /// The open uploads of all replicas as last counted, with those begun and ended here since.
    uploads: AtomicUsize,
    counted: Mutex<Option<Instant>>,
    /// The sessions that this replica has just begun, so that their first chunks need not read them.
    begun: LruMap<UploadId, Session>,
}

/// A request's body, which is in the bucket and has yet to be added to its upload.
pub(super) struct Segment {
    pub(super) name: String,
    pub(super) content: Descriptor,
}

impl Sessions {
    pub(crate) fn new(client: Arc<Client>) -> Self {
        let begun = LruMap::expiring(BEGUN_LIMIT, BEGUN_FOR);
        Self { client, uploads: AtomicUsize::new(0), counted: Mutex::default(), begun }
    }

    /// At the `limit` they are counted again, since those that were begun here may have been ended elsewhere.
    pub(super) async fn open_uploads(&self, limit: usize) -> StorageResult<usize> {
        let is_due = || self.counted.lock().is_none_or(|at| at.elapsed() > RECOUNT_AFTER);
        if self.uploads.load(Relaxed) >= limit && is_due() {
            self.count().await?;
        }
        Ok(self.uploads.load(Relaxed))
    }

    fn recount(&self, change: impl Fn(usize) -> usize) {
        let before = self.uploads.fetch_update(Relaxed, Relaxed, |count| Some(change(count)));
        metrics::set(&METRICS.bucket_uploads, change(before.unwrap_or_default()) as u64);
    }

    /// Counts the open uploads, and returns when each was last added to.
    async fn count(&self) -> StorageResult<HashMap<UploadId, SystemTime>> {
        *self.counted.lock() = Some(Instant::now());
        let (mut objects, mut latest) = (self.client.list("uploads", ""), HashMap::new());
        while let Some(object) = objects.try_next().await? {
            if let Some(id) = object.name.split('/').next().and_then(|id| id.parse().ok()) {
                let latest = latest.entry(id).or_insert(object.modified);
                *latest = object.modified.max(*latest);
            }
        }
        self.recount(|_| latest.len());
        Ok(latest)
    }

    pub(super) async fn begin_session(&self, repo: &Name) -> StorageResult<UploadId> {
        let (id, session) = (
            UploadId::new_v4(),
            Session { repository: repo.to_string(), segments: Vec::new(), first: None, etag: String::new() },
        );
        let etag = self.client.put(&path(id, "session"), serde_json::to_vec(&session)?.into()).await?;
        self.begun.insert(id, Session { etag, ..session });
        self.recount(|count| count + 1);
        Ok(id)
    }

    /// The session as this replica has just begun it. Another replica may have changed it since.
    pub(super) fn take_begun(&self, id: UploadId) -> Option<Session> {
        self.begun.get(&id).and_then(|_| self.begun.remove(&id))
    }

    pub(crate) async fn session(&self, id: UploadId) -> StorageResult<Option<Session>> {
        Ok(self
            .client
            .get_json(&path(id, "session"))
            .await?
            .map(|(session, etag)| Session { etag, ..session }))
    }

    /// Adds a segment. Returns the new size, or `None` if another request has changed the upload meanwhile.
    pub(super) async fn extend_session(
        &self,
        id: UploadId,
        mut session: Session,
        segment: &Segment,
    ) -> StorageResult<Option<u64>> {
        let Segment { name, content } = segment;
        if content.size > 0 {
            session.segments.push((name.clone(), content.size));
            session.first.get_or_insert(content.digest.clone());
        }
        let (path, text) = (path(id, "session"), Bytes::from(serde_json::to_vec(&session)?));
        let is_own =
            |stored: &[u8]| stored == text || memchr::memmem::rfind(stored, name.as_bytes()).is_some();
        let written = self.client.put_or_find(&path, text.clone(), Some(&session.etag), &is_own).await?;
        Ok(written.map(|_| session.size()))
    }

    pub(super) fn session_bytes(
        &self,
        id: UploadId,
        session: Session,
    ) -> BoxStream<'_, StorageResult<Bytes>> {
        let open = move |(name, _): (String, u64)| async move {
            let segment = self.client.get_range(&path(id, &name), 0..u64::MAX).await?;
            segment.map(|segment| segment.chunks).ok_or_else(|| unavailable("the upload has just been ended"))
        };
        stream::iter(session.segments).then(open).try_flatten().boxed()
    }

    /// Deletes an upload's `objects`. Any others expire.
    pub(super) async fn end_session(&self, id: UploadId, objects: &[String]) -> StorageResult<()> {
        self.begun.remove(&id);
        self.client.delete_all(objects).await?;
        self.recount(|count| count.saturating_sub(1));
        Ok(())
    }

    /// Deletes the uploads that no request has added to for `ttl`, and what dead replicas have left.
    pub(super) async fn expire_sessions(&self, ttl: Duration) -> StorageResult<()> {
        for (id, latest) in self.count().await? {
            // S3 gives times in whole seconds.
            if age_of(latest) > Some(ttl + Duration::from_secs(1)) {
                let objects =
                    self.client.list(&format!("uploads/{id}"), "").map_ok(|object| path(id, &object.name));
                self.end_session(id, &objects.try_collect::<Vec<_>>().await?).await?;
            }
        }
        self.client.abort_abandoned(ttl.min(ABANDONED_AFTER)).await
    }
}
