//! Grace periods, which keep from collection what a push under way relies on.

use std::time::Duration;

use tokio::time::Instant;

use super::record::Record;
use crate::oci::{Digest, Name};
use crate::support::{LruMap, age_of};

const ENTRY_LIMIT: u64 = 200_000;

pub(crate) struct GracePeriods {
    /// What pushers have been told that they need not send.
    relied_on: LruMap<(Name, Digest), ()>,
    started: Instant,
    pub(crate) length: Duration,
    /// In a shared store, the age up to which a record that a pusher relies on is not rewritten. Records are kept for
    /// that much longer, so the pusher still has the whole period.
    slack: Duration,
}

impl GracePeriods {
    pub(crate) fn new(length: Duration, is_shared: bool) -> Self {
        let slack = if is_shared { length / 8 } else { Duration::ZERO };
        Self { relied_on: LruMap::expiring(ENTRY_LIMIT, length), started: Instant::now(), length, slack }
    }

    pub(super) fn needs_rewrite(&self, record: &Record) -> bool {
        age_of(record.written()) > Some(self.slack)
    }

    pub(crate) fn restart(&self, repo: &Name, digest: &Digest) {
        self.relied_on.insert((repo.clone(), digest.clone()), ());
    }

    pub(crate) fn is_running(&self, repo: &Name, digest: &Digest) -> bool {
        // Not every use is in a record, so after a restart all content gets a new period.
        self.started.elapsed() < self.length || self.relied_on.contains_key(&(repo.clone(), digest.clone()))
    }

    /// Whether a record was written within this time, or is in a grace period.
    pub(crate) fn is_recent(&self, repo: &Name, record: &Record, within: Duration) -> bool {
        age_of(record.written()).is_none_or(|age| age < within.max(self.length.saturating_add(self.slack)))
            || self.is_running(repo, &record.content.digest)
    }
}
