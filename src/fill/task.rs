//! A fill's task, which outlives its clients: download, verify, commit.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::fills::{Fills, Running};
use super::parts::{Parts, first_end};
use super::resume::Download;
use super::source::BlobSource;
use super::state::{End, Fill, FillObserver, Progress, verify_digest};
use super::transfer::{Transfer, Transferred};
use crate::cache::{CacheWriter, Link};
use crate::fs::{Stopped, blocking};
use crate::metrics::{Counted, METRICS};
use crate::oci::{Code, Digest, Error, Hasher, Result};
use crate::support::{run_blocking, spawn_task};
use crate::upstream::Slot;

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

enum Downloaded {
    Verified(CacheWriter),
    /// Storing had to stop. The hasher covers what was stored.
    Unstorable(Hasher),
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
        let end = match self.download(fill, likely_size, slot).await {
            Ok(Downloaded::Verified(writer)) => {
                let (repo, digest, bytes) =
                    (fill.repo().as_str(), fill.digest(), fill.progress.borrow().parts.written());
                let seconds = started.elapsed().as_millis() as f64 / 1000.0;
                tracing::info!(repo, %digest, bytes, seconds, "fetched");
                return self.commit(fill, writer, bytes).await;
            }
            Ok(Downloaded::Unstorable(hasher)) => End::Unstorable(Box::new(hasher)),
            Err(error) => {
                fill.observer.iter().for_each(|observer| observer.failed(&error));
                End::Failed(error)
            }
        };
        // Leave the set before publishing the end, so that a client that sees the failure and retries starts a new
        // fill.
        self.lock().remove(fill);
        fill.progress.send_modify(|progress| progress.end = Some(end));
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
            None => source.slots().slot().await,
        };
        let connections = source.slots().connections_per_blob().into();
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
        let writer = match blocking(move || CacheWriter::new(cache, room)).await {
            Ok(writer) => writer,
            Err(error) => {
                report_unstorable(digest, &error);
                *fill.spare.lock() = Some((download, slot));
                fill.progress.send_modify(|progress| progress.size = size);
                return Ok(Downloaded::Unstorable(nothing));
            }
        };
        let mut parts = Parts::new(size, connections);
        if Some(asked) < size && !download.is_ranged() {
            parts.forgo_ranges();
        }
        fill.progress.send_replace(Progress {
            opened: Some(Instant::now()),
            size,
            file: Some(writer.file()),
            parts,
            end: None,
        });

        let transfer = Transfer::new(Arc::clone(fill), writer);
        let transferred = Box::pin(transfer.run(download)).await;
        let writer = Arc::into_inner(transfer).map(|transfer| transfer.writer);
        let result = match transferred {
            Ok(Transferred { hasher, stopped: None }) => match verify_digest(&hasher, source).await {
                Ok(()) => {
                    let writer = writer.ok_or_else(|| io::Error::other("its download was stopped"))?;
                    return Ok(Downloaded::Verified(writer));
                }
                Err(error) => Err(error),
            },
            Ok(Transferred { stopped: Some(Stopped::Source(failure)), .. }) => Err(source.error(failure)),
            Ok(Transferred { hasher, stopped: Some(Stopped::Sink(error)) }) => {
                report_unstorable(digest, &error);
                Ok(Downloaded::Unstorable(hasher))
            }
            Err(error) => Err(error.into()),
        };
        let _ = run_blocking(move || drop(writer)).await;
        result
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
                Err(error) => METRICS.storage_failed("cache a blob", error),
            }
            running.remove(fill);
        }
        self.cache.flush().await;
    }
}
