//! Reading manifests and blobs.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::StatusCode;

use super::{Content, Reader, Registry, Repo, Source};
use crate::mirror::{PATIENCE, Remote};
use crate::oci::{Code, Descriptor, Digest, Document, Error, Reference, Result};
use crate::store::{Key, Record, Shelf, Vault};

/// Why a HEAD may have been sent. A client that gets a 200 does not push that content.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Asker {
    Reader,
    /// One that may push, whose HEAD looks like a reader's.
    Either,
    /// One that is known to be pushing, and so is told only of pushed content.
    Pusher,
}

fn damaged(content: &Descriptor) -> Error {
    Error::new(
        Code::Unknown,
        format!("the pushed file of {} is missing or damaged; push it again", content.digest),
    )
}

/// Waits only a little for upstream. The look-up itself goes on, and its result is cached.
pub(super) async fn promptly<T>(remote: &Remote, call: impl Future<Output = Result<T>>) -> Result<T> {
    let slow = || format!("upstream {} did not answer within {PATIENCE:?}", remote.upstream.name());
    let slow = |_| Error::new(Code::Unavailable, slow()).with_status(StatusCode::GATEWAY_TIMEOUT);
    tokio::time::timeout(PATIENCE, call).await.map_err(slow)?
}

/// A pusher takes any other error as the end of its push, and a 404 as its cue to send the content.
fn as_unknown(code: Code, error: Error) -> Error {
    if error.code == Code::Unknown { error } else { Error::new(code, error.message) }
}

impl Registry {
    pub(super) async fn pushed(
        &self,
        repo: &Repo,
        shelf: Shelf,
        item: &impl ToString,
    ) -> Result<Option<Arc<Record>>> {
        if !repo.is_pushed {
            return Ok(None);
        }
        Ok(self.vault.record(Key::new(&repo.name, shelf, item)).await?)
    }

    /// The same for a pull, which goes on through an outage of the bucket with what was last known. The
    /// mirror can stand in for a digest then, but never for a tag that may have been pushed.
    async fn pushed_for_pull(
        &self,
        repo: &Repo,
        shelf: Shelf,
        item: &impl ToString,
    ) -> Result<Option<Arc<Record>>> {
        match (self.pushed(repo, shelf.clone(), item).await, self.vault.bucket()) {
            (Err(error), Some(bucket)) if error.is_outage() => {
                match bucket.last_known(&Key::new(&repo.name, shelf.clone(), item)) {
                    None if shelf == Shelf::Tags || repo.remote().is_none() => Err(error),
                    known => Ok(known),
                }
            }
            (found, _) => found,
        }
    }

    /// While the bucket is down, what the mirror lacks may still have been pushed.
    fn doubting(&self, repo: &Repo, error: Error) -> Error {
        let outage = self
            .vault
            .bucket()
            .filter(|_| repo.is_pushed && error.is_not_found())
            .and_then(|bucket| bucket.check_up().err());
        outage.map_or(error, Error::from)
    }

    /// Where the client can fetch a blob from the bucket, if that is turned on.
    pub(crate) async fn blob_url(&self, repo: &Repo, digest: &Digest) -> Option<String> {
        let bucket = self.vault.bucket().filter(|_| self.redirects_blobs)?;
        Box::pin(async {
            match self.pushed(repo, Shelf::Blobs, digest).await.ok()? {
                Some(_) => bucket.signed_url(digest).await.ok(),
                None => self.mirror.shared_url(repo.remote()?, digest).await,
            }
        })
        .await
    }

    /// Whether an answer from the mirror would make a push skip what layby then fails to copy.
    fn must_be_sent(&self, repo: &Repo, digest: &Digest, asker: Asker) -> bool {
        asker == Asker::Pusher || (asker == Asker::Either && self.promises.is_broken(repo, digest))
    }

    pub(super) async fn read_manifest(&self, content: &Descriptor) -> Result<Document> {
        let bytes = self.vault.read_small(content).await?.ok_or_else(|| damaged(content))?;
        Document::described(content, bytes).ok_or_else(|| damaged(content))
    }

    pub(crate) async fn manifest(
        &self,
        repo: &Repo,
        reference: &Reference,
        asker: Asker,
    ) -> Result<(Document, Source)> {
        let shelf = match reference {
            Reference::Tag(_) => Shelf::Tags,
            Reference::Digest(digest) => {
                if asker != Asker::Reader {
                    self.promise(repo, digest).await;
                }
                Shelf::Manifests
            }
        };
        if let Some(record) = self.pushed_for_pull(repo, shelf, reference).await? {
            let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
            self.pulled
                .get_with((repo.name.clone(), record.content.digest.clone()), Arc::default)
                .store(now, Relaxed);
            return match self.read_manifest(&record.content).await {
                Ok(manifest) => Ok((manifest, Source::Pushed)),
                // So that pushing it again repairs it.
                Err(error) if asker == Asker::Pusher => Err(Error::new(Code::ManifestUnknown, error.message)),
                Err(error) => Err(error),
            };
        }

        match repo.remote().filter(|_| asker != Asker::Pusher) {
            None if asker == Asker::Reader => Err(repo.lacks(Code::ManifestUnknown, reference)),
            None => Err(as_unknown(Code::ManifestUnknown, repo.lacks(Code::ManifestUnknown, reference))),
            Some(remote) if asker == Asker::Either && repo.is_pushed => {
                // Twice the patience, because a stale answer from the cache comes only after the first.
                let found = tokio::time::timeout(2 * PATIENCE, self.mirror.manifest(remote, reference)).await;
                let found = found.map_err(|_| repo.lacks(Code::ManifestUnknown, reference))?;
                found.map_err(|error| as_unknown(Code::ManifestUnknown, error))
            }
            Some(remote) => {
                self.mirror.manifest(remote, reference).await.map_err(|error| self.doubting(repo, error))
            }
        }
    }

    /// Notes that a client has fetched a mirrored manifest, whose layers it may ask for next.
    pub(crate) fn note_manifest(&self, client: IpAddr, repo: &Repo, manifest: &Document) {
        repo.remote().inspect(|remote| self.mirror.note_manifest(client, remote, manifest));
    }

    pub(crate) async fn blob(
        &self,
        repo: &Repo,
        digest: &Digest,
        reader: Option<Reader>,
    ) -> Result<(Content, Source)> {
        if let Some(record) = self.pushed_for_pull(repo, Shelf::Blobs, digest).await? {
            let content = match &*self.vault {
                Vault::Local(local) => local.read(&record.content).await?.map(Content::File),
                Vault::Bucket(_) => self.mirror.pushed_blob(digest, record.content.size).await?,
            };
            return Ok((content.ok_or_else(|| damaged(&record.content))?, Source::Pushed));
        }
        self.mirror
            .blob(repo.remote().ok_or_else(|| repo.lacks(Code::BlobUnknown, digest))?, digest, reader)
            .await
            .map_err(|error| self.doubting(repo, error))
    }

    pub(crate) async fn blob_size(
        &self,
        repo: &Repo,
        digest: &Digest,
        asker: Asker,
    ) -> Result<(Option<u64>, Source)> {
        if asker != Asker::Reader {
            self.promise(repo, digest).await;
        }
        // A damaged file counts as absent, so that pushing it again repairs it.
        if let Some(record) = self.pushed_for_pull(repo, Shelf::Blobs, digest).await?
            && match self.vault.bucket() {
                Some(_) => asker == Asker::Reader || self.vault.has(&record.content).await.unwrap_or(true),
                None => self.vault.has(&record.content).await?,
            }
        {
            return Ok((Some(record.content.size), Source::Pushed));
        }
        let remote = repo
            .remote()
            .filter(|_| !self.must_be_sent(repo, digest, asker))
            .ok_or_else(|| as_unknown(Code::BlobUnknown, repo.lacks(Code::BlobUnknown, digest)))?;
        if let Some(size) = self.mirror.cached_size(remote, digest) {
            return Ok((Some(size), Source::Hit));
        }
        Box::pin(promptly(remote, self.mirror.blob_size(remote, digest)))
            .await
            .map_err(|error| as_unknown(Code::BlobUnknown, error))
    }
}
