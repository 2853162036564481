//! A fill's task, which outlives its clients: download, verify, commit.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::checkpoints::Mark;
use super::fills::{Fills, Running};
use super::handover::follow;
use super::parts::{Parts, first_end};
use super::resume::Download;
use super::source::{BlobSource, verify_digest};
use super::state::{End, Fill, FillObserver, Progress};
use super::transfer::{Transfer, Transferred};
use super::window::Window;
use crate::cache::{CacheWriter, Link, MissReason, PartialKey, RESUMABLE_FROM};
use crate::fs::{Stopped, blocking};
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Digest, Error, Hasher, Result};
use crate::support::{run_blocking, spawn_task};
use crate::upstream::{Cause, Slot};

const FILL_LIMIT: usize = 16_384;

pub(crate) struct FillRequest {
    pub(crate) source: Arc<dyn BlobSource>,
    /// What a manifest says of the size, which may be wrong.
    pub(crate) likely_size: Option<u64>,
    /// A slot that is already taken for it. With none, it waits for one.
    pub(crate) slot: Option<Slot>,
    pub(crate) observer: Option<Box<dyn FillObserver>>,
}

pub(crate) struct StartedFill {
    pub(crate) fill: Arc<Fill>,
    pub(crate) task: JoinHandle<()>,
}

#[expect(clippy::large_enum_variant, reason = "there is one for each fill, for a moment")]
enum Downloaded {
    Verified(CacheWriter),
    /// Storing had to stop at this mark. There may be an open reply that goes on from it.
    Unstorable(Mark, Option<(Download, Slot)>),
}

/// The refusal of work past one of layby's fixed limits.
pub(crate) fn overloaded(what: &str, limit: usize) -> Error {
    Error::new(Code::TooManyRequests, format!("layby is at its limit of {limit} {what}"))
        .retry_after(Duration::from_secs(1))
}

fn report_unstorable(digest: &Digest, error: &io::Error) {
    if error.kind() == io::ErrorKind::FileTooLarge {
        tracing::warn!(%digest, "passing a blob through without caching it: {error}");
    } else {
        METRICS.storage_failed("cache a blob, so it is passed through", error);
    }
}

/// A download whose first reply is open, and which has room in the cache.
struct Opened {
    download: Download,
    writer: CacheWriter,
    parts: Parts,
}

/// Drops the writer of a download that has stopped, after noting what the next one may go on from.
async fn put_aside(writer: CacheWriter, written: Option<Vec<Range<u64>>>) {
    let _ = run_blocking(move || written.into_iter().for_each(|written| writer.note(written))).await;
}

/// Fetches the rest of the blob into its file, and verifies it.
async fn transfer(
    fill: &Arc<Fill>,
    Opened { download, writer, parts }: Opened,
    slot: Slot,
) -> Result<Downloaded> {
    let (opened, size, file) = (Some(Instant::now()), download.size(), Some(writer.file()));
    fill.progress.send_replace(Progress { opened, size, file, parts, end: None });
    let transfer = Transfer::new(Arc::clone(fill), writer);
    let transferred = Box::pin(transfer.run(download, slot)).await;
    let writer =
        Arc::into_inner(transfer).ok_or_else(|| io::Error::other("its download was stopped"))?.writer;
    let (source, mut worth_keeping) = (&fill.source, Vec::new());
    let result = match transferred {
        Ok(Transferred { hasher, stopped: None }) => match verify_digest(&hasher, source).await {
            Ok(()) => return Ok(Downloaded::Verified(writer)),
            Err(error) => Err(error),
        },
        Ok(Transferred { stopped: Some(Stopped::Source(failure)), .. }) => {
            if failure.cause != Cause::Corrupt {
                worth_keeping = fill.progress.borrow().parts.spans();
            }
            Err(source.error(failure))
        }
        Ok(Transferred { hasher, stopped: Some(Stopped::Sink(error)) }) => {
            report_unstorable(fill.digest(), &error);
            let position = fill.progress.borrow().parts.written_from(0);
            Ok(Downloaded::Unstorable(Mark { position, hasher }, None))
        }
        Err(error) => Err(error.into()),
    };
    put_aside(writer, Some(worth_keeping)).await;
    result
}

impl Fills {
    /// Starts a fill. The caller holds this set's lock as `running`, and has found no fill or cached copy to use.
    pub(crate) fn start(
        self: &Arc<Self>,
        running: &mut Running,
        request: FillRequest,
    ) -> Result<StartedFill> {
        if running.0.len() >= FILL_LIMIT {
            return Err(overloaded("running downloads", FILL_LIMIT));
        }
        let FillRequest { source, likely_size, slot, observer } = request;
        let fill = Arc::new(Fill::new(source, observer));
        running.0.entry(fill.digest().clone()).or_default().push(Arc::clone(&fill));
        let (fills, own) = (Arc::clone(self), Arc::clone(&fill));
        let task = spawn_task(async move {
            let _running = Counted::new(&METRICS.downloads);
            fills.run(&own, likely_size, slot).await;
            own.source.release();
        });
        Ok(StartedFill { fill, task })
    }

    async fn run(&self, fill: &Arc<Fill>, likely_size: Option<u64>, slot: Option<Slot>) {
        let started = Instant::now();
        let error = match self.download(fill, likely_size, slot).await {
            Ok(Downloaded::Verified(writer)) => {
                let (repo, digest, bytes) =
                    (fill.repo().as_str(), fill.digest(), fill.progress.borrow().parts.written());
                let seconds = started.elapsed().as_millis() as f64 / 1000.0;
                tracing::info!(repo, %digest, bytes, seconds, "fetched");
                return self.commit(fill, writer, bytes).await;
            }
            Ok(Downloaded::Unstorable(mark, open)) => {
                self.cache.turnover.note(fill.digest(), MissReason::TooLarge);
                let key = (fill.repo().clone(), fill.digest().clone());
                let checkpoints = self.checkpoints.get_or_insert_with(&key, Arc::default);
                let window = Window::new(Arc::clone(&fill.source), fill.size(), mark, true, checkpoints);
                fill.progress
                    .send_modify(|progress| progress.end = Some(End::Unstorable(Arc::clone(&window))));
                return Box::pin(window.run(open, || self.lock().remove(fill))).await;
            }
            Err(error) => error,
        };
        let had_begun = fill.progress.borrow().opened.is_some();
        // A download that was left to the next process says nothing about upstream, and neither does a bad copy.
        if !self.cache.index.is_closed() && !error.is_bad_copy() {
            fill.observer.iter().for_each(|observer| observer.failed(&error, had_begun));
        }
        // Out of the set first, so that a client that sees the failure and retries starts afresh.
        self.lock().remove(fill);
        fill.progress.send_modify(|progress| progress.end = Some(End::Failed(error)));
    }

    /// Opens the first gap of a partial download that was kept. `None` if there is none that can be used.
    async fn resume(&self, fill: &Fill, key: PartialKey) -> Result<Option<Opened>> {
        if !self.cache.partials.has(&key) {
            return Ok(None);
        }
        let cache = Arc::clone(&self.cache);
        let Ok(Some(writer)) = blocking(move || CacheWriter::resume(cache, &key)).await else {
            return Ok(None);
        };
        let (source, writer) = (&fill.source, Box::pin(follow(fill, writer)).await?);
        let (size, written) =
            writer.partial().map(|partial| (partial.size, &partial.written[..])).unwrap_or_default();
        let mut parts = Parts::new(Some(size), source.slots().most_per_blob().into());
        parts.restore(written);
        let failure = match Box::pin(Download::reopen(Arc::clone(source), size, parts.first_gap())).await {
            Ok(download) => {
                if !download.is_ranged() {
                    // The reply is all of the blob, and will fill the gaps in one pass.
                    let prefix = 0..parts.written_from(0);
                    parts = Parts::new(Some(size), 1);
                    parts.restore(std::slice::from_ref(&prefix));
                    parts.forgo_ranges();
                }
                return Ok(Some(Opened { download, writer, parts }));
            }
            Err(failure) => failure,
        };
        // Upstream takes no ranges, or states another size.
        let is_useless = failure.cause == Cause::Protocol;
        put_aside(writer, is_useless.then(Vec::new)).await;
        // Readers that have had some of the file cannot go on with another.
        if is_useless && fill.progress.borrow().opened.is_none() {
            Ok(None)
        } else {
            Err(source.error(failure))
        }
    }

    async fn download(
        &self,
        fill: &Arc<Fill>,
        likely_size: Option<u64>,
        slot: Option<Slot>,
    ) -> Result<Downloaded> {
        let (source, digest) = (&fill.source, fill.digest());
        let slot = match slot {
            Some(slot) => slot,
            None => source.slots().slot_for(likely_size).await.map_err(|failure| source.error(failure))?,
        };
        let key = PartialKey::new(digest, fill.repo().upstream());
        if let Some(opened) = Box::pin(self.resume(fill, key.clone())).await? {
            return Box::pin(transfer(fill, opened, slot)).await;
        }
        let connections = source.slots().most_per_blob().into();
        let nothing = Hasher::new(digest.algorithm());
        let likely_size = if nothing.finish() == *digest { Some(0) } else { likely_size };
        let asked = first_end(likely_size, connections);
        let opened = Box::pin(Download::open(Arc::clone(source), likely_size, asked)).await;
        let download = opened.map_err(|failure| source.error(failure))?;
        let size = download.size();
        if size == Some(0) {
            // The headers alone would complete a client's reply, so the check comes before them.
            verify_digest(&nothing, source).await?;
        }

        let (cache, room) = (Arc::clone(&self.cache), download.likely_size());
        let create = move || match size {
            Some(size @ RESUMABLE_FROM..) => CacheWriter::resumable(cache, key, size),
            _ => CacheWriter::new(cache, room),
        };
        let writer = match blocking(create).await {
            Ok(writer) => writer,
            Err(error) => {
                // After an upgrade, that is no failure of the disk.
                if !self.cache.index.is_closed() {
                    report_unstorable(digest, &error);
                }

                fill.progress.send_modify(|progress| progress.size = size);
                return Ok(Downloaded::Unstorable(
                    Mark { position: 0, hasher: nothing },
                    Some((download, slot)),
                ));
            }
        };
        let mut parts = Parts::new(size, connections);
        if Some(asked) < size && !download.is_ranged() {
            parts.forgo_ranges();
        }
        Box::pin(transfer(fill, Opened { download, writer, parts }, slot)).await
    }

    async fn commit(&self, fill: &Fill, writer: CacheWriter, size: u64) {
        // Take both tokens before clients can finish, so that a shutdown that follows their pull waits for this commit.
        let (_sharing, writing) = (self.commits.to_bucket.token(), self.commits.to_disk.token());
        let _committing = fill.committing.lock().await;
        fill.progress.send_modify(|progress| {
            progress.size = Some(size);
            progress.end = Some(End::Verified);
        });
        let (digest, link) = (fill.digest().clone(), Link::blob(fill.repo().clone()));
        let turn = self.commits.syncs.acquire().await;
        let committed = blocking(move || writer.commit(&digest, size, link)).await;
        drop(turn);
        let link_others = |entry| {
            fill.others.lock().iter().for_each(|repo| self.cache.link(entry, Link::blob(repo.clone())))
        };
        // An upgrade waits for the disk, and must not wait for the bucket.
        committed.iter().for_each(link_others);
        drop(writing);
        if committed.is_ok() {
            fill.source.after_commit(size).await;
        }
        {
            // Under the set's lock, so that no repository joins between the linking and the fill's leaving.
            let mut running = self.lock();
            match &committed {
                Ok(entry) => link_others(entry),
                // After an upgrade, that is no failure of the disk.
                Err(_) if self.cache.index.is_closed() => {}
                Err(error) => METRICS.storage_failed("cache a blob", error),
            }
            running.remove(fill);
        }
        self.cache.flush().await;
    }
}
