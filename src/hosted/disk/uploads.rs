//! Open uploads in the data directory, which are the spool's files themselves.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::fs::StorageResult;
use crate::hosted::chunk::{Chunk, algorithm_of, unknown_upload};
use crate::hosted::spool::{Spool, SpoolFile, UploadId};
use crate::hosted::uploads::{Received, Upload, Uploads};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Name, Result};

pub(crate) struct DiskUploads(pub(crate) Arc<Spool>);

struct DiskUpload {
    spool: Arc<Spool>,
    id: UploadId,
    repo: Name,
}

#[async_trait]
impl Uploads for DiskUploads {
    async fn begin(&self, repo: &Name, algorithm: Algorithm) -> Result<UploadId> {
        Ok(self.0.create(repo, algorithm).await?.id())
    }

    async fn find(&self, id: UploadId) -> Result<Option<Box<dyn Upload>>> {
        Ok(self.0.repo(id).map(|repo| Box::new(DiskUpload { spool: Arc::clone(&self.0), id, repo }) as _))
    }

    async fn expire(&self, ttl: Duration) -> StorageResult<()> {
        Ok(self.0.expire(ttl).await?)
    }
}

impl DiskUpload {
    async fn take(&self) -> Result<SpoolFile> {
        self.spool.take(self.id).await.ok_or_else(unknown_upload)
    }
}

#[async_trait]
impl Upload for DiskUpload {
    fn repository(&self) -> &str {
        self.repo.as_str()
    }

    async fn size(&self) -> Result<u64> {
        self.spool.size(self.id).await.ok_or_else(unknown_upload)
    }

    async fn append(&self, chunk: Chunk<'_>) -> Result<u64> {
        Ok(self.take().await?.append_chunk(chunk, 0).await?.size())
    }

    async fn receive_last(&self, last: Chunk<'_>, expected: &[BlobName]) -> Result<SpoolFile> {
        self.take().await?.hashed_by(algorithm_of(expected)).append_chunk(last, 0).await
    }

    async fn finish(&self, last: SpoolFile, _expected: &[BlobName]) -> Result<Received> {
        Ok(Received::File(last))
    }

    async fn cancel(&self) -> Result<()> {
        Ok(self.take().await?.cancel().await?)
    }
}
