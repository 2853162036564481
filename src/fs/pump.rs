//! Moves a stream of bytes to disk in batches, off the event loop.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::oci::Result;
use crate::support::run_blocking;

/// A batch ends at a multiple of this in its file, so that the kernel can cache it in a few large pages, which are
/// cheaper to write and to send. Reading pauses at either limit, so a pump holds at most two batches.
const BATCH_BYTES: u64 = 512 << 10;
const BATCH_CHUNKS: usize = 1024;
/// How long a batch waits to be filled.
const LINGER: Duration = Duration::from_millis(1);

/// One blocking job writes at most this many batches of a download, and begins none after this time. Otherwise many
/// downloads to a slow disk would keep all other work from the blocking threads.
const BURST: u64 = 128;
const BURST_TIME: Duration = Duration::from_millis(50);
/// How many batches are announced together. Each time, the threads that wake take the processor from the hash.
const ANNOUNCED_TOGETHER: u64 = 4;
/// So many in a row show a fast source. Fewer may only have piled up in the socket during one slow write.
const OUTRUN_AFTER: u64 = 8;

pub(crate) trait Sink: Send + 'static {
    /// Where in its file the next batch goes.
    fn position(&self) -> u64;

    /// Runs off the event loop.
    fn write(&mut self, batch: &[Bytes]) -> io::Result<()>;
}

/// What [`pump_download`] needs besides. It all runs off the event loop.
pub(crate) trait DownloadSink: Sink {
    /// Wakes those who wait for the bytes. It is called after every few writes, and before the pump waits.
    fn announce(&mut self);

    /// Called before each write for as long as bytes come faster than they are written.
    fn note_outrun(&mut self);
}

pub(crate) enum Stopped<E> {
    /// Everything that came before the failure has been written.
    Source(E),
    Sink(io::Error),
}

/// A sink that is handed back, with the reason if the copy stopped before the source's end.
pub(crate) struct Pumped<S, E> {
    pub(crate) sink: S,
    pub(crate) stopped: Option<Stopped<E>>,
}

/// Copies `source` into `sink`, reading the next batch while the last is written. Their failures are reported in
/// [`Pumped`], so this fails only on a panic or a shutdown.
pub(crate) async fn pump<S: Sink, E>(
    source: impl Stream<Item = Result<Bytes, E>>,
    mut sink: S,
) -> io::Result<Pumped<S, E>> {
    let (mut source, mut intake) = (pin!(source), Intake::at(sink.position()));
    while intake.gather(&mut source).await {
        let batch = intake.next_batch();
        let mut writing = run_blocking(move || (sink.write(&batch), sink));
        let written;
        (written, sink) = loop {
            tokio::select! {
                biased;
                done = &mut writing => break done.map_err(io::Error::other)?,
                item = source.next(), if intake.has_room() => intake.take(item),
            }
        };
        if let Err(error) = written {
            return Ok(Pumped { sink, stopped: Some(Stopped::Sink(error)) });
        }
    }
    Ok(Pumped { sink, stopped: intake.failure() })
}

/// Like [`pump`], but the thread that writes also takes what has arrived meanwhile. A source that is faster than the disk
/// is then read and written on one core, while its bytes are in that core's cache.
pub(crate) async fn pump_download<S: DownloadSink, E: Send + 'static>(
    source: BoxStream<'static, Result<Bytes, E>>,
    mut sink: S,
) -> io::Result<Pumped<S, E>> {
    let (source, mut intake) = (Lent(Arc::new(Mutex::new(source))), Intake::at(sink.position()));
    while intake.gather(&mut stream::poll_fn(|context| source.0.lock().poll_next_unpin(context))).await {
        let lent = Arc::clone(&source.0);
        let burst = move || {
            let written = intake.write_burst(&mut sink, || {
                lent.lock().poll_next_unpin(&mut Context::from_waker(Waker::noop()))
            });
            sink.announce();
            (written, sink, intake)
        };
        let written;
        (written, sink, intake) = run_blocking(burst).await.map_err(io::Error::other)?;
        if let Err(error) = written {
            return Ok(Pumped { sink, stopped: Some(Stopped::Sink(error)) });
        }
    }
    Ok(Pumped { sink, stopped: intake.failure() })
}

/// A source that blocking jobs read too. It ends with its pump, since a job may outlive the runtime and its timers.
struct Lent<T: Send + 'static>(Arc<Mutex<BoxStream<'static, T>>>);

impl<T: Send> Drop for Lent<T> {
    fn drop(&mut self) {
        *self.0.lock() = stream::pending().boxed();
    }
}

struct Intake<E> {
    batch: Vec<Bytes>,
    /// Where the batch ends, and whether that is as far as it may go.
    position: u64,
    is_full: bool,
    /// What its last chunk had beyond that.
    rest: Bytes,
    end: Option<Result<(), E>>,
}

impl<E> Intake<E> {
    fn at(position: u64) -> Self {
        Self { batch: Vec::new(), position, is_full: false, rest: Bytes::new(), end: None }
    }

    /// Waits for a batch's first bytes, and briefly for the rest. False if the source has ended and all is written.
    async fn gather(&mut self, source: &mut (impl Stream<Item = Result<Bytes, E>> + Unpin)) -> bool {
        while self.batch.is_empty() {
            if self.end.is_some() {
                return false;
            }
            self.take(source.next().await);
        }
        let fill = async {
            while self.has_room() {
                self.take(source.next().await);
            }
        };
        let _ = tokio::time::timeout(LINGER, fill).await;
        true
    }

    /// Writes the batch, and further ones for as long as `arrived` fills them without a wait.
    fn write_burst(
        &mut self,
        sink: &mut impl DownloadSink,
        mut arrived: impl FnMut() -> Poll<Option<Result<Bytes, E>>>,
    ) -> io::Result<()> {
        let began = Instant::now();
        for written in 1..=BURST {
            sink.write(&self.next_batch())?;
            while self.has_room()
                && let Poll::Ready(item) = arrived()
            {
                self.take(item);
            }
            if !self.is_full || began.elapsed() >= BURST_TIME {
                break;
            }
            if written % ANNOUNCED_TOGETHER == 0 {
                sink.announce();
            }
            if written >= OUTRUN_AFTER {
                sink.note_outrun();
            }
        }
        Ok(())
    }

    fn failure(self) -> Option<Stopped<E>> {
        self.end?.err().map(Stopped::Source)
    }

    fn has_room(&self) -> bool {
        self.end.is_none() && !self.is_full && self.batch.len() < BATCH_CHUNKS
    }

    fn push(&mut self, mut chunk: Bytes) {
        let room = BATCH_BYTES - self.position % BATCH_BYTES;
        self.is_full = chunk.len() as u64 >= room;
        if self.is_full {
            self.rest = chunk.split_off(room as usize);
        }
        self.position += chunk.len() as u64;
        self.batch.extend(Some(chunk).filter(|chunk| !chunk.is_empty()));
    }

    fn next_batch(&mut self) -> Vec<Bytes> {
        let (batch, rest) = (std::mem::take(&mut self.batch), std::mem::take(&mut self.rest));
        self.push(rest);
        batch
    }

    fn take(&mut self, item: Option<Result<Bytes, E>>) {
        match item {
            Some(Ok(chunk)) => self.push(chunk),
            Some(Err(error)) => self.end = Some(Err(error)),
            None => self.end = Some(Ok(())),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::OptionFuture;

    use super::*;

    /// Keeps where each batch ended.
    #[derive(Default)]
    struct Ends {
        ends: Vec<u64>,
        write_time: Duration,
        /// How many batches had been written at each announcement.
        announced: Vec<usize>,
        was_outrun: bool,
    }

    impl DownloadSink for Ends {
        fn announce(&mut self) {
            self.announced.push(self.ends.len());
        }

        fn note_outrun(&mut self) {
            self.was_outrun = true;
        }
    }

    impl Sink for Ends {
        fn position(&self) -> u64 {
            self.ends.last().copied().unwrap_or(0)
        }

        fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
            std::thread::sleep(self.write_time);
            self.ends.push(self.position() + batch.iter().map(|chunk| chunk.len() as u64).sum::<u64>());
            Ok(())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn batches_end_at_boundaries_and_all_before_a_failure_is_written() {
        let chunks = [100, 3 * BATCH_BYTES, 1000].map(|size| Ok(vec![0; size as usize].into()));
        let source = futures_util::stream::iter(chunks.into_iter().chain([Err(())]));
        let Pumped { sink, stopped } = pump(source, Ends { ends: vec![7], ..Ends::default() }).await.unwrap();
        assert_eq!(sink.ends, [7, BATCH_BYTES, 2 * BATCH_BYTES, 3 * BATCH_BYTES, 3 * BATCH_BYTES + 1107]);
        assert!(matches!(stopped, Some(Stopped::Source(()))));
    }

    #[test]
    fn a_slow_disk_ends_a_burst() {
        let mut disk = Ends { write_time: BURST_TIME, ..Ends::default() };
        let endless = || Poll::Ready(Some(Ok(vec![0; BATCH_BYTES as usize].into())));
        Intake::<()>::at(0).write_burst(&mut disk, endless).unwrap();
        assert_eq!(disk.ends.len(), 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_download_is_read_by_its_writer_only_while_it_outruns_that() {
        let (batches, own_thread) = (BURST + 10, std::thread::current().id());
        for pause in [None, Some(Duration::from_secs(1))] {
            let by_writer = Arc::new(Mutex::new(0));
            let count = Arc::clone(&by_writer);
            let source = stream::iter(0..batches).then(move |_| {
                let count = Arc::clone(&count);
                async move {
                    OptionFuture::from(pause.map(tokio::time::sleep)).await;
                    *count.lock() += u64::from(std::thread::current().id() != own_thread);
                    Ok(vec![0; BATCH_BYTES as usize].into())
                }
            });
            let source = source.chain(stream::iter([Ok(Bytes::from("end")), Err(())]));
            let pumped = pump_download(source.boxed(), Ends::default()).await.unwrap();
            let ends: Vec<_> =
                (1..=batches).map(|batch| batch * BATCH_BYTES).chain([batches * BATCH_BYTES + 3]).collect();
            assert_eq!(pumped.sink.ends, ends);
            assert_eq!(pumped.sink.announced.last(), Some(&ends.len()));
            assert_eq!(pumped.sink.was_outrun, pause.is_none());
            assert!(matches!(pumped.stopped, Some(Stopped::Source(()))));
            assert_eq!(*by_writer.lock(), if pause.is_none() { batches - 1 } else { 0 });
        }
    }
}
