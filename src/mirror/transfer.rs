//! Getting a fill's bytes into its file, over one connection or several, and hashing them in order.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::try_unfold;
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::fill::Fill;
use super::parts::{Parts, SPLIT_FROM};
use crate::oci::Hasher;
use crate::store::{Draft, Sink, Stopped, hash_span, pump};
use crate::upstream::{Download, Failure, Slot};

/// Connections beyond the usual ones, for readers that wait far ahead.
const URGENT_CONNECTIONS: usize = 8;
/// How often a part that lacks a connection looks for one.
const LOOK_EVERY: Duration = Duration::from_millis(200);
/// How long no connection is added after one has failed.
const REST: Duration = Duration::from_secs(5);
const HASH_STEP: u64 = 32 << 20;

pub(super) struct Transfer {
    pub(super) fill: Arc<Fill>,
    pub(super) draft: Draft,
    /// Tells the hash that more is written.
    written: Notify,
    stop: CancellationToken,
}

enum Ended {
    Done(Box<Download>),
    /// An extra connection could not be made.
    Refused,
    TakesNoRanges,
    Stopped(Stopped<Failure>),
}

#[derive(Default)]
struct Crew {
    workers: JoinSet<Ended>,
    /// One for each worker but the first, which uses the fill's own.
    slots: Vec<Slot>,
    /// Downloads that are between parts.
    open: Vec<Download>,
    /// When a connection last failed, and how much was written then.
    setback: Option<(Instant, u64)>,
}

struct Writer {
    transfer: Arc<Transfer>,
    position: u64,
}

impl Sink for Writer {
    fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
        let Transfer { fill, draft, written, .. } = &*self.transfer;
        let span = self.position..draft.write_at(self.position, batch)?;
        self.position = span.end;
        fill.count(span.end - span.start);
        fill.progress.send_modify(|progress| progress.parts.advance(span));
        written.notify_one();
        Ok(())
    }
}

impl Transfer {
    pub(super) fn new(fill: Arc<Fill>, draft: Draft) -> Arc<Self> {
        Arc::new(Self { fill, draft, written: Notify::new(), stop: CancellationToken::new() })
    }

    /// The hasher that comes back covers the written start of the blob, which is all of it on success.
    pub(super) async fn run(
        self: &Arc<Self>,
        first: Download,
    ) -> io::Result<(Hasher, Result<(), Stopped<Failure>>)> {
        let mut crew = Crew::default();
        let fetch = async {
            let outcome = self.stop.run_until_cancelled(self.fetch(first, &mut crew)).await;
            self.stop.cancel();
            while crew.workers.join_next().await.is_some() {}
            outcome.unwrap_or(Ok(()))
        };
        let hash = async {
            let _stops_on_error = self.stop.drop_guard_ref();
            self.hash((Hasher::new(self.fill.digest().algorithm()), 0)).await
        };
        let (outcome, hashed) = tokio::join!(fetch, hash);
        // Again, for what the last workers wrote as they stopped.
        Ok((self.hash(hashed?).await?.0, outcome))
    }

    /// It reads the file back, so that what is verified is what clients are sent.
    async fn hash(&self, (mut hasher, mut hashed): (Hasher, u64)) -> io::Result<(Hasher, u64)> {
        loop {
            let end = self.parts(|parts| parts.written_from(0)).min(hashed + HASH_STEP);
            if hashed < end {
                (hasher, hashed) = (hash_span(hasher, self.draft.file().span(hashed..end)).await?, end);
            } else if self.stop.run_until_cancelled(self.written.notified()).await.is_none() {
                return Ok((hasher, hashed));
            }
        }
    }

    fn parts<T>(&self, read: impl FnOnce(&Parts) -> T) -> T {
        read(&self.fill.progress.borrow().parts)
    }

    /// Keeps connections at work until every part is written, or the last connection has failed.
    async fn fetch(self: &Arc<Self>, first: Download, crew: &mut Crew) -> Result<(), Stopped<Failure>> {
        let size = first.size();
        crew.open.push(first);
        loop {
            self.continue_replies(crew);
            self.add_connections(crew, size);
            crew.slots.truncate(crew.workers.len().saturating_sub(1));
            let ended = tokio::select! {
                ended = crew.workers.join_next() => ended,
                () = self.fill.urged.notified() => continue,
                () = sleep(LOOK_EVERY), if self.parts(Parts::next).is_some() || !crew.open.is_empty() => continue,
            };
            match ended.transpose().map_err(|error| Stopped::Sink(io::Error::other(error)))? {
                None if self.parts(Parts::next).is_none() => return Ok(()),
                None => {}
                Some(Ended::Done(download)) => crew.open.push(*download),
                Some(Ended::TakesNoRanges) => self.fill.plan(Parts::forgo_ranges),
                Some(Ended::Stopped(Stopped::Source(failure))) if crew.workers.is_empty() => {
                    return Err(Stopped::Source(failure));
                }
                Some(Ended::Refused | Ended::Stopped(Stopped::Source(_))) => {
                    crew.setback = Some((Instant::now(), self.parts(Parts::written)))
                }
                Some(Ended::Stopped(stopped)) => return Err(stopped),
            }
        }
    }

    /// A reply that goes beyond its part carries on with the next. If another connection has taken that,
    /// the reply is kept until the other has proved itself.
    fn continue_replies(self: &Arc<Self>, crew: &mut Crew) {
        for download in std::mem::take(&mut crew.open) {
            let (at, Some(reach)) = (download.offset(), download.reach()) else { continue };
            match self.fill.plan(|parts| parts.take(at, Some(reach))) {
                Some(part) => drop(crew.workers.spawn(Arc::clone(self).work(download, part, false))),
                None if self.parts(|parts| parts.written_from(at)) <= at => crew.open.push(download),
                None => {}
            }
        }
    }

    fn add_connections(self: &Arc<Self>, crew: &mut Crew, size: Option<u64>) {
        let upstream = &self.fill.remote.upstream;
        let usual = if size >= Some(SPLIT_FROM) { upstream.connections_per_blob().into() } else { 1 };
        // Without progress nothing is added, so the connections to a dead upstream run out.
        let is_resting = crew
            .setback
            .is_some_and(|(at, written)| at.elapsed() < REST || self.parts(Parts::written) == written);
        loop {
            let is_extra = !crew.workers.is_empty();
            let urgent = self.parts(Parts::next_urgent).filter(|_| is_extra);
            let Some(start) = urgent.or(self.parts(Parts::next)) else { return };
            let most = usual + urgent.map_or(0, |_| URGENT_CONNECTIONS);
            if is_extra && (is_resting || crew.workers.len() >= most || !self.parts(Parts::takes_ranges)) {
                return;
            }
            if crew.workers.len() > crew.slots.len() {
                let slot = if urgent.is_some() { upstream.free_slot() } else { upstream.spare_slot() };
                let Some(slot) = slot else { return };
                crew.slots.push(slot);
            }
            if let Some(part) = self.fill.plan(|parts| parts.take(start, None)) {
                let download = Download::resume(self.fill.blob.clone(), size, start);
                crew.workers.spawn(Arc::clone(self).work(download, part, is_extra));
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
        let chunks = try_unfold((&mut download, part.end), async |(download, mut end)| {
            if download.offset() < end {
                end = end.min(self.parts(|parts| parts.end_at(download.offset())));
            }
            download.next(end).await.map(|chunk| chunk.map(|chunk| (chunk, (download, end))))
        });
        let writer = Writer { transfer: Arc::clone(&self), position: part.start };
        match pump(chunks.take_until(self.stop.cancelled()), writer).await {
            Ok((_, Ok(()))) => Ended::Done(Box::new(download)),
            Ok((writer, Err(stopped))) => {
                self.fill.plan(|parts| parts.release(writer.position));
                Ended::Stopped(stopped)
            }
            Err(error) => Ended::Stopped(Stopped::Sink(error)),
        }
    }
}
