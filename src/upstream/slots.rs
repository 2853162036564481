//! How many connections the downloads from one source may keep busy.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};
use tokio::time::Instant;

use super::failure::Failure;
use super::limits::wait_for_turn;
use super::priority::Priority;
use super::schedule::{CROWDED_FOR, SHORT, Schedule};
use crate::config::UpstreamConfig;
use crate::support::spawn_task;

/// How often a download that waits for its turn looks whether another needs its slot.
const LEND_EVERY: Duration = Duration::from_millis(50);

/// A large blob has this many parts even on a link that needs only one connection, so that more can be tried.
const FEWEST_PARTS: usize = 4;

/// The right to keep one connection busy with a download.
pub(crate) struct Slot {
    _permit: OwnedSemaphorePermit,
}

/// A slot that a waiting download has lent to others. It is paid back when this is dropped, or as soon after as one is free.
struct Loan(Option<Arc<Semaphore>>);

impl Loan {
    async fn repay(&mut self) -> Result<(), Failure> {
        if let Some(free) = &self.0 {
            wait_for_turn(free).await?.forget();
            self.0 = None;
        }
        Ok(())
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        if let Some(free) = self.0.take() {
            spawn_task(async move { free.acquire().await.into_iter().for_each(SemaphorePermit::forget) });
        }
    }
}

pub(crate) struct Slots {
    free: Arc<Semaphore>,
    /// More slots, for short blobs alone, so that those never queue behind long ones.
    short: Arc<Semaphore>,
    /// Slots that only a download with a waiting client may take.
    reserved: usize,
    per_blob: u8,
    schedule: Arc<Schedule>,
    /// How long a large download that has clients waits for its source to come back.
    pub(crate) resume_timeout: Duration,
    /// When the source last answered an extra connection with 429.
    crowded: Mutex<Option<Instant>>,
}

impl Slots {
    pub(crate) fn new(config: &UpstreamConfig, schedule: Arc<Schedule>) -> Self {
        let connections = usize::from(config.max_connections.get());
        // Long downloads must leave some connections to tags and manifests.
        let downloads = (connections - connections.div_ceil(8)).max(1);
        let short = if downloads > FEWEST_PARTS { downloads.div_ceil(16) } else { 0 };
        let downloads = downloads - short;
        Self {
            short: Arc::new(Semaphore::new(short)),
            free: Arc::new(Semaphore::new(downloads)),
            reserved: downloads.div_ceil(2),
            per_blob: config.connections_per_blob.get(),
            schedule,
            resume_timeout: config.resume_timeout.0,
            crowded: Mutex::default(),
        }
    }

    pub(crate) fn most_per_blob(&self) -> u8 {
        let is_crowded = self.crowded.lock().is_some_and(|at| at.elapsed() < CROWDED_FOR);
        if is_crowded { 1 } else { self.per_blob }
    }

    /// How many parts of a large blob to have under way: enough for the link as it is now, and for the next trial.
    pub(crate) fn useful_per_blob(&self) -> u8 {
        let parts = (2 * self.schedule.width()).max(FEWEST_PARTS);
        self.most_per_blob().min(parts.try_into().unwrap_or(u8::MAX))
    }

    pub(crate) fn may_have_held_back(&self, priority: &Priority) -> bool {
        self.schedule.may_have_held_back(priority)
    }

    pub(crate) fn note_crowded(&self) {
        *self.crowded.lock() = Some(Instant::now());
    }

    pub(crate) async fn slot(&self) -> Result<Slot, Failure> {
        Ok(Slot { _permit: wait_for_turn(&self.free).await? })
    }

    /// Like [`Self::slot`], for a blob of the size that its manifest states.
    pub(crate) async fn slot_for(&self, likely_size: Option<u64>) -> Result<Slot, Failure> {
        tokio::select! {
            biased;
            slot = self.slot() => slot,
            permit = wait_for_turn(&self.short), if likely_size.is_some_and(|size| size <= SHORT) => {
                Ok(Slot { _permit: permit? })
            }
        }
    }

    /// Lends the caller's slot while it waits for a `turn`, if all are taken. Otherwise the upper layers of long pulls,
    /// which use no connection yet, would keep a new pull from beginning.
    pub(super) async fn lend_during<T>(&self, turn: impl Future<Output = T>) -> Result<T, Failure> {
        let (mut turn, mut loan) = (std::pin::pin!(turn), Loan(None));
        loop {
            if let Ok(outcome) = tokio::time::timeout(LEND_EVERY, &mut turn).await {
                return loan.repay().await.map(|()| outcome);
            }
            if loan.0.is_none() && self.are_all_taken() {
                self.free.add_permits(1);
                loan.0 = Some(Arc::clone(&self.free));
            }
        }
    }

    /// Whether a new download would have to wait.
    pub(crate) fn are_all_taken(&self) -> bool {
        self.free.available_permits() == 0
    }

    /// A slot, if one is free right now.
    pub(crate) fn free_slot(&self) -> Option<Slot> {
        Some(Slot { _permit: Arc::clone(&self.free).try_acquire_owned().ok()? })
    }

    /// A slot for work that no client waits for, such as a prefetch. `None` unless over half of the slots are free.
    pub(crate) fn spare_slot(&self) -> Option<Slot> {
        if self.free.available_permits() > self.reserved { self.free_slot() } else { None }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;
    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_lent_slot_is_taken_back_before_its_turn_and_never_adds_to_the_limit() {
        let mut config = UpstreamConfig::default();
        config.max_connections = 2.try_into().unwrap();
        let (slots, began) = (Slots::new(&config, Schedule::new()), Instant::now());
        let own = slots.slot().await.unwrap();
        let borrow = async {
            let _slot = slots.slot().await.unwrap();
            assert_eq!(began.elapsed(), LEND_EVERY);
            sleep(Duration::from_secs(5)).await;
        };
        let lend =
            slots.lend_during(sleep(Duration::from_secs(1))).map(|turn| turn.map(|()| began.elapsed()));
        assert_eq!(tokio::join!(lend, borrow).0.unwrap().as_secs(), 5);

        // A download may also end while its slot is lent.
        assert!(timeout(Duration::from_secs(1), slots.lend_during(pending::<()>())).await.is_err());
        drop(own);
        sleep(LEND_EVERY).await;
        assert_eq!(slots.free.available_permits(), 1);
    }
}
