//! What pushers have been told that they need not send.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use moka::sync::Cache;

use super::{NOTE_LIMIT, Registry, Repo};
use crate::oci::{Digest, Name, Result};
use crate::store::{Key, Record, Shelf, expiring_set};

/// How long pushers are told to send a blob whose copy from the mirror has failed.
const DISTRUST: Duration = Duration::from_secs(600);

pub(super) struct Promises {
    /// Each for a grace period.
    made: Cache<(Name, Digest), ()>,
    /// Mirrored content that could not be copied for a push.
    broken: Cache<(Name, Digest), ()>,
    /// Saves every HEAD a look-up until then.
    has_broken: AtomicBool,
    started: Instant,
    grace: Duration,
}

fn key(repo: &Repo, digest: &Digest) -> (Name, Digest) {
    (repo.name.clone(), digest.clone())
}

impl Promises {
    pub(super) fn new(grace: Duration) -> Self {
        let (made, broken) = (expiring_set(NOTE_LIMIT, grace), expiring_set(NOTE_LIMIT, DISTRUST));
        Self { made, broken, has_broken: false.into(), started: Instant::now(), grace }
    }

    pub(super) fn make(&self, repo: &Repo, digest: &Digest) {
        self.made.insert(key(repo, digest), ());
    }

    pub(super) fn holds(&self, repo: &Repo, digest: &Digest) -> bool {
        // Promises do not survive a restart, so everything counts as promised at the start.
        self.started.elapsed() < self.grace || self.made.contains_key(&key(repo, digest))
    }

    pub(super) fn note_broken(&self, repo: &Repo, digest: &Digest) {
        self.has_broken.store(true, Relaxed);
        self.broken.insert(key(repo, digest), ());
    }

    pub(super) fn is_broken(&self, repo: &Repo, digest: &Digest) -> bool {
        self.has_broken.load(Relaxed) && self.broken.contains_key(&key(repo, digest))
    }
}

impl Registry {
    /// Keeps content from collection for a grace period, since the pusher now relies on it.
    pub(super) async fn promise(&self, repo: &Repo, digest: &Digest) {
        if repo.is_pushed {
            if self.vault.bucket().is_some() && !self.gc.grace.0.is_zero() {
                // A broken promise costs only a refused manifest, and the push is tried again.
                let _ = Box::pin(self.renew(repo, digest)).await;
            }
            // Waits out a running collection, so that the answer that follows is the one that holds.
            let _lock = self.local_lock(&repo.name).read().await;
            self.promises.make(repo, digest);
        }
    }

    /// Tells the other replicas of a promise, by writing the records anew once half of their grace has gone.
    async fn renew(&self, repo: &Repo, digest: &Digest) -> Result<()> {
        for shelf in [Shelf::Blobs, Shelf::Manifests] {
            let is_old =
                |record: &Arc<Record>| record.written().elapsed().is_ok_and(|age| age > self.gc.grace.0 / 2);
            if self.pushed(repo, shelf.clone(), digest).await?.filter(is_old).is_some() {
                let _lock = self.shared(&repo.name).await?;
                self.vault.touch(Key::new(&repo.name, shelf, digest)).await?;
            }
        }
        Ok(())
    }
}
