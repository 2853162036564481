//! Tarsums, which are second names of pushed blobs.

use super::front::Hosted;
use super::record::{RecordKey, RecordKind};
use crate::oci::legacy::{BlobName, Tarsum};
use crate::oci::{Code, Descriptor, Digest, Error, Name, Result};

impl Hosted {
    /// The blob that the repository holds under this tarsum.
    pub(super) async fn by_tarsum(&self, repo: &Name, tarsum: &Tarsum) -> Result<Option<Descriptor>> {
        let Some(record) = self.store().record(RecordKey::new(repo, RecordKind::Tarsums, tarsum)).await?
        else {
            return Ok(None);
        };
        let blob =
            self.store().record(RecordKey::new(repo, RecordKind::Blobs, &record.content.digest)).await?;
        Ok(blob.map(|blob| blob.content.clone()))
    }

    /// Resolves a digest or a tarsum to a digest. Upstream is never asked for a tarsum, because its bytes could not be
    /// verified as they arrive.
    pub(crate) async fn blob_digest(&self, repo: &Name, name: BlobName) -> Result<Digest> {
        match name {
            BlobName::Digest(digest) => Ok(digest),
            BlobName::Tarsum(tarsum) => {
                let unknown =
                    || Error::new(Code::BlobUnknown, format!("{tarsum} has not been pushed to {repo}"));
                Ok(Box::pin(self.by_tarsum(repo, &tarsum)).await?.ok_or_else(unknown)?.digest)
            }
        }
    }

    /// Records a blob's tarsum. Different files can have the same tarsum, and the first of them keeps it.
    pub(super) async fn name_by_tarsum(&self, repo: &Name, tarsum: &Tarsum, blob: &Descriptor) -> Result<()> {
        let _lock = self.exclusive(repo).await?;
        Ok(match self.by_tarsum(repo, tarsum).await? {
            None => self.store().write(RecordKey::new(repo, RecordKind::Tarsums, tarsum), blob.clone()).await,
            // The record exists, but its writer may have failed before syncing it.
            Some(_) => self.store().sync(repo, RecordKind::Tarsums).await,
        }?)
    }
}
