//! What a store of open uploads must do. An upload can be continued by any later request, on any replica.

use std::time::Duration;

use async_trait::async_trait;

use super::backend::Staged;
use super::chunk::Chunk;
use super::spool::{SpoolFile, UploadId};
use crate::fs::StorageResult;
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Descriptor, Name, Result};

/// All the bytes of an upload that is being closed.
#[expect(clippy::large_enum_variant, reason = "there is one for each request, and never a list of them")]
pub(crate) enum Received {
    /// The upload's own file. Its digest has yet to be checked.
    File(SpoolFile),
    /// A copy that no client knows of, and that must not outlive the request. Its digest has yet to be checked.
    Scratch(SpoolFile),
    /// Content that is known to have the one expected digest.
    Staged(Descriptor, Box<dyn Staged>),
}

#[async_trait]
pub(crate) trait Uploads: Send + Sync {
    /// Fails with 429 at the limit of open uploads.
    async fn begin(&self, repo: &Name, algorithm: Algorithm) -> Result<UploadId>;

    /// An open upload, for one request.
    async fn find(&self, id: UploadId) -> Result<Option<Box<dyn Upload>>>;

    /// Like [`Self::find`], for a request that will only [`Upload::append`].
    async fn find_to_append(&self, id: UploadId) -> Result<Option<Box<dyn Upload>>> {
        self.find(id).await
    }

    /// Writes a whole blob to a new `file`, which belongs to no upload.
    async fn receive_whole(
        &self,
        file: SpoolFile,
        whole: Chunk<'_>,
        _expected: &[BlobName],
    ) -> Result<SpoolFile> {
        file.append_chunk(whole, 0).await
    }

    /// Deletes the uploads that no request has added to for `ttl`.
    async fn expire(&self, ttl: Duration) -> StorageResult<()>;
}

/// Each call fails with `BLOB_UPLOAD_UNKNOWN` if the upload has ended meanwhile.
#[async_trait]
pub(crate) trait Upload: Send + Sync {
    /// The name of the repository that it was started in.
    fn repository(&self) -> &str;

    /// The bytes received so far.
    async fn size(&self) -> Result<u64>;

    /// Returns the new size. What a broken request brought is kept, for a resume.
    async fn append(&self, chunk: Chunk<'_>) -> Result<u64>;

    /// Reads the last chunk into a file, and leaves whatever takes long after its last byte to [`Self::finish`].
    async fn receive_last(&self, last: Chunk<'_>, expected: &[BlobName]) -> Result<SpoolFile>;

    /// Puts the blob together. The upload stays open until [`Self::cancel`], or until its own file is linked.
    async fn finish(&self, last: SpoolFile, expected: &[BlobName]) -> Result<Received>;

    async fn cancel(&self) -> Result<()>;
}
