//! Parts that the tests and the benchmarks share.

pub mod browser;
pub mod bucket;
mod bucket_link;
mod checked;
pub mod content;
pub mod daemons;
pub mod dist;
pub mod http;
pub mod issuer;
pub mod layby;
pub mod logins;
pub mod nodes;
pub mod pki;
pub mod tars;
pub mod upstream;
pub mod v1;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use self::bucket::Bucket;
pub use self::checked::{is_whole, try_push, verified};
pub use self::content::{Blob, Image, Manifest};
pub use self::layby::{Layby, Store};
pub use self::nodes::Node;
pub use self::upstream::{Fault, Gate, Upstream};

/// Only ever reached by a failing test.
pub const PATIENCE: Duration = Duration::from_secs(60);
pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Waits for a state of another process that nothing announces.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Every file below `dir`.
pub fn files(dir: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    entries.flat_map(|path| if path.is_dir() { files(&path) } else { vec![path] }).collect()
}

/// Runs `work` on that many threads at once.
pub fn concurrently<T: Send>(count: usize, work: impl Fn(usize) -> T + Sync) -> Vec<T> {
    std::thread::scope(|scope| {
        let work = &work;
        let threads: Vec<_> = (0..count).map(|index| scope.spawn(move || work(index))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}
