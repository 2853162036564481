//! Counting the clients that read a download.

use std::sync::Arc;

/// All clones share one count.
#[derive(Clone, Default)]
pub(crate) struct Readers(Arc<Arc<()>>);

/// Counts as one reader until it is dropped.
pub(crate) struct Reading {
    _counted: Arc<()>,
}

impl Readers {
    pub(crate) fn add(&self) -> Reading {
        Reading { _counted: Arc::clone(&self.0) }
    }

    pub(crate) fn count(&self) -> usize {
        Arc::strong_count(&*self.0) - 1
    }
}
