//! Keeping two busy threads off each other's core.
//!
//! Linux tends to wake a thread on the core of the one that wakes it, and in a virtual machine does so even while
//! another core is idle. Two threads that wake each other then take turns on one core.

use rustix::thread::{sched_getaffinity, sched_getcpu, sched_setaffinity};

/// Moves this thread away if it runs on `taken` and may run elsewhere. It stays free to come back. Returns its core.
pub(crate) fn leave_core(taken: Option<usize>) -> usize {
    let core = sched_getcpu();
    if taken != Some(core) {
        return core;
    }
    if let Ok(allowed) = sched_getaffinity(None)
        && allowed.count() > 1
    {
        let mut others = allowed;
        others.unset(core);
        // If this is refused, the two threads are only slower.
        if sched_setaffinity(None, &others).is_ok() {
            let moved_to = sched_getcpu();
            let _ = sched_setaffinity(None, &allowed);
            return moved_to;
        }
    }
    core
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_leaves_a_taken_core_and_keeps_its_affinity() {
        let allowed = sched_getaffinity(None).unwrap();
        for _ in 0..10 {
            let taken = sched_getcpu();
            assert_eq!(leave_core(Some(taken)) != taken, allowed.count() > 1);
            assert_eq!(sched_getaffinity(None).unwrap(), allowed);
        }
    }
}
