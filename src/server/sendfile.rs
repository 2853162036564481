//! The zero-copy path: from the page cache to a plain socket, inside the kernel.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use pingora::protocols::Stream;
use rustix::net::sockopt::set_tcp_cork;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::{Instant, sleep, timeout};

use super::pipe::Pipe;
use crate::fs::{FileSpan, blocking};
use crate::support::{set_socket_option, unix_seconds};

/// The most that one call sends, so that one fast client cannot hold up the others on its thread.
const STEP: usize = 2 << 20;
/// From this length on, a span saves more through a [`Pipe`] than it costs to make one.
const PIPED_FROM: u64 = 4 << 20;
/// A reply that has begun must not fail for want of a descriptor. Without one it tries a full socket again after this
/// time, and reads this much from disk at once.
const MAKESHIFT: (Duration, usize) = (Duration::from_millis(20), 128 << 10);

pub(super) fn socket_of(stream: &Stream) -> BorrowedFd<'_> {
    // SAFETY: a pingora stream's id is its descriptor, which stays open while the stream is borrowed.
    unsafe { BorrowedFd::borrow_raw(stream.id()) }
}

/// Limits the socket's unsent data to 128 KiB, in place of megabytes.
pub(super) fn limit_unsent(stream: &Stream) {
    set_socket_option(stream.id(), libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, 128 << 10);
}

/// Sends the spans of one reply.
pub(super) struct Sender {
    stall: Duration,
    /// pingora does not expose its socket's readiness, so a duplicate is registered when one is needed.
    duplicate: Option<Arc<AsyncFd<OwnedFd>>>,
    /// Whether other tasks have had a turn during this step.
    has_waited: bool,
}

fn sendfile(socket: impl AsFd, span: &FileSpan) -> io::Result<u64> {
    let mut offset = span.range.start;
    match rustix::fs::sendfile(socket, span.file.file(), Some(&mut offset), span.len() as usize)? {
        0 => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the file has shrunk")),
        sent => Ok(sent as u64),
    }
}

impl Sender {
    pub(super) fn new(stall: Duration) -> Self {
        Self { stall, duplicate: None, has_waited: false }
    }

    fn duplicate(&mut self, stream: &Stream) -> io::Result<Arc<AsyncFd<OwnedFd>>> {
        if let Some(socket) = &self.duplicate {
            return Ok(Arc::clone(socket));
        }
        let descriptor = socket_of(stream).try_clone_to_owned()?;
        // SAFETY: the `AsyncFd` owns the descriptor, and nothing replaces it.
        let socket = unsafe { AsyncFd::register_with_interest(descriptor, Interest::WRITABLE) }?;
        Ok(Arc::clone(self.duplicate.insert(Arc::new(socket))))
    }

    pub(super) async fn send(
        &mut self,
        stream: &Stream,
        mut span: FileSpan,
        count: impl Fn(u64),
    ) -> io::Result<()> {
        // Corking makes the kernel send only full segments, which is far cheaper where it paces them.
        let is_long = span.len() >= STEP as u64;
        if is_long {
            set_tcp_cork(socket_of(stream), true)?;
        }
        let mut pipe = (span.len() >= PIPED_FROM).then(Pipe::open).flatten();
        while !span.range.is_empty() {
            let mut step = span.head(STEP);
            span.range.start = step.range.end;
            self.send_step(stream, &mut step, &mut pipe, &count).await?;
            if !span.range.is_empty() && !std::mem::take(&mut self.has_waited) {
                tokio::task::yield_now().await;
            }
        }
        if is_long {
            set_tcp_cork(socket_of(stream), false)?;
        }
        Ok(())
    }

    async fn send_step(
        &mut self,
        stream: &Stream,
        step: &mut FileSpan,
        pipe: &mut Option<Pipe>,
        count: &impl Fn(u64),
    ) -> io::Result<()> {
        // When its pages were last seen in memory. A slow client leaves the kernel time to drop them.
        let mut seen = None;
        let mut full_since = None;
        while !step.range.is_empty() {
            let registered = self.duplicate.clone();
            let readiness = match &registered {
                Some(socket) => Some(match socket.writable().now_or_never() {
                    Some(readiness) => readiness?,
                    None => {
                        self.has_waited = true;
                        timeout(self.stall, socket.writable()).await??
                    }
                }),
                None => None,
            };
            let now = unix_seconds();
            let is_in_memory = seen == Some(now) || step.is_in_memory();
            if is_in_memory {
                seen = Some(now);
                pipe.iter_mut().for_each(|pipe| pipe.fill(step));
            }
            let result = if let Some(pipe) = pipe.as_mut().filter(|pipe| !pipe.is_empty()) {
                pipe.send(socket_of(stream))
            } else if is_in_memory {
                sendfile(socket_of(stream), step)
            } else if let Ok(socket) = self.duplicate(stream) {
                // The socket never blocks, so this thread waits for the disk alone.
                let step = step.clone();
                blocking(move || sendfile(socket, &step)).await
            } else {
                let head = step.head(MAKESHIFT.1);
                if !head.is_in_memory() {
                    head.clone().read().await?;
                }
                sendfile(socket_of(stream), &head)
            };
            match result {
                Ok(sent) => {
                    (step.range.start, full_since) = (step.range.start + sent, None);
                    count(sent);
                }
                Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
                Err(_) => match readiness {
                    Some(mut readiness) => readiness.clear_ready(),
                    None if self.duplicate(stream).is_ok() => {}
                    None if full_since.get_or_insert_with(Instant::now).elapsed() < self.stall => {
                        sleep(MAKESHIFT.0).await
                    }
                    None => return Err(io::ErrorKind::TimedOut.into()),
                },
            }
        }
        Ok(())
    }
}
