//! States of a relayed blob's hash. A client that resumes is verified from the last one, and not from the blob's start.

use parking_lot::Mutex;

use crate::oci::Hasher;

const LEAST_SPACING: u64 = 4 << 20;
const LIMIT: usize = 512;

/// A place in a blob, with the hash of all before it.
#[derive(Clone)]
pub(super) struct Mark {
    pub(super) position: u64,
    pub(super) hasher: Hasher,
}

/// One blob's marks, in order.
#[derive(Default)]
pub(super) struct Checkpoints(Mutex<Vec<Mark>>);

impl Checkpoints {
    /// Keeps a mark if it is far enough past the last.
    pub(super) fn offer(&self, mark: &Mark, size: Option<u64>) {
        let (mut marks, spacing) = (self.0.lock(), LEAST_SPACING.max(size.unwrap_or(0) / LIMIT as u64));
        if marks.len() < LIMIT && mark.position >= marks.last().map_or(0, |last| last.position) + spacing {
            marks.push(mark.clone());
        }
    }

    pub(super) fn last_before(&self, position: u64) -> Option<Mark> {
        self.0.lock().iter().rfind(|mark| mark.position <= position).cloned()
    }

    pub(super) fn clear(&self) {
        self.0.lock().clear();
    }
}
