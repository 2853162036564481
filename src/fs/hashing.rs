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

pub(crate) async fn hash_span(mut hasher: Hasher, span: FileSpan) -> io::Result<Hasher> {
    blocking(move || read_into_hash(&mut hasher, span).map(|()| hasher)).await
}

/// Blocks.
pub(crate) fn read_into_hash(hasher: &mut Hasher, span: FileSpan) -> io::Result<()> {
    let mut buffer = vec![0; span.len().min(BUFFER) as usize];
    for start in span.range.clone().step_by(BUFFER as usize) {
        let buffer = &mut buffer[..(span.range.end - start).min(BUFFER) as usize];
        span.file.file().read_exact_at(buffer, start)?;
        hasher.update(buffer);
    }
    Ok(())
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
