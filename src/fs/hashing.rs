//! Hashing what is stored, off the event loop.

use std::io;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::file::{FileSpan, OpenFile};
use super::ops::blocking;
use crate::oci::{Digest, Hasher};

const STEP: u64 = 1 << 20;
/// Small enough to stay in the processor's cache between the read and the hash.
const BUFFER: u64 = 128 << 10;

pub(crate) async fn hash_span(hasher: Hasher, span: FileSpan) -> io::Result<Hasher> {
    Ok(hash_growing(hasher, span, || u64::MAX).await?.0)
}

/// Hashes `span` until it has caught up with `written`, which tells how far the file goes by now. Returns where it ended.
pub(crate) async fn hash_growing(
    mut hasher: Hasher,
    mut span: FileSpan,
    written: impl Fn() -> u64 + Send + 'static,
) -> io::Result<(Hasher, u64)> {
    blocking(move || {
        let mut buffer = vec![0; span.len().min(BUFFER) as usize];
        while let length @ 1.. = written().min(span.range.end).saturating_sub(span.range.start).min(BUFFER) {
            let buffer = &mut buffer[..length as usize];
            span.file.file().read_exact_at(buffer, span.range.start)?;
            hasher.update(buffer);
            span.range.start += length;
        }
        Ok((hasher, span.range.start))
    })
    .await
}

/// Whether a file matches its digest, read at `rate` bytes a second at most. Two failed reads count as damage.
pub(crate) async fn is_intact(file: &OpenFile, digest: &Digest, rate: Option<u64>) -> bool {
    let mut hasher = Hasher::new(digest.algorithm());
    for start in (0..file.size()).step_by(STEP as usize) {
        let span = file.span(start..file.size().min(start + STEP));
        let pause = rate.map(|rate| Duration::from_secs_f64(span.len() as f64 / rate.max(1) as f64));
        hasher = match hash_span(hasher.clone(), file.span(span.range.clone())).await {
            Ok(further) => further,
            Err(_) => match hash_span(hasher, span).await {
                Ok(further) => further,
                Err(_) => return false,
            },
        };
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
    }
    hasher.finish() == *digest
}
