//! Hashing what is stored, off the event loop.

use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use super::file::{FileSpan, OpenFile};
use super::mapping::hash_in_place;
use super::ops::blocking;
use crate::oci::{Digest, Hasher};

const STEP: u64 = 1 << 20;
/// Small enough to stay in the processor's cache between the read and the hash.
const BUFFER: u64 = 128 << 10;
/// How much is mapped at a time. Less is read, since ending a mapping interrupts the process's other cores.
const MAPPED: RangeInclusive<u64> = 1 << 20..=4 << 20;

fn hash_by_reading(mut hasher: Hasher, mut span: FileSpan) -> io::Result<Hasher> {
    let mut buffer = vec![0; span.len().min(BUFFER) as usize];
    while let length @ 1.. = span.len().min(BUFFER) {
        let buffer = &mut buffer[..length as usize];
        span.file.file().read_exact_at(buffer, span.range.start)?;
        hasher.update(buffer);
        span.range.start += length;
    }
    Ok(hasher)
}

pub(crate) async fn hash_span(hasher: Hasher, span: FileSpan) -> io::Result<Hasher> {
    blocking(move || hash_by_reading(hasher, span)).await
}

/// Hashes `span` until it has caught up with `written`, which tells how far the file goes by now. Returns where it ended.
pub(crate) async fn hash_growing(
    mut hasher: Hasher,
    mut span: FileSpan,
    written: impl Fn() -> u64 + Send + 'static,
) -> io::Result<(Hasher, u64)> {
    blocking(move || {
        while let ready @ 1.. = written().min(span.range.end).saturating_sub(span.range.start) {
            let step = span.head(ready.min(*MAPPED.end()) as usize);
            span.range.start = step.range.end;
            hasher = if MAPPED.contains(&step.len())
                && step.is_in_memory()
                && let Some(further) = hash_in_place(&hasher, &step)
            {
                further
            } else {
                hash_by_reading(hasher, step)?
            };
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

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::oci::Algorithm;

    #[tokio::test]
    async fn a_growing_file_is_hashed_in_steps_of_any_size_and_one_that_shrinks_is_an_error() {
        const SIZE: u64 = 8 << 20;
        let (mut file, mut bytes) = (tempfile::tempfile().unwrap(), vec![0; SIZE as usize]);
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        file.write_all(&bytes).unwrap();
        let (file, mut hasher, mut hashed) =
            (OpenFile::new(file).unwrap(), Hasher::new(Algorithm::Sha256), 0);
        for written in [0, 77, 300_000, 5_000_001, SIZE] {
            (hasher, hashed) = hash_growing(hasher, file.span(hashed..SIZE), move || written).await.unwrap();
            assert_eq!(
                (hasher.finish(), hashed),
                (Digest::of(Algorithm::Sha256, &bytes[..written as usize]), written)
            );
        }
        file.file().set_len(SIZE - 1).unwrap();
        let error = hash_growing(hasher, file.span(0..SIZE), || SIZE).await.err().unwrap();
        assert_eq!(error.kind(), io::ErrorKind::UnexpectedEof);
    }
}
