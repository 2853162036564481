//! Moves a stream of bytes to disk, reading the next batch while the last is hashed and written.

use std::io;
use std::pin::pin;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};

use crate::oci::Result;
use crate::support::run_blocking;

/// Reading pauses at either limit, so a pump holds at most two such batches.
const BATCH_BYTES: usize = 512 << 10;
const BATCH_CHUNKS: usize = 1024;

pub(crate) trait Sink: Send + 'static {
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
    let mut intake = Intake { batch: Vec::new(), bytes: 0, end: None };
    loop {
        if intake.batch.is_empty() {
            match intake.end {
                Some(end) => return Ok(Pumped { sink, stopped: end.err().map(Stopped::Source) }),
                None => intake.take(source.next().await),
            }
            continue;
        }
        let batch = std::mem::take(&mut intake.batch);
        intake.bytes = 0;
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
    bytes: usize,
    end: Option<Result<(), E>>,
}

impl<E> Intake<E> {
    fn has_room(&self) -> bool {
        self.end.is_none() && self.bytes < BATCH_BYTES && self.batch.len() < BATCH_CHUNKS
    }

    fn take(&mut self, item: Option<Result<Bytes, E>>) {
        match item {
            Some(Ok(chunk)) => {
                self.bytes += chunk.len();
                self.batch.push(chunk);
            }
            Some(Err(error)) => self.end = Some(Err(error)),
            None => self.end = Some(Ok(())),
        }
    }
}
