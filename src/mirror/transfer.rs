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
const HASH_STEP: u64 = 4 << 20;

pub(super) struct Transfer {
    pub(super) fill: Arc<Fill>,
    pub(super) draft: Draft,
    /// Tells the hash that more is written.
    written: Notify,
    stop: CancellationToken,
}

enum Ended {
    Done(Box<Download>),
    IgnoredRange,
    Stopped(Stopped<Failure>),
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
        let mut workers = JoinSet::new();
        let fetch = async {
            let outcome = self.stop.run_until_cancelled(self.fetch(first, &mut workers)).await;
            self.stop.cancel();
            while workers.join_next().await.is_some() {}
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
    async fn fetch(
        self: &Arc<Self>,
        first: Download,
        workers: &mut JoinSet<Ended>,
    ) -> Result<(), Stopped<Failure>> {
        let (fill, size, upstream) = (&self.fill, first.size(), &self.fill.remote.upstream);
        let usual =
            if size >= Some(SPLIT_FROM) { upstream.config.connections_per_blob.get().into() } else { 1 };
        // One for each worker but the first, which uses the fill's own.
        let mut slots = Vec::<Slot>::new();
        let (mut open, mut resting_until) = (Some(first), Instant::now());
        loop {
            if let Some(download) = open.take()
                && let Some(reach) = download.reach()
                && let Some(part) = fill.plan(|parts| parts.take(download.offset(), Some(reach)))
            {
                workers.spawn(Arc::clone(self).work(download, part, false));
            }
            while let Some((start, is_urgent)) = self.parts(|parts| {
                parts
                    .next_urgent()
                    .filter(|_| !workers.is_empty() && parts.takes_ranges())
                    .map(|at| (at, true))
                    .or(parts.next().map(|at| (at, false)))
            }) {
                let is_extra = !workers.is_empty();
                let most = if is_urgent { usual + URGENT_CONNECTIONS } else { usual };
                if is_extra
                    && (workers.len() >= most
                        || Instant::now() < resting_until
                        || !self.parts(Parts::takes_ranges))
                {
                    break;
                }
                if workers.len() > slots.len() {
                    let Some(slot) = (if is_urgent { upstream.free_slot() } else { upstream.spare_slot() })
                    else {
                        break;
                    };
                    slots.push(slot);
                }
                if let Some(part) = fill.plan(|parts| parts.take(start, None)) {
                    workers.spawn(Arc::clone(self).work(
                        Download::resume(fill.blob.clone(), size, start),
                        part,
                        is_extra,
                    ));
                }
            }
            slots.truncate(workers.len().saturating_sub(1));
            let ended = tokio::select! {
                ended = workers.join_next() => ended,
                () = fill.urged.notified() => continue,
                () = sleep(LOOK_EVERY), if self.parts(Parts::next).is_some() => continue,
            };
            match ended.transpose().map_err(|error| Stopped::Sink(io::Error::other(error)))? {
                None => return Ok(()),
                Some(Ended::Done(download)) => open = Some(*download),
                Some(Ended::IgnoredRange) => fill.plan(Parts::forgo_ranges),
                Some(Ended::Stopped(Stopped::Source(_))) if !workers.is_empty() => {
                    resting_until = Instant::now() + REST
                }
                Some(Ended::Stopped(stopped)) => return Err(stopped),
            }
        }
    }

    async fn work(self: Arc<Self>, mut download: Download, part: Range<u64>, is_extra: bool) -> Ended {
        // An extra connection is worth having only if it brings just its part.
        if is_extra
            && let Some(Ok(())) = self.stop.run_until_cancelled(download.connect(part.end)).await
            && !download.is_ranged()
        {
            self.fill.plan(|parts| parts.release(part.start));
            return Ended::IgnoredRange;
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
