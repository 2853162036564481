//! The leases under which repositories are written. This replica's requests share them.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::lease::LONGEST_PAUSE;
use super::records::home;
use super::{Bucket, Lease, unavailable};
use crate::oci::Name;

const LOCK_WAIT: Duration = Duration::from_secs(30);
/// After this, requests no longer join a lease, so that a busy replica cannot keep it for ever.
const SHARED_FOR: Duration = Duration::from_secs(2);

/// For each repository a turn at taking its lease, and the lease for those who cannot wait for a turn.
pub(super) type Leases = Mutex<HashMap<Name, (Arc<tokio::sync::Mutex<Weak<Lease>>>, Weak<Lease>)>>;

impl Bucket {
    /// Keeps other replicas out of a repository. This replica's own locks decide who else may work in it.
    pub(crate) async fn lock(&self, repo: &Name) -> io::Result<Arc<Lease>> {
        let turn = {
            let mut leases = self.leases.lock();
            leases.retain(|_, (turn, lease)| Arc::strong_count(turn) > 1 || lease.strong_count() > 0);
            Arc::clone(&leases.entry(repo.clone()).or_default().0)
        };
        let mut shared = turn.lock().await;
        if let Some(lease) = shared.upgrade().filter(|lease| lease.since.elapsed() < SHARED_FOR) {
            return lease.check().map(|()| lease);
        }
        if shared.strong_count() > 0 {
            // Long enough after its release for a replica that is waiting to find it free.
            let deadline = Instant::now() + LOCK_WAIT;
            while shared.strong_count() > 0 && Instant::now() < deadline {
                sleep(LONGEST_PAUSE / 10).await;
            }
            sleep(2 * LONGEST_PAUSE).await;
        }
        let path = format!("leases/{}", home(repo));
        let lease = Arc::new(Lease::acquire(&self.client, &path, LOCK_WAIT).await?);
        *shared = Arc::downgrade(&lease);
        self.leases.lock().insert(repo.clone(), (Arc::clone(&turn), Arc::downgrade(&lease)));
        Ok(lease)
    }

    pub(super) fn lease(&self, repo: &Name) -> Option<Arc<Lease>> {
        self.leases.lock().get(repo)?.1.upgrade()
    }

    /// The repository's lease, with the catalog as it stands under it.
    pub(super) async fn fence(&self, repo: &Name) -> io::Result<Arc<Lease>> {
        let lease = self.lease(repo).ok_or_else(|| unavailable("a write came without its lease"))?;
        self.catalog.as_of(lease.since).await?;
        lease.check().map(|()| lease)
    }
}
