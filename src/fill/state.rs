//! What a fill's task, its connections and its readers share.

use std::collections::HashSet;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;

use super::parts::Parts;

use super::source::BlobSource;
use super::window::Window;
use crate::fs::OpenFile;
use crate::oci::{Digest, Error, RepoKey, Result};
use crate::upstream::Readers;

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
    /// The rest cannot be stored, so it passes through a window in memory.
    Unstorable(Arc<Window>),
}

/// Hears how a fill goes.
pub(crate) trait FillObserver: Send + Sync {
    /// Called off the event loop, as bytes reach the disk.
    fn written(&self, bytes: u64);

    /// Called before any client hears of the failure.
    /// `had_begun` says whether its source had begun to send it.
    fn failed(&self, error: &Error, had_begun: bool);
}

/// The one download of a blob.
pub(crate) struct Fill {
    pub(crate) source: Arc<dyn BlobSource>,
    pub(crate) observer: Option<Box<dyn FillObserver>>,
    /// Other repositories that are known to hold the blob. Only a joining client adds one, which bounds the set.
    pub(crate) others: Mutex<HashSet<RepoKey>>,
    pub(crate) progress: watch::Sender<Progress>,
    /// The schedule sees the same count, through the source's priority.
    pub(super) readers: Readers,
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
        Self {
            readers: source.priority().map_or_else(Readers::default, |priority| priority.readers.clone()),
            source,
            observer,
            others: Mutex::default(),
            progress: Default::default(),
            urged: Notify::new(),
            committing: Default::default(),
        }
    }

    pub(super) fn clients(&self) -> usize {
        self.readers.count()
    }

    pub(crate) fn digest(&self) -> &Digest {
        self.source.digest()
    }

    /// The repository that it is fetched through.
    pub(crate) fn repo(&self) -> &RepoKey {
        self.source.repo()
    }

    /// Changes the parts without waking the readers.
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
        let (clients, progress) = (self.clients(), self.progress.borrow());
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
