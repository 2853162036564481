//! A file on its way into the cache.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempPath;

use super::entry::{Entry, Link};
use super::index::closed;
use super::store::Cache;
use crate::fs::{OpenFile, blocking};
use crate::oci::Digest;
use crate::support::{micros, wall_clock};

/// How much more room is taken at a time for content of unknown size.
const GROWTH: u64 = 1 << 20;

/// Holds room in the cache and a temporary file, and gives both back if it is dropped uncommitted.
/// Everything here blocks, dropping included.
pub(crate) struct CacheWriter {
    // Declared before `room`, so that the file is gone before its room is given back.
    path: TempPath,
    file: OpenFile,
    room: Mutex<Room>,
}

struct Room {
    cache: Arc<Cache>,
    bytes: Option<u64>,
    unwritten: u64,
}

impl Room {
    fn resize(&mut self, bytes: Option<u64>) -> io::Result<()> {
        let mut change = self.cache.lru.change();
        if !change.hold(self.bytes, bytes) {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it does not fit in --cache-size"));
        }
        let more = bytes.unwrap_or(0).saturating_sub(self.bytes.unwrap_or(0));
        self.cache.evict_to_fit(&mut change);
        if more > 0
            && let Err(error) = self.cache.make_room_in(&mut change, more)
        {
            change.hold(bytes, self.bytes);
            self.cache.evict_to_fit(&mut change);
            return Err(error);
        }
        self.cache.unwritten.fetch_add(more, Relaxed);
        (self.bytes, self.unwritten) = (bytes, self.unwritten + more);
        Ok(())
    }

    fn count_written(&mut self, bytes: u64) {
        let bytes = bytes.min(self.unwritten);
        self.cache.unwritten.fetch_sub(bytes, Relaxed);
        self.unwritten -= bytes;
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.count_written(u64::MAX);
        if self.bytes.is_some() {
            // Shrinking cannot fail.
            let _ = self.resize(None);
        }
    }
}

impl CacheWriter {
    /// Evicts to make room first, so the cache never passes its cap. Fails with
    /// [`io::ErrorKind::FileTooLarge`] if this and the other writers together would pass it, and
    /// with [`io::ErrorKind::StorageFull`] if the disk has no room for it.
    pub(crate) fn new(cache: Arc<Cache>, size: Option<u64>) -> io::Result<Self> {
        let mut room = Room { cache, bytes: None, unwritten: 0 };
        room.resize(Some(size.unwrap_or(0)))?;
        if room.cache.index.is_closed() {
            return Err(closed());
        }
        let (file, path) = tempfile::NamedTempFile::new_in(&room.cache.tmp_dir)?.into_parts();
        Ok(Self { path, file: OpenFile::new(file)?, room: room.into() })
    }

    /// A handle for reading what has been written so far.
    pub(crate) fn file(&self) -> OpenFile {
        self.file.clone()
    }

    /// Writes `batch` at `position`, reserving more room if needed. Returns the position after the last byte.
    pub(crate) fn write_at(&self, mut position: u64, batch: &[Bytes]) -> io::Result<u64> {
        let end = position + batch.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        let mut room = self.room.lock();
        if Some(end) > room.bytes {
            room.resize(Some(end + GROWTH)).or_else(|_| room.resize(Some(end)))?;
        }
        room.count_written(end - position);
        drop(room);
        let mut slices: Vec<_> = batch.iter().map(|chunk| IoSlice::new(chunk)).collect();
        let mut rest = &mut slices[..];
        while position < end {
            let written =
                rustix::io::retry_on_intr(|| rustix::io::pwritev(self.file.file(), rest, position))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, written);
            position += written as u64;
        }
        Ok(end)
    }

    /// Puts verified content into the cache. It reaches the index with the next flush.
    pub(crate) fn commit(mut self, digest: &Digest, size: u64, link: Link) -> io::Result<Arc<Entry>> {
        // Synced before the rename, so that a name never stands for part of its content.
        self.file.file().sync_data()?;
        let cache = Arc::clone(&self.room.get_mut().cache);
        let mut change = cache.lru.change();
        if cache.index.is_closed() {
            return Err(closed());
        }
        cache.files.adopt(&self.path, digest)?;
        self.path.disable_cleanup(true);
        change.hold(self.room.get_mut().bytes.take(), None);
        let entry = cache
            .lru
            .get(digest)
            .unwrap_or_else(|| Entry::new(digest.clone(), size, micros(wall_clock()), Arc::default()));
        cache.link(&entry, link);
        change.insert(Arc::clone(&entry));
        cache.evict_to_fit(&mut change);
        Ok(entry)
    }
}

impl Cache {
    /// Stores small content that the caller has verified.
    pub(crate) async fn put_small(
        self: &Arc<Self>,
        digest: Digest,
        bytes: Bytes,
        link: Link,
    ) -> io::Result<()> {
        let cache = Arc::clone(self);
        blocking(move || {
            if let Some(entry) = cache.get(&digest) {
                cache.link(&entry, link);
            } else {
                let writer = CacheWriter::new(Arc::clone(&cache), Some(bytes.len() as u64))?;
                let size = writer.write_at(0, std::slice::from_ref(&bytes))?;
                writer.commit(&digest, size, link)?;
            }
            cache.hot.insert(digest, &bytes);
            cache.index.flush()
        })
        .await
    }
}
