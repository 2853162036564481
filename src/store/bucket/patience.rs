//! The mirror can do without the bucket, so it leaves a slow one alone for a while.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use super::unavailable;

const LONGEST_WAIT: Duration = Duration::from_secs(3);
const LEFT_ALONE_FOR: Duration = Duration::from_secs(15);

/// When a call last took too long.
#[derive(Clone, Default)]
pub(super) struct Patience(Arc<Mutex<Option<Instant>>>);

impl Patience {
    pub(super) fn check(&self) -> io::Result<()> {
        match self.0.lock().is_some_and(|at| at.elapsed() < LEFT_ALONE_FOR) {
            true => Err(unavailable("it is slow")),
            false => Ok(()),
        }
    }

    /// For a call that has not begun.
    pub(super) async fn ask<T>(&self, call: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        self.check()?;
        self.wait(call).await
    }

    pub(super) async fn wait<T>(&self, call: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        timeout(LONGEST_WAIT, call).await.unwrap_or_else(|_| {
            if self.check().is_ok() {
                tracing::warn!("the bucket is slow, so the mirror does without it for {LEFT_ALONE_FOR:?}");
            }
            *self.0.lock() = Some(Instant::now());
            Err(unavailable("it is slow"))
        })
    }
}
