//! Getting a fill's bytes into its file, over one connection or several, and hashing them in order.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::try_unfold;
use tokio::sync::{Notify, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::parts::{Parts, SPLIT_FROM};
use super::resume::{Download, Outage};
use super::state::Fill;
use crate::cache::CacheWriter;
use crate::fs::{DownloadSink, Pumped, Sink, Stopped, hash_growing, pump_download};
use crate::oci::{Hasher, Result};
use crate::upstream::{Cause, Failure, Slot};

/// Connections beyond the usual ones, for readers that wait far ahead.
const URGENT_CONNECTIONS: usize = 8;
/// How often a part that lacks a connection looks for one.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// How long none is added after the source has outrun the disk. More would only slow the hash, and give it its bytes
/// out of order.
const OUTRUN_FOR: Duration = Duration::from_millis(100);
/// How long no connection is added after one has failed.
const REST: Duration = Duration::from_secs(5);
/// The most that one blocking job hashes, before other work gets the thread.
const HASH_STEP: u64 = 256 << 20;

pub(crate) struct Transfer {
    pub(crate) fill: Arc<Fill>,
    pub(crate) writer: CacheWriter,
    /// Wakes the hashing loop when more has been written.
    written: Notify,
    stop: CancellationToken,
    /// Held for each write. The kernel takes one writer to a file at a time too, but lets the others spin meanwhile.
    writing: parking_lot::Mutex<()>,
    /// When bytes last came faster than they could be written.
    outrun: parking_lot::Mutex<Option<Instant>>,
}

pub(super) struct Transferred {
    /// The hash of the blob's written prefix, which is the whole blob unless the transfer was stopped.
    pub(crate) hasher: Hasher,
    pub(crate) stopped: Option<Stopped<Failure>>,
}

/// How one connection's work on one part has ended.
enum Ended {
    /// There is no download if the transfer was stopped.
    Done(Option<Box<Download>>),
    /// An extra connection could not be made.
    Refused,
    TakesNoRanges,
    Stopped(Stopped<Failure>),
}

/// The connections of one transfer.
#[derive(Default)]
struct Workers {
    workers: JoinSet<Ended>,
    /// A slot for each worker but the first, which uses the fill's own.
    slots: Vec<Slot>,
    /// Downloads that are between parts.
    open: Vec<Download>,
    /// When a connection last failed, and how much was written then.
    setback: Option<(Instant, u64)>,
}

struct PartSource {
    transfer: Arc<Transfer>,
    download: Box<Download>,
    end: u64,
    /// Takes the download at the part's end, since its reply may go further.
    hand_back: oneshot::Sender<Box<Download>>,
}

impl PartSource {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>, Failure> {
        let (transfer, offset) = (&self.transfer, self.download.offset());
        if transfer.fill.clients() == 0 && transfer.writer.is_handed_over() {
            return Err(Cause::Cut.because("the download is left to the new process"));
        }
        if offset < self.end {
            self.end = self.end.min(transfer.parts(|parts| parts.end_at(offset)));
        }
        let Some(chunk) = self.download.next(self.end).await? else {
            let _ = self.hand_back.send(self.download);
            return Ok(None);
        };
        Ok(Some((chunk, self)))
    }
}

struct PartSink {
    transfer: Arc<Transfer>,
    position: u64,
}

impl Sink for PartSink {
    fn position(&self) -> u64 {
        self.position
    }

    fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
        let Transfer { fill, writer, writing, .. } = &*self.transfer;
        let _turn = writing.lock();
        let span = self.position..writer.write_at(self.position, batch)?;
        self.position = span.end;
        fill.observer.iter().for_each(|observer| observer.written(span.end - span.start));
        fill.plan(|parts| parts.advance(span));
        // Each batch is noted, so that a crash loses at most one that clients have had.
        if writer.partial().is_some() {
            writer.note(self.transfer.parts(Parts::spans));
        }
        Ok(())
    }
}

impl DownloadSink for PartSink {
    fn note_outrun(&mut self) {
        *self.transfer.outrun.lock() = Some(Instant::now());
    }

    fn announce(&mut self) {
        self.transfer.fill.progress.send_modify(|_| ());
        self.transfer.written.notify_one();
    }
}

impl Transfer {
    pub(crate) fn new(fill: Arc<Fill>, writer: CacheWriter) -> Arc<Self> {
        Arc::new(Self {
            fill,
            writer,
            written: Notify::new(),
            stop: CancellationToken::new(),
            writing: Default::default(),
            outrun: Default::default(),
        })
    }

    pub(crate) async fn run(self: &Arc<Self>, first: Download, slot: Slot) -> io::Result<Transferred> {
        let mut pool = Workers::default();
        let fetch = async {
            let outcome = self.stop.run_until_cancelled(self.fetch(first, slot, &mut pool)).await;
            self.stop.cancel();
            while pool.workers.join_next().await.is_some() {}
            outcome.unwrap_or(Ok(()))
        };
        let hash = async {
            let _stops_on_error = self.stop.drop_guard_ref();
            self.hash((Hasher::new(self.fill.digest().algorithm()), 0)).await
        };
        let (outcome, hashed) = tokio::join!(fetch, hash);
        // Hash once more, to cover what the last workers wrote as they stopped.
        Ok(Transferred { hasher: self.hash(hashed?).await?.0, stopped: outcome.err() })
    }

    /// Hashes the file in order as it grows. It takes the bytes from the file, so that what is verified is what
    /// clients are sent.
    async fn hash(&self, (mut hasher, mut hashed): (Hasher, u64)) -> io::Result<(Hasher, u64)> {
        loop {
            if hashed < self.parts(|parts| parts.written_from(0)) {
                let (fill, span) =
                    (Arc::clone(&self.fill), self.writer.file().span(hashed..hashed + HASH_STEP));
                let written = move || fill.progress.borrow().parts.written_from(0);
                (hasher, hashed) = hash_growing(hasher, span, written).await?;
            } else if self.stop.run_until_cancelled(self.written.notified()).await.is_none() {
                return Ok((hasher, hashed));
            }
        }
    }

    fn parts<T>(&self, read: impl FnOnce(&Parts) -> T) -> T {
        read(&self.fill.progress.borrow().parts)
    }

    /// Keeps connections at work until every part is written, or the last connection has failed.
    async fn fetch(
        self: &Arc<Self>,
        first: Download,
        mut own_slot: Slot,
        pool: &mut Workers,
    ) -> Result<(), Stopped<Failure>> {
        let (size, mut outage) = (first.size(), Outage::default());
        pool.open.push(first);
        loop {
            self.continue_replies(pool);
            self.add_connections(pool, size);
            pool.slots.truncate(pool.workers.len().saturating_sub(1));
            let ended = tokio::select! {
                ended = pool.workers.join_next() => ended,
                () = self.fill.urged.notified() => continue,
                () = sleep(LOOK_EVERY), if self.parts(Parts::next).is_some() || !pool.open.is_empty() => continue,
            };
            match ended.transpose().map_err(|error| Stopped::Sink(io::Error::other(error)))? {
                None if self.parts(Parts::next).is_none() => return Ok(()),
                None => {}
                Some(Ended::Done(download)) => pool.open.extend(download.map(|download| *download)),
                Some(Ended::TakesNoRanges) => self.fill.plan(Parts::forgo_ranges),
                Some(Ended::Stopped(Stopped::Source(failure))) if pool.workers.is_empty() => {
                    let received = self.parts(Parts::written);
                    // Other repositories may be in good health, and need the connection meanwhile.
                    drop(own_slot);
                    pool.slots.clear();
                    if self.fill.clients() == 0
                        || !outage.wait_out(&*self.fill.source, &failure, size, received).await
                    {
                        return Err(Stopped::Source(failure));
                    }
                    own_slot = self.fill.source.slots().slot().await.map_err(Stopped::Source)?;
                }
                Some(Ended::Refused | Ended::Stopped(Stopped::Source(_))) => {
                    pool.setback = Some((Instant::now(), self.parts(Parts::written)))
                }
                Some(Ended::Stopped(stopped)) => return Err(stopped),
            }
        }
    }

    /// Lets a reply that goes beyond its part carry on with the next. If another connection has taken that part, the
    /// reply is kept open until the other has written something.
    fn continue_replies(self: &Arc<Self>, pool: &mut Workers) {
        for download in std::mem::take(&mut pool.open) {
            let (at, Some(reach)) = (download.offset(), download.reach()) else { continue };
            match self.fill.plan(|parts| parts.take(at, Some(reach))) {
                Some(part) => drop(pool.workers.spawn(Arc::clone(self).work(download, part, false))),
                None if self.parts(|parts| parts.written_from(at)) <= at => pool.open.push(download),
                None => {}
            }
        }
    }

    fn add_connections(self: &Arc<Self>, pool: &mut Workers, size: Option<u64>) {
        let slots = self.fill.source.slots();
        let usual = if size >= Some(SPLIT_FROM) { slots.useful_per_blob().into() } else { 1 };
        self.fill.plan(|parts| parts.spread_over(usual as u64));
        let is_outrun = self.outrun.lock().is_some_and(|at| at.elapsed() < OUTRUN_FOR);
        // After a failure, add no connection until there is progress, so that those to a dead upstream run out.
        let is_resting = pool
            .setback
            .is_some_and(|(at, written)| at.elapsed() < REST || self.parts(Parts::written) == written);
        loop {
            let is_extra = !pool.workers.is_empty();
            let urgent = self.parts(Parts::next_urgent).filter(|_| is_extra);
            let Some(start) = urgent.or(self.parts(Parts::next)) else { return };
            let most = if is_outrun { 1 } else { usual } + urgent.map_or(0, |_| URGENT_CONNECTIONS);
            if is_extra && (is_resting || pool.workers.len() >= most || !self.parts(Parts::takes_ranges)) {
                return;
            }
            if pool.workers.len() > pool.slots.len() {
                let slot = if urgent.is_some() { slots.free_slot() } else { slots.spare_slot() };
                let Some(slot) = slot else { return };
                pool.slots.push(slot);
            }
            if let Some(part) = self.fill.plan(|parts| parts.take(start, None)) {
                let download = Download::resume(Arc::clone(&self.fill.source), size, start);
                pool.workers.spawn(Arc::clone(self).work(download, part, is_extra));
            }
        }
    }

    async fn work(self: Arc<Self>, mut download: Download, part: Range<u64>, is_extra: bool) -> Ended {
        if is_extra {
            let connected = self.stop.run_until_cancelled(download.connect_beside(part.end)).await;
            if !matches!(connected, Some(Ok(true))) {
                self.fill.plan(|parts| parts.release(part.start));
                return if matches!(connected, Some(Ok(false))) {
                    Ended::TakesNoRanges
                } else {
                    Ended::Refused
                };
            }
        }
        let (hand_back, mut handed_back) = oneshot::channel();
        let source = PartSource {
            transfer: Arc::clone(&self),
            download: Box::new(download),
            end: part.end,
            hand_back,
        };
        let chunks = try_unfold(source, PartSource::next).take_until(self.stop.clone().cancelled_owned());
        let sink = PartSink { transfer: Arc::clone(&self), position: part.start };
        match pump_download(chunks.boxed(), sink).await {
            Ok(Pumped { stopped: None, .. }) => Ended::Done(handed_back.try_recv().ok()),
            Ok(Pumped { sink, stopped: Some(stopped) }) => {
                self.fill.plan(|parts| parts.release(sink.position));
                Ended::Stopped(stopped)
            }
            Err(error) => Ended::Stopped(Stopped::Sink(error)),
        }
    }
}
