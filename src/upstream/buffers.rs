//! Buffers for long replies, which are used again once all that was cut from them is dropped.
//!
//! A fast download is read by one blocking thread after another, and many of its buffers wait for the hash. Left to the
//! allocator, that many would pile up in each thread's arena.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use bytes::BytesMut;
use parking_lot::Mutex;

/// The size of a buffer. Short reads share one.
pub(super) const BUFFER: usize = 256 << 10;
/// As many as may wait for a hash, and a few more.
const SPENT_LIMIT: usize = 176;

/// The spent buffers, oldest first. They are freed when no long reply is open.
#[derive(Default)]
pub(super) struct Buffers(Mutex<VecDeque<BytesMut>>);

impl Buffers {
    pub(super) fn shared() -> Arc<Self> {
        static SHARED: Mutex<Weak<Buffers>> = Mutex::new(Weak::new());
        let mut shared = SHARED.lock();
        let buffers = shared.upgrade().unwrap_or_default();
        *shared = Arc::downgrade(&buffers);
        buffers
    }

    /// Takes a buffer that is full, and gives an empty one.
    pub(super) fn exchange(&self, full: BytesMut) -> BytesMut {
        let mut spent = self.0.lock();
        let free = spent.iter_mut().position(|buffer| buffer.try_reclaim(BUFFER));
        let oldest = free.or((spent.len() == SPENT_LIMIT).then_some(0)).and_then(|at| spent.remove(at));
        spent.push_back(full);
        drop(spent);
        oldest.filter(|_| free.is_some()).unwrap_or_else(|| BytesMut::with_capacity(BUFFER))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_only_after_its_pieces_are_dropped() {
        let (buffers, mut buffer) = (Buffers::default(), BytesMut::with_capacity(BUFFER));
        let mut pieces = Vec::new();
        for fill in 0..200 {
            buffer.resize(BUFFER, fill);
            pieces.push(buffer.split().freeze());
            buffer = buffers.exchange(buffer);
        }
        assert!(pieces.iter().zip(0..).all(|(piece, fill)| piece[0] == fill));
        assert_eq!(buffers.0.lock().len(), SPENT_LIMIT);
        let freed = pieces.remove(100).as_ptr();
        let again = buffers.exchange(buffer);
        assert_eq!((again.as_ptr(), again.len(), again.capacity()), (freed, 0, BUFFER));
    }
}
