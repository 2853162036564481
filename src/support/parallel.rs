//! Running many small jobs at once.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

/// Every caller's jobs run through this one instance of the machinery, which is slow to compile.
async fn run<'a>(at_once: usize, jobs: &mut (dyn Iterator<Item = BoxFuture<'a, ()>> + Send)) {
    let mut running = stream::FuturesUnordered::new();
    loop {
        running.extend((&mut *jobs).take(at_once - running.len()));
        if running.next().await.is_none() {
            return;
        }
    }
}

/// Runs `job` for each item, `at_once` at a time, and returns the results in the items' order. After a failure no
/// further job begins, and those that are running go on to their end.
pub(crate) fn try_each<'a, I, T: Send + 'a, E: Send + 'a, F: Future<Output = Result<T, E>> + Send + 'a>(
    at_once: usize,
    items: impl IntoIterator<Item = I, IntoIter: Send + 'a>,
    job: impl FnMut(I) -> F + Send + 'a,
) -> BoxFuture<'a, Result<Vec<T>, E>> {
    let jobs = items.into_iter().map(job);
    let jobs: Box<dyn Iterator<Item = F> + Send + 'a> = Box::new(jobs);
    Box::pin(gather(at_once, jobs))
}

async fn gather<T: Send, E: Send, F: Future<Output = Result<T, E>> + Send>(
    at_once: usize,
    mut jobs: Box<dyn Iterator<Item = F> + Send + '_>,
) -> Result<Vec<T>, E> {
    let (results, has_failed) = (Mutex::new(Vec::new()), AtomicBool::new(false));
    let mut next = || {
        let (results, has_failed) = (&results, &has_failed);
        let (job, index) = (jobs.next().filter(|_| !has_failed.load(Relaxed))?, results.lock().len());
        results.lock().push(None);
        Some(Box::pin(async move {
            let result = job.await;
            has_failed.fetch_or(result.is_err(), Relaxed);
            results.lock()[index] = Some(result);
        }) as BoxFuture<'_, ()>)
    };
    run(at_once, &mut std::iter::from_fn(&mut next)).await;
    std::mem::take(&mut *results.lock()).into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{Instant, sleep};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn results_keep_their_order_and_a_failure_lets_running_jobs_end() {
        let job = async |seconds: u64| {
            sleep(Duration::from_secs(seconds)).await;
            if seconds == 7 { Err(seconds) } else { Ok(seconds) }
        };
        for (items, expected, seconds) in [([3, 1, 2], Ok(vec![3, 1, 2]), 3), ([9, 7, 50], Err(7), 9)] {
            let started = Instant::now();
            assert_eq!((try_each(2, items, job).await, started.elapsed().as_secs()), (expected, seconds));
        }
    }
}
