//! The one object that every replica keeps a copy of: the pushed repositories, the pins and the accounts.
//!
//! A copy is trusted for a second, and a change is acknowledged only a second after it was written. So
//! requests need not ask the bucket, and still see every acknowledged change.
//!
//! Its repositories are only an index of the records, from which `rebuild` completes it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::{Client, count_request, if_present};
use crate::fs::{StorageResult, blocking, unavailable};
use crate::metrics::METRICS;
use crate::oci::Digest;
use crate::support::{compute, spawn_task};

const PATH: &str = "catalog.json";
const DAMAGED_PATH: &str = "catalog.damaged";
pub(crate) const CATALOG_TRUST: Duration = Duration::from_secs(1);
const POLL_EVERY: Duration = Duration::from_millis(400);
const DOWN_AFTER: Duration = Duration::from_secs(3);
const SIZE_LIMIT: usize = 16 << 20;

/// V1's accounts by name. Storage does not look into them.
pub(crate) type AccountMap = BTreeMap<String, serde_json::Value>;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct CatalogContents {
    pub(crate) repositories: BTreeMap<String, RepositoryEntry>,
    /// The aliases that first pushes have agreed on, with when, in seconds since 1970.
    pub(crate) claims: BTreeMap<String, u64>,
    pub(crate) pins: BTreeMap<String, Vec<Digest>>,
    /// When each pin that expires does so, in seconds since 1970.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) pin_ends: BTreeMap<String, u64>,
    pub(crate) accounts: Arc<AccountMap>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct RepositoryEntry {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) private: bool,
}

/// The catalog as this replica last read it.
#[derive(Default)]
pub(crate) struct Snapshot {
    pub(crate) contents: CatalogContents,
    etag: Option<String>,
    /// Set when the bucket's object has gone or is damaged, and these contents are only what this replica last saw.
    pub(crate) is_lost: bool,
    /// The damaged object, which the next change keeps for the operator.
    damaged: Option<Bytes>,
    /// When this replica first saw each new or changed repository, for as long as other replicas may not know of it.
    news: HashMap<String, Instant>,
}

impl Snapshot {
    /// The snapshot after reading `found` from the bucket, and the repositories that it drops or no longer marks
    /// private.
    fn followed_by(&self, found: Option<(Bytes, String)>) -> (Self, Vec<String>) {
        let (bytes, etag) = found.unzip();
        let mut news: HashMap<_, _> =
            self.news.clone().into_iter().filter(|(_, at)| at.elapsed() < CATALOG_TRUST).collect();
        let Some(contents) =
            bytes.as_ref().and_then(|bytes| serde_json::from_slice::<CatalogContents>(bytes).ok())
        else {
            return (
                Self { contents: self.contents.clone(), etag, is_lost: true, damaged: bytes, news },
                Vec::new(),
            );
        };
        let (before, now) = (&self.contents.repositories, &contents.repositories);
        let added = now.iter().filter(|(name, entry)| before.get(*name) != Some(entry));
        news.extend(added.map(|(name, _)| (name.clone(), Instant::now())));
        let dropped = before
            .iter()
            .filter(|(name, was)| now.get(*name).is_none_or(|entry| was.private && !entry.private));
        let dropped = dropped.map(|(name, _)| name.clone()).collect();
        (Self { contents, etag, is_lost: false, damaged: None, news }, dropped)
    }
}

pub(crate) struct Catalog {
    client: Arc<Client>,
    pub(crate) snapshot: ArcSwap<Snapshot>,
    /// When the last request that succeeded was sent.
    confirmed: Mutex<Option<Instant>>,
    asking: tokio::sync::Mutex<()>,
    changing: tokio::sync::Mutex<()>,
    pub(crate) changed: Notify,
    /// Notified when the catalog has been lost, or lists less than it did.
    pub(crate) shrunk: Notify,
    /// The repositories that it has stopped listing, or listing as private, since they were last looked at.
    pub(crate) dropped: Mutex<BTreeSet<String>>,
}

impl Catalog {
    pub(crate) async fn open(client: Arc<Client>) -> StorageResult<Arc<Self>> {
        let catalog = Arc::new(Self {
            client,
            snapshot: ArcSwap::default(),
            confirmed: Mutex::default(),
            asking: Default::default(),
            changing: Default::default(),
            changed: Notify::new(),
            shrunk: Notify::new(),
            dropped: Mutex::default(),
        });
        catalog.confirm(Instant::now()).await?;
        spawn_task(Self::poll(Arc::downgrade(&catalog)));
        Ok(catalog)
    }

    /// Polls even with no requests, so that an idle replica has a recent copy when an outage begins.
    async fn poll(catalog: Weak<Self>) {
        while let Some(catalog) = catalog.upgrade() {
            let _ = catalog.confirm(Instant::now()).await;
            sleep(POLL_EVERY).await;
        }
    }

    /// Makes the snapshot at least as new as the bucket was at `since`. The outcome marks the bucket as up or down.
    async fn confirm(&self, since: Instant) -> StorageResult<()> {
        let _turn = self.asking.lock().await;
        if *self.confirmed.lock() > Some(since) {
            return Ok(());
        }
        let sent = Instant::now();
        let result = timeout(DOWN_AFTER, self.fetch())
            .await
            .unwrap_or_else(|_| Err(unavailable("it does not answer")));
        METRICS.bucket_up.set(result.is_ok().into());
        match (&result, self.client.is_down.send_replace(result.is_err())) {
            (Ok(()), true) => tracing::info!("the bucket answers again"),
            (Err(error), false) => tracing::error!("{error}"),
            _ => {}
        }
        result.map(|()| *self.confirmed.lock() = Some(sent))
    }

    async fn fetch(&self) -> StorageResult<()> {
        let old = self.snapshot.load_full();
        count_request("get");
        let found = match self.client.read(PATH, old.etag.clone()).await {
            Err(object_store::Error::NotModified { .. }) => return Ok(()),
            found => if_present(found)?,
        };
        if found.is_none() && old.etag.is_none() {
            return Ok(());
        }
        let (copy, dropped) = blocking(move || Ok(old.followed_by(found))).await?;
        let has_shrunk = copy.is_lost || !dropped.is_empty();
        self.snapshot.store(Arc::new(copy));
        self.changed.notify_one();
        if has_shrunk {
            self.dropped.lock().extend(dropped);
            self.shrunk.notify_one();
        }
        Ok(())
    }

    /// Like `confirm`, except that nobody waits for a bucket that is down.
    pub(crate) async fn as_of(&self, since: Instant) -> StorageResult<()> {
        if *self.confirmed.lock() > Some(since) {
            return Ok(());
        }
        self.client.check_up()?;
        let mut is_down = self.client.is_down.subscribe();
        tokio::select! {
            confirmed = self.confirm(since) => confirmed,
            _ = is_down.wait_for(|is_down| *is_down) => self.client.check_up(),
        }
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.confirmed.lock().is_some_and(|at| at.elapsed() < CATALOG_TRUST)
    }

    /// Edits the catalog by compare-and-swap. `change` says whether it changed anything, and is run again if another
    /// replica wrote first.
    pub(crate) async fn change(
        &self,
        change: &mut (dyn FnMut(&mut CatalogContents) -> bool + Send),
    ) -> StorageResult<()> {
        let _turn = self.changing.lock().await;
        loop {
            self.as_of(Instant::now()).await?;
            let copy = self.snapshot.load_full();
            let (shared, entries) =
                (Arc::clone(&copy), copy.contents.repositories.len() + copy.contents.pins.len());
            let mut contents = compute(entries * size_of::<String>(), move || shared.contents.clone()).await;
            if !change(&mut contents) {
                return Ok(());
            }
            if let Some(damaged) = copy.damaged.clone() {
                self.client.put(DAMAGED_PATH, damaged).await?;
            }
            let text = blocking(move || Ok(serde_json::to_vec(&contents)?)).await?;
            if text.len() > SIZE_LIMIT {
                return Err(io::Error::other(format!(
                    "the bucket's catalog is at its limit of {SIZE_LIMIT} bytes"
                ))
                .into());
            }
            if self.client.put_if(PATH, text.into(), copy.etag.as_deref()).await?.is_some() {
                return self.as_of(Instant::now()).await;
            }
        }
    }

    /// Returns when every replica knows the repository as this one does.
    pub(crate) async fn spread(&self, name: &str) {
        let seen = self.snapshot.load().news.get(name).copied();
        if let Some(seen) = seen {
            sleep_until(seen + CATALOG_TRUST).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn two_replicas() -> (Arc<Catalog>, Arc<Catalog>) {
        let objects = Arc::default();
        let open = async || Catalog::open(Client::in_memory(&objects)).await.unwrap();
        (open().await, open().await)
    }

    async fn add(catalog: &Catalog, name: &str) {
        let mut change =
            |all: &mut CatalogContents| all.repositories.insert(name.into(), Default::default()).is_none();
        catalog.change(&mut change).await.unwrap();
        catalog.spread(name).await;
    }

    fn names(catalog: &Catalog) -> Vec<String> {
        catalog.snapshot.load().contents.repositories.keys().cloned().collect()
    }

    #[tokio::test(start_paused = true)]
    async fn every_replica_has_every_acknowledged_change() {
        let (first, second) = two_replicas().await;
        tokio::join!(add(&first, "a"), add(&second, "b"));
        for catalog in [first, second] {
            assert!(catalog.is_trusted());
            assert_eq!(names(&catalog), ["a", "b"]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_damaged_catalog_is_noticed_kept_and_written_anew() {
        let (first, second) = two_replicas().await;
        add(&first, "a").await;
        first.client.put(PATH, "{broken".into()).await.unwrap();
        timeout(CATALOG_TRUST, second.shrunk.notified()).await.unwrap();
        assert!(second.snapshot.load().is_lost);

        add(&second, "b").await;
        assert_eq!(names(&first), ["a", "b"]);
        assert_eq!(first.client.get(DAMAGED_PATH).await.unwrap().unwrap().0, "{broken");
    }
}
