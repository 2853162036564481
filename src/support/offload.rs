//! Hashing and parsing of documents, which is too slow for the event loop when they are large.

use std::any::Any;
use std::sync::LazyLock;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

use super::tasks::run_blocking;
use crate::oci::Digest;

/// Up to this many bytes, the work costs less than the move to another thread.
const INLINE_BYTES: usize = 32 << 10;

/// One permit for each core, so that a burst of documents leaves the other blocking threads to the disk.
static TURNS: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));

/// Runs `work` over about `bytes` of input: here if that is little, and otherwise on a blocking thread.
pub(crate) async fn compute<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes <= INLINE_BYTES {
        return work();
    }
    let result = elsewhere(Box::new(|| Box::new(work()))).await;
    *result.downcast().expect("it is what `work` has returned")
}

/// This part has no type parameter, so that it is compiled once.
fn elsewhere(
    work: Box<dyn FnOnce() -> Box<dyn Any + Send> + Send>,
) -> BoxFuture<'static, Box<dyn Any + Send>> {
    Box::pin(async {
        let turn = TURNS.acquire().await;
        let outcome =
            run_blocking(move || (std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)), turn).0);
        match outcome.await {
            Ok(Ok(result)) => result,
            Ok(Err(panic)) => std::panic::resume_unwind(panic),
            // Only a runtime that is shutting down cancels the work, and it drops the caller too.
            Err(_) => std::future::pending().await,
        }
    })
}

pub(crate) async fn has_digest(bytes: &Bytes, digest: &Digest) -> bool {
    let (bytes, algorithm) = (bytes.clone(), digest.algorithm());
    compute(bytes.len(), move || Digest::of(algorithm, &bytes)).await == *digest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_large_work_leaves_the_calling_thread() {
        let thread = || std::thread::current().id();
        assert_eq!(compute(INLINE_BYTES, thread).await, thread());
        assert_ne!(compute(INLINE_BYTES + 1, thread).await, thread());
    }
}
