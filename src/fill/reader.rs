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
use super::state::{End, Fill, Progress};
use super::window::{Cursor, Window};
use crate::fs::Piece;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Error, Result};
use crate::upstream::Reading;

/// How long after the start of a small download a range request still waits for the digest's check. A range cannot be
/// verified by itself, and the wait catches a proxy's error page.
const CHECK_WAIT: Duration = Duration::from_millis(500);

/// The most that a lazy puller asks for at once. A stargz footer has 51 bytes, and a very large table some megabytes.
pub(crate) const SHORT_RANGE: u64 = 16 << 20;
const FETCH_STEP: u64 = 1 << 20;

pub(crate) struct FillReader {
    fill: Arc<Fill>,
    /// Where this client fetches what the fill cannot store.
    source: Arc<dyn BlobSource>,
    progress: watch::Receiver<Progress>,
    /// The end of the furthest piece that came from the file.
    furthest: u64,
    cursor: Option<Box<Cursor>>,
    /// Whether the client checks its ranges by itself, so that none waits for the digest.
    checks_itself: bool,
    _reading: Reading,
    _counted: Counted,
}

impl FillReader {
    /// Returns when the source has answered, with its error if it refused. `own_source` is for a client of another
    /// repository than the fill's.
    pub(crate) async fn new(fill: Arc<Fill>, own_source: Option<Arc<dyn BlobSource>>) -> Result<Self> {
        let source = own_source.unwrap_or_else(|| Arc::clone(&fill.source));
        let progress = fill.progress.subscribe();
        let _counted = Counted::new(&METRICS.download_clients);
        let _reading = fill.readers.add();
        let mut reader = Self {
            fill,
            source,
            progress,
            furthest: 0,
            cursor: None,
            checks_itself: false,
            _reading,
            _counted,
        };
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

    /// For a client that verifies each range against a table whose digest it has. The caller makes sure that the
    /// ranges are only a small part of the blob.
    pub(crate) fn skip_check(&mut self) {
        self.checks_itself = true;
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
                    None if self.checks_itself => span.end.min(written),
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
                Some(End::Unstorable(window)) => return self.relay(window, stored, span).await,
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

    /// Fetches the start of a range that needs no digest check. It holds a connection only for that long.
    async fn fetch_alone(&self, span: Range<u64>) -> Result<Bytes> {
        let (source, end) = (&self.source, span.end.min(span.start + FETCH_STEP));
        let _slot = source.slots().slot().await.map_err(|failure| source.error(failure))?;
        let (mut download, mut bytes) =
            (Download::resume(Arc::clone(source), self.size(), span.start), Vec::new());
        while let Some(chunk) = download.next(end).await.map_err(|failure| source.error(failure))? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    /// Reads what the fill could not store. The window's hash goes on from the file's, so its verdict covers both.
    async fn relay(&mut self, window: Arc<Window>, written: u64, span: Range<u64>) -> Result<Option<Piece>> {
        if self.furthest > written {
            let message = "the disk failed, and the bytes already sent can no longer be verified";
            return Err(Error::new(Code::Unavailable, message));
        }
        let is_short_and_inside =
            span.start > 0 && span.end - span.start <= SHORT_RANGE && Some(span.end) < self.size();
        if self.cursor.is_none()
            && (self.checks_itself || (is_short_and_inside && self.size() > Some(SHORT_RANGE)))
        {
            return Box::pin(self.fetch_alone(span)).await.map(|bytes| Some(Piece::Memory(bytes)));
        }
        // Only the window's own hash covers what this client has had from the file.
        let start = if self.furthest == 0 { span.start } else { 0 };
        let cursor = self
            .cursor
            .get_or_insert_with(|| Box::new(Cursor::towards(window, Arc::clone(&self.source), start)));
        let Some(mut bytes) = cursor.read(span.start).await? else { return Ok(None) };
        bytes.truncate((span.end - span.start).try_into().unwrap_or(usize::MAX));
        Ok(Some(Piece::Memory(bytes)))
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
