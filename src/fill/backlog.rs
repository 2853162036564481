//! What a fill has written and not yet hashed.
//!
//! Usually that is little, and the hash reads it back from the file. A source that outruns the disk outruns the hash
//! too, which then decides when the download ends. So such a writer does all it can for the hash: it leaves copies of
//! what it has written, and waits where it would only get further ahead.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use parking_lot::{Condvar, Mutex};
use tokio::sync::{Semaphore, SemaphorePermit};

use crate::fs::{BATCH_BYTES, OpenFile, read_into_hash};
use crate::oci::Hasher;

/// A writer waits when it is the most ahead of the hash, until it is the least. With a shorter lead, the hash runs dry
/// whenever the writer loses the processor.
const LEAD: Range<u64> = 12 << 20..16 << 20;
/// The hash may be queued for the very thread that waits for it.
const LONGEST_WAIT: Duration = Duration::from_millis(20);
/// Room for the lead, and for what a writer adds before it looks at that.
const COPY_BYTES: u64 = 24 << 20;
/// Only so many fills have copies at a time.
static COPYING: Semaphore = Semaphore::const_new(2);
/// How much is read back before waiting writers hear of it.
const READ_STEP: u64 = 2 << 20;

struct Copies {
    /// Batches and their positions, in order.
    written: VecDeque<(u64, BytesMut)>,
    spare: Vec<BytesMut>,
    _permit: SemaphorePermit<'static>,
}

impl Copies {
    /// The buffers are cut from one allocation. Single ones would pile up in the arena of each thread that ever wrote.
    fn new(_permit: SemaphorePermit<'static>) -> Self {
        let mut all = BytesMut::with_capacity(COPY_BYTES as usize);
        let starts = (0..COPY_BYTES as usize).step_by(BATCH_BYTES as usize).rev();
        Self { written: VecDeque::new(), spare: starts.map(|at| all.split_off(at)).collect(), _permit }
    }
}

#[derive(Default)]
struct State {
    hashed: u64,
    /// How far the hash must get for waiting writers to go on.
    awaited: u64,
    copies: Option<Copies>,
}

/// Everything here blocks.
#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<State>,
    caught_up: Condvar,
}

impl Backlog {
    /// Begins to keep copies, if there is memory for them.
    pub(super) fn expect_growth(&self) {
        let copies = &mut self.state.lock().copies;
        *copies = copies.take().or_else(|| COPYING.try_acquire().ok().map(Copies::new));
    }

    /// Offers a batch that has been written at the end of the file's whole prefix, before the hash hears of it.
    pub(super) fn offer(&self, position: u64, batch: &[Bytes]) {
        let spare = self.state.lock().copies.as_mut().and_then(|copies| copies.spare.pop());
        let Some(mut copy) = spare else { return };
        copy.clear();
        batch.iter().for_each(|chunk| copy.extend_from_slice(chunk));
        if let Some(copies) = &mut self.state.lock().copies {
            copies.written.push_back((position, copy));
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
        let (mut copy, mut end) = (None, span.end.min(span.start + READ_STEP));
        if let Some(Copies { written, .. }) = &mut self.state.lock().copies {
            copy = written.pop_front_if(|(position, _)| *position == span.start).map(|(_, copy)| copy);
            let next = written.front().map(|(position, _)| *position).filter(|next| *next > span.start);
            end = end.min(next.unwrap_or(end));
        }
        match &copy {
            Some(copy) => {
                hasher.update(copy);
                end = span.start + copy.len() as u64;
            }
            None => read_into_hash(hasher, file.span(span.start..end))?,
        }
        let mut state = self.state.lock();
        state.hashed = end;
        if let Some(copies) = &mut state.copies {
            copies.spare.extend(copy);
        }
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

    /// With a permit of its own, since other tests' fills may hold the shared ones.
    fn copying() -> Backlog {
        static PERMITS: Semaphore = Semaphore::const_new(1000);
        let copies = Some(Copies::new(PERMITS.try_acquire().unwrap()));
        Backlog { state: Mutex::new(State { copies, ..State::default() }), ..Backlog::default() }
    }

    #[test]
    fn the_hash_is_the_files_whichever_batches_are_copied() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (backlog, file) = (copying(), OpenFile::new(tempfile::tempfile().unwrap()).unwrap());
            let (mut content, mut hasher, mut hashed) = (Vec::new(), Hasher::new(Algorithm::Sha256), 0);
            // Under some seeds the hash lags so far that the buffers run out.
            for _ in 0..200 {
                let batch = [0, 1].map(|_| Bytes::from(vec![random.u8(..); random.usize(1..3000)]));
                let position = content.len() as u64;
                content.extend(batch.concat());
                file.file().write_all_at(&batch.concat(), position).unwrap();
                if random.u8(..4) > 0 {
                    backlog.offer(position, &batch);
                }
                if random.u64(..20) < seed {
                    hashed = backlog.hash_some(&mut hasher, &file, hashed..content.len() as u64).unwrap();
                }
            }
            while hashed < content.len() as u64 {
                hashed = backlog.hash_some(&mut hasher, &file, hashed..content.len() as u64).unwrap();
            }
            assert_eq!(hasher.finish(), Digest::of(Algorithm::Sha256, &content), "seed {seed}");
            let copies = backlog.state.into_inner().copies.unwrap();
            assert_eq!(copies.spare.len() as u64 * BATCH_BYTES, COPY_BYTES, "seed {seed}");
        }
    }

    #[test]
    fn a_copy_is_hashed_without_the_file_and_shortens_the_lead() {
        let (backlog, empty) = (copying(), OpenFile::new(tempfile::tempfile().unwrap()).unwrap());
        let (mut hasher, written) = (Hasher::new(Algorithm::Sha256), LEAD.end + 4);
        backlog.offer(0, &["co".into(), "py".into()]);
        assert!(backlog.is_long(written));
        // This returns although nothing hashes.
        backlog.wait_for_hash(written);
        assert_eq!(backlog.hash_some(&mut hasher, &empty, 0..written).unwrap(), 4);
        assert_eq!(hasher.finish(), Digest::of(Algorithm::Sha256, b"copy"));
        assert!(!backlog.is_long(written));
    }
}
