//! What an operator does to the cache: inspecting, pinning, and handing it over. Inspecting leaves the LRU order alone.

use std::collections::HashSet;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::{Entry, Link, Role};
use super::store::Cache;
use crate::fs::{OpenFile, blocking};
use crate::oci::{Digest, RepoKey};

impl Entry {
    pub(crate) fn links(&self) -> Vec<Link> {
        self.links.read().to_vec()
    }

    /// The time of last use, in microseconds since 1970.
    pub(crate) fn last_used(&self) -> u64 {
        self.used.load(Relaxed)
    }
}

impl Cache {
    /// Every entry, or those of one repository.
    pub(crate) async fn entries(self: &Arc<Self>, repo: Option<RepoKey>) -> io::Result<Vec<Arc<Entry>>> {
        let cache = Arc::clone(self);
        blocking(move || {
            Ok(repo.map_or_else(|| cache.lru.entries(), |repo| cache.by_repo.lock().entries(&repo)))
        })
        .await
    }

    pub(crate) async fn peek(&self, digest: &Digest) -> io::Result<Option<OpenFile>> {
        self.files.read(digest).await
    }

    /// A repository's tags and listings, with what they point at.
    pub(crate) async fn pointers(self: &Arc<Self>, repo: RepoKey) -> io::Result<Vec<(String, Digest)>> {
        let cache = Arc::clone(self);
        blocking(move || cache.index.pointers(&repo)).await
    }

    /// The entry that a repository holds in this role.
    pub(crate) fn linked(&self, repo: &RepoKey, digest: &Digest, role: Role) -> Option<Arc<Entry>> {
        let entry = self.by_repo.lock().find(repo, digest);
        entry.filter(|entry| entry.is_linked(repo, role) && self.contains(digest))
    }

    pub(crate) fn pinned_size(&self, digest: &Digest) -> Option<u64> {
        self.lru.pinned_size(digest)
    }

    pub(crate) fn is_pinned(&self, digest: &Digest) -> bool {
        self.lru.is_pinned(digest)
    }

    /// Replaces the pins with those of the bucket's catalog. `read` runs under the LRU's lock, so the latest pins win.
    pub(crate) async fn set_pins(
        self: &Arc<Self>,
        read: impl FnOnce() -> HashSet<Digest> + Send + 'static,
    ) -> io::Result<()> {
        let cache = Arc::clone(self);
        blocking(move || {
            let mut change = cache.lru.change();
            change.set_pins(&read());
            cache.evict_to_fit(&mut change);
            Ok(())
        })
        .await
    }

    /// Makes the partial downloads last through a reboot. It is the last thing that a stopping process does.
    pub(crate) async fn seal_partials(self: &Arc<Self>) -> io::Result<()> {
        let cache = Arc::clone(self);
        blocking(move || {
            let _no_commit = cache.lru.change();
            cache.partials.seal()
        })
        .await
    }

    /// Stops changing anything on disk, so that another process can take over. Open files stay readable.
    pub(crate) async fn close(self: &Arc<Self>) -> io::Result<()> {
        let cache = Arc::clone(self);
        blocking(move || {
            let _change = cache.lru.change();
            cache.index.close()
        })
        .await
    }
}
