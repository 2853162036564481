//! What the catalog holds, and a replica's snapshot of it.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::time::Instant;

use crate::oci::Digest;

/// How long a replica relies on its snapshot without asking the bucket.
pub(crate) const CATALOG_TRUST: Duration = Duration::from_secs(1);

pub(crate) type Repositories = BTreeMap<String, RepositoryEntry>;

/// An older layby drops the fields that it does not know when it rewrites the catalog, so each new one must bear that.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CatalogContents {
    pub(crate) repositories: Repositories,
    /// The aliases that first pushes have agreed on, with when, in seconds since 1970.
    pub(crate) claims: BTreeMap<String, u64>,
    pub(crate) pins: BTreeMap<String, Vec<Digest>>,
    /// When each pin that expires does so, in seconds since 1970.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) pin_ends: BTreeMap<String, u64>,
    /// V1's accounts by name. The catalog does not look into them.
    pub(crate) accounts: Arc<BTreeMap<String, Value>>,
    /// The running replicas, by their peer URLs.
    pub(crate) replicas: BTreeMap<String, ReplicaEntry>,
    /// A new random text whenever a mirrored tag has moved.
    pub(super) last_move: String,
    /// A new random text whenever mirrored content has been evicted or deleted.
    pub(super) last_removal: String,
    /// A new random text whenever the holds and blocks have changed.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub(super) last_hold: String,
    /// A random text for each of the latest writes, by which a writer can tell that its own has landed.
    pub(super) writes: Vec<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RepositoryEntry {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) private: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReplicaEntry {
    /// When it last said that it is running, in seconds since 1970.
    pub(crate) seen: u64,
    /// The digest of its TLS certificate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) certificate: Option<Digest>,
}

/// The catalog as this replica last read it.
#[derive(Default)]
pub(crate) struct Snapshot {
    pub(crate) contents: CatalogContents,
    pub(super) etag: Option<String>,
    /// Set when the bucket's object has gone or is damaged, and these contents are only what this replica last saw.
    pub(crate) is_lost: bool,
    /// Set while these contents are an earlier run's, and the bucket has yet to answer.
    pub(crate) is_from_disk: bool,
    /// Set if no other replica has brought the repositories up to date either.
    pub(crate) is_outdated: bool,
    /// The damaged object, which the next change keeps for the operator.
    pub(super) damaged: Option<Bytes>,
    /// When this replica first saw each new or changed repository, for as long as other replicas may not know of it.
    pub(super) news: HashMap<String, Instant>,
    /// Counts up whenever a mirrored tag may have moved.
    pub(crate) moves: u64,
    /// Counts up whenever mirrored content may have been removed.
    pub(crate) removals: u64,
    /// Counts up whenever the holds and blocks may have changed.
    pub(crate) holds: u64,
}

impl Snapshot {
    /// The snapshot after reading `found` from the bucket, and the repositories that it drops or no longer marks
    /// private.
    pub(super) fn followed_by(&self, found: Option<(Bytes, String)>) -> (Self, Vec<String>) {
        let (bytes, etag) = found.unzip();
        let mut news: HashMap<_, _> =
            self.news.clone().into_iter().filter(|(_, at)| at.elapsed() < CATALOG_TRUST).collect();
        let parsed = bytes.as_ref().and_then(|bytes| serde_json::from_slice::<CatalogContents>(bytes).ok());
        let (is_lost, old) = (parsed.is_none(), &self.contents);
        let contents = parsed.unwrap_or_else(|| old.clone());
        let (before, now) = (&old.repositories, &contents.repositories);
        let added = now.iter().filter(|(name, entry)| before.get(*name) != Some(entry));
        news.extend(added.map(|(name, _)| (name.clone(), Instant::now())));
        let dropped = before
            .iter()
            .filter(|(name, was)| now.get(*name).is_none_or(|entry| was.private && !entry.private));
        let dropped = dropped.map(|(name, _)| name.clone()).collect();
        // A write that does not follow on from the last snapshot may have wiped out a notice.
        let has_gap = is_lost || old.writes.last().is_none_or(|last| !contents.writes.contains(last));
        let next = Self {
            moves: self.moves + u64::from(has_gap || contents.last_move != old.last_move),
            removals: self.removals + u64::from(has_gap || contents.last_removal != old.last_removal),
            holds: self.holds
                + u64::from(contents.last_hold != old.last_hold || (has_gap && !old.last_hold.is_empty())),
            damaged: bytes.filter(|_| is_lost),
            is_from_disk: false,
            is_outdated: false,
            contents,
            etag,
            is_lost,
            news,
        };
        (next, dropped)
    }
}
