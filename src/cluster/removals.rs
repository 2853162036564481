//! Notices of mirrored content that has been evicted or deleted, by which the other replicas drop their copies too.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use crate::cache::Role;
use crate::fs::{StorageResult, blocking};
use crate::oci::{Digest, RepoKey};
use crate::s3::Bucket;
use crate::support::unix_seconds;

pub(super) const FOLDER: &str = "removals";
/// A replica that is stopped for longer than this keeps its copies.
pub(super) const KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);
/// How far back a notice can be dated, in seconds: twice what the replicas' clocks may differ by.
const OVERLAP: u64 = 600;

#[derive(Serialize, Deserialize)]
pub(crate) struct Removal {
    pub(crate) repo: RepoKey,
    pub(crate) tag: Option<String>,
    pub(crate) links: Vec<(Digest, Role)>,
    /// Whether all that is not pinned goes from the repository, whatever `links` says.
    pub(crate) is_total: bool,
}

/// How far a replica has read. Notices are named after their times.
#[derive(Default, PartialEq, Clone, Serialize, Deserialize)]
pub(crate) struct Bookmark {
    /// All notices before this name have been seen.
    after: String,
    /// The later ones that have been.
    seen: BTreeSet<String>,
}

fn name_at(seconds: u64) -> String {
    format!("{seconds:012}")
}

impl Bookmark {
    /// For a cache that has never been told of a removal, and so needs no old ones.
    pub(crate) fn recent() -> Self {
        Self { after: name_at(unix_seconds().saturating_sub(OVERLAP)), seen: BTreeSet::new() }
    }
}

pub(crate) struct RemovalLog(pub(super) Bucket);

impl RemovalLog {
    /// Counts up whenever there may be a new notice.
    pub(crate) fn count(&self) -> u64 {
        self.0.catalog.snapshot.load().removals
    }

    pub(crate) async fn wait_for_more_than(&self, count: u64) {
        let mut changes = self.0.catalog.changes();
        while self.count() == count && changes.changed().await.is_ok() {}
    }

    pub(crate) fn has_readers(&self) -> bool {
        self.0.catalog.has_other_replicas()
    }

    /// Returns when no replica will answer another request before it has read the notice.
    pub(crate) async fn post(&self, removal: Removal) -> StorageResult<()> {
        let text = blocking(move || Ok(serde_json::to_vec(&removal)?)).await?;
        let path = format!("{FOLDER}/{}-{}", name_at(unix_seconds()), uuid::Uuid::new_v4());
        self.0.client.put(&path, text.into()).await?;
        self.0.catalog.announce_removal().await
    }

    /// The names of the notices that are new, and the bookmark for after they have been carried out.
    pub(crate) async fn unread(&self, old: &Bookmark) -> StorageResult<(Vec<String>, Bookmark)> {
        let (mut next, listing) = (Bookmark::recent(), self.0.client.list(FOLDER, &old.after));
        let mut names: Vec<_> = listing.map_ok(|listed| listed.name).try_collect().await?;
        next.after = next.after.max(old.after.clone());
        next.seen.extend(names.iter().filter(|name| **name > next.after).cloned());
        names.retain(|name| *name > old.after && !old.seen.contains(name));
        Ok((names, next))
    }

    pub(crate) async fn read(&self, name: &str) -> StorageResult<Option<Removal>> {
        let (text, _) = self.0.client.get(&format!("{FOLDER}/{name}")).await?.unwrap_or_default();
        Ok(blocking(move || Ok(serde_json::from_slice(&text).ok())).await?)
    }
}
