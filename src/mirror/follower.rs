//! One client's view of a fill. It reads the fill's file at its own pace, and never hands out the
//! blob's last byte before the digest is verified.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::Remote;
use super::fill::{End, Fill, Progress};
use super::parts::SPLIT_FROM;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Error, Hasher, Result};
use crate::store::Piece;
use crate::upstream::{Download, Slot, Wanted};

/// A range that stops short of the blob's end cannot be verified by itself. This early in the download
/// of a blob that is not split it still waits for the verdict, which catches small wrong answers such as a proxy's error page.
const VERDICT_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct Follower {
    fill: Arc<Fill>,
    remote: Remote,
    progress: watch::Receiver<Progress>,
    /// The end of the furthest piece that came from the file.
    furthest: u64,
    relay: Option<Box<Relay>>,
    _counted: Counted,
}

impl Follower {
    /// Returns when upstream has answered, with its error if it refused.
    pub(super) async fn new(fill: Arc<Fill>, remote: Remote) -> Result<Self> {
        let progress = fill.progress.subscribe();
        let _counted = Counted::new(&METRICS.download_clients);
        let mut follower = Self { fill, remote, progress, furthest: 0, relay: None, _counted };
        follower.wait_for(|progress| progress.opened.is_some()).await?;
        Ok(follower)
    }

    /// Also returns when the fill ends.
    async fn wait_for(&mut self, ready: impl Fn(&Progress) -> bool) -> Result<()> {
        // The sender lives in `self.fill`, so the channel cannot close.
        let progress = self.progress.wait_for(|progress| progress.end.is_some() || ready(progress)).await;
        match progress.as_deref() {
            Ok(Progress { end: Some(End::Failed(error)), .. }) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub(super) fn size(&self) -> Option<u64> {
        self.progress.borrow().size
    }

    pub(super) async fn await_size(&mut self) -> Result<()> {
        self.wait_for(|progress| progress.size.is_some()).await
    }

    pub(super) async fn await_end(&mut self) -> Result<()> {
        self.wait_for(|_| false).await?;
        self.fill.committed().await;
        Ok(())
    }

    pub(super) fn is_relayed(&self) -> bool {
        matches!(self.progress.borrow().end, Some(End::Unstorable(_)))
    }

    pub(super) async fn read(&mut self, span: Range<u64>) -> Result<Option<Piece>> {
        loop {
            let (end, prefix, verdict_due, is_far) = {
                let Progress { opened, size, file, parts, end } = &*self.progress.borrow_and_update();
                let verdict_due = opened
                    .map(|opened| opened + VERDICT_WAIT)
                    .filter(|due| *size < Some(SPLIT_FROM) && Instant::now() < *due);
                let (written, prefix) = (parts.written_from(span.start), parts.written_from(0));
                let readable = match end {
                    Some(End::Failed(error)) => return Err(error.clone()),
                    Some(_) => span.end.min(prefix),
                    None if verdict_due.is_some() || Some(span.end) == *size => (span.end - 1).min(written),
                    None => span.end.min(written),
                };
                if let Some(file) = file.as_ref().filter(|_| span.start < readable) {
                    self.furthest = self.furthest.max(readable);
                    return Ok(Some(Piece::File(file.span(span.start..readable))));
                }
                (end.clone(), prefix, verdict_due, parts.is_far(span.start))
            };
            match end {
                Some(End::Unstorable(hasher)) => return self.relay(*hasher, prefix, span).await,
                Some(_) => return Ok(None),
                None if is_far => {
                    self.fill.plan(|parts| parts.urge(&span));
                    self.fill.urged.notify_one();
                }
                None => {}
            }
            match verdict_due {
                Some(due) => drop(timeout_at(due, self.progress.changed()).await),
                None => drop(self.progress.changed().await),
            }
        }
    }

    /// Fetches what the fill could not store. Hashing goes on from the fill's state, so the verdict
    /// covers the bytes that came from the file too.
    async fn relay(&mut self, hasher: Hasher, written: u64, span: Range<u64>) -> Result<Option<Piece>> {
        let (size, fill, remote) = (self.size(), &self.fill, &self.remote);
        if self.furthest > written {
            let message = "the disk failed, and the bytes already sent can no longer be verified";
            return Err(Error::new(Code::Unavailable, message));
        }
        let relay = match &mut self.relay {
            Some(relay) => relay,
            None => {
                let spare = fill.spare.lock().take();
                let (download, _slot) = match spare {
                    Some(spare) => spare,
                    None => (
                        Download::resume(
                            Wanted { detour: fill.blob.detour.clone(), ..remote.blob(fill.digest().clone()) },
                            size,
                            written,
                        ),
                        remote.upstream.slot().await,
                    ),
                };
                self.relay.insert(Box::new(Relay {
                    download,
                    _slot,
                    hasher,
                    start: written,
                    chunk: Bytes::new(),
                }))
            }
        };
        if span.start < relay.start {
            return Err(Error::new(Code::RangeInvalid, "the ranges of an uncached blob must be in order"));
        }
        while relay.end() <= span.start {
            let chunk = relay
                .download
                .next(u64::MAX)
                .await
                .map_err(|failure| remote.error(failure, Code::BlobUnknown))?;
            let Some(chunk) = chunk else {
                return fill.verify(&relay.hasher, remote).await.map(|()| None);
            };
            relay.hasher.update(&chunk);
            (relay.start, relay.chunk) = (relay.end(), chunk);
            if Some(relay.end()) == size {
                fill.verify(&relay.hasher, remote).await?;
            }
        }
        let (from, to) = (span.start - relay.start, span.end.min(relay.end()) - relay.start);
        Ok(Some(Piece::Memory(relay.chunk.slice(from as usize..to as usize))))
    }
}

struct Relay {
    download: Download,
    _slot: Slot,
    hasher: Hasher,
    /// The latest chunk, and its position in the blob.
    chunk: Bytes,
    start: u64,
}

impl Relay {
    fn end(&self) -> u64 {
        self.start + self.chunk.len() as u64
    }
}
