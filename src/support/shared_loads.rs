//! Lets concurrent callers share one slow load, such as a token request or the check of a password.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

/// A single flight for each key. Results are not cached, so its size is bounded by the callers that wait.
pub(crate) struct SharedLoads<K, T>(Mutex<HashMap<K, Arc<OnceCell<T>>>>);

impl<K, T> Default for SharedLoads<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

/// Takes the load out of the map when it has ended, or when its last caller has left.
struct Caller<'a, K: Hash + Eq, T> {
    loads: &'a SharedLoads<K, T>,
    key: K,
    result: Arc<OnceCell<T>>,
}

impl<K: Hash + Eq, T> Drop for Caller<'_, K, T> {
    fn drop(&mut self) {
        let mut running = self.loads.0.lock();
        // Drop the reference under the lock, so that of two callers who leave at once one is seen to be the last.
        drop(std::mem::take(&mut self.result));
        if running.get(&self.key).is_some_and(|result| result.initialized() || Arc::strong_count(result) == 1)
        {
            running.remove(&self.key);
        }
    }
}

impl<K: Hash + Eq + Clone, T: Clone> SharedLoads<K, T> {
    /// Runs `load`, or waits for the running one of this key. If that one's caller leaves, another takes over.
    pub(crate) async fn share(&self, key: K, load: impl Future<Output = T>) -> T {
        let result = Arc::clone(self.0.lock().entry(key.clone()).or_default());
        let caller = Caller { loads: self, key, result };
        caller.result.get_or_init(|| load).await.clone()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use tokio::time::{sleep, timeout};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn callers_share_a_load_and_take_over_one_that_is_abandoned() {
        let loads = SharedLoads::default();
        let load = |value| loads.share((), async move { (sleep(Duration::from_secs(2)).await, value).1 });
        assert_eq!(tokio::join!(biased; load(1), load(2)), (1, 1));
        let (left, stayed) = tokio::join!(biased; timeout(Duration::from_secs(1), load(3)), load(4));
        assert_eq!((left.ok(), stayed), (None, 4));
        assert!(timeout(Duration::from_secs(1), load(5)).await.is_err() && loads.0.lock().is_empty());
    }
}
