//! The negative cache: upstream's recent 404s, so that clients who keep asking do not reach it each time.

use std::time::Duration;
use tokio::time::Instant;

use super::ref_name::RefName;
use crate::oci::{Digest, Error, RepoKey, Result};
use crate::support::LruMap;
use crate::upstream::UpstreamRepo;

const ENTRY_LIMIT: u64 = 20_000;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum NegativeKey {
    Blob(Digest),
    Manifest(Digest),
    Ref(RefName),
}

#[derive(Clone)]
pub(crate) struct NegativeCache {
    ttl: Duration,
    answers: LruMap<(RepoKey, NegativeKey), (Instant, Error)>,
}

impl NegativeCache {
    pub(crate) fn new(ttl: Duration) -> Self {
        Self { ttl, answers: LruMap::new(ENTRY_LIMIT) }
    }

    /// Fails with upstream's 404 if that is still in the negative cache.
    pub(crate) fn check(&self, remote: &UpstreamRepo, wanted: NegativeKey) -> Result<()> {
        // An operator who has tags checked every time also wants new tags seen at once.
        let ttl = self.ttl.min(remote.upstream.config.ttl(None));
        match self.answers.get(&(remote.key.clone(), wanted)) {
            Some((at, error)) if at.elapsed() < ttl => Err(error),
            _ => Ok(()),
        }
    }

    /// Whether the registry's own last answer was a not-found, however long ago that was.
    pub(super) fn was_absent(&self, remote: &UpstreamRepo, wanted: NegativeKey) -> bool {
        self.answers.get(&(remote.key.clone(), wanted)).is_some_and(|(_, error)| error.is_proof_of_absence())
    }

    pub(super) fn forget(&self, remote: &UpstreamRepo, wanted: NegativeKey) {
        self.answers.remove(&(remote.key.clone(), wanted));
    }

    pub(crate) fn note(&self, remote: &UpstreamRepo, wanted: NegativeKey, error: &Error) {
        // What one client's login was told is no answer to another.
        if error.is_not_found() && remote.upstream.login().is_none() {
            self.answers.insert((remote.key.clone(), wanted), (Instant::now(), error.clone()));
        }
    }
}
