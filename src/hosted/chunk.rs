//! The body of one upload request, and the limits within which it is written to the spool.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::spool::{Spool, SpoolFile};
use crate::config::Limits;
use crate::fs::{Pumped, Stopped, StorageError};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Digest, Error, Name, Result};

pub(crate) struct Chunk<'a> {
    /// The chunk's place in the blob, from `Content-Range`.
    pub(crate) span: Option<Range<u64>>,
    pub(crate) length: Option<u64>,
    pub(crate) bytes: BoxStream<'a, Result<Bytes>>,
}

pub(super) fn taken_over() -> Error {
    Error::new(Code::BlobUploadInvalid, "another request took over this upload")
        .with_status(StatusCode::CONFLICT)
}

pub(super) fn check_start(span: &Option<Range<u64>>, size: u64) -> Result<()> {
    let Some(span) = span.as_ref().filter(|span| span.start != size) else { return Ok(()) };
    let message = format!("this chunk starts at byte {}, but the upload has {size} bytes", span.start);
    Err(Error::new(Code::BlobUploadInvalid, message).with_status(StatusCode::RANGE_NOT_SATISFIABLE))
}

pub(super) fn check_size(size: u64, Limits { blob_size, .. }: Limits) -> Result<()> {
    if size <= blob_size.0 {
        return Ok(());
    }
    let message = format!("a blob may have at most {blob_size} (`limits.blob_size`)");
    Err(Error::new(Code::SizeInvalid, message).with_status(StatusCode::PAYLOAD_TOO_LARGE))
}

pub(super) fn unknown_upload() -> Error {
    Error::new(Code::BlobUploadUnknown, "this upload has ended, has expired or never existed")
}

/// A blob is stored under the first of its expected digests.
pub(super) fn algorithm_of(expected: &[BlobName]) -> Algorithm {
    expected.iter().find_map(BlobName::digest).map_or(Algorithm::Sha256, Digest::algorithm)
}

impl Spool {
    /// Refuses a new upload with 429 if the `open` ones have reached the limit.
    pub(super) fn check_count(&self, open: usize) -> Result<()> {
        if open >= self.limits.uploads {
            let message = format!("layby is at its limit of {} open uploads", self.limits.uploads);
            return Err(Error::new(Code::TooManyRequests, message).retry_after(Duration::from_secs(10)));
        }
        Ok(())
    }

    pub(crate) async fn create(self: &Arc<Self>, repo: &Name, algorithm: Algorithm) -> Result<SpoolFile> {
        self.check_count(self.count())?;
        Ok(self.create_file(repo, algorithm).await?)
    }
}

impl SpoolFile {
    /// Appends a request's body within the size limits. `base` counts the upload's earlier bytes that are in the bucket
    /// and not in this file.
    pub(super) async fn append_chunk(self, chunk: Chunk<'_>, base: u64) -> Result<Self> {
        let (start, limits) = (base + self.size(), self.limits());
        check_start(&chunk.span, start)?;
        check_size(start.saturating_add(chunk.length.unwrap_or(0)), limits)?;
        let mut size = start;
        let bytes = chunk.bytes.map(move |bytes| {
            size += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
            check_size(size, limits).and(bytes)
        });
        let Pumped { sink: upload, stopped } = match self.expect(chunk.length.unwrap_or(0)).await {
            Ok(()) => self.append(bytes, taken_over).await?,
            Err(error) => Pumped { sink: self, stopped: Some(Stopped::Sink(error)) },
        };
        match (stopped, chunk.span) {
            (Some(Stopped::Source(error)), _) => Err(error),
            (Some(Stopped::Sink(error)), _) => {
                let error = StorageError::from(error);
                // Delete the upload, or its bytes would keep the disk full. After any other failure it can be resumed.
                if matches!(error, StorageError::Full(_)) {
                    let _ = upload.cancel().await;
                }
                Err(error.into())
            }
            (None, Some(span)) if span.end != base + upload.size() => {
                let (sent, stated) = (base + upload.size() - start, span.end - start);
                upload.truncate(start - base).await?;
                Err(Error::new(
                    Code::SizeInvalid,
                    format!("this chunk has {sent} bytes, but its Content-Range states {stated}"),
                ))
            }
            (None, _) => Ok(upload),
        }
    }
}
