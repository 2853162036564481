//! One client's view of a fill. It reads the fill's file at its own pace, and never hands out the
//! blob's last byte before the digest is verified.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::parts::SPLIT_FROM;
use super::resume::Download;
use super::source::BlobSource;
use super::state::{End, Fill, Progress, verify_digest};
use crate::fs::Piece;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Error, Hasher, Result};
use crate::upstream::Slot;

/// How long after the start of a small download a range request still waits for the digest's check. A range cannot be
/// verified by itself, and the wait catches a proxy's error page.
const CHECK_WAIT: Duration = Duration::from_millis(500);

pub(crate) struct FillReader {
    fill: Arc<Fill>,
    /// Where this client fetches what the fill cannot store.
    source: Arc<dyn BlobSource>,
    progress: watch::Receiver<Progress>,
    /// The end of the furthest piece that came from the file.
    furthest: u64,
    relay: Option<Box<Relay>>,
    _counted: Counted,
}

impl FillReader {
    /// Returns when the source has answered, with its error if it refused. `own_source` is for a client of another
    /// repository than the fill's.
    pub(crate) async fn new(fill: Arc<Fill>, own_source: Option<Arc<dyn BlobSource>>) -> Result<Self> {
        let source = own_source.unwrap_or_else(|| Arc::clone(&fill.source));
        let progress = fill.progress.subscribe();
        let _counted = Counted::new(&METRICS.download_clients);
        let mut reader = Self { fill, source, progress, furthest: 0, relay: None, _counted };
        reader.wait_for(|progress| progress.opened.is_some()).await?;
        Ok(reader)
    }

    /// Waits until `ready` holds or the fill ends. Fails if the fill has failed.
    async fn wait_for(&mut self, ready: impl Fn(&Progress) -> bool) -> Result<()> {
        // The sender lives in `self.fill`, so the channel cannot close.
        let progress = self.progress.wait_for(|progress| progress.end.is_some() || ready(progress)).await;
        match progress.as_deref() {
            Ok(Progress { end: Some(End::Failed(error)), .. }) => Err(error.clone()),
            _ => Ok(()),
        }
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.progress.borrow().size
    }

    pub(crate) async fn await_size(&mut self) -> Result<()> {
        self.wait_for(|progress| progress.size.is_some()).await
    }

    pub(crate) async fn await_end(&mut self) -> Result<()> {
        self.wait_for(|_| false).await?;
        self.fill.committed().await;
        Ok(())
    }

    pub(super) fn is_relayed(&self) -> bool {
        matches!(self.progress.borrow().end, Some(End::Unstorable(_)))
    }

    pub(crate) async fn read(&mut self, span: Range<u64>) -> Result<Option<Piece>> {
        loop {
            let Waiting { end, stored, check_due, is_far } = {
                let Progress { opened, size, file, parts, end } = &*self.progress.borrow_and_update();
                let check_due = opened
                    .map(|opened| opened + CHECK_WAIT)
                    .filter(|due| *size < Some(SPLIT_FROM) && Instant::now() < *due);
                let (written, prefix) = (parts.written_from(span.start), parts.written_from(0));
                let readable = match end {
                    Some(End::Failed(error)) => return Err(error.clone()),
                    Some(_) => span.end.min(prefix),
                    None if check_due.is_some() || Some(span.end) == *size => (span.end - 1).min(written),
                    None => span.end.min(written),
                };
                if let Some(file) = file.as_ref().filter(|_| span.start < readable) {
                    self.furthest = self.furthest.max(readable);
                    return Ok(Some(Piece::File(file.span(span.start..readable))));
                }
                Waiting { end: end.clone(), stored: prefix, check_due, is_far: parts.is_far(span.start) }
            };
            match end {
                Some(End::Unstorable(hasher)) => return self.relay(*hasher, stored, span).await,
                Some(_) => return Ok(None),
                None if is_far => {
                    self.fill.plan(|parts| parts.urge(&span));
                    self.fill.urged.notify_one();
                }
                None => {}
            }
            match check_due {
                Some(due) => drop(timeout_at(due, self.progress.changed()).await),
                None => drop(self.progress.changed().await),
            }
        }
    }

    /// Fetches what the fill could not store. Hashing goes on from the fill's state, so the verdict
    /// covers the bytes that came from the file too.
    async fn relay(&mut self, hasher: Hasher, written: u64, span: Range<u64>) -> Result<Option<Piece>> {
        let (size, fill, source) = (self.size(), &self.fill, &self.source);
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
                    None => {
                        (Download::resume(Arc::clone(source), size, written), source.slots().slot().await)
                    }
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
            let chunk = relay.download.next(u64::MAX).await.map_err(|failure| source.error(failure))?;
            let Some(chunk) = chunk else {
                return verify_digest(&relay.hasher, source).await.map(|()| None);
            };
            relay.hasher.update(&chunk);
            (relay.start, relay.chunk) = (relay.end(), chunk);
            if Some(relay.end()) == size {
                verify_digest(&relay.hasher, source).await?;
            }
        }
        let (from, to) = (span.start - relay.start, span.end.min(relay.end()) - relay.start);
        Ok(Some(Piece::Memory(relay.chunk.slice(from as usize..to as usize))))
    }
}

/// The state of a fill that has nothing for a reader yet.
struct Waiting {
    end: Option<End>,
    /// How much of the blob's start is in the file.
    stored: u64,
    check_due: Option<Instant>,
    /// Whether no connection will reach the reader's position soon.
    is_far: bool,
}

/// One client's own download of the rest of a blob that cannot be stored.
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
