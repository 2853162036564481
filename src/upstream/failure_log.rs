//! Counting and logging the failures of one source of content.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::{Cause, Failure};
use crate::config::UpstreamConfig;
use crate::metrics::METRICS;
use crate::oci::Fault;
use crate::support::unix_seconds;

/// The most lines a second for failures that each have another reason.
const REASONS_A_SECOND: usize = 10;

#[derive(Clone, serde::Serialize)]
pub(crate) struct LastError {
    /// Seconds since 1970.
    time: u64,
    cause: &'static str,
    /// It can name a repository, so it is not for everyone.
    pub(crate) reason: Option<String>,
    #[serde(skip)]
    is_explained: bool,
}

pub(crate) struct FailureLog {
    /// The `upstream` label of its metrics.
    name: String,
    /// When the running second of the log began, and how many lines it has had.
    last_logged: Arc<Mutex<Option<(Instant, usize)>>>,
    /// Whether refusals are everyday answers, as they are where clients bring their own logins.
    expects_refusals: bool,
    latest: Mutex<Option<LastError>>,
}

impl FailureLog {
    pub(crate) fn new(name: &str) -> Self {
        Self {
            name: name.into(),
            last_logged: Arc::default(),
            expects_refusals: false,
            latest: Mutex::default(),
        }
    }

    /// An upstream's own log, whose lines count toward the same limit as this one's.
    pub(super) fn sibling(&self, config: &UpstreamConfig) -> Self {
        let last_logged = Arc::clone(&self.last_logged);
        Self { last_logged, expects_refusals: config.client_credentials, ..Self::new(&config.label) }
    }

    /// Counts and logs a failure. Call it where the failure happens, so that one shared by many clients counts once.
    pub(crate) fn failed(&self, failure: Failure) -> Failure {
        let is_expected = self.expects_refusals && failure.fault() == Fault::Refused;
        if let Some(cause) = failure.cause.label().filter(|_| !is_expected) {
            METRICS.upstream_errors.with_label_values(&[&self.name, cause]).inc();
            let is_news = self.remember(&failure);
            // An outage fails every request, and one line a second says as much.
            let mut last = self.last_logged.lock();
            let (since, lines) = last
                .filter(|(since, _)| since.elapsed() <= Duration::from_secs(1))
                .unwrap_or((Instant::now(), 0));
            if failure.cause == Cause::Corrupt || lines < if is_news { REASONS_A_SECOND } else { 1 } {
                *last = Some((since, lines + 1));
                tracing::warn!(upstream = self.name, cause, "{failure}");
            }
        }
        failure
    }

    /// Keeps a failure as the latest. Says whether upstream has given a new reason.
    pub(super) fn remember(&self, failure: &Failure) -> bool {
        let (Some(cause), mut latest) = (failure.cause.label(), self.latest.lock()) else { return false };
        let (time, reason, is_explained) =
            (unix_seconds(), Some(failure.reason.clone()), failure.is_explained);
        // The answer to a HEAD has no body, and must not wipe out what the last one said.
        if let Some(known) =
            latest.as_mut().filter(|known| known.cause == cause && known.is_explained && !is_explained)
        {
            known.time = time;
            return false;
        }
        let old = latest.replace(LastError { time, cause, reason: reason.clone(), is_explained });
        is_explained && old.is_none_or(|old| old.reason != reason)
    }

    pub(crate) fn latest(&self) -> Option<LastError> {
        self.latest.lock().clone()
    }

    pub(crate) fn count_resume(&self) {
        METRICS.resumes.with_label_values(&[&self.name]).inc();
    }
}
