//! Small steps on the disk that every store needs.

use std::io;
use std::path::{Path, PathBuf};

use crate::support::run_blocking;

/// Runs disk work off the event loop. It runs to its end even if the caller stops waiting.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    run_blocking(work).await.map_err(io::Error::other)?
}

/// Turns "no such file" into `None`, and leaves every other failure visible.
pub(crate) fn if_found<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Makes a rename, creation or removal inside `dir` durable.
pub(crate) fn sync_dir(dir: &Path) -> io::Result<()> {
    std::fs::File::open(dir)?.sync_all()
}

/// Creates a folder for temporary files, without whatever an earlier process left in it.
pub(crate) fn empty_dir(dir: PathBuf) -> io::Result<PathBuf> {
    if_found(std::fs::remove_dir_all(&dir))?;
    std::fs::create_dir_all(&dir).map(|()| dir)
}
