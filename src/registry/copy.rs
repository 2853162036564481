//! Getting blobs into a repository without an upload: mounts, and copies of mirrored ones.

use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::front::Registry;
use super::pull::LONGEST_SILENCE;
use super::repo::Repo;
use crate::fill::Content;
use crate::hosted::{Chunk, Origin, RecordKind};
use crate::oci::legacy::BlobName;
use crate::oci::{Code, Digest, Error, Result};
use crate::upstream::UpstreamRepo;

fn too_slow() -> Error {
    let message =
        "copying a layer from upstream is taking longer than clients wait; push again, and send that layer";
    Error::new(Code::Unavailable, message)
        .with_status(http::StatusCode::SERVICE_UNAVAILABLE)
        .retry_after(Duration::from_secs(1))
}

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
            None if self.store().size(digest).await?.is_none() => Vec::new(),
            None => self
                .store()
                .holders(RecordKind::Blobs, digest.to_string())
                .await?
                .iter()
                .map(|name| self.router().resolve_pushed(name))
                .collect(),
        };
        let Some(source) = sources.into_iter().find_map(|mut source| readable(&mut source).then_some(source))
        else {
            return Ok(false);
        };
        if let Some(record) = self.pushed(&source, RecordKind::Blobs, digest).await? {
            return self.hosted().link_blob(&repo.name, digest, record.content.size, Origin::Held).await;
        }
        // Only a cached blob is mounted, since the client can send a blob sooner than upstream can.
        let Some(remote) = source.remote().filter(|remote| self.mirror().has_blob(remote, digest)) else {
            return Ok(false);
        };
        match self.keep_copy(repo, remote, digest, Instant::now() + LONGEST_SILENCE).await {
            Err(error) if error.is_storage() => Err(error),
            copied => Ok(copied.is_ok()),
        }
    }

    /// Makes mirrored content a pushed blob. A cached copy that turns out damaged is fetched again.
    pub(super) async fn keep_copy(
        &self,
        repo: &Repo,
        remote: &UpstreamRepo,
        digest: &Digest,
        deadline: Instant,
    ) -> Result<()> {
        let copy = async || {
            let opened = timeout_at(deadline, self.mirror().blobs.get(remote, digest, None)).await;
            self.copy(repo, digest, opened.map_err(|_| too_slow())??.0, Some(deadline)).await
        };
        match copy().await {
            Err(error) if error.code == Code::DigestInvalid && self.mirror().drop_damaged(digest).await? => {
                copy().await
            }
            result => result,
        }
    }

    /// Stores content as a pushed blob. It is hashed again, because it is about to be kept for ever.
    async fn copy(
        &self,
        repo: &Repo,
        digest: &Digest,
        content: Content,
        deadline: Option<Instant>,
    ) -> Result<()> {
        if let Content::File(file) = &content
            && self.hosted().link_blob(&repo.name, digest, file.size(), Origin::Held).await?
        {
            return Ok(());
        }
        let mut bytes = content.into_stream();
        if let Some(deadline) = deadline {
            // As an error in the stream, so that the upload is cleaned up like any other that breaks off.
            bytes = stream::try_unfold(bytes, move |mut bytes| async move {
                let next =
                    timeout_at(deadline, bytes.try_next()).await.ok().filter(|_| Instant::now() < deadline);
                Ok(next.ok_or_else(too_slow)??.map(|chunk| (chunk, bytes)))
            })
            .boxed();
        }
        let whole = Chunk { span: None, length: None, bytes };
        self.hosted().put_blob(&repo.name, whole, &[BlobName::Digest(digest.clone())], None).await.map(drop)
    }

    /// Gives `repo` a blob that `source` holds or mirrors.
    pub(crate) async fn copy_blob(&self, repo: &Repo, source: &Repo, digest: &Digest) -> Result<()> {
        self.copy(repo, digest, self.blob(source, digest, None).await?.0, None).await
    }
}
