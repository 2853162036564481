//! Counting and logging the failures of one source of content.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::{Cause, Failure};
use crate::metrics::METRICS;
use crate::support::unix_seconds;

#[derive(Clone, serde::Serialize)]
pub(crate) struct LastError {
    /// Seconds since 1970.
    time: u64,
    cause: &'static str,
    /// It can name a repository, so it is not for everyone.
    pub(crate) reason: Option<String>,
}

pub(crate) struct FailureLog {
    /// The `upstream` label of its metrics.
    name: String,
    last_logged: Mutex<Option<Instant>>,
    latest: Mutex<Option<LastError>>,
}

impl FailureLog {
    pub(crate) fn new(name: &str) -> Self {
        Self { name: name.into(), last_logged: Mutex::default(), latest: Mutex::default() }
    }

    /// Counts and logs a failure. Call it where the failure happens, so that one shared by many clients counts once.
    pub(crate) fn failed(&self, failure: Failure) -> Failure {
        if let Some(cause) = failure.cause.label() {
            METRICS.upstream_errors.with_label_values(&[&self.name, cause]).inc();
            if !failure.is_remembered {
                *self.latest.lock() =
                    Some(LastError { time: unix_seconds(), cause, reason: Some(failure.reason.clone()) });
            }
            // An outage fails every request, and one line a second says as much.
            let mut last = self.last_logged.lock();
            if failure.cause == Cause::Corrupt
                || last.is_none_or(|last| last.elapsed() > Duration::from_secs(1))
            {
                *last = Some(Instant::now());
                tracing::warn!(upstream = self.name, cause, "{failure}");
            }
        }
        failure
    }

    pub(crate) fn latest(&self) -> Option<LastError> {
        self.latest.lock().clone()
    }

    pub(crate) fn count_resume(&self) {
        METRICS.resumes.with_label_values(&[&self.name]).inc();
    }
}
