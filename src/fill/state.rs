//! What a fill's task, its connections and its readers share.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::parts::Parts;
use super::resume::Download;
use super::source::BlobSource;
use crate::fs::OpenFile;
use crate::oci::{Digest, Error, Hasher, RepoKey, Result};
use crate::upstream::{Cause, Slot};

#[derive(Default)]
pub(crate) struct Progress {
    /// When the source agreed to send the blob.
    pub(crate) opened: Option<Instant>,
    pub(crate) size: Option<u64>,
    pub(crate) file: Option<OpenFile>,
    pub(crate) parts: Parts,
    pub(crate) end: Option<End>,
}

#[derive(Clone)]
pub(crate) enum End {
    Verified,
    Failed(Error),
    /// The rest cannot be stored, so each client fetches it for itself. The hasher covers the written start.
    Unstorable(Box<Hasher>),
}

/// Hears how a fill goes.
pub(crate) trait FillObserver: Send + Sync {
    /// Called off the event loop, as bytes reach the disk.
    fn written(&self, bytes: u64);

    /// Called before any client hears of the failure.
    fn failed(&self, error: &Error);
}

/// The one download of a blob.
pub(crate) struct Fill {
    pub(crate) source: Arc<dyn BlobSource>,
    pub(crate) observer: Option<Box<dyn FillObserver>>,
    /// Other repositories that are known to hold the blob. Only a joining client adds one, which bounds the set.
    pub(crate) others: Mutex<HashSet<RepoKey>>,
    pub(crate) progress: watch::Sender<Progress>,
    /// The open download of a blob that cannot be stored, for the first client that wants it.
    pub(crate) spare: Mutex<Option<(Download, Slot)>>,
    /// Tells the transfer that a reader waits far ahead.
    pub(super) urged: Notify,
    /// Held from the digest's check until the blob is in the cache, its index and the bucket.
    pub(super) committing: tokio::sync::Mutex<()>,
}

/// A running download, as operators see it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct FillStatus {
    pub(crate) repo: RepoKey,
    pub(crate) digest: Digest,
    pub(crate) received: u64,
    pub(crate) size: Option<u64>,
    pub(crate) clients: usize,
}

impl Fill {
    pub(crate) fn new(source: Arc<dyn BlobSource>, observer: Option<Box<dyn FillObserver>>) -> Self {
        let (others, progress, spare, urged, committing) = Default::default();
        Self { source, observer, others, progress, spare, urged, committing }
    }

    pub(crate) fn digest(&self) -> &Digest {
        self.source.digest()
    }

    /// The repository that it is fetched through.
    pub(crate) fn repo(&self) -> &RepoKey {
        self.source.repo()
    }

    /// Changes which connection fetches which part, without waking the readers.
    pub(crate) fn plan<T: Default>(&self, change: impl FnOnce(&mut Parts) -> T) -> T {
        let mut result = T::default();
        self.progress.send_if_modified(|progress| {
            result = change(&mut progress.parts);
            false
        });
        result
    }

    pub(crate) fn serves(&self, repo: &RepoKey) -> bool {
        self.repo() == repo || self.others.lock().contains(repo)
    }

    pub(crate) fn also_serve(&self, repo: &RepoKey) {
        self.others.lock().insert(repo.clone());
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.progress.borrow().size
    }

    pub(crate) fn status(&self) -> FillStatus {
        let (clients, progress) = (self.progress.receiver_count(), self.progress.borrow());
        FillStatus {
            repo: self.repo().clone(),
            digest: self.digest().clone(),
            received: progress.parts.written(),
            size: progress.size,
            clients,
        }
    }

    /// Waits out a commit that is under way.
    pub(crate) async fn committed(&self) {
        drop(self.committing.lock().await);
    }

    /// Waits for the fill's end, without counting as one of its clients.
    pub(crate) async fn ended(&self) -> Result<()> {
        let mut progress = self.progress.subscribe();
        let end =
            progress.wait_for(|progress| progress.end.is_some()).await.ok().and_then(|now| now.end.clone());
        self.committed().await;
        if let Some(End::Failed(error)) = end { Err(error) } else { Ok(()) }
    }
}

/// Checks everything that `hasher` has seen against the digest that the client asked for.
pub(super) async fn verify_digest(hasher: &Hasher, source: &Arc<dyn BlobSource>) -> Result<()> {
    let (digest, actual) = (source.digest(), hasher.finish());
    if actual == *digest {
        return Ok(());
    }
    source.distrust().await;
    let failure = Cause::Corrupt.because(format!("the bytes sent for {digest} have the digest {actual}"));
    Err(source.error(source.failures().failed(failure)))
}
