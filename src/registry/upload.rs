//! Uploads of blobs, from their first byte to their record.

use std::io::ErrorKind;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use http::StatusCode;

use super::{Registry, Repo, sessions};
use crate::metrics::METRICS;
use crate::oci::legacy::{BlobName, Tarsum};
use crate::oci::{Algorithm, Code, Descriptor, Digest, Error, Result};
use crate::store::{Key, OpenFile, Origin, Shelf, Stopped, Upload, UploadId};

/// The body of one upload request.
pub(crate) struct Chunk<'a> {
    /// Where the client says that it belongs.
    pub(crate) span: Option<Range<u64>>,
    pub(crate) length: Option<u64>,
    pub(crate) bytes: BoxStream<'a, Result<Bytes>>,
}

pub(super) fn taken_over() -> Error {
    Error::new(Code::BlobUploadInvalid, "another request took over this upload")
        .with_status(StatusCode::CONFLICT)
}

pub(super) fn check_start(chunk: &Chunk<'_>, size: u64) -> Result<()> {
    let Some(span) = chunk.span.as_ref().filter(|span| span.start != size) else { return Ok(()) };
    let message = format!("this chunk starts at byte {}, but the upload has {size} bytes", span.start);
    Err(Error::new(Code::BlobUploadInvalid, message).with_status(StatusCode::RANGE_NOT_SATISFIABLE))
}

pub(super) fn count_pushed(size: u64) {
    METRICS.pushes.with_label_values(&["blob"]).inc();
    METRICS.pushed_bytes.inc_by(size);
}

pub(super) fn unknown_upload() -> Error {
    Error::new(Code::BlobUploadUnknown, "this upload has ended, has expired or never existed")
}

/// A blob is stored under the first of its claimed digests.
pub(super) fn algorithm_of(claims: &[BlobName]) -> Algorithm {
    claims.iter().find_map(BlobName::digest).map_or(Algorithm::Sha256, Digest::algorithm)
}

impl Registry {
    fn check_count(&self, open: usize) -> Result<()> {
        if open >= self.limits.uploads {
            let message = format!("layby is at its limit of {} open uploads", self.limits.uploads);
            return Err(Error::new(Code::TooManyRequests, message).retry_after(Duration::from_secs(10)));
        }
        Ok(())
    }

    pub(super) async fn new_upload(&self, repo: &Repo, algorithm: Algorithm) -> Result<Upload> {
        self.check_count(self.local.uploads.count())?;
        Ok(self.local.uploads.create(&repo.name, algorithm).await?)
    }

    /// An upload is reachable only through the repository that it was started in.
    fn find_upload(&self, repo: &Repo, id: &str) -> Result<UploadId> {
        let belongs =
            |id: &UploadId| self.local.uploads.repo(*id).is_some_and(|name| repo.is_called(name.as_str()));
        id.parse().ok().filter(belongs).ok_or_else(unknown_upload)
    }

    async fn take_upload(&self, repo: &Repo, id: &str) -> Result<Upload> {
        self.local.uploads.take(self.find_upload(repo, id)?).await.ok_or_else(unknown_upload)
    }

    pub(crate) async fn begin_upload(&self, repo: &Repo, algorithm: Algorithm) -> Result<String> {
        if let Some(bucket) = self.vault.bucket() {
            self.check_count(bucket.open_uploads())?;
            return Ok(bucket.begin_session(&repo.name).await?.to_string());
        }
        Ok(self.new_upload(repo, algorithm).await?.id().to_string())
    }

    pub(crate) async fn upload_size(&self, repo: &Repo, id: &str) -> Result<u64> {
        if let Some(bucket) = self.vault.bucket() {
            return Ok(sessions::find(bucket, repo, id).await?.1.size());
        }
        self.local.uploads.size(self.find_upload(repo, id)?).await.ok_or_else(unknown_upload)
    }

    pub(crate) async fn cancel_upload(&self, repo: &Repo, id: &str) -> Result<()> {
        if let Some(bucket) = self.vault.bucket() {
            return Ok(bucket.end_session(sessions::find(bucket, repo, id).await?.0).await?);
        }
        Ok(self.take_upload(repo, id).await?.cancel().await?)
    }

    /// Returns the upload's new size.
    pub(crate) async fn continue_upload(&self, repo: &Repo, id: &str, chunk: Chunk<'_>) -> Result<u64> {
        if let Some(bucket) = self.vault.bucket() {
            return Box::pin(self.continue_session(bucket, repo, id, chunk)).await;
        }
        Ok(self.append(self.take_upload(repo, id).await?, chunk, 0).await?.size())
    }

    /// Returns the digest that the blob is stored under.
    pub(crate) async fn finish_upload(
        &self,
        repo: &Repo,
        id: &str,
        last: Chunk<'_>,
        claims: &[BlobName],
    ) -> Result<Digest> {
        if let Some(bucket) = self.vault.bucket() {
            return Box::pin(self.finish_session(bucket, repo, id, last, claims)).await;
        }
        let upload = self.append(self.take_upload(repo, id).await?, last, 0).await?;
        self.commit(repo, upload, claims, async |_, _| Ok(())).await
    }

    pub(crate) async fn put_blob(
        &self,
        repo: &Repo,
        whole: Chunk<'_>,
        claims: &[BlobName],
    ) -> Result<Digest> {
        self.put_checked_blob(repo, whole, claims, async |_, _| Ok(())).await
    }

    /// A whole blob in one go. Nobody can resume it, so a failure leaves nothing behind.
    pub(super) async fn put_checked_blob(
        &self,
        repo: &Repo,
        whole: Chunk<'_>,
        claims: &[BlobName],
        check: impl AsyncFnOnce(OpenFile, Digest) -> Result<()>,
    ) -> Result<Digest> {
        let upload = self.new_upload(repo, algorithm_of(claims)).await?;
        self.with_scratch(upload.id(), async {
            self.commit(repo, self.append(upload, whole, 0).await?, claims, check).await
        })
        .await
    }

    /// Does some work with an upload that no client knows of, and then deletes what is left of it.
    pub(super) async fn with_scratch<T>(
        &self,
        id: UploadId,
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let result = work.await;
        if let Some(upload) = self.local.uploads.take(id).await {
            upload.cancel().await?;
        }
        result
    }

    /// Every one of the `claims` must hold.
    async fn check_claims(&self, upload: &Upload, claims: &[BlobName], digest: &Digest) -> Result<()> {
        let mut known = vec![BlobName::Digest(digest.clone())];
        for claim in claims {
            if known.contains(claim) {
                continue;
            }
            let actual = match claim {
                BlobName::Digest(claim) => BlobName::Digest(upload.digest(claim.algorithm()).await?),
                BlobName::Tarsum(_) => {
                    let no_tar = |error: Error| {
                        if error.code == Code::Unsupported {
                            Error::new(Code::DigestInvalid, error.message)
                        } else {
                            error
                        }
                    };
                    BlobName::Tarsum(
                        self.read_layer(upload.open().await?, |layer, limit| Tarsum::of(layer, limit))
                            .await
                            .map_err(no_tar)?,
                    )
                }
            };
            if actual != *claim {
                return Err(Error::new(
                    Code::DigestInvalid,
                    format!("the {} bytes uploaded have the digest {actual}, not {claim}", upload.size()),
                ));
            }
            known.push(actual);
        }
        Ok(())
    }

    pub(super) async fn commit(
        &self,
        repo: &Repo,
        upload: Upload,
        claims: &[BlobName],
        check: impl AsyncFnOnce(OpenFile, Digest) -> Result<()>,
    ) -> Result<Digest> {
        let (digest, size) = (upload.digest(algorithm_of(claims)).await?, upload.size());
        let checked = async {
            self.check_claims(&upload, claims, &digest).await?;
            check(upload.open().await?, digest.clone()).await
        };
        if let Err(error) = checked.await {
            upload.cancel().await?;
            return Err(error);
        }
        self.link_blob(repo, &digest, size, Origin::Upload(upload)).await?;
        if let Some(tarsum) = claims.iter().find_map(BlobName::tarsum) {
            self.name_by_tarsum(repo, tarsum, &Descriptor::new("", digest.clone(), size)).await?;
        }
        count_pushed(size);
        Ok(digest)
    }

    pub(super) async fn link_blob(
        &self,
        repo: &Repo,
        digest: &Digest,
        size: u64,
        origin: Origin,
    ) -> Result<bool> {
        let content = Descriptor::new("", digest.clone(), size);
        let Some(origin) = self.vault.stage(&content, origin).await? else { return Ok(false) };
        let _lock = self.shared(&repo.name).await?;
        Ok(self.vault.link(Key::new(&repo.name, Shelf::Blobs, digest), content, origin).await?)
    }

    /// `base` is the size of what came before and is kept elsewhere.
    pub(super) async fn append(&self, upload: Upload, chunk: Chunk<'_>, base: u64) -> Result<Upload> {
        let (start, limit) = (base + upload.size(), self.limits.blob_size);
        check_start(&chunk, start)?;
        let within_limit = move |size: u64| {
            let too_large = || {
                Error::new(Code::SizeInvalid, format!("a blob may have at most {limit} (`limits.blob_size`)"))
            };
            if size <= limit.0 { Ok(()) } else { Err(too_large().with_status(StatusCode::PAYLOAD_TOO_LARGE)) }
        };
        within_limit(start.saturating_add(chunk.length.unwrap_or(0)))?;
        let mut size = start;
        let bytes = chunk.bytes.map(move |bytes| {
            size += bytes.as_ref().map_or(0, |bytes| bytes.len() as u64);
            within_limit(size).and(bytes)
        });
        let (upload, outcome) = match upload.expect(chunk.length.unwrap_or(0)).await {
            Ok(()) => upload.append(bytes, taken_over).await?,
            Err(error) => (upload, Err(Stopped::Sink(error))),
        };
        match (outcome, chunk.span) {
            (Err(Stopped::Source(error)), _) => Err(error),
            (Err(Stopped::Sink(error)), _) => {
                // Its bytes would keep a full disk full. After any other failure it can be resumed.
                if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) {
                    let _ = upload.cancel().await;
                }
                Err(error.into())
            }
            (Ok(()), Some(span)) if span.end != base + upload.size() => {
                let (sent, stated) = (base + upload.size() - start, span.end - start);
                upload.truncate(start - base).await?;
                Err(Error::new(
                    Code::SizeInvalid,
                    format!("this chunk has {sent} bytes, but its Content-Range states {stated}"),
                ))
            }
            (Ok(()), _) => Ok(upload),
        }
    }
}
