//! What a fill has written and not yet hashed.
//!
//! Usually that is little, and the hash reads it back from the file. A source that outruns the disk outruns the hash
//! too, which then decides when the download ends. So such a writer does all it can for the hash: it hands over the
//! batches that it has written, and waits where it would only get further ahead.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::fs::{OpenFile, read_into_hash};
use crate::oci::Hasher;
use crate::support::leave_core;

/// A writer that is more than the end of this ahead of the hash waits until it is at the start. With a shorter lead,
/// the hash runs dry whenever the writer loses the processor.
const LEAD: Range<u64> = 22 << 20..32 << 20;
/// The hash may be queued for the very thread that waits for it.
const LONGEST_WAIT: Duration = Duration::from_millis(20);
/// The bytes that all fills together keep for their hashes. Anything more is read back.
static MEMORY: Semaphore = Semaphore::const_new(40 << 20);
/// How much is read back before waiting writers hear of it.
const READ_STEP: u64 = 2 << 20;

struct Batch {
    span: Range<u64>,
    chunks: Vec<Bytes>,
    _memory: SemaphorePermit<'static>,
}

#[derive(Default)]
struct State {
    hashed: u64,
    /// How far the hash must get for waiting writers to go on.
    awaited: u64,
    keeps_batches: bool,
    /// Where the hash last ran.
    hash_core: Option<usize>,
    /// In order, and perhaps with gaps.
    batches: VecDeque<Batch>,
}

/// All of this runs off the event loop.
pub(super) struct Backlog {
    state: Mutex<State>,
    caught_up: Condvar,
    memory: &'static Semaphore,
}

impl Backlog {
    pub(super) fn new() -> Self {
        Self { state: Mutex::default(), caught_up: Condvar::new(), memory: &MEMORY }
    }

    /// Called before each write of a source that outruns the disk. From then on, batches are kept.
    pub(super) fn make_way(&self) {
        let mut state = self.state.lock();
        state.keeps_batches = true;
        let hash_core = state.hash_core.take();
        drop(state);
        leave_core(hash_core);
    }

    /// Offers a batch that has been written at the end of the file's prefix, before the hash hears of it.
    pub(super) fn offer(&self, span: Range<u64>, chunks: &[Bytes]) {
        let mut state = self.state.lock();
        if state.keeps_batches
            && let Ok(length @ 1..) = u32::try_from(span.end - span.start)
            && let Ok(_memory) = self.memory.try_acquire_many(length)
        {
            state.batches.push_back(Batch { span, chunks: chunks.to_vec(), _memory });
        }
    }

    /// Whether a writer should wait, now that the prefix ends at `written`.
    pub(super) fn is_long(&self, written: u64) -> bool {
        written > self.state.lock().hashed + LEAD.end
    }

    pub(super) fn wait_for_hash(&self, written: u64) {
        let mut state = self.state.lock();
        state.awaited = written.saturating_sub(LEAD.start);
        self.caught_up.wait_while_for(&mut state, |state| state.hashed < state.awaited, LONGEST_WAIT);
    }

    /// Hashes the start of `span`, all of which is written. Returns where it stopped.
    pub(super) fn hash_some(
        &self,
        hasher: &mut Hasher,
        file: &OpenFile,
        span: Range<u64>,
    ) -> io::Result<u64> {
        let mut state = self.state.lock();
        state.hash_core = Some(rustix::thread::sched_getcpu());
        let batch = state.batches.pop_front_if(|batch| batch.span.start == span.start);
        let next = state.batches.front().map(|batch| batch.span.start).filter(|next| *next > span.start);
        drop(state);
        let end = match batch {
            Some(batch) => {
                batch.chunks.iter().for_each(|chunk| hasher.update(chunk));
                batch.span.end
            }
            None => {
                let end = next.unwrap_or(u64::MAX).min(span.end).min(span.start + READ_STEP);
                read_into_hash(hasher, file.span(span.start..end))?;
                end
            }
        };
        let mut state = self.state.lock();
        state.hashed = end;
        if end >= state.awaited {
            self.caught_up.notify_all();
        }
        Ok(end)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::oci::{Algorithm, Digest};

    fn keeping(memory: &'static Semaphore) -> (Backlog, OpenFile, Hasher) {
        let backlog = Backlog { memory, ..Backlog::new() };
        backlog.make_way();
        (backlog, OpenFile::new(tempfile::tempfile().unwrap()).unwrap(), Hasher::new(Algorithm::Sha256))
    }

    #[test]
    fn the_hash_is_the_files_whichever_batches_are_kept() {
        static LITTLE: Semaphore = Semaphore::const_new(50_000);
        for seed in 0..20 {
            let (backlog, file, mut hasher) = keeping(&LITTLE);
            let (mut random, mut content, mut hashed) = (fastrand::Rng::with_seed(seed), Vec::new(), 0);
            // Under the low seeds the hash lags so far that the memory runs out.
            for _ in 0..200 {
                let batch = [0, 1].map(|_| Bytes::from(vec![random.u8(..); random.usize(1..3000)]));
                let position = content.len() as u64;
                content.extend(batch.concat());
                file.file().write_all_at(&batch.concat(), position).unwrap();
                if random.u8(..4) > 0 {
                    backlog.offer(position..content.len() as u64, &batch);
                }
                if random.u64(..20) < seed {
                    hashed = backlog.hash_some(&mut hasher, &file, hashed..content.len() as u64).unwrap();
                }
            }
            while hashed < content.len() as u64 {
                hashed = backlog.hash_some(&mut hasher, &file, hashed..content.len() as u64).unwrap();
            }
            assert_eq!(hasher.finish(), Digest::of(Algorithm::Sha256, &content), "seed {seed}");
            assert_eq!(LITTLE.available_permits(), 50_000, "seed {seed}");
        }
    }

    #[test]
    fn a_batch_that_fits_in_memory_is_hashed_without_the_file_and_shortens_the_lead() {
        static LITTLE: Semaphore = Semaphore::const_new(5);
        let ((backlog, empty, mut hasher), written) = (keeping(&LITTLE), LEAD.end + 4);
        backlog.offer(0..4, &["ke".into(), "pt".into()]);
        backlog.offer(4..8, &["more".into()]);
        assert!(backlog.is_long(written));
        // This returns although nothing hashes.
        backlog.wait_for_hash(written);
        assert_eq!(backlog.hash_some(&mut hasher, &empty, 0..written).unwrap(), 4);
        assert_eq!(hasher.finish(), Digest::of(Algorithm::Sha256, b"kept"));
        assert!(!backlog.is_long(written));
        assert!(backlog.hash_some(&mut hasher, &empty, 4..written).is_err());
    }
}
