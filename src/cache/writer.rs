//! A file on its way into the cache.

use std::io::{self, IoSlice, Seek, SeekFrom};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempPath;

use super::entry::{Entry, Link};
use super::index::closed;
use super::partial::{PartialFile, PartialKey};
use super::store::Cache;
use crate::fs::{Allocation, OpenFile, blocking};
use crate::oci::Digest;
use crate::support::{micros, wall_clock};

/// How much more room is taken at a time for content of unknown size.
const GROWTH: u64 = 1 << 20;

/// Holds room in the cache and a temporary file, and gives both back if it is dropped uncommitted.
/// Everything here blocks, dropping included.
pub(crate) struct CacheWriter {
    // Declared before `room`, so that the file is gone before its room is given back.
    place: Place,
    file: OpenFile,
    room: Mutex<Room>,
    /// How long the file is at least, unless something else has cut it.
    length: AtomicU64,
}

enum Place {
    Temporary(TempPath),
    Partial(Resumable),
}

/// A file that is kept for the next download when it is dropped, unless it has been committed.
struct Resumable {
    cache: Arc<Cache>,
    partial: PartialFile,
    is_committed: bool,
}

impl Drop for Resumable {
    fn drop(&mut self) {
        let _ = self.partial.file.unlock();
        // Once the cache is handed over, the file is the new process's to keep or delete.
        if !self.is_committed && !self.cache.index.is_closed() {
            self.cache.partials.keep(&self.partial);
        }
    }
}

struct Room {
    cache: Arc<Cache>,
    bytes: Option<u64>,
    /// How much of it the disk still counts as free.
    unwritten: u64,
    allocation: Option<Allocation>,
}

impl Room {
    fn none(cache: Arc<Cache>) -> Self {
        Self { cache, bytes: None, unwritten: 0, allocation: None }
    }

    fn resize(&mut self, bytes: Option<u64>) -> io::Result<()> {
        self.resize_with(bytes, 0)
    }

    /// `on_disk` of the added bytes are there already.
    fn resize_with(&mut self, bytes: Option<u64>, on_disk: u64) -> io::Result<()> {
        let mut change = self.cache.lru.change();
        if !change.hold(self.bytes, bytes) {
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, "it does not fit in --cache-size"));
        }
        let more = bytes.unwrap_or(0).saturating_sub(self.bytes.unwrap_or(0) + on_disk);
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
        let mut room = Room::none(cache);
        room.resize(Some(size.unwrap_or(0)))?;
        if room.cache.index.is_closed() {
            return Err(closed());
        }
        let (file, path) = tempfile::NamedTempFile::new_in(&room.cache.tmp_dir)?.into_parts();
        Ok(Self {
            place: Place::Temporary(path),
            file: OpenFile::new(file)?,
            room: room.into(),
            length: 0.into(),
        })
    }

    /// Like [`Self::new`], for a download that a later one can go on from.
    pub(crate) fn resumable(cache: Arc<Cache>, key: PartialKey, size: u64) -> io::Result<Self> {
        let mut room = Room::none(Arc::clone(&cache));
        room.resize(Some(size))?;
        if cache.index.is_closed() {
            return Err(closed());
        }
        let partial = cache.partials.create(key, size)?;
        Self::over(Resumable { cache, partial, is_committed: false }, room)
    }

    /// Goes on from an earlier download, if one was kept.
    pub(crate) fn resume(cache: Arc<Cache>, key: &PartialKey) -> io::Result<Option<Self>> {
        if cache.index.is_closed() {
            return Ok(None);
        }
        let mut room = Room::none(Arc::clone(&cache));
        let Some(partial) = cache.partials.take(key)? else { return Ok(None) };
        let resumable = Resumable { cache, partial, is_committed: false };
        room.resize_with(Some(resumable.partial.size), resumable.partial.written_bytes())?;
        Self::over(resumable, room).map(Some)
    }

    fn over(resumable: Resumable, mut room: Room) -> io::Result<Self> {
        room.allocation = Allocation::where_it_pays(&resumable.partial.file, resumable.partial.size);
        let file = OpenFile::new(resumable.partial.file.try_clone()?)?;
        let length = if resumable.partial.written.is_empty() { 0 } else { resumable.partial.size };
        Ok(Self { place: Place::Partial(resumable), file, room: room.into(), length: length.into() })
    }

    /// Comes before all that may lengthen the file, which would put zeros in place of bytes that the hash has passed.
    fn check_length(&self) -> io::Result<()> {
        let least = self.length.load(Relaxed);
        if self.file.file().seek(SeekFrom::End(0))? < least {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "something else has shortened its file",
            ));
        }
        Ok(())
    }

    /// The file, if it is one that a later download can go on from.
    pub(crate) fn partial(&self) -> Option<&PartialFile> {
        let Place::Partial(Resumable { partial, .. }) = &self.place else { return None };
        Some(partial)
    }

    /// Learns what the old process has added to a borrowed file. If that has stalled, this one goes on with a copy.
    pub(crate) fn catch_up(&mut self, has_stalled: bool) -> io::Result<()> {
        let Place::Partial(Resumable { cache, partial, .. }) = &mut self.place else { return Ok(()) };
        let before = partial.written_bytes();
        partial.catch_up();
        self.room.get_mut().count_written(partial.written_bytes() - before);
        if partial.is_borrowed && has_stalled {
            *partial = cache.partials.copy(partial)?;
            self.file = OpenFile::new(partial.file.try_clone()?)?;
        }
        Ok(())
    }

    /// Whether the cache belongs to the process that has replaced this one.
    pub(crate) fn is_handed_over(&self) -> bool {
        matches!(&self.place, Place::Partial(Resumable { cache, .. }) if cache.index.is_closed())
    }

    /// Notes which spans are written. With none, the file is deleted when the writer is dropped.
    pub(crate) fn note(&self, written: Vec<Range<u64>>) {
        // If this fails, the next download fetches more than it had to.
        if let Some(partial) = self.partial()
            && self.check_length().and_then(|()| partial.note(written)).is_ok()
        {
            self.length.fetch_max(partial.size, Relaxed);
        }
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
        let allocated =
            room.allocation.as_mut().map(|allocation| allocation.cover(self.file.file(), position..end));
        room.count_written(allocated.unwrap_or(end - position));
        drop(room);
        let mut slices: Vec<_> = batch.iter().map(|chunk| IoSlice::new(chunk)).collect();
        let mut rest = &mut slices[..];
        while position < end {
            self.check_length()?;
            let written =
                rustix::io::retry_on_intr(|| rustix::io::pwritev(self.file.file(), rest, position))?;
            if written == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut rest, written);
            position += written as u64;
            self.length.fetch_max(position, Relaxed);
        }
        Ok(end)
    }

    /// Puts verified content into the cache. It reaches the index with the next flush.
    pub(crate) fn commit(mut self, digest: &Digest, size: u64, link: Link) -> io::Result<Arc<Entry>> {
        let cache = Arc::clone(&self.room.get_mut().cache);
        self.check_length()?;
        if let Some(partial) = self.partial() {
            // After an upgrade the whole file stays as it is, for the new process to go on from.
            if cache.index.is_closed() {
                self.note(std::iter::once(0..size).collect());
                return Err(closed());
            }
            partial.file.set_len(size)?;
        }
        // Synced before the rename, so that a name never stands for part of its content.
        self.file.file().sync_data()?;
        let mut change = cache.lru.change();
        if cache.index.is_closed() {
            return Err(closed());
        }
        match &mut self.place {
            Place::Temporary(path) => {
                cache.files.adopt(path, digest)?;
                path.disable_cleanup(true);
            }
            Place::Partial(resumable) => {
                cache.files.adopt(&resumable.partial.path, digest)?;
                resumable.is_committed = true;
            }
        }
        change.hold(self.room.get_mut().bytes.take(), None);
        let entry = cache.lru.get(digest).unwrap_or_else(|| {
            cache.turnover.count_arrival(digest, size);
            Entry::new(digest.clone(), size, micros(wall_clock()), Arc::default())
        });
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

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;
    use crate::oci::RepoKey;
    use crate::testing::{Node, Store, describe};

    const HALF: u64 = 1 << 20;

    #[tokio::test]
    async fn a_file_that_was_shortened_is_neither_written_to_nor_committed() {
        let (node, half) = (Node::open(&Store::Disk, "").await, [Bytes::from(vec![1; HALF as usize])]);
        let (cache, digest) = (&node.app.cache, describe(&half[0].repeat(2)).digest);
        for writer in [
            CacheWriter::new(Arc::clone(cache), None),
            CacheWriter::resumable(Arc::clone(cache), PartialKey::new(&digest, "upstream"), 2 * HALF),
        ] {
            let writer = writer.unwrap();
            writer.write_at(0, &half).unwrap();
            writer.file.file().set_len(HALF - 1).unwrap();
            writer.note(std::iter::once(0..HALF).collect());
            let errors = [
                writer.write_at(HALF, &half).err(),
                writer.commit(&digest, 2 * HALF, Link::blob(RepoKey::pushed())).err(),
            ];
            assert_eq!(errors.map(|error| error.unwrap().kind()), [io::ErrorKind::UnexpectedEof; 2]);
            assert!(!cache.contains(&digest));
        }
    }

    #[tokio::test]
    async fn a_large_download_is_allocated_ahead_only_where_that_pays() {
        let (node, key) =
            (Node::open(&Store::Disk, "").await, PartialKey::new(&describe(b"").digest, "upstream"));
        let writer = CacheWriter::resumable(Arc::clone(&node.app.cache), key, 100 * HALF).unwrap();
        writer.write_at(0, &[Bytes::from("first")]).unwrap();
        let file = writer.file.file();
        let expected = if Allocation::where_it_pays(file, 1).is_some() { 8 } else { 0 };
        assert_eq!(file.metadata().unwrap().blocks() * 512 / HALF, expected);
    }
}
