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

use super::client::{Client, count, if_present, unavailable};
use crate::metrics::METRICS;
use crate::oci::Digest;
use crate::store::AccountMap;

const PATH: &str = "catalog.json";
const DAMAGED_PATH: &str = "catalog.damaged";
pub(super) const TRUST: Duration = Duration::from_secs(1);
const POLL_EVERY: Duration = Duration::from_millis(400);
const DOWN_AFTER: Duration = Duration::from_secs(3);
const SIZE_LIMIT: usize = 16 << 20;

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Contents {
    pub(super) repositories: BTreeMap<String, Repository>,
    /// The spellings that first pushes have agreed on, with when, in seconds since 1970.
    pub(super) claims: BTreeMap<String, u64>,
    pub(super) pins: BTreeMap<String, Vec<Digest>>,
    pub(super) accounts: Arc<AccountMap>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Repository {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(super) private: bool,
}

#[derive(Default)]
pub(super) struct Copy {
    pub(super) contents: Contents,
    etag: Option<String>,
    /// Set when the bucket's object has gone or is damaged, and these contents are only what this replica last saw.
    pub(super) is_lost: bool,
    /// The damaged object, which the next change keeps for the operator.
    damaged: Option<Bytes>,
    /// When this replica first saw the repositories that others may not have seen yet.
    news: HashMap<String, Instant>,
}

impl Copy {
    /// The copy of a newly read object, with the repositories that it no longer lists, or no longer as private.
    fn followed_by(&self, found: Option<(Bytes, String)>) -> (Self, Vec<String>) {
        let (bytes, etag) = found.unzip();
        let mut news: HashMap<_, _> =
            self.news.clone().into_iter().filter(|(_, at)| at.elapsed() < TRUST).collect();
        let Some(contents) = bytes.as_ref().and_then(|bytes| serde_json::from_slice::<Contents>(bytes).ok())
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

pub(super) struct Catalog {
    client: Arc<Client>,
    pub(super) copy: ArcSwap<Copy>,
    /// When the last request that succeeded was sent.
    confirmed: Mutex<Option<Instant>>,
    asking: tokio::sync::Mutex<()>,
    changing: tokio::sync::Mutex<()>,
    pub(super) changed: Notify,
    /// Told when the catalog has been lost, or lists less than it did.
    pub(super) shrunk: Notify,
    /// The repositories that it has stopped listing, or listing as private, since they were last looked at.
    pub(super) dropped: Mutex<BTreeSet<String>>,
}

impl Catalog {
    pub(super) async fn open(client: Arc<Client>) -> io::Result<Arc<Self>> {
        let (copy, confirmed, asking, changing, changed, shrunk, dropped) = Default::default();
        let catalog = Arc::new(Self { client, copy, confirmed, asking, changing, changed, shrunk, dropped });
        catalog.confirm(Instant::now()).await?;
        tokio::spawn(Self::poll(Arc::downgrade(&catalog)));
        Ok(catalog)
    }

    /// Also without requests, or an outage would find an idle replica's copy old.
    async fn poll(catalog: Weak<Self>) {
        while let Some(catalog) = catalog.upgrade() {
            let _ = catalog.confirm(Instant::now()).await;
            sleep(POLL_EVERY).await;
        }
    }

    /// Makes the copy at least as new as the bucket's was at `since`. The outcome is the bucket's health.
    async fn confirm(&self, since: Instant) -> io::Result<()> {
        let _turn = self.asking.lock().await;
        if *self.confirmed.lock() >= Some(since) {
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

    async fn fetch(&self) -> io::Result<()> {
        let old = self.copy.load_full();
        count("get");
        let found = match self.client.read(PATH, old.etag.clone()).await {
            Err(object_store::Error::NotModified { .. }) => return Ok(()),
            found => if_present(found)?,
        };
        if found.is_none() && old.etag.is_none() {
            return Ok(());
        }
        let (copy, dropped) = crate::store::blocking(move || Ok(old.followed_by(found))).await?;
        let has_shrunk = copy.is_lost || !dropped.is_empty();
        self.copy.store(Arc::new(copy));
        self.changed.notify_one();
        if has_shrunk {
            self.dropped.lock().extend(dropped);
            self.shrunk.notify_one();
        }
        Ok(())
    }

    /// Like `confirm`, except that nobody waits for a bucket that is down.
    pub(super) async fn as_of(&self, since: Instant) -> io::Result<()> {
        if *self.confirmed.lock() >= Some(since) {
            return Ok(());
        }
        self.client.check_up()?;
        let mut is_down = self.client.is_down.subscribe();
        tokio::select! {
            confirmed = self.confirm(since) => confirmed,
            _ = is_down.wait_for(|is_down| *is_down) => self.client.check_up(),
        }
    }

    pub(super) fn is_trusted(&self) -> bool {
        self.confirmed.lock().is_some_and(|at| at.elapsed() < TRUST)
    }

    /// Applies `change` to the latest contents, again if another replica came between. It says whether it changed any.
    pub(super) async fn change(&self, mut change: impl FnMut(&mut Contents) -> bool) -> io::Result<()> {
        let _turn = self.changing.lock().await;
        loop {
            self.as_of(Instant::now()).await?;
            let copy = self.copy.load_full();
            let (shared, entries) =
                (Arc::clone(&copy), copy.contents.repositories.len() + copy.contents.pins.len());
            let mut contents =
                crate::offload::compute(entries * size_of::<String>(), move || shared.contents.clone()).await;
            if !change(&mut contents) {
                return Ok(());
            }
            if let Some(damaged) = copy.damaged.clone() {
                self.client.put(DAMAGED_PATH, damaged).await?;
            }
            let text = crate::store::blocking(move || Ok(serde_json::to_vec(&contents)?)).await?;
            if text.len() > SIZE_LIMIT {
                return Err(io::Error::other(format!(
                    "the bucket's catalog is at its limit of {SIZE_LIMIT} bytes"
                )));
            }
            if self.client.put_if(PATH, text.into(), copy.etag.as_deref()).await?.is_some() {
                return self.as_of(Instant::now()).await;
            }
        }
    }

    /// Returns when every replica knows the repository as this one does.
    pub(super) async fn spread(&self, name: &str) {
        let seen = self.copy.load().news.get(name).copied();
        if let Some(seen) = seen {
            sleep_until(seen + TRUST).await;
        }
    }
}
