//! Following a download that the old process is finishing after an upgrade, so that its bytes cross only once.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::parts::Parts;
use super::resume::Download;
use super::state::{Fill, Progress};
use crate::cache::CacheWriter;
use crate::fs::blocking;
use crate::oci::Result;
use crate::support::run_blocking;

const LOOK_EVERY: Duration = Duration::from_millis(50);
/// How long the old process may write nothing before this one fetches the rest for itself. A layer that waits for
/// its turn there gets bytes more often than this.
const WAIT_LIMIT: Duration = Duration::from_secs(15);

/// Serves the fill's readers from a borrowed file as it grows. Returns once the writer has a file of its own.
pub(super) async fn follow(fill: &Fill, mut writer: CacheWriter) -> Result<CacheWriter> {
    let Some(size) = writer.partial().filter(|partial| partial.is_borrowed).map(|partial| partial.size)
    else {
        return Ok(writer);
    };
    // No client gets a byte before upstream has shown that this repository has the blob.
    let last_byte = size.saturating_sub(1)..size;
    if let Err(failure) = Download::reopen(Arc::clone(&fill.source), size, last_byte).await {
        let _ = run_blocking(move || drop(writer)).await;
        return Err(fill.source.error(failure));
    }
    let (opened, mut moved, mut written) = (Some(Instant::now()), Instant::now(), 0);
    while let Some(partial) = writer.partial().filter(|partial| partial.is_borrowed) {
        if partial.written_bytes() > written {
            (moved, written) = (Instant::now(), partial.written_bytes());
        }
        // Later spans are written again if upstream turns out to take no ranges, so readers get only the first.
        let mut parts = Parts::new(Some(size), 1);
        parts.restore(
            &partial.written[..usize::from(partial.written.first().is_some_and(|span| span.start == 0))],
        );
        fill.progress.send_replace(Progress {
            opened,
            size: Some(size),
            file: Some(writer.file()),
            parts,
            end: None,
        });
        sleep(LOOK_EVERY).await;
        let has_stalled = moved.elapsed() > WAIT_LIMIT;
        writer = blocking(move || writer.catch_up(has_stalled).map(|()| writer)).await?;
    }
    Ok(writer)
}
