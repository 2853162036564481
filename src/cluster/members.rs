//! Which replicas there are. Each enters its peer URL and its certificate in the catalog.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::fs::StorageResult;
use crate::oci::Digest;
use crate::s3::{Catalog, CatalogContents, ReplicaEntry};
use crate::support::unix_seconds;

/// A replica renews its entry at this age, in seconds.
const RENEW_AFTER: u64 = 6 * 3600;
const FORGET_AFTER: u64 = 2 * RENEW_AFTER;
const LOOK_EVERY: Duration = Duration::from_secs(600);
/// Two replicas that were given the same URL would otherwise overwrite each other's entry without a pause.
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);
const MEMBER_LIMIT: usize = 500;

/// How the others reach a replica.
struct Own {
    url: String,
    /// The digest of its listener's certificate, which changes with a renewal.
    certificate: watch::Receiver<Option<Digest>>,
}

pub(crate) struct Members {
    catalog: Arc<Catalog>,
    /// Known once the listener is bound.
    own: OnceLock<Own>,
}

impl Members {
    pub(super) fn new(catalog: Arc<Catalog>) -> Arc<Self> {
        Arc::new(Self { catalog, own: OnceLock::new() })
    }

    pub(crate) async fn join(
        &self,
        url: String,
        certificate: watch::Receiver<Option<Digest>>,
    ) -> StorageResult<()> {
        self.enter(self.own.get_or_init(|| Own { url, certificate })).await.map(drop)
    }

    pub(super) fn own_url(&self) -> &str {
        self.own.get().map_or("", |own| &own.url)
    }

    pub(super) fn other_urls(&self) -> Vec<String> {
        let snapshot = self.catalog.snapshot.load();
        snapshot.contents.replicas.keys().filter(|url| *url != self.own_url()).cloned().collect()
    }

    /// Whether a replica has this certificate. This one's own counts, since an older layby enters none.
    pub(super) fn has_certificate(&self, certificate: &Digest) -> bool {
        let is_it = |known: &Option<Digest>| known.as_ref() == Some(certificate);
        self.own.get().is_some_and(|own| is_it(&own.certificate.borrow()))
            || self.catalog.snapshot.load().contents.replicas.values().any(|entry| is_it(&entry.certificate))
    }

    /// Reads the catalog again if it may not show a replica that has just started.
    pub(super) async fn learn_of(&self, url: &str) {
        if !self.catalog.snapshot.load().contents.replicas.contains_key(url) {
            let _ = self.catalog.as_of(Instant::now()).await;
        }
    }

    /// Says whether the entry had to be written.
    async fn enter(&self, own: &Own) -> StorageResult<bool> {
        let (now, certificate) = (unix_seconds(), own.certificate.borrow().clone());
        let is_current = |contents: &CatalogContents| {
            let entry = contents.replicas.get(&own.url);
            entry.is_some_and(|entry| {
                entry.certificate == certificate && now.abs_diff(entry.seen) < RENEW_AFTER
            })
        };
        if is_current(&self.catalog.snapshot.load().contents) {
            return Ok(false);
        }
        let mut enter = |contents: &mut CatalogContents| {
            let (is_change, replicas) = (!is_current(contents), &mut contents.replicas);
            replicas.retain(|_, entry| now.abs_diff(entry.seen) < FORGET_AFTER);
            let oldest = replicas.iter().min_by_key(|(_, entry)| entry.seen).map(|(url, _)| url.clone());
            if let Some(oldest) = oldest.filter(|_| replicas.len() >= MEMBER_LIMIT) {
                replicas.remove(&oldest);
            }
            replicas.insert(own.url.clone(), ReplicaEntry { seen: now, certificate: certificate.clone() });
            is_change
        };
        self.catalog.change(&mut enter).await.map(|()| true)
    }

    /// Keeps this replica's entry there and current, for as long as the future is polled.
    pub(super) async fn stay(&self) {
        let Some(own) = self.own.get() else { return };
        let (mut changes, mut certificate) = (self.catalog.changes(), own.certificate.clone());
        loop {
            if !matches!(self.enter(own).await, Ok(false)) {
                sleep(SHORTEST_PAUSE).await;
                continue;
            }
            tokio::select! {
                _ = changes.changed() => {}
                Ok(()) = certificate.changed() => {}
                () = sleep(LOOK_EVERY) => {}
            }
        }
    }
}
