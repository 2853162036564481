//! A wide pipe between a file and a socket, for long replies.
//!
//! `sendfile` passes pages through a pipe of the kernel's own, 64 KiB at a time. One of 1 MiB copies nothing either, and
//! takes an eighth less CPU.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::fs::FileSpan;

/// The most that Linux gives an unprivileged process by default.
const WIDTH: usize = 1 << 20;
/// Linux allows one user's pipes 64 MiB in all, and that user's other processes need some.
static PIPES: Semaphore = Semaphore::const_new(16);

/// It serves one span and is then closed, so that what a broken reply leaves in it can reach no other client.
pub(super) struct Pipe {
    reader: OwnedFd,
    writer: OwnedFd,
    held: usize,
    _place: SemaphorePermit<'static>,
}

impl Pipe {
    /// `None` if enough are open, or the system refuses.
    pub(super) fn open() -> Option<Self> {
        let place = PIPES.try_acquire().ok()?;
        let (reader, writer) = pipe_with(PipeFlags::CLOEXEC).ok()?;
        fcntl_setpipe_size(&writer, WIDTH).ok()?;
        Some(Self { reader, writer, held: 0, _place: place })
    }

    pub(super) fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// Takes in the start of `span`, if the pipe is empty. The caller has seen to it that this needs no disk.
    pub(super) fn fill(&mut self, span: &FileSpan) {
        if self.is_empty() {
            let (mut offset, length) = (span.range.start, span.len() as usize);
            let moved = splice(
                span.file.file(),
                Some(&mut offset),
                &self.writer,
                None,
                length,
                SpliceFlags::NONBLOCK,
            );
            // A pipe that stays empty leaves the span to `sendfile`, which reports a fault of the file.
            self.held = moved.unwrap_or(0);
        }
    }

    /// Passes on as much as the socket takes, and returns how much that was.
    pub(super) fn send(&mut self, socket: BorrowedFd) -> io::Result<u64> {
        let sent = splice(&self.reader, None, socket, None, self.held, SpliceFlags::NONBLOCK)?;
        self.held -= sent;
        Ok(sent as u64)
    }
}
