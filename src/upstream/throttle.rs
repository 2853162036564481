//! Pausing the requests that upstream has answered with 429, and no others. Docker Hub limits only manifest GETs, and
//! ghcr.io single repositories.

use std::time::Duration;

use http::Method;
use tokio::time::Instant;

use crate::support::LruMap;

const PAUSES_KEPT: u64 = 10_000;
/// The pause when upstream names none. It doubles with each 429 in a row.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// A repository, a method, and a kind of route such as `manifests`.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct RequestKind(pub(super) String, pub(super) Method, pub(super) String);

#[derive(Clone)]
struct Pause {
    until: Instant,
    length: Duration,
}

pub(super) struct Throttle(LruMap<RequestKind, Pause>);

impl Throttle {
    pub(super) fn new() -> Self {
        Self(LruMap::new(PAUSES_KEPT))
    }

    /// What is left of a pause.
    pub(super) fn wait(&self, kind: &RequestKind) -> Option<Duration> {
        self.0.get(kind)?.until.checked_duration_since(Instant::now())
    }

    /// Notes a 429 with the wait that it stated, or zero. Returns the pause.
    pub(super) fn refused(&self, kind: &RequestKind, stated: Duration) -> Duration {
        let now = Instant::now();
        let length = match self.0.get(kind) {
            _ if !stated.is_zero() => stated,
            // Requests that were sent together are refused together, and count once.
            Some(last) if now < last.until => return last.until - now,
            Some(last) if now < last.until + LONGEST_PAUSE => (last.length * 2).min(LONGEST_PAUSE),
            _ => FIRST_PAUSE,
        };
        self.0.insert(kind.clone(), Pause { until: now + length, length });
        length
    }

    pub(super) fn answered(&self, kind: &RequestKind) {
        if self.0.get(kind).is_some_and(|pause| pause.until <= Instant::now()) {
            self.0.remove(kind);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn pauses_double_until_an_answer_comes() {
        let (throttle, kind) = (Throttle::new(), RequestKind("app".into(), Method::GET, "blobs".into()));
        let mut pauses = Vec::new();
        for round in 0..11 {
            if round == 10 {
                throttle.answered(&kind);
            }
            let pause = throttle.refused(&kind, Duration::ZERO);
            assert_eq!((throttle.refused(&kind, Duration::ZERO), throttle.wait(&kind)), (pause, Some(pause)));
            pauses.push(pause.as_millis() / 500);
            tokio::time::advance(pause).await;
        }
        assert_eq!(pauses, [1, 2, 4, 8, 16, 32, 64, 120, 120, 120, 1]);
    }
}
