//! What a store of open uploads must do. An upload can be continued by any later request, on any replica.

use std::time::Duration;

use futures_util::future::BoxFuture;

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

pub(crate) trait Uploads: Send + Sync {
    /// Fails with 429 at the limit of open uploads.
    fn begin<'a>(&'a self, repo: &'a Name, algorithm: Algorithm) -> BoxFuture<'a, Result<UploadId>>;

    /// An open upload, for one request.
    fn find(&self, id: UploadId) -> BoxFuture<'_, Result<Option<Box<dyn Upload>>>>;

    /// Like [`Self::find`], for a request that will only [`Upload::append`].
    fn find_to_append(&self, id: UploadId) -> BoxFuture<'_, Result<Option<Box<dyn Upload>>>> {
        self.find(id)
    }

    /// Writes a whole blob to a new `file`, which belongs to no upload.
    fn receive_whole<'a>(
        &'a self,
        file: SpoolFile,
        whole: Chunk<'a>,
        _expected: &'a [BlobName],
    ) -> BoxFuture<'a, Result<SpoolFile>> {
        Box::pin(file.append_chunk(whole, 0))
    }

    /// Deletes the uploads that no request has added to for `ttl`.
    fn expire(&self, ttl: Duration) -> BoxFuture<'_, StorageResult<()>>;
}

/// Each call fails with `BLOB_UPLOAD_UNKNOWN` if the upload has ended meanwhile.
pub(crate) trait Upload: Send + Sync {
    /// The name of the repository that it was started in.
    fn repository(&self) -> &str;

    /// The bytes received so far.
    fn size(&self) -> BoxFuture<'_, Result<u64>>;

    /// Returns the new size. What a broken request brought is kept, for a resume.
    fn append<'a>(&'a self, chunk: Chunk<'a>) -> BoxFuture<'a, Result<u64>>;

    /// Reads the last chunk into a file, and leaves whatever takes long after its last byte to [`Self::finish`].
    fn receive_last<'a>(
        &'a self,
        last: Chunk<'a>,
        expected: &'a [BlobName],
    ) -> BoxFuture<'a, Result<SpoolFile>>;

    /// Puts the blob together. The upload stays open until [`Self::cancel`], or until its own file is linked.
    fn finish<'a>(&'a self, last: SpoolFile, expected: &'a [BlobName]) -> BoxFuture<'a, Result<Received>>;

    fn cancel(&self) -> BoxFuture<'_, Result<()>>;
}
