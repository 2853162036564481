//! Moves a stream of bytes to disk, reading the next batch while the last is hashed and written.

use std::io;
use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use crate::oci::Result;
use crate::support::run_blocking;

/// A batch ends at a multiple of this in its file, so that the kernel can cache it in a few large pages, which are
/// cheaper to write and to send. Reading pauses at either limit, so a pump holds at most two batches.
const BATCH_BYTES: u64 = 512 << 10;
const BATCH_CHUNKS: usize = 1024;
/// How long a batch waits to be filled.
const LINGER: Duration = Duration::from_millis(1);

pub(crate) trait Sink: Send + 'static {
    /// Where in its file the next batch goes.
    fn position(&self) -> u64;

    /// Runs off the event loop.
    fn write(&mut self, batch: &[Bytes]) -> io::Result<()>;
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

/// Copies `source` into `sink`. Their failures are reported in [`Pumped`], so this fails only on a panic or a shutdown.
pub(crate) async fn pump<S: Sink, E>(
    source: impl Stream<Item = Result<Bytes, E>>,
    mut sink: S,
) -> io::Result<Pumped<S, E>> {
    let mut source = pin!(source);
    let mut intake = Intake {
        batch: Vec::new(),
        position: sink.position(),
        is_full: false,
        rest: Bytes::new(),
        end: None,
    };
    loop {
        if intake.batch.is_empty() {
            match intake.end {
                Some(end) => return Ok(Pumped { sink, stopped: end.err().map(Stopped::Source) }),
                None => intake.take(source.next().await),
            }
            continue;
        }
        let fill = async {
            while intake.has_room() {
                intake.take(source.next().await);
            }
        };
        let _ = tokio::time::timeout(LINGER, fill).await;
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
    use super::*;

    /// Keeps where each batch ended.
    struct Ends(Vec<u64>);

    impl Sink for Ends {
        fn position(&self) -> u64 {
            self.0[self.0.len() - 1]
        }

        fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
            self.0.push(self.position() + batch.iter().map(|chunk| chunk.len() as u64).sum::<u64>());
            Ok(())
        }
    }

    #[tokio::test(start_paused = true)]
    async fn batches_end_at_boundaries_and_all_before_a_failure_is_written() {
        let chunks = [100, 3 * BATCH_BYTES, 1000].map(|size| Ok(vec![0; size as usize].into()));
        let source = futures_util::stream::iter(chunks.into_iter().chain([Err(())]));
        let Pumped { sink, stopped } = pump(source, Ends(vec![7])).await.unwrap();
        assert_eq!(sink.0, [7, BATCH_BYTES, 2 * BATCH_BYTES, 3 * BATCH_BYTES, 3 * BATCH_BYTES + 1107]);
        assert!(matches!(stopped, Some(Stopped::Source(()))));
    }
}
