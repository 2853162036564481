//! Counting the clients that read a download.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

/// All clones share one count.
#[derive(Clone, Default)]
pub(crate) struct Readers(Arc<AtomicUsize>);

/// Counts as one reader until it is dropped.
pub(crate) struct Reading(Readers);

impl Readers {
    pub(crate) fn add(&self) -> Reading {
        self.0.fetch_add(1, Relaxed);
        Reading(self.clone())
    }

    pub(crate) fn count(&self) -> usize {
        self.0.load(Relaxed)
    }
}

impl Drop for Reading {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
