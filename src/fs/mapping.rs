//! Hashing a file's cached pages where they are, which saves copying them.
//!
//! Touching a mapped page raises SIGBUS if the file has shrunk or the disk has failed. The handler here puts zeros in
//! the mapping's place, so that the process lives, and that hash is thrown away.

use std::ffi::{c_int, c_void};
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::file::FileSpan;
use crate::oci::Hasher;

/// The addresses that a thread has mapped. The length is zero when there are none, and after a fault in them.
struct Watched {
    start: AtomicUsize,
    length: AtomicUsize,
}

// A constant with no destructor needs no set-up at its first use, so a signal handler may read it.
thread_local!(static WATCHED: Watched = const { Watched { start: AtomicUsize::new(0), length: AtomicUsize::new(0) } });

static IS_HANDLED: LazyLock<bool> = LazyLock::new(|| {
    // SAFETY: all zeros are a valid `sigaction`, with an empty mask.
    let mut action: libc::sigaction = unsafe { std::mem::zeroed() };
    (action.sa_sigaction, action.sa_flags) = (on_bus_error as *const () as usize, libc::SA_SIGINFO);
    // SAFETY: the handler has the signature that its flag asks for, and only makes system calls.
    unsafe { libc::sigaction(libc::SIGBUS, &action, null_mut()) == 0 }
});

extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a whole `siginfo_t`, and the address is only compared.
    let address = unsafe { (*info).si_addr() } as usize;
    let (start, length) =
        WATCHED.with(|watched| (watched.start.load(SeqCst), watched.length.swap(0, SeqCst)));
    let flags = libc::MAP_FIXED | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
    let is_mended = address.wrapping_sub(start) < length
        // SAFETY: this replaces only the mapping that this thread was reading when it was interrupted.
        && unsafe { libc::mmap(start as *mut c_void, length, libc::PROT_READ, flags, -1, 0) } != libc::MAP_FAILED;
    if !is_mended {
        // SAFETY: a handler may make both calls. They end the process, as the signal would have.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}

/// What `hasher` becomes with `span`. `None` if that cannot be mapped or read, and reading it will then say why. Blocks.
pub(super) fn hash_in_place(hasher: &Hasher, span: &FileSpan) -> Option<Hasher> {
    let skip = span.range.start % rustix::param::page_size() as u64;
    let (offset, length) = ((span.range.start - skip).try_into().ok()?, (skip + span.len()).try_into().ok()?);
    let (mut hasher, file) = (IS_HANDLED.then(|| hasher.clone())?, span.file.file().as_raw_fd());
    // Faults map many pages at a time, and `MAP_POPULATE` would walk them all once more.
    // SAFETY: the kernel chooses the address, so nothing is replaced.
    let start = unsafe { libc::mmap(null_mut(), length, libc::PROT_READ, libc::MAP_SHARED, file, offset) };
    if start == libc::MAP_FAILED {
        return None;
    }
    let is_whole = WATCHED.with(|watched| {
        watched.start.store(start as usize, SeqCst);
        watched.length.store(length, SeqCst);
        // SAFETY: the addresses stay readable until they are unmapped below, even through a fault. layby never changes
        // bytes that it has written, and a hash takes no length or index from its input if something else does.
        let pages = unsafe { std::slice::from_raw_parts(start.cast::<u8>(), length) };
        hasher.update(&pages[skip as usize..]);
        // The compiler knows of no fault, and might otherwise finish the reading after the check.
        std::hint::black_box(&mut hasher);
        watched.length.swap(0, SeqCst) == length
    });
    // SAFETY: this is the mapping from above, and nothing refers to it any more.
    unsafe { libc::munmap(start, length) };
    is_whole.then_some(hasher)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::fs::OpenFile;
    use crate::oci::{Algorithm, Digest};

    fn file_of(bytes: &[u8]) -> OpenFile {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        OpenFile::new(file).unwrap()
    }

    #[test]
    fn any_span_continues_a_hash() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes: Vec<_> = (0..200_000).map(|_| random.u8(..)).collect();
        let file = file_of(&bytes);
        for algorithm in [Algorithm::Sha256, Algorithm::Sha512] {
            for (start, end) in [(0, 1), (1, 65_536), (65_535, 65_537), (65_536, 200_000), (70_001, 199_999)]
            {
                let mut hasher = Hasher::new(algorithm);
                hasher.update(&bytes[..start]);
                let hasher = hash_in_place(&hasher, &file.span(start as u64..end as u64)).unwrap();
                assert_eq!(hasher.finish(), Digest::of(algorithm, &bytes[..end]));
            }
        }
    }

    #[test]
    fn a_file_that_has_shrunk_gives_no_hash_and_harms_no_other() {
        let (bytes, hasher) = (vec![7; 1 << 20], Hasher::new(Algorithm::Sha256));
        let [whole, shrunk] = [(); 2].map(|()| file_of(&bytes).span(0..1 << 20));
        shrunk.file.file().set_len(100_000).unwrap();
        let check = || {
            for _ in 0..10 {
                assert!(hash_in_place(&hasher, &shrunk).is_none());
                let digest = hash_in_place(&hasher, &whole).unwrap().finish();
                assert_eq!(digest, Digest::of(Algorithm::Sha256, &bytes));
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(check))));
    }
}
