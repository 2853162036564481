//! The leases under which repositories are written. This replica's requests share them.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::fs::{StorageResult, unavailable};
use crate::oci::Name;
use crate::s3::{Bucket, LONGEST_PAUSE, Lease};

const LOCK_WAIT: Duration = Duration::from_secs(30);
/// How long new requests may join a held lease. The limit keeps a busy replica from holding it for ever.
const SHARED_FOR: Duration = Duration::from_secs(2);

pub(super) fn repo_folder(repo: &Name) -> String {
    format!("repositories/{}", repo.as_str().replace('/', "!"))
}

/// The inverse of [`repo_folder`], for the last part of its path.
pub(super) fn repo_of_folder(folder: &str) -> Option<Name> {
    Name::stored(&folder.replace('!', "/"))
}

#[derive(Default)]
struct Held {
    /// Lets one request at a time acquire the lease, and holds the lease that was last acquired.
    turn: Arc<tokio::sync::Mutex<Weak<Lease>>>,
    /// The same lease, readable without waiting for `turn`.
    lease: Weak<Lease>,
}

pub(crate) struct RepoLeases {
    bucket: Bucket,
    leases: Mutex<HashMap<Name, Held>>,
}

impl RepoLeases {
    pub(crate) fn new(bucket: Bucket) -> Self {
        Self { bucket, leases: Mutex::default() }
    }

    /// Keeps other replicas out of a repository. This replica's own locks decide who else may work in it.
    pub(crate) async fn lock(&self, repo: &Name) -> StorageResult<Arc<Lease>> {
        let turn = {
            let mut leases = self.leases.lock();
            leases.retain(|_, Held { turn, lease }| Arc::strong_count(turn) > 1 || lease.strong_count() > 0);
            Arc::clone(&leases.entry(repo.clone()).or_default().turn)
        };
        let mut shared = turn.lock().await;
        if let Some(lease) = shared.upgrade().filter(|lease| lease.since.elapsed() < SHARED_FOR) {
            return lease.check().await.map(|()| lease);
        }
        if shared.strong_count() > 0 {
            // This waits for the old lease's release, and then long enough for a waiting replica to find it free.
            let deadline = Instant::now() + LOCK_WAIT;
            while shared.strong_count() > 0 && Instant::now() < deadline {
                sleep(LONGEST_PAUSE / 10).await;
            }
            sleep(2 * LONGEST_PAUSE).await;
        }
        let path = format!("leases/{}", repo_folder(repo));
        let lease = Arc::new(Lease::acquire(&self.bucket.client, &path, LOCK_WAIT).await?);
        *shared = Arc::downgrade(&lease);
        self.leases
            .lock()
            .insert(repo.clone(), Held { turn: Arc::clone(&turn), lease: Arc::downgrade(&lease) });
        Ok(lease)
    }

    pub(crate) fn lease(&self, repo: &Name) -> Option<Arc<Lease>> {
        self.leases.lock().get(repo)?.lease.upgrade()
    }

    /// Checks before a write that this replica holds the repository's lease, and has read the catalog since taking it.
    pub(super) async fn fence(&self, repo: &Name) -> StorageResult<Arc<Lease>> {
        let lease = self.lease(repo).ok_or_else(|| unavailable("a write came without its lease"))?;
        self.bucket.catalog.as_of(lease.since).await?;
        lease.check().await.map(|()| lease)
    }
}
