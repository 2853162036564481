//! Uploads that take longer to verify and store than their client waits. The work goes on, and a retry joins it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::sync::RwLock;
use tokio::time::timeout;

use crate::oci::legacy::BlobName;
use crate::oci::{Code, Digest, Error, Name, Result};
use crate::support::{LruMap, spawn_task};

const LIMIT: u64 = 10_000;
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);

/// What a request must repeat to be the retry of a closing PUT.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Closing {
    pub(crate) repo: Name,
    pub(crate) upload: String,
    pub(crate) expected: Vec<BlobName>,
}

pub(super) type Work = Shared<BoxFuture<'static, Result<Digest>>>;

pub(super) struct SlowClosings {
    work: LruMap<Closing, Work>,
    /// Shared by those that are running.
    running: Arc<RwLock<()>>,
}

impl SlowClosings {
    pub(super) fn new() -> Self {
        Self { work: LruMap::expiring(LIMIT, REMEMBERED_FOR), running: Arc::default() }
    }

    /// The work of an earlier request, unless that has failed.
    pub(super) fn find(&self, closing: &Closing) -> Option<Work> {
        self.work.get(closing).filter(|work| !matches!(work.peek(), Some(Err(_))))
    }

    /// Waits for `work`, for at most the client's `wait_limit`.
    pub(super) async fn wait(
        &self,
        closing: Closing,
        work: Work,
        wait_limit: Option<Duration>,
    ) -> Result<Digest> {
        let Some(wait_limit) = wait_limit else { return work.await };
        if let Ok(result) = timeout(wait_limit, work.clone()).await {
            return result;
        }
        let running = Arc::clone(&self.running).read_owned().await;
        self.work.insert(closing, work.clone());
        spawn_task(work.map(|_| drop(running)));
        let message = "storing the blob is taking longer than this client waits; it goes on, so push again";
        let error = Error::new(Code::Unavailable, message).retry_after(Duration::from_secs(1));
        Err(error.with_status(http::StatusCode::SERVICE_UNAVAILABLE))
    }

    pub(super) async fn ended(&self) {
        drop(self.running.write().await);
    }
}
