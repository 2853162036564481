//! Uploads that any replica can continue. Each request is spooled to the local disk, and then added to the bucket.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;

use super::backend::S3Backend;
use super::blobs::ObjectSource;
use super::sessions::{Session, Sessions};
use crate::fill::Content;
use crate::fs::StorageResult;
use crate::hosted::chunk::{Chunk, algorithm_of, check_start, taken_over, unknown_upload};
use crate::hosted::spool::{Spool, SpoolFile, UploadId};
use crate::hosted::uploads::{Received, Upload, Uploads};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Error, Name, Result};

#[derive(Clone)]
pub(crate) struct S3Uploads {
    backend: S3Backend,
    sessions: Arc<Sessions>,
    spool: Arc<Spool>,
}

struct S3Upload {
    uploads: S3Uploads,
    id: UploadId,
    /// The session as this request first read it.
    session: Session,
}

impl S3Uploads {
    pub(crate) fn new(backend: S3Backend, spool: Arc<Spool>) -> Self {
        Self { sessions: Arc::new(Sessions::new(Arc::clone(&backend.records.client))), backend, spool }
    }
}

#[async_trait]
impl Uploads for S3Uploads {
    async fn begin(&self, repo: &Name, _algorithm: Algorithm) -> Result<UploadId> {
        self.spool.check_count(self.sessions.open_uploads())?;
        Ok(self.sessions.begin_session(repo).await?)
    }

    async fn find(&self, id: UploadId) -> Result<Option<Box<dyn Upload>>> {
        let session = self.sessions.session(id).await?;
        Ok(session.map(|session| Box::new(S3Upload { uploads: self.clone(), id, session }) as _))
    }

    async fn expire(&self, ttl: Duration) -> StorageResult<()> {
        // The spool has only scratch files here, whose own removal may have failed.
        let local = self.spool.expire(ttl).await;
        if self.backend.records.client.check_up().is_ok() {
            self.sessions.expire_sessions(ttl).await?;
        }
        Ok(local?)
    }
}

impl S3Upload {
    async fn new_scratch(&self, algorithm: Algorithm) -> Result<SpoolFile> {
        let repo = Name::stored(&self.session.repository).ok_or_else(unknown_upload)?;
        self.uploads.spool.create(&repo, algorithm).await
    }

    async fn add_segment(&self, scratch: SpoolFile, chunk: Chunk<'_>) -> Result<u64> {
        let scratch_id = scratch.id();
        let appended = scratch.append_chunk(chunk, self.session.size()).await.map(drop);
        // What a broken connection brought is kept too, for a resume.
        let Some(scratch) = self.uploads.spool.take(scratch_id).await else {
            return appended.and(Err(unknown_upload()));
        };
        let (file, digest) = (scratch.open().await?, scratch.digest(Algorithm::Sha256).await?);
        let size = self.uploads.sessions.extend_session(self.id, self.session.clone(), file, digest).await?;
        appended.and(size.ok_or_else(taken_over))
    }

    /// Writes a chunk to a new scratch file, of which nothing is left after a failure.
    async fn write_scratch(&self, algorithm: Algorithm, chunk: Chunk<'_>, base: u64) -> Result<SpoolFile> {
        let scratch = self.new_scratch(algorithm).await?;
        let scratch_id = scratch.id();
        let written = scratch.append_chunk(chunk, base).await;
        if written.is_err() {
            self.uploads.spool.discard(scratch_id).await?;
        }
        written
    }

    /// Joins the segments and the last chunk. They are read back unless one segment is all of the blob.
    async fn assemble(&self, last: &SpoolFile, expected: &[BlobName]) -> Result<Received> {
        let segment = self.session.first_object(self.id).map(ObjectSource::Object);
        if let Some(content) = self.session.sole()
            && last.size() == 0
            && expected == [BlobName::Digest(content.digest.clone())]
            && let Some(staged) = self.uploads.backend.stage_from(&content, segment).await?
        {
            return Ok(Received::Staged(content, staged));
        }
        let earlier = self.uploads.sessions.session_bytes(self.id, self.session.clone()).map_err(Error::from);
        let bytes = earlier.chain(Content::File(last.open().await?).into_stream()).boxed();
        let whole = Chunk { span: None, length: Some(self.session.size() + last.size()), bytes };
        self.write_scratch(algorithm_of(expected), whole, 0).await.map(Received::Scratch)
    }
}

#[async_trait]
impl Upload for S3Upload {
    fn repository(&self) -> &str {
        &self.session.repository
    }

    async fn size(&self) -> Result<u64> {
        Ok(self.session.size())
    }

    async fn append(&self, chunk: Chunk<'_>) -> Result<u64> {
        check_start(&chunk, self.session.size())?;
        if self.session.is_full() {
            let message = format!("an upload may have at most {} chunks", Session::SEGMENT_LIMIT);
            return Err(
                Error::new(Code::BlobUploadInvalid, message).with_status(StatusCode::PAYLOAD_TOO_LARGE)
            );
        }
        let scratch = self.new_scratch(Algorithm::Sha256).await?;
        let scratch_id = scratch.id();
        let added = self.add_segment(scratch, chunk).await;
        self.uploads.spool.discard(scratch_id).await?;
        added
    }

    async fn receive_last(&self, last: Chunk<'_>, algorithm: Algorithm) -> Result<SpoolFile> {
        self.write_scratch(algorithm, last, self.session.size()).await
    }

    async fn finish(&self, last: SpoolFile, expected: &[BlobName]) -> Result<Received> {
        if self.session.size() == 0 {
            return Ok(Received::Scratch(last));
        }
        let whole = self.assemble(&last, expected).await;
        // If this fails, the file expires.
        let _ = last.cancel().await;
        whole
    }

    async fn cancel(&self) -> Result<()> {
        Ok(self.uploads.sessions.end_session(self.id).await?)
    }
}
