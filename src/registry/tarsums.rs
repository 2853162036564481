//! Tarsums as second names of pushed blobs, and the reading of layers that they share with V1.

use std::io::Read;

use super::{Content, Registry, Repo};
use crate::oci::legacy::{BlobName, Tarsum};
use crate::oci::{Code, Descriptor, Digest, Error, Result};
use crate::store::{Key, OpenFile, Shelf, blocking};

impl Registry {
    /// The layer as a whole, verified file. One that is not on this disk is fetched first.
    pub(super) async fn blob_file(&self, repo: &Repo, layer: &Digest) -> Result<OpenFile> {
        for _ in 0..2 {
            match self.blob(repo, layer, None).await?.0 {
                Content::File(file) => return Ok(file),
                content => content.await_end().await?,
            }
        }
        Err(Error::new(Code::Unavailable, "the layer does not fit in --cache-size")
            .with_status(http::StatusCode::INSUFFICIENT_STORAGE))
    }

    /// Runs `read` off the event loop with a layer and the limit on its expansion. Few run at a time.
    pub(super) async fn read_layer<T: Send + 'static>(
        &self,
        file: OpenFile,
        read: impl FnOnce(&mut dyn Read, u64) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (_turn, limit) = (self.reading.acquire().await, self.limits.expanded_size.0);
        blocking(move || Ok(read(&mut file.span(0..file.size()), limit))).await?
    }

    /// The blob that the repository holds under this tarsum.
    pub(super) async fn by_tarsum(&self, repo: &Repo, tarsum: &Tarsum) -> Result<Option<Descriptor>> {
        let Some(record) = self.vault.record(Key::new(&repo.name, Shelf::Tarsums, tarsum)).await? else {
            return Ok(None);
        };
        let blob = self.vault.record(Key::new(&repo.name, Shelf::Blobs, &record.content.digest)).await?;
        Ok(blob.map(|blob| blob.content.clone()))
    }

    /// Upstream is never asked for a tarsum, because its bytes could not be verified as they arrive.
    pub(crate) async fn blob_digest(&self, repo: &Repo, name: BlobName) -> Result<Digest> {
        match name {
            BlobName::Digest(digest) => Ok(digest),
            BlobName::Tarsum(tarsum) => {
                let unknown = || {
                    Error::new(Code::BlobUnknown, format!("{tarsum} has not been pushed to {}", repo.name))
                };
                Ok(Box::pin(self.by_tarsum(repo, &tarsum)).await?.ok_or_else(unknown)?.digest)
            }
        }
    }

    /// The first blob keeps the name, since different files can have one tarsum.
    pub(super) async fn name_by_tarsum(&self, repo: &Repo, tarsum: &Tarsum, blob: &Descriptor) -> Result<()> {
        let _lock = self.exclusive(&repo.name).await?;
        Ok(match self.by_tarsum(repo, tarsum).await? {
            None => self.vault.write(Key::new(&repo.name, Shelf::Tarsums, tarsum), blob.clone()).await,
            // Its writer may have failed before the sync.
            Some(_) => self.vault.sync(&repo.name, Shelf::Tarsums).await,
        }?)
    }
}
