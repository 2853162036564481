//! The last steps of an upload: checking its digests, and giving it a record.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, TryStreamExt};

use super::backend::{Origin, Staged};
use super::chunk::{Chunk, algorithm_of, unknown_upload};
use super::closing::Closing;
use super::front::Hosted;
use super::record::{RecordKey, RecordKind};
use super::spool::{SpoolFile, UploadId};
use super::uploads::{Received, Upload};
use crate::fs::OpenFile;
use crate::metrics::METRICS;
use crate::oci::legacy::{BlobName, Tarsum};
use crate::oci::{Algorithm, Code, Descriptor, Digest, Error, Name, Result};
use crate::s3::despite_outage;

/// A further check of a whole blob before it is kept, given its file and its digest.
pub(crate) type BlobCheck<'a> = Box<dyn FnOnce(OpenFile, Digest) -> BoxFuture<'a, Result<()>> + Send + 'a>;

fn count_pushed(size: u64) {
    METRICS.pushes.with_label_values(&["blob"]).inc();
    METRICS.pushed_bytes.inc_by(size);
}

impl Hosted {
    pub(crate) async fn begin_upload(&self, repo: &Name, algorithm: Algorithm) -> Result<UploadId> {
        self.uploads.begin(repo, algorithm).await
    }

    /// Finds an open upload, but only through the repository that it was started in. `is_own` tests that name.
    pub(crate) async fn find_upload(
        &self,
        id: &str,
        is_own: impl Fn(&str) -> bool,
    ) -> Result<Box<dyn Upload>> {
        let upload = self.uploads.find(id.parse().map_err(|_| unknown_upload())?).await?;
        upload.filter(|upload| is_own(upload.repository())).ok_or_else(unknown_upload)
    }

    /// Adds a chunk to an upload that is found as by [`Self::find_upload`]. Returns its new size.
    pub(crate) async fn append_upload(
        &self,
        id: &str,
        is_own: impl Fn(&str) -> bool,
        chunk: Chunk<'_>,
    ) -> Result<u64> {
        let upload = self.uploads.find_to_append(id.parse().map_err(|_| unknown_upload())?).await?;
        upload.filter(|upload| is_own(upload.repository())).ok_or_else(unknown_upload)?.append(chunk).await
    }

    /// Adds the last chunk, verifies the blob and stores it. Returns the digest that it is stored under.
    ///
    /// A client with a `wait_limit` is answered within that time of its last byte.
    pub(crate) async fn finish_upload(
        self: &Arc<Self>,
        closing: Closing,
        is_own: impl Fn(&str) -> bool,
        mut last: Chunk<'_>,
        wait_limit: Option<Duration>,
    ) -> Result<Digest> {
        if let Some(work) = self.closings.find(&closing) {
            while last.bytes.try_next().await?.is_some() {}
            return self.closings.wait(closing, work, wait_limit).await;
        }
        let upload = self.find_upload(&closing.upload, is_own).await?;
        let last = upload.receive_last(last, &closing.expected).await?;
        let (hosted, Closing { repo, expected, .. }) = (Arc::clone(self), closing.clone());
        let work = async move { hosted.store_upload(&repo, &*upload, last, &expected).await };
        self.closings.wait(closing, despite_outage(work.boxed()).boxed().shared(), wait_limit).await
    }

    async fn store_upload(
        &self,
        repo: &Name,
        upload: &dyn Upload,
        last: SpoolFile,
        expected: &[BlobName],
    ) -> Result<Digest> {
        let result = match upload.finish(last, expected).await? {
            Received::File(file) => return self.commit(repo, file, expected, None).await,
            Received::Scratch(file) => {
                let id = file.id();
                let committed = self.commit(repo, file, expected, None).await;
                self.spool.discard(id).await?;
                committed
            }
            Received::Staged(content, staged) => {
                let (digest, size) = (content.digest.clone(), content.size);
                self.link_staged(repo, content, staged).await?;
                count_pushed(size);
                Ok(digest)
            }
        };
        if result.as_ref().err().is_none_or(|error| error.code == Code::DigestInvalid) {
            // If this fails, the upload expires.
            let _ = upload.cancel().await;
        }
        result
    }

    /// Stores a whole blob in one go. Nobody can resume it, so a failure leaves nothing behind.
    pub(crate) async fn put_blob(
        &self,
        repo: &Name,
        whole: Chunk<'_>,
        expected: &[BlobName],
        check: Option<BlobCheck<'_>>,
    ) -> Result<Digest> {
        let file = self.spool.create(repo, algorithm_of(expected)).await?;
        let id = file.id();
        let result = match self.uploads.receive_whole(file, whole, expected).await {
            Ok(file) => Box::pin(self.commit(repo, file, expected, check)).await,
            Err(error) => Err(error),
        };
        self.spool.discard(id).await?;
        result
    }

    /// The upload must have every one of the `expected` digests and tarsums.
    async fn check_digests(&self, upload: &SpoolFile, expected: &[BlobName], digest: &Digest) -> Result<()> {
        let mut known = vec![BlobName::Digest(digest.clone())];
        for wanted in expected {
            if known.contains(wanted) {
                continue;
            }
            let actual = match wanted {
                BlobName::Digest(wanted) => BlobName::Digest(upload.digest(wanted.algorithm()).await?),
                BlobName::Tarsum(_) => {
                    let no_tar = |error: Error| {
                        if error.code == Code::Unsupported {
                            Error::new(Code::DigestInvalid, error.message)
                        } else {
                            error
                        }
                    };
                    BlobName::Tarsum(
                        self.layers
                            .read(upload.open().await?, |layer, limit| Tarsum::of(layer, limit))
                            .await
                            .map_err(no_tar)?,
                    )
                }
            };
            if actual != *wanted {
                return Err(Error::new(
                    Code::DigestInvalid,
                    format!("the {} bytes uploaded have the digest {actual}, not {wanted}", upload.size()),
                ));
            }
            known.push(actual);
        }
        Ok(())
    }

    async fn commit(
        &self,
        repo: &Name,
        file: SpoolFile,
        expected: &[BlobName],
        check: Option<BlobCheck<'_>>,
    ) -> Result<Digest> {
        let (digest, size) = (file.digest(algorithm_of(expected)).await?, file.size());
        let checked = async {
            self.check_digests(&file, expected, &digest).await?;
            match check {
                Some(check) => check(file.open().await?, digest.clone()).await,
                None => Ok(()),
            }
        };
        if let Err(error) = checked.await {
            file.cancel().await?;
            return Err(error);
        }
        self.link_blob(repo, &digest, size, Origin::Upload(file)).await?;
        if let Some(tarsum) = expected.iter().find_map(BlobName::tarsum) {
            self.name_by_tarsum(repo, tarsum, &Descriptor::new("", digest.clone(), size)).await?;
        }
        count_pushed(size);
        Ok(digest)
    }

    /// Gives a repository a blob. False if [`Origin::Held`] content turns out to be gone.
    pub(crate) async fn link_blob(
        &self,
        repo: &Name,
        digest: &Digest,
        size: u64,
        origin: Origin,
    ) -> Result<bool> {
        let content = Descriptor::new("", digest.clone(), size);
        match self.store().stage(&content, origin).await? {
            Some(staged) => self.link_staged(repo, content, staged).await,
            None => Ok(false),
        }
    }

    async fn link_staged(
        &self,
        repo: &Name,
        content: Descriptor,
        mut staged: Box<dyn Staged>,
    ) -> Result<bool> {
        let key = RecordKey::new(repo, RecordKind::Blobs, &content.digest);
        if staged.link_new(&key, content.clone().into()).await? {
            return Ok(true);
        }
        let _lock = self.shared(repo).await?;
        Ok(staged.link(key, content.into()).await?)
    }
}
