//! Getting blobs into a repository without an upload: mounts, and copies of mirrored ones.

use super::{Chunk, Content, Registry, Repo};
use crate::mirror::Remote;
use crate::oci::legacy::BlobName;
use crate::oci::{Code, Digest, Result};
use crate::store::{Origin, Shelf};

impl Registry {
    /// Gives `repo` a blob that `from` holds here, or with no `from` any repository that is `readable`.
    /// False tells the client to upload it instead.
    pub(crate) async fn mount(
        &self,
        repo: &Repo,
        digest: &Digest,
        from: Option<Repo>,
        readable: impl Fn(&mut Repo) -> bool,
    ) -> Result<bool> {
        let sources = match from {
            Some(from) => vec![from],
            None if self.vault.size(digest).await?.is_none() => Vec::new(),
            None => self
                .vault
                .holders(Shelf::Blobs, digest)
                .await?
                .iter()
                .map(|name| self.resolve_pushed(name))
                .collect(),
        };
        let Some(source) = sources.into_iter().find_map(|mut source| readable(&mut source).then_some(source))
        else {
            return Ok(false);
        };
        if let Some(record) = self.pushed(&source, Shelf::Blobs, digest).await? {
            return self.link_blob(repo, digest, record.content.size, Origin::Held).await;
        }
        // Only what is cached: the client can send a blob sooner than upstream can.
        let Some(remote) = source.remote().filter(|remote| self.mirror.has_blob(remote, digest)) else {
            return Ok(false);
        };
        match self.keep_copy(repo, remote, digest).await {
            Err(error) if error.code == Code::Unknown => Err(error),
            copied => Ok(copied.is_ok()),
        }
    }

    /// Makes mirrored content a pushed blob. A cached copy that turns out damaged is fetched again.
    pub(super) async fn keep_copy(&self, repo: &Repo, remote: &Remote, digest: &Digest) -> Result<()> {
        let copy = async || self.copy(repo, digest, self.mirror.blob(remote, digest, None).await?.0).await;
        match (copy().await, self.cache.get(digest)) {
            (Err(error), Some(entry)) if error.code == Code::DigestInvalid => {
                self.cache.drop_damaged(&entry).await?;
                copy().await
            }
            (result, _) => result,
        }
    }

    /// It is hashed again, because it is about to be kept for ever.
    async fn copy(&self, repo: &Repo, digest: &Digest, content: Content) -> Result<()> {
        if let Content::File(file) = &content
            && self.link_blob(repo, digest, file.size(), Origin::Held).await?
        {
            return Ok(());
        }
        let whole = Chunk { span: None, length: None, bytes: content.into_stream() };
        self.put_blob(repo, whole, &[BlobName::Digest(digest.clone())]).await.map(drop)
    }

    /// Gives `repo` a blob that `source` holds or mirrors.
    pub(super) async fn copy_blob(&self, repo: &Repo, source: &Repo, digest: &Digest) -> Result<()> {
        self.copy(repo, digest, self.blob(source, digest, None).await?.0).await
    }
}
