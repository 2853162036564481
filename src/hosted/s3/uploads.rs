//! Uploads that any replica can continue. Each request passes through the local disk on its way to the bucket.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, TryStreamExt};
use http::StatusCode;

use super::backend::S3Backend;
use super::blobs::{ObjectSource, blob_path};
use super::sessions::{self, Segment, Session, Sessions};
use super::streaming::Target;
use crate::fill::Content;
use crate::fs::StorageResult;
use crate::hosted::chunk::{Chunk, algorithm_of, check_size, check_start, taken_over, unknown_upload};
use crate::hosted::spool::{Spool, SpoolFile, UploadId};
use crate::hosted::uploads::{Received, Upload, Uploads};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Descriptor, Error, Name, Result};
use crate::s3::Client;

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
    /// Whether `session` comes from memory, and so may be out of date.
    is_guess: bool,
}

impl S3Uploads {
    pub(crate) fn new(backend: S3Backend, spool: Arc<Spool>) -> Self {
        Self { sessions: Arc::new(Sessions::new(Arc::clone(&backend.records.client))), backend, spool }
    }

    fn client(&self) -> &Arc<Client> {
        &self.backend.records.client
    }
}

impl Uploads for S3Uploads {
    fn begin<'a>(&'a self, repo: &'a Name, _algorithm: Algorithm) -> BoxFuture<'a, Result<UploadId>> {
        Box::pin(async move {
            self.spool.check_count(self.sessions.open_uploads(self.spool.limits.uploads).await?)?;
            Ok(self.sessions.begin_session(repo).await?)
        })
    }

    fn find(&self, id: UploadId) -> BoxFuture<'_, Result<Option<Box<dyn Upload>>>> {
        Box::pin(async move {
            let session = self.sessions.session(id).await?;
            Ok(session.map(|session| {
                Box::new(S3Upload { uploads: self.clone(), id, session, is_guess: false }) as _
            }))
        })
    }

    fn find_to_append(&self, id: UploadId) -> BoxFuture<'_, Result<Option<Box<dyn Upload>>>> {
        Box::pin(async move {
            match self.sessions.take_begun(id) {
                Some(session) => {
                    Ok(Some(Box::new(S3Upload { uploads: self.clone(), id, session, is_guess: true }) as _))
                }
                None => self.find(id).await,
            }
        })
    }

    /// The parts go straight to the blob's own place, where they appear only once the digest has been checked.
    fn receive_whole<'a>(
        &'a self,
        file: SpoolFile,
        whole: Chunk<'a>,
        expected: &'a [BlobName],
    ) -> BoxFuture<'a, Result<SpoolFile>> {
        Box::pin(async move {
            let Some(path) = expected.iter().find_map(BlobName::digest).map(blob_path) else {
                return file.for_bucket().append_chunk(whole, 0).await;
            };
            let target = Target { client: self.client(), path: &path, base: 0, keeps_broken: false };
            let (file, sent) = target.receive(file, whole).await;
            let mut file = file?;
            *file.sent() = sent;
            Ok(file)
        })
    }

    fn expire(&self, ttl: Duration) -> BoxFuture<'_, StorageResult<()>> {
        Box::pin(async move {
            // The spool has only scratch files here, whose own removal may have failed.
            let local = self.spool.expire(ttl).await;
            if self.client().check_up().is_ok() {
                self.sessions.expire_sessions(ttl).await?;
            }
            Ok(local?)
        })
    }
}

impl S3Upload {
    async fn new_scratch(&self, algorithm: Algorithm) -> Result<SpoolFile> {
        let repo = Name::stored(&self.session.repository).ok_or_else(unknown_upload)?;
        self.uploads.spool.create(&repo, algorithm).await
    }

    /// Whether the upload can take this chunk.
    fn check_next(session: &Session, span: &Option<Range<u64>>) -> Result<()> {
        check_start(span, session.size())?;
        if session.is_full() {
            let message = format!("an upload may have at most {} chunks", Session::SEGMENT_LIMIT);
            return Err(
                Error::new(Code::BlobUploadInvalid, message).with_status(StatusCode::PAYLOAD_TOO_LARGE)
            );
        }
        Ok(())
    }

    async fn add_segment(&self, scratch: SpoolFile, chunk: Chunk<'_>) -> Result<u64> {
        let (client, scratch_id, span) = (self.uploads.client(), scratch.id(), chunk.span.clone());
        let name = UploadId::new_v4().to_string();
        let path = sessions::path(self.id, &name);
        // What a broken connection brought is kept too, for a resume.
        let target = Target { client, path: &path, base: self.session.size(), keeps_broken: true };
        let (appended, sent) = target.receive(scratch, chunk).await;
        let appended = appended.map(drop);
        let Some(scratch) = self.uploads.spool.take(scratch_id).await else {
            return appended.and(Err(unknown_upload()));
        };
        let content = Descriptor::new("", scratch.digest(Algorithm::Sha256).await?, scratch.size());
        if content.size > 0 {
            client.upload(&path, &scratch.open().await?, sent).await?;
        }
        let added = self.extend(&Segment { name, content }, &span).await;
        // After an outage the segment may have been added all the same.
        if added.as_ref().is_err_and(|error| !error.is_outage()) {
            let _ = client.delete(&path).await;
        }
        appended.and(added)
    }

    async fn extend(&self, segment: &Segment, span: &Option<Range<u64>>) -> Result<u64> {
        let sessions = &self.uploads.sessions;
        let mut size = sessions.extend_session(self.id, self.session.clone(), segment).await?;
        if size.is_none() && self.is_guess {
            let session = sessions.session(self.id).await?.ok_or_else(unknown_upload)?;
            Self::check_next(&session, span)?;
            check_size(session.size() + segment.content.size, self.uploads.spool.limits)?;
            size = sessions.extend_session(self.id, session, segment).await?;
        }
        size.ok_or_else(taken_over)
    }

    /// Writes a chunk to a new scratch file, of which nothing is left after a failure.
    async fn write_scratch(&self, expected: &[BlobName], chunk: Chunk<'_>, base: u64) -> Result<SpoolFile> {
        let scratch = self.new_scratch(algorithm_of(expected)).await?;
        let scratch_id = scratch.id();
        let written = match base {
            0 => self.uploads.receive_whole(scratch, chunk, expected).await,
            _ => scratch.for_bucket().append_chunk(chunk, base).await,
        };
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
        self.write_scratch(expected, whole, 0).await.map(Received::Scratch)
    }
}

impl Upload for S3Upload {
    fn repository(&self) -> &str {
        &self.session.repository
    }

    fn size(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move { Ok(self.session.size()) })
    }

    fn append<'a>(&'a self, chunk: Chunk<'a>) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move {
            if self.is_guess && check_start(&chunk.span, 0).is_err() {
                return self.uploads.find(self.id).await?.ok_or_else(unknown_upload)?.append(chunk).await;
            }
            Self::check_next(&self.session, &chunk.span)?;
            let scratch = self.new_scratch(Algorithm::Sha256).await?;
            let scratch_id = scratch.id();
            let added = self.add_segment(scratch, chunk).await;
            self.uploads.spool.discard(scratch_id).await?;
            added
        })
    }

    fn receive_last<'a>(
        &'a self,
        last: Chunk<'a>,
        expected: &'a [BlobName],
    ) -> BoxFuture<'a, Result<SpoolFile>> {
        Box::pin(self.write_scratch(expected, last, self.session.size()))
    }

    fn finish<'a>(&'a self, last: SpoolFile, expected: &'a [BlobName]) -> BoxFuture<'a, Result<Received>> {
        Box::pin(async move {
            if self.session.size() == 0 {
                return Ok(Received::Scratch(last));
            }
            let whole = self.assemble(&last, expected).await;
            // If this fails, the file expires.
            let _ = last.cancel().await;
            whole
        })
    }

    fn cancel(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            Ok(self.uploads.sessions.end_session(self.id, &self.session.objects(self.id)).await?)
        })
    }
}
