//! Open files, and reading them without blocking the event loop.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use bytes::Bytes;
use rustix::io::ReadWriteFlags;

use super::ops::blocking;

const TLS_RECORD: usize = 16 << 10;
/// Keeps what is read off a page boundary. TLS copies it to 5 bytes past one, and on some AMD processors a
/// copy that moves data a few bytes forward within its page is several times slower.
const SKEW: usize = 2048;

/// A file that stays readable for its holders even after it is evicted or renamed.
#[derive(Clone)]
pub(crate) struct OpenFile(Arc<Inner>);

struct Inner {
    /// `None` only while dropping.
    file: Option<File>,
    size: u64,
}

impl OpenFile {
    pub(crate) fn new(file: File) -> io::Result<Self> {
        Ok(Self(Arc::new(Inner { size: file.metadata()?.len(), file: Some(file) })))
    }

    /// The size when it was opened.
    pub(crate) fn size(&self) -> u64 {
        self.0.size
    }

    pub(crate) fn file(&self) -> &File {
        self.0.file.as_ref().expect("taken only by drop")
    }

    pub(crate) fn span(&self, range: Range<u64>) -> FileSpan {
        FileSpan { file: self.clone(), range }
    }
}

impl Drop for Inner {
    /// The last close of a deleted file frees its blocks, which takes long for a large one.
    fn drop(&mut self) {
        // A file that was opened empty may have been written since.
        let is_small = (1..1 << 20).contains(&self.size);
        if !is_small
            && let Some(file) = self.file.take()
            && file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn_blocking(move || drop(file));
        }
    }
}

#[derive(Clone)]
pub(crate) struct FileSpan {
    pub(crate) file: OpenFile,
    pub(crate) range: Range<u64>,
}

impl FileSpan {
    pub(crate) fn len(&self) -> u64 {
        self.range.end - self.range.start
    }

    /// The first `limit` bytes of the span, or all of it.
    pub(crate) fn head(&self, limit: usize) -> Self {
        self.file.span(self.range.start..self.range.start + self.len().min(limit as u64))
    }

    fn read_from_memory(&self, buffer: &mut [u8], offset: u64) -> bool {
        let wanted = buffer.len();
        rustix::io::preadv2(self.file.file(), &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
            == Ok(wanted)
    }

    /// Whether both ends are in the page cache. Pages are read and reclaimed in runs, so the middle
    /// of a short span almost always is too.
    pub(crate) fn is_in_memory(&self) -> bool {
        self.read_from_memory(&mut [0], self.range.end.saturating_sub(1))
            && self.read_from_memory(&mut [0], self.range.start)
    }

    /// Reads the whole span, so the caller bounds it. A file that has shrunk is an error.
    pub(crate) async fn read(self) -> io::Result<Bytes> {
        let length = usize::try_from(self.len()).map_err(io::Error::other)?;
        let skew = if length >= TLS_RECORD { SKEW } else { 0 };
        let mut buffer = vec![0; skew + length];
        if !self.read_from_memory(&mut buffer[skew..], self.range.start) {
            let read = move || {
                self.file.file().read_exact_at(&mut buffer[skew..], self.range.start).map(|()| buffer)
            };
            buffer = blocking(read).await?;
        }
        Ok(Bytes::from(buffer).slice(skew..))
    }
}

/// Blocks, and uses the span up.
impl io::Read for FileSpan {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = self.len().min(buffer.len() as u64) as usize;
        let count = self.file.file().read_at(&mut buffer[..most], self.range.start)?;
        self.range.start += count as u64;
        Ok(count)
    }
}

/// A stretch of a reply's body.
pub(crate) enum Piece {
    Memory(Bytes),
    File(FileSpan),
}

impl Piece {
    pub(crate) fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(span) => span.len(),
        }
    }
}

/// Asks the kernel to start writing a file's dirty pages, without waiting. Only a hint.
pub(crate) fn start_writeback(file: &File) {
    // SAFETY: the call takes no pointers, and the descriptor is open.
    unsafe {
        libc::sync_file_range(std::os::fd::AsRawFd::as_raw_fd(file), 0, 0, libc::SYNC_FILE_RANGE_WRITE)
    };
}
