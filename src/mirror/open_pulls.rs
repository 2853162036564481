//! Pulls that may have begun. A client that has fetched a manifest can ask the next process for the layers.

use std::collections::HashMap;
use std::sync::{Arc, OnceLock};

use super::cached_repo::CachedRepo;
use super::completion::Pulled;
use super::downloads::Downloads;
use super::recent::{MANIFESTS_REMEMBERED, REMEMBERED_FOR};
use super::whole::Holdings;
use crate::cache::Table;
use crate::oci::{Digest, RepoKey};
use crate::support::{Seen, unix_seconds};

/// For how many seconds a row is not written again.
const WRITE_EVERY: u64 = 600;

pub(super) struct OpenPulls {
    downloads: Arc<Downloads>,
    written: Seen,
    /// What earlier processes have written, the latest first.
    inherited: OnceLock<HashMap<RepoKey, Vec<Pulled>>>,
}

fn is_recent(pull: &Pulled) -> bool {
    unix_seconds().saturating_sub(pull.time) < REMEMBERED_FOR.as_secs()
}

impl OpenPulls {
    pub(super) fn new(downloads: Arc<Downloads>) -> Self {
        Self { downloads, written: Seen::new(), inherited: OnceLock::new() }
    }

    pub(super) async fn load(&self) {
        let rows: Vec<Pulled> = self.downloads.store.cache.rows(Table::Begun).await.unwrap_or_default();
        let mut inherited = HashMap::<_, Vec<Pulled>>::new();
        for pull in rows.into_iter().filter(is_recent) {
            let pulls = inherited.entry(pull.repo.clone()).or_default();
            pulls.insert(pulls.partition_point(|other| other.time > pull.time), pull);
            pulls.truncate(MANIFESTS_REMEMBERED);
            tokio::task::coop::consume_budget().await;
        }
        let _ = self.inherited.set(inherited);
    }

    /// Forgets old rows, for as long as the future is polled.
    pub(super) async fn maintain(&self) {
        let mut prune = tokio::time::interval(REMEMBERED_FOR);
        loop {
            prune.tick().await;
            self.downloads.store.cache.retain_rows(Table::Begun, |_, pull| is_recent(&pull)).await;
        }
    }

    /// Writes down that an image's manifest has been fetched. However many clients do so, it is written once.
    pub(super) async fn note(&self, pull: &Pulled) {
        if self.written.insert((&pull.repo, &pull.manifest), pull.time / WRITE_EVERY) {
            self.downloads.store.cache.set_row(Table::Begun, pull.key(), Some(pull)).await;
        }
    }

    /// The latest image with this layer whose manifest an earlier process has served.
    pub(super) async fn find(&self, repo: &RepoKey, layer: &Digest) -> Option<Pulled> {
        let held = CachedRepo::here(&self.downloads.store, repo);
        for pull in self.inherited.get()?.get(repo)?.iter().filter(|pull| is_recent(pull)) {
            if held.parts(&pull.manifest).await.is_some_and(|parts| parts.has_layer(layer)) {
                return Some(Pulled { time: unix_seconds(), ..pull.clone() });
            }
        }
        None
    }
}
