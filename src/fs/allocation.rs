//! Taking a file's blocks from the disk shortly before they are written.

use std::collections::HashSet;
use std::fs::File;
use std::ops::Range;

use rustix::fs::{FallocateFlags, fallocate, fstatfs};

/// How much is allocated at a time. A download that stops holds at most this much more than each connection wrote.
const STRETCH: u64 = 8 << 20;
const EXT4: rustix::fs::FsWord = 0xEF53;

/// The stretches that one file of known size has been given.
pub(crate) struct Allocation {
    size: u64,
    stretches: HashSet<u64>,
}

impl Allocation {
    /// `None` except on ext4, which otherwise books each block as it is written, at a quarter of the write's cost.
    /// Other file systems may pay for the call: NFS flushes the file.
    pub(crate) fn where_it_pays(file: &File, size: u64) -> Option<Self> {
        fstatfs(file).is_ok_and(|disk| disk.f_type == EXT4).then(|| Self::new(size))
    }

    fn new(size: u64) -> Self {
        Self { size, stretches: HashSet::new() }
    }

    /// Allocates the stretches that `span` is the first to touch. Returns their length. Blocks.
    pub(crate) fn cover(&mut self, file: &File, span: Range<u64>) -> u64 {
        let mut taken = 0;
        for stretch in span.start / STRETCH..span.end.min(self.size).div_ceil(STRETCH) {
            if self.stretches.insert(stretch) {
                let start = stretch * STRETCH;
                let length = STRETCH.min(self.size - start);
                // If the disk is at fault, the write reports that.
                let _ = fallocate(file, FallocateFlags::KEEP_SIZE, start, length);
                taken += length;
            }
        }
        taken
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{FileExt, MetadataExt};

    use super::*;

    #[test]
    fn each_stretch_is_taken_once_and_nothing_past_the_end_or_over_what_is_written() {
        const REST: u64 = 1 << 20;
        let (file, size) = (tempfile::tempfile().unwrap(), 4 * STRETCH + REST);
        let (mut allocation, mut total) = (Allocation::new(size), 0);
        file.write_all_at(b"kept", 0).unwrap();
        for (span, taken) in [
            (4..100, STRETCH),
            (100..STRETCH, 0),
            (3 * STRETCH - 1..3 * STRETCH + 1, 2 * STRETCH),
            (size - 1..size + 2 * STRETCH, REST),
        ] {
            assert_eq!(allocation.cover(&file, span), taken);
            total += taken;
            assert_eq!(file.metadata().unwrap().blocks() * 512 / REST, total / REST);
        }
        assert_eq!(std::io::read_to_string(file).unwrap(), "kept");
    }
}
