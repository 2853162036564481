//! Opening the cache, whatever state a crash or a failing disk left it in.

use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, mpsc};
use std::time::Duration;
use std::{fs, io};

use anyhow::Context;

use super::entry::Entry;
use super::index::{Index, Loaded};
use super::lru::Lru;
use super::memory::MemoryCache;
use super::partial::Partials;
use super::store::Cache;
use crate::fs::{BlobDir, DataDir, blocking, empty_dir, if_found};
use crate::metrics::METRICS;
use crate::support::micros;

const SWEEP_WAIT: Duration = Duration::from_millis(100);

enum Found {
    Index(Loaded),
    /// The file is missing or damaged, so it can be replaced.
    Unusable(io::Error),
}

/// Loads the index, trying twice since a disk error may be transient. Fails only for what a new file would not cure.
fn load(index: &Index) -> io::Result<Found> {
    match index.load().or_else(|_| index.load()) {
        Ok(loaded) => Ok(Found::Index(loaded)),
        Err(error) if matches!(error.raw_os_error(), None | Some(libc::ENOENT | libc::EIO)) => {
            Ok(Found::Unusable(error))
        }
        Err(error) => Err(error),
    }
}

/// Rebuilds the index from the files on disk. Their links are lost, so upstream has to confirm each again.
fn rebuild(index: &Index, path: &Path, files: &BlobDir, cause: &io::Error) -> io::Result<()> {
    let mut entries = Vec::new();
    files.walk(|digest, file| {
        let metadata = file.metadata()?;
        let used = micros(metadata.modified()?);
        entries.extend(digest.map(|digest| Entry::new(digest, metadata.len(), used, Arc::default())));
        Ok(())
    })?;
    let was_there = path.try_exists()?;
    if was_there || !entries.is_empty() {
        METRICS.storage_errors.inc();
        tracing::error!(
            "the cache's index {} is {}, so it is rebuilt from {} files. Pushed content is not affected. Pins and cached \
             tags may be lost, and each file is served once upstream has confirmed it. `layby verify --repair` checks the files",
            path.display(),
            if was_there { format!("damaged ({cause})") } else { "missing".into() },
            entries.len(),
        );
    }
    index.renew(&entries)
}

impl Cache {
    pub(crate) fn open(data: &DataDir, limit: u64, reserve: Option<u64>) -> anyhow::Result<Arc<Self>> {
        let root = data.path().join("cache");
        Self::try_open(&root, limit, reserve)
            .with_context(|| format!("cannot open the cache in {}", root.display()))
    }

    fn try_open(root: &Path, limit: u64, reserve: Option<u64>) -> io::Result<Arc<Self>> {
        let (tmp_dir, files, path) =
            (empty_dir(root.join("tmp"))?, BlobDir::open(root.join("blobs"))?, root.join("index.redb"));
        let index = Index::at(&path);
        let Loaded { mut entries, pins, was_sound } = match load(&index)? {
            Found::Index(loaded) => loaded,
            Found::Unusable(cause) => {
                rebuild(&index, &path, &files, &cause)?;
                index.load()?
            }
        };
        if !was_sound {
            tracing::warn!("the cache's index had to be repaired, and may have lost its latest entries");
        }
        let disk = rustix::fs::statvfs(root)?;
        METRICS.cache_limit.set(limit.try_into().unwrap_or(i64::MAX));
        let lru = Lru::new(limit, disk.f_blocks.saturating_mul(disk.f_frsize), entries.len());

        let cache = Arc::new(Self {
            files,
            tmp_dir,
            lru,
            index,
            hot: MemoryCache::new(),
            flushing: Default::default(),
            by_repo: Default::default(),
            reserve,
            unwritten: 0.into(),
            generation: 0.into(),
            partials: Partials::open(root.join("partial"))?,
            turnover: Default::default(),
        });

        entries.iter().for_each(|entry| cache.by_repo.lock().enrol(entry));
        entries.sort_by_cached_key(|entry| entry.used.load(Relaxed));
        let mut change = cache.lru.change();
        change.set_pins(&pins);
        entries.into_iter().for_each(|entry| change.insert(entry));
        cache.evict_to_fit(&mut change);
        drop(change);

        // Delete orphans in the background, since a large cache on a cold disk takes long to list.
        let (sweeping, (running, ended)) = (Arc::clone(&cache), mpsc::channel::<()>());
        std::thread::Builder::new().name("orphans".into()).spawn(move || {
            let _running = running;
            match sweeping.delete_orphans() {
                Ok(deleted) => tracing::info!(deleted, "checked the cache for orphans"),
                Err(error) => METRICS.storage_failed("check the cache for orphans", &error),
            }
        })?;
        let _ = ended.recv_timeout(SWEEP_WAIT);
        Ok(cache)
    }

    /// Writes a damaged or deleted index anew from memory, and says whether it had to.
    pub(crate) async fn mend_index(self: &Arc<Self>) -> io::Result<bool> {
        let cache = Arc::clone(self);
        blocking(move || {
            let is_damaged = !matches!(load(&cache.index)?, Found::Index(Loaded { was_sound: true, .. }));
            if is_damaged {
                let _change = cache.lru.change();
                cache.index.renew(&cache.lru.entries())?;
            }
            Ok(is_damaged)
        })
        .await
    }

    /// Deletes the files that a crash left without an entry.
    fn delete_orphans(&self) -> io::Result<u64> {
        let (mut deleted, mut files) = (0, 0);
        self.files.walk(|digest, file| {
            files += 1;
            let is_orphan = || !digest.as_ref().is_some_and(|digest| self.contains(digest));
            if is_orphan() {
                // Check again under the lock, since a download may have renamed its file and not yet added its entry.
                let _change = self.lru.change();
                if is_orphan() && !self.index.is_closed() && if_found(fs::remove_file(file.path()))?.is_some()
                {
                    deleted += 1;
                }
            }
            Ok(())
        })?;
        if files - deleted != self.lru.len() {
            self.drop_entries_without_files()?;
        }
        Ok(deleted)
    }

    /// A crash can come between an eviction and its entry in the index. An image must not seem whole because of that.
    fn drop_entries_without_files(&self) -> io::Result<()> {
        for entry in self.lru.entries() {
            let is_missing = || self.files.path(&entry.digest).try_exists().map(|exists| !exists);
            if is_missing()? {
                let mut change = self.lru.change();
                if is_missing()? && !entry.gone.load(SeqCst) && !self.index.is_closed() {
                    self.discard(&mut change, &entry);
                }
            }
        }
        Ok(())
    }
}
