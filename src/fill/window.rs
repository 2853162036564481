//! Sharing one download of a blob that cannot be stored, through a bounded window in memory.
//!
//! The download follows its fastest reader. A reader that falls out of the window goes on with a window of its own, from
//! the state that the hash had where it left off.

use std::collections::{HashMap, VecDeque};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

use super::checkpoints::{Checkpoints, Mark};
use super::resume::{Download, Outage};
use super::source::{BlobSource, verify_digest};
use crate::oci::{Code, Error, Result};
use crate::support::spawn_task;
use crate::upstream::Slot;

/// How far the download runs ahead of its fastest reader.
const READ_AHEAD: u64 = 256 << 10;
/// The most that one window keeps for slower readers and for newcomers.
const WINDOW_SIZE: u64 = 16 << 20;
/// The bytes that all windows together may keep beyond what they have read ahead.
static MEMORY: Semaphore = Semaphore::const_new(32 << 20);
/// How long a window keeps its start, for clients that come together.
const GATHER_FOR: Duration = Duration::from_secs(1);
/// A full window waits for slower readers for this long in all, and for one part in this many of its time.
const LAG_ALLOWANCE: (Duration, u32) = (Duration::from_millis(500), 5);
const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How long a download waits for its readers before it gives its connection back, if others want one and if not.
const IDLE_IF_CROWDED: Duration = Duration::from_millis(100);
const IDLE: Duration = Duration::from_secs(30);

struct Chunk {
    bytes: Bytes,
    end: Mark,
    _memory: Option<SemaphorePermit<'static>>,
}

struct State {
    chunks: VecDeque<Chunk>,
    start: u64,
    end: u64,
    /// Set when the download has ended, and with `Ok` has been verified.
    outcome: Option<Result<()>>,
    /// The next byte that each reader needs.
    readers: HashMap<u64, u64>,
    next_reader: u64,
    /// Whether the download has stopped for want of readers.
    is_given_up: bool,
}

impl State {
    fn drop_oldest(&mut self) {
        self.start = self.chunks.pop_front().map_or(self.start, |chunk| chunk.end.position);
    }

    fn oldest_is_behind(&self, position: u64) -> bool {
        self.chunks.front().is_some_and(|chunk| chunk.end.position <= position)
    }
}

pub(crate) struct Window {
    source: Arc<dyn BlobSource>,
    size: Option<u64>,
    origin: Mark,
    opened: Instant,
    /// Whether other readers may come.
    is_shared: bool,
    checkpoints: Arc<Checkpoints>,
    state: Mutex<State>,
    arrived: Notify,
    moved: Notify,
}

/// What the download is to do next.
enum Step {
    Read,
    WaitForReaders,
    /// The window is full, and a slower reader still needs its oldest chunk.
    WaitForLaggard,
    Stop,
}

impl Window {
    pub(super) fn new(
        source: Arc<dyn BlobSource>,
        size: Option<u64>,
        origin: Mark,
        is_shared: bool,
        checkpoints: Arc<Checkpoints>,
    ) -> Arc<Self> {
        let at = origin.position;
        let state = State {
            chunks: VecDeque::new(),
            start: at,
            end: at,
            outcome: None,
            readers: HashMap::new(),
            next_reader: 0,
            is_given_up: false,
        };
        let (arrived, moved) = Default::default();
        Arc::new(Self {
            source,
            size,
            origin,
            opened: Instant::now(),
            is_shared,
            checkpoints,
            state: state.into(),
            arrived,
            moved,
        })
    }

    /// Drops what is no longer needed or no longer fits. `lag` is how long slower readers have been waited for.
    fn step(&self, lag: Duration) -> Step {
        let (mut state, age) = (self.state.lock(), self.opened.elapsed());
        let is_gathering = self.is_shared && age < GATHER_FOR;
        // A reader that has fallen out of the window is no longer waited for.
        let positions = || state.readers.values().copied().filter(|position| *position >= state.start);
        let Some((slowest, fastest)) = positions().min().zip(positions().max()) else {
            return if is_gathering && state.next_reader == 0 { Step::WaitForReaders } else { Step::Stop };
        };
        let is_wanted = state.end < fastest.saturating_add(READ_AHEAD);
        while !is_gathering && state.oldest_is_behind(slowest) {
            state.drop_oldest();
        }
        if !is_wanted {
            return Step::WaitForReaders;
        }
        let is_full = |state: &State| {
            let kept = state.end - state.start;
            kept >= WINDOW_SIZE || (kept > 2 * READ_AHEAD && MEMORY.available_permits() < READ_AHEAD as usize)
        };
        while is_full(&state) && state.oldest_is_behind(fastest) {
            if is_gathering || lag < LAG_ALLOWANCE.0 + age / LAG_ALLOWANCE.1 {
                return if is_gathering { Step::WaitForReaders } else { Step::WaitForLaggard };
            }
            // Its allowance is spent, so the slowest reader is left behind with all that only it needs.
            state.drop_oldest();
        }
        Step::Read
    }

    /// Downloads for as long as there are readers. `open` is a reply that is at the window's start. `on_closed` is
    /// called once, when a newcomer could no longer read from the start.
    pub(super) async fn run(&self, open: Option<(Download, Slot)>, on_closed: impl FnOnce() + Send) {
        let mut on_closed = Some(on_closed);
        let mut close = || on_closed.take().into_iter().for_each(|on_closed| on_closed());
        let outcome = self.download(open, &mut close).await;
        close();
        self.state.lock().outcome = Some(outcome);
        self.arrived.notify_waiters();
    }

    async fn verify(&self, end: &Mark) -> Result<()> {
        // The wrong bytes may lie before a checkpoint, which would then fail every client that resumes.
        verify_digest(&end.hasher, &self.source).await.inspect_err(|_| self.checkpoints.clear())
    }

    async fn download(
        &self,
        mut open: Option<(Download, Slot)>,
        close: &mut (dyn FnMut() + Send),
    ) -> Result<()> {
        let (source, mut end, mut outage) = (&self.source, self.origin.clone(), Outage::default());
        // The time spent waiting for slower readers, for any reader since the last read, and since connecting.
        let (mut lag, mut idle, mut idle_in_all) = (Duration::ZERO, Duration::ZERO, Duration::ZERO);
        loop {
            let step = self.step(lag);
            if self.state.lock().start > self.origin.position {
                close();
            }
            if let Step::Stop = step {
                self.state.lock().is_given_up = true;
                return Err(Error::new(Code::Unavailable, "the download was given up"));
            }
            if !matches!(step, Step::Read) {
                let began = Instant::now();
                let _ = timeout(LOOK_EVERY, self.moved.notified()).await;
                lag += if matches!(step, Step::WaitForLaggard) { began.elapsed() } else { Duration::ZERO };
                (idle, idle_in_all) = (idle + began.elapsed(), idle_in_all + began.elapsed());
                if idle > IDLE || (idle_in_all > IDLE_IF_CROWDED && source.slots().are_all_taken()) {
                    open = None;
                }
                continue;
            }
            idle = Duration::ZERO;
            let (download, _) = match &mut open {
                Some(open) => open,
                None => {
                    let slot = source.slots().slot().await.map_err(|failure| source.error(failure))?;
                    idle_in_all = Duration::ZERO;
                    open.insert((Download::resume(Arc::clone(source), self.size, end.position), slot))
                }
            };
            let bytes = match download.next(u64::MAX).await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => return self.verify(&end).await,
                Err(failure) => {
                    open = None;
                    match outage.wait_out(&**source, &failure, self.size, end.position).await {
                        true => continue,
                        false => return Err(source.error(failure)),
                    }
                }
            };
            end.hasher.update(&bytes);
            end.position += bytes.len() as u64;
            let is_last = Some(end.position) == self.size;
            if is_last {
                self.verify(&end).await?;
                // Whoever comes after the last byte has gone out starts a download of its own.
                close();
            }
            self.checkpoints.offer(&end, self.size);
            let _memory = MEMORY.try_acquire_many(bytes.len() as u32).ok();
            let mut state = self.state.lock();
            state.end = end.position;
            state.chunks.push_back(Chunk { bytes, end: end.clone(), _memory });
            drop(state);
            self.arrived.notify_waiters();
            if is_last {
                return Ok(());
            }
        }
    }
}

/// One client's place in a window.
pub(super) struct Cursor {
    window: Arc<Window>,
    id: u64,
    /// Where this client's own download comes from, if it needs one.
    source: Arc<dyn BlobSource>,
    /// The latest chunk, which ends at `end`.
    chunk: Bytes,
    end: Mark,
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.window.state.lock().readers.remove(&self.id);
        self.window.moved.notify_one();
    }
}

impl Cursor {
    /// A cursor for a client that starts at `position`. It skips as much of the blob as has been hashed before.
    pub(super) fn towards(window: Arc<Window>, source: Arc<dyn BlobSource>, position: u64) -> Self {
        match window.checkpoints.last_before(position).filter(|mark| mark.position > window.origin.position) {
            Some(mark) => Self::alone(&window, source, mark),
            None => Self::new(window, source),
        }
    }

    /// A cursor in a new window like `other`, which starts at `origin`.
    fn alone(other: &Window, source: Arc<dyn BlobSource>, origin: Mark) -> Self {
        let own = Window::new(Arc::clone(&source), other.size, origin, false, Arc::clone(&other.checkpoints));
        let cursor = Self::new(Arc::clone(&own), source);
        spawn_task(async move { own.run(None, || {}).await });
        cursor
    }

    pub(super) fn new(window: Arc<Window>, source: Arc<dyn BlobSource>) -> Self {
        let mut state = window.state.lock();
        let id = state.next_reader;
        state.next_reader += 1;
        state.readers.insert(id, window.origin.position);
        drop(state);
        Self { end: window.origin.clone(), window, id, source, chunk: Bytes::new() }
    }

    /// The bytes from `position` on, as many as are ready. `None` is the verified end of the blob.
    pub(super) async fn read(&mut self, position: u64) -> Result<Option<Bytes>> {
        while position >= self.end.position {
            let window = Arc::clone(&self.window);
            let mut arrived = pin!(window.arrived.notified());
            arrived.as_mut().enable();
            let is_left_behind = {
                let mut state = window.state.lock();
                state.readers.insert(self.id, position);
                window.moved.notify_one();
                let at = state.chunks.partition_point(|chunk| chunk.end.position <= position);
                match (state.chunks.get(at), &state.outcome) {
                    _ if position < state.start => true,
                    (Some(chunk), _) => {
                        (self.chunk, self.end) = (chunk.bytes.clone(), chunk.end.clone());
                        state.readers.insert(self.id, self.end.position);
                        continue;
                    }

                    (None, Some(Err(_))) if state.is_given_up => true,
                    (None, Some(outcome)) => return outcome.clone().map(|()| None),
                    (None, None) => false,
                }
            };
            if is_left_behind {
                *self = Self::alone(&window, Arc::clone(&self.source), self.end.clone());
            } else {
                arrived.await;
            }
        }
        let start = self.end.position - self.chunk.len() as u64;
        if position < start {
            return Err(Error::new(Code::RangeInvalid, "the ranges of an uncached blob must be in order"));
        }
        Ok(Some(self.chunk.slice((position - start) as usize..)))
    }
}
