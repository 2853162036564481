//! Open uploads in the data directory, which are the spool's files themselves.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;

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

impl Uploads for DiskUploads {
    fn begin<'a>(&'a self, repo: &'a Name, algorithm: Algorithm) -> BoxFuture<'a, Result<UploadId>> {
        Box::pin(async move { Ok(self.0.create(repo, algorithm).await?.id()) })
    }

    fn find(&self, id: UploadId) -> BoxFuture<'_, Result<Option<Box<dyn Upload>>>> {
        Box::pin(async move {
            Ok(self.0.repo(id).map(|repo| Box::new(DiskUpload { spool: Arc::clone(&self.0), id, repo }) as _))
        })
    }

    fn expire(&self, ttl: Duration) -> BoxFuture<'_, StorageResult<()>> {
        Box::pin(async move { Ok(self.0.expire(ttl).await?) })
    }
}

impl DiskUpload {
    async fn take(&self) -> Result<SpoolFile> {
        self.spool.take(self.id).await.ok_or_else(unknown_upload)
    }
}

impl Upload for DiskUpload {
    fn repository(&self) -> &str {
        self.repo.as_str()
    }

    fn size(&self) -> BoxFuture<'_, Result<u64>> {
        Box::pin(async move { self.spool.size(self.id).await.ok_or_else(unknown_upload) })
    }

    fn append<'a>(&'a self, chunk: Chunk<'a>) -> BoxFuture<'a, Result<u64>> {
        Box::pin(async move { Ok(self.take().await?.append_chunk(chunk, 0).await?.size()) })
    }

    fn receive_last<'a>(
        &'a self,
        last: Chunk<'a>,
        expected: &'a [BlobName],
    ) -> BoxFuture<'a, Result<SpoolFile>> {
        Box::pin(
            async move { self.take().await?.hashed_by(algorithm_of(expected)).append_chunk(last, 0).await },
        )
    }

    fn finish<'a>(&'a self, last: SpoolFile, _expected: &'a [BlobName]) -> BoxFuture<'a, Result<Received>> {
        Box::pin(async move { Ok(Received::File(last)) })
    }

    fn cancel(&self) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move { Ok(self.take().await?.cancel().await?) })
    }
}
