//! Whether clients' pulls are using the link to the upstreams, which background work has to know.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

/// How long after the last bytes of a pull the link still counts as in use.
const BUSY_FOR: Duration = Duration::from_millis(250);
const ASK_EVERY: Duration = Duration::from_millis(250);
/// How long an answer from the other replicas stands, if no newer one comes.
const ANSWER_LIFE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct LinkUse {
    /// When a download that is not in the background last got bytes, from any upstream.
    demand: Mutex<Option<Instant>>,
    /// When another replica said that it has such downloads.
    demand_elsewhere: Mutex<Option<Instant>>,
    has_background_work: Notify,
}

impl LinkUse {
    pub(super) fn note_demand(&self) {
        *self.demand.lock() = Some(Instant::now());
    }

    pub(crate) fn has_demand(&self) -> bool {
        self.demand.lock().is_some_and(|at| at.elapsed() < BUSY_FOR)
    }

    /// Whether background work, which is the caller, has to give way.
    pub(super) fn leaves_no_room(&self) -> bool {
        self.has_background_work.notify_one();
        self.has_demand() || self.demand_elsewhere.lock().is_some_and(|at| at.elapsed() < ANSWER_LIFE)
    }

    /// Replicas are likely to share a link. So while there is background work, this keeps asking if another has demand.
    pub(crate) async fn follow<Answer: Future<Output = bool>>(&self, ask: impl Fn() -> Answer) {
        loop {
            self.has_background_work.notified().await;
            let answer = ask().await.then(Instant::now);
            *self.demand_elsewhere.lock() = answer;
            sleep(ASK_EVERY).await;
        }
    }
}
