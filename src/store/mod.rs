//! Everything on disk and in the bucket. docs/storage.md describes the format.

mod blob_dir;
mod bucket;
mod cache;
mod data_dir;
mod file;
mod folders;
mod hot;
mod maps;
mod pump;
mod rehash;
mod vault;

use std::io;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use self::rehash::has_digest;
pub(crate) use bucket::{Attempt, Bucket, Commons, Lease, Session, Stretch, Supply, unavailable};
pub(crate) use cache::{Cache, Draft, Entry, Link, Pointer, RepoKey, Role};
pub(crate) use data_dir::DataDir;
pub(crate) use file::{FileSpan, OpenFile, Piece};
pub(crate) use maps::{expiring_set, lru_map};
pub(crate) use pump::{Sink, Stopped, pump};
pub(crate) use rehash::{hash_span, is_intact};
pub(crate) use vault::{
    AccountMap, Key, Local, Location, Origin, PRIVATE_MARK, Record, Shelf, SubjectHome, Upload, UploadId,
    Vault,
};

/// Runs disk work off the event loop. It runs to its end even if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

/// Turns "no such file" into `None`, and leaves every other failure visible.
fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes a rename, creation or removal inside `dir` durable.
fn sync_dir(dir: &Path) -> io::Result<()> {
    std::fs::File::open(dir)?.sync_all()
}

/// Creates a folder for temporary files, without whatever an earlier process left in it.
fn empty_dir(dir: PathBuf) -> io::Result<PathBuf> {
    if_found(std::fs::remove_dir_all(&dir))?;
    std::fs::create_dir_all(&dir).map(|()| dir)
}

fn micros(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64)
}
