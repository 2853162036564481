//! The manifests and blobs that upstream has lately failed to send, as any replica has seen it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::cluster::{Cluster, Note};
use crate::oci::{Digest, RepoKey};
use crate::support::{LruMap, spawn_task, unix_seconds};

const REPOSITORY_LIMIT: u64 = 10_000;
const FAILURES_KEPT: usize = 32;
/// In seconds: how long a failure counts, how long a broken reply does, and how often one is written to the bucket.
const KEPT_FOR: u64 = 600;
const BROKEN_FOR: u64 = 120;
const SHARED_EVERY: u64 = 30;
const WRITES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Failed {
    /// Seconds since 1970.
    time: u64,
    /// Whether the reply began well, and was then cut or had wrong bytes.
    broke: bool,
}

/// The failures of one repository.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct RecentFailures(BTreeMap<Digest, Failed>);

impl RecentFailures {
    fn add(&mut self, digest: Digest, failed: Failed) {
        if self.0.get(&digest).is_none_or(|known| known.time <= failed.time) {
            self.0.insert(digest, failed);
        }
        let oldest = self.0.iter().min_by_key(|(_, failed)| failed.time).map(|(digest, _)| digest.clone());
        oldest.filter(|_| self.0.len() > FAILURES_KEPT).inspect(|oldest| _ = self.0.remove(oldest));
    }

    fn age(&self, digest: &Digest) -> Option<u64> {
        Some(unix_seconds().saturating_sub(self.0.get(digest)?.time))
    }

    pub(super) fn is_empty(&self) -> bool {
        !self.0.keys().any(|digest| self.has_failed(digest))
    }

    pub(super) fn has_failed(&self, digest: &Digest) -> bool {
        self.age(digest).is_some_and(|age| age < KEPT_FOR)
    }

    /// Whether it fails in a way that only a whole download would show.
    pub(super) fn is_broken(&self, digest: &Digest) -> bool {
        self.0.get(digest).is_some_and(|failed| failed.broke) && self.age(digest) < Some(BROKEN_FOR)
    }
}

pub(super) struct Failures {
    here: LruMap<RepoKey, RecentFailures>,
    cluster: Option<Arc<Cluster>>,
    writing: Arc<Semaphore>,
}

impl Failures {
    pub(super) fn new(cluster: Option<Arc<Cluster>>) -> Self {
        Self {
            here: LruMap::new(REPOSITORY_LIMIT),
            cluster,
            writing: Arc::new(Semaphore::new(WRITES_AT_ONCE)),
        }
    }

    pub(super) fn note(&self, repo: &RepoKey, digest: &Digest, broke: bool) {
        let (mut recent, failed) =
            (self.here.get(repo).unwrap_or_default(), Failed { time: unix_seconds(), broke });
        if recent.age(digest).is_some_and(|age| age < SHARED_EVERY) && recent.is_broken(digest) == broke {
            return;
        }
        recent.add(digest.clone(), failed);
        self.here.insert(repo.clone(), recent);
        if let (Some(cluster), Ok(turn)) =
            (self.cluster.clone(), Arc::clone(&self.writing).try_acquire_owned())
        {
            let (repo, digest) = (repo.clone(), digest.clone());
            spawn_task(async move {
                let add = |shared: &mut RecentFailures| shared.add(digest.clone(), failed);
                let _ = cluster.shared.change_note(Note::Failures, &repo, "", add).await;
                drop(turn);
            });
        }
    }

    pub(super) async fn of(&self, repo: &RepoKey) -> RecentFailures {
        let mut recent = self.here.get(repo).unwrap_or_default();
        if let Some(cluster) = &self.cluster
            && let Ok(Some(RecentFailures(shared))) = cluster.shared.note(Note::Failures, repo, "").await
        {
            shared.into_iter().for_each(|(digest, failed)| recent.add(digest, failed));
        }
        recent
    }
}
