//! The cache itself: finding, linking, reading and dropping entries.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::by_repo::RepoIndex;
use super::entry::{Entry, Link, Role};
use super::index::{CachedRef, Index};
use super::lru::{Change, Lru};
use super::memory::MemoryCache;
use super::partial::Partials;
use super::turnover::{MissReason, Turnover};
use crate::fs::{BlobDir, OpenFile, blocking};
use crate::metrics::METRICS;
use crate::oci::{Digest, RepoKey};
use crate::support::{micros, wall_clock};

/// An entry is busy if two uses come this close together.
const BUSY_MICROS: u64 = 100_000;
/// How much of the order of use a crash can lose.
const FLUSH_EVERY: Duration = Duration::from_secs(5);
const MEASURE_EVERY: Duration = Duration::from_secs(1);

pub(crate) struct Cache {
    pub(crate) files: BlobDir,
    pub(super) tmp_dir: PathBuf,
    pub(crate) lru: Lru,
    pub(crate) index: Index,
    pub(crate) hot: MemoryCache,
    /// Downloads that end together queue here for the index, so that they do not each hold a blocking thread.
    pub(super) flushing: tokio::sync::Mutex<()>,
    /// The entries of each repository. Its lock also orders changes to an entry's links with the entry's removal.
    pub(crate) by_repo: Mutex<RepoIndex>,
    pub(crate) reserve: Option<u64>,
    /// The bytes that running downloads have room for and have yet to write.
    pub(super) unwritten: AtomicU64,
    /// Counts the changes to what is cached.
    pub(super) generation: AtomicU64,
    pub(crate) partials: Partials,
    pub(crate) turnover: Turnover,
}

/// Turns the errors that mean a damaged file into `None`.
fn if_readable<T>(result: io::Result<Option<T>>) -> io::Result<Option<T>> {
    match result {
        Err(error) if matches!(error.raw_os_error(), Some(libc::EIO | libc::EUCLEAN | libc::EBADMSG)) => {
            Ok(None)
        }
        other => other,
    }
}

impl Cache {
    /// Brings the cache inside its cap. Replies that have an evicted file open are not disturbed.
    pub(super) fn evict_to_fit(&self, change: &mut Change<'_>) {
        self.generation.fetch_add(1, Relaxed);
        self.evict(change.evict_to_fit());
        // Partial downloads have only the room that nothing else wants, so they are the first to go.
        if !self.index.is_closed() {
            let partial_bytes = self.partials.shrink_to(change.free());
            crate::metrics::set(&METRICS.cache_bytes, change.used() + partial_bytes);
        }
    }

    pub(crate) fn evict(&self, entries: Vec<Arc<Entry>>) {
        for entry in entries {
            self.turnover.count_eviction(&entry);
            self.delete(&entry);
        }
    }

    fn delete(&self, entry: &Arc<Entry>) {
        let mut by_repo = self.by_repo.lock();
        self.index.queue_removal(entry);
        by_repo.forget(entry);
        drop(by_repo);
        self.hot.remove(&entry.digest);
        self.turnover.note(&entry.digest, MissReason::Evicted);
        if !self.index.is_closed()
            && let Err(error) = self.files.remove(&entry.digest)
        {
            METRICS.storage_failed("delete a cached file", &error);
        }
    }

    /// Flushes the index and keeps the disk's reserve free, for as long as the future is polled.
    pub(crate) async fn maintain(self: &Arc<Self>) {
        let [mut flush, mut reserve] = [FLUSH_EVERY, MEASURE_EVERY].map(tokio::time::interval);
        loop {
            tokio::select! {
                _ = flush.tick() => self.flush().await,
                _ = reserve.tick() => self.keep_reserve().await,
            }
        }
    }

    /// Finds an entry and records the use, in memory only.
    pub(crate) fn get(&self, digest: &Digest) -> Option<Arc<Entry>> {
        let entry = self.lru.get(digest)?;
        let now = micros(wall_clock());
        entry.is_busy.store(now.saturating_sub(entry.used.swap(now, Relaxed)) < BUSY_MICROS, Relaxed);
        self.index.queue_change(&entry);
        Some(entry)
    }

    /// Counts as a use of an entry that no client has asked for itself.
    pub(crate) fn touch(&self, digest: &Digest) {
        if let Some(entry) = self.lru.get(digest) {
            entry.used.store(micros(wall_clock()), Relaxed);
            self.index.queue_change(&entry);
        }
    }

    /// A number that changes whenever something enters the cache or is linked, or room is made.
    pub(crate) fn generation(&self) -> u64 {
        self.generation.load(Relaxed)
    }

    pub(crate) fn contains(&self, digest: &Digest) -> bool {
        self.lru.contains(digest)
    }

    /// The bytes that are held by neither pins nor running downloads.
    pub(crate) fn unheld_room(&self) -> u64 {
        self.lru.unheld_room()
    }

    /// The bytes that no pin holds.
    pub(crate) fn unpinned_room(&self) -> u64 {
        self.lru.limit().saturating_sub(self.lru.pinned_bytes())
    }

    pub(crate) fn link(&self, entry: &Arc<Entry>, link: Link) {
        let mut by_repo = self.by_repo.lock();
        if !entry.gone.load(SeqCst) {
            by_repo.link(entry, link);
            self.generation.fetch_add(1, Relaxed);
            self.index.queue_change(entry);
        }
    }

    /// Takes a link away, and the file with its last link. Says whether there was such a link.
    pub(crate) async fn unlink(
        self: &Arc<Self>,
        digest: Digest,
        repo: RepoKey,
        role: Role,
    ) -> io::Result<bool> {
        let cache = Arc::clone(self);
        blocking(move || {
            let mut change = cache.lru.change();
            let Some(entry) = cache.get(&digest) else { return Ok(false) };
            if !cache.by_repo.lock().unlink(&entry, &repo, role) {
                return Ok(false);
            }
            cache.index.queue_change(&entry);
            if entry.links.read().is_empty() {
                cache.discard(&mut change, &entry);
            }
            drop(change);
            cache.index.flush().map(|()| true)
        })
        .await
    }

    pub(super) fn discard(&self, change: &mut Change<'_>, entry: &Arc<Entry>) {
        change.remove(&entry.digest);
        self.delete(entry);
        self.evict_to_fit(change);
    }

    /// The repositories that have a manifest here.
    pub(crate) fn repositories(&self) -> Vec<RepoKey> {
        self.by_repo.lock().repositories()
    }

    /// Opens an entry's file. If it is missing, unreadable or of the wrong size, the entry is dropped.
    pub(crate) async fn read(self: &Arc<Self>, entry: &Arc<Entry>) -> io::Result<Option<OpenFile>> {
        let file =
            if_readable(self.files.read(&entry.digest).await)?.filter(|file| file.size() == entry.size);
        if file.is_none() {
            Box::pin(self.drop_damaged(entry)).await?;
        }
        Ok(file)
    }

    /// Reads a small entry whole: from memory if it is hot, else from disk, checked against its digest.
    pub(crate) async fn read_small(self: &Arc<Self>, entry: &Arc<Entry>) -> io::Result<Option<Bytes>> {
        if let Some(bytes) = self.hot.get(&entry.digest) {
            return Ok(Some(bytes));
        }
        Box::pin(self.load_small(entry)).await
    }

    async fn load_small(self: &Arc<Self>, entry: &Arc<Entry>) -> io::Result<Option<Bytes>> {
        let Some(file) = self.read(entry).await? else { return Ok(None) };
        let bytes = if_readable(self.hot.load(&entry.digest, &file).await)?;
        if bytes.is_none() {
            self.drop_damaged(entry).await?;
        }
        Ok(bytes)
    }

    pub(crate) async fn drop_damaged(self: &Arc<Self>, entry: &Arc<Entry>) -> io::Result<()> {
        let (cache, entry) = (Arc::clone(self), Arc::clone(entry));
        blocking(move || {
            let mut change = cache.lru.change();
            // An entry that is gone was merely evicted since the look-up, and its digest may have a new file by now.
            if !entry.gone.load(SeqCst) {
                METRICS.storage_failed(
                    "use a cached file",
                    &format_args!("{} is missing or damaged", entry.digest),
                );
                cache.discard(&mut change, &entry);
            }
            Ok(())
        })
        .await
    }

    pub(crate) async fn pointer(
        self: &Arc<Self>,
        repo: RepoKey,
        label: String,
    ) -> io::Result<Option<CachedRef>> {
        let cache = Arc::clone(self);
        blocking(move || cache.index.pointer(&repo, &label)).await
    }

    pub(crate) async fn set_pointer(
        self: &Arc<Self>,
        repo: RepoKey,
        label: String,
        to: Option<CachedRef>,
    ) -> io::Result<()> {
        let cache = Arc::clone(self);
        blocking(move || cache.index.set_pointer(&repo, &label, to.as_ref())).await
    }

    /// Writes new entries, links and recency to the index. A failure costs only cached content.
    pub(crate) async fn flush(self: &Arc<Self>) {
        let (_turn, cache) = (self.flushing.lock().await, Arc::clone(self));
        if let Err(error) = blocking(move || cache.index.flush()).await {
            METRICS.storage_failed("write the cache index", &error);
        }
    }

    /// Forgets the tags of evicted manifests, which bounds the index. Returns what they named.
    pub(crate) async fn prune(self: &Arc<Self>) -> HashSet<Digest> {
        let cache = Arc::clone(self);
        blocking(move || cache.index.retain_pointers(|digest| cache.contains(digest)))
            .await
            .inspect_err(|error| METRICS.storage_failed("prune the cache index", error))
            .unwrap_or_default()
    }
}
