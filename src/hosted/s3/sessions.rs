//! The objects of an open upload in a bucket. Each request adds a segment, and the closing one puts them together.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use crate::fs::{OpenFile, StorageResult, unavailable};
use crate::hosted::spool::UploadId;
use crate::metrics;
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Name};
use crate::s3::Client;
use crate::support::age_of;

/// A multipart upload that has been silent for this long is aborted. A live one marks itself far more often.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);
/// The most that S3 copies in one request.
const COPY_LIMIT: u64 = 5 << 30;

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

    pub(crate) fn is_full(&self) -> bool {
        self.segments.len() >= Self::SEGMENT_LIMIT
    }
}

fn path(id: UploadId, name: &str) -> String {
    format!("uploads/{id}/{name}")
}

pub(super) struct Sessions {
    client: Arc<Client>,
    /// The open uploads of all replicas as last counted, with those begun and ended here since.
    uploads: AtomicUsize,
}

impl Sessions {
    pub(crate) fn new(client: Arc<Client>) -> Self {
        Self { client, uploads: AtomicUsize::new(0) }
    }

    pub(super) fn open_uploads(&self) -> usize {
        self.uploads.load(Relaxed)
    }

    pub(super) async fn begin_session(&self, repo: &Name) -> StorageResult<UploadId> {
        let (id, session) = (
            UploadId::new_v4(),
            Session { repository: repo.to_string(), segments: Vec::new(), first: None, etag: String::new() },
        );
        self.client.put(&path(id, "session"), serde_json::to_vec(&session)?.into()).await?;
        self.uploads.fetch_add(1, Relaxed);
        Ok(id)
    }

    pub(crate) async fn session(&self, id: UploadId) -> StorageResult<Option<Session>> {
        Ok(self
            .client
            .get_json(&path(id, "session"))
            .await?
            .map(|(session, etag)| Session { etag, ..session }))
    }

    /// Adds `file` as a segment. Returns the new size, or `None` if another request has changed the upload meanwhile.
    pub(super) async fn extend_session(
        &self,
        id: UploadId,
        mut session: Session,
        file: OpenFile,
        digest: Digest,
    ) -> StorageResult<Option<u64>> {
        if file.size() > 0 {
            let name = UploadId::new_v4().to_string();
            self.client.upload(&path(id, &name), &file).await?;
            session.segments.push((name, file.size()));
            session.first.get_or_insert(digest);
        }
        let written = self
            .client
            .put_if(&path(id, "session"), serde_json::to_vec(&session)?.into(), Some(&session.etag))
            .await?;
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

    pub(super) async fn end_session(&self, id: UploadId) -> StorageResult<()> {
        self.client.delete(&path(id, "session")).await?;
        let _ = self.uploads.fetch_update(Relaxed, Relaxed, |count| count.checked_sub(1));
        let segments = self.client.list(&format!("uploads/{id}"), "");
        segments
            .try_for_each_concurrent(8, |segment| async move {
                self.client.delete(&path(id, &segment.name)).await
            })
            .await
    }

    /// Deletes the uploads that no request has added to for `ttl`, and what dead replicas have left.
    pub(super) async fn expire_sessions(&self, ttl: Duration) -> StorageResult<()> {
        let (mut objects, mut latest) =
            (self.client.list("uploads", ""), std::collections::HashMap::<UploadId, SystemTime>::new());
        while let Some(object) = objects.try_next().await? {
            if let Some(id) = object.name.split('/').next().and_then(|id| id.parse().ok()) {
                latest
                    .entry(id)
                    .and_modify(|latest| *latest = object.modified.max(*latest))
                    .or_insert(object.modified);
            }
        }
        self.uploads.store(latest.len(), Relaxed);
        // S3 gives times in whole seconds.
        for (id, _) in latest
            .iter()
            .filter(|(_, at)| age_of(**at).is_some_and(|idle| idle > ttl + Duration::from_secs(1)))
        {
            self.end_session(*id).await?;
        }
        metrics::set(&METRICS.bucket_uploads, self.open_uploads() as u64);
        self.client.abort_abandoned(ttl.min(ABANDONED_AFTER)).await
    }
}
