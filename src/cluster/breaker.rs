//! A circuit breaker. The mirror can do without the bucket, so it leaves a slow one alone for a while.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::fs::{StorageResult, unavailable};

const LONGEST_WAIT: Duration = Duration::from_secs(3);
const LEFT_ALONE_FOR: Duration = Duration::from_secs(15);

/// Holds the time when a call last took too long.
#[derive(Clone, Default)]
pub(super) struct Breaker(Arc<Mutex<Option<Instant>>>);

impl Breaker {
    pub(crate) fn check(&self) -> StorageResult<()> {
        match self.0.lock().is_some_and(|at| at.elapsed() < LEFT_ALONE_FOR) {
            true => Err(unavailable("it is slow")),
            false => Ok(()),
        }
    }

    /// Makes a call unless the breaker is open.
    pub(crate) async fn ask<T>(&self, call: impl Future<Output = StorageResult<T>>) -> StorageResult<T> {
        self.check()?;
        self.wait(call).await
    }

    /// Like [`Self::ask`], for a call that may be slow on a sound bucket, and so never opens the breaker.
    pub(crate) async fn ask_leniently<T>(
        &self,
        call: impl Future<Output = StorageResult<T>>,
    ) -> StorageResult<T> {
        self.check()?;
        timeout(LONGEST_WAIT, call).await.unwrap_or_else(|_| Err(unavailable("it is slow")))
    }

    /// Waits for a call whatever the breaker's state, and opens it if the call is slow.
    pub(crate) async fn wait<T>(&self, call: impl Future<Output = StorageResult<T>>) -> StorageResult<T> {
        timeout(LONGEST_WAIT, call).await.unwrap_or_else(|_| {
            if self.check().is_ok() {
                tracing::warn!("the bucket is slow, so the mirror does without it for {LEFT_ALONE_FOR:?}");
            }
            *self.0.lock() = Some(Instant::now());
            Err(unavailable("it is slow"))
        })
    }
}
