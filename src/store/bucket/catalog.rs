//! The one object that every replica keeps a copy of: the pushed repositories, the pins and the accounts.
//!
//! A copy is trusted for a second, and a change is acknowledged only a second after it was written. So
//! requests need not ask the bucket, and still see every acknowledged change.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::{Client, count, if_present, unavailable};
use crate::metrics::METRICS;
use crate::oci::Digest;
use crate::store::AccountMap;

const PATH: &str = "catalog.json";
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
    /// When this replica first saw the repositories that others may not have seen yet.
    news: HashMap<String, Instant>,
}

pub(super) struct Catalog {
    client: Arc<Client>,
    pub(super) copy: ArcSwap<Copy>,
    /// When the last request that succeeded was sent.
    confirmed: Mutex<Option<Instant>>,
    asking: tokio::sync::Mutex<()>,
    changing: tokio::sync::Mutex<()>,
    pub(super) changed: Notify,
}

impl Catalog {
    pub(super) async fn open(client: Arc<Client>) -> io::Result<Arc<Self>> {
        let (copy, confirmed, asking, changing, changed) = Default::default();
        let catalog = Arc::new(Self { client, copy, confirmed, asking, changing, changed });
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
        let (bytes, etag) = match self.client.read(PATH, old.etag.clone()).await {
            Err(object_store::Error::NotModified { .. }) => return Ok(()),
            found => match if_present(found)? {
                Some(found) => found,
                None if old.etag.is_none() => return Ok(()),
                None => return Err(unavailable("its catalog.json has gone")),
            },
        };
        let copy = crate::store::blocking(move || {
            let contents: Contents =
                serde_json::from_slice(&bytes).map_err(|_| unavailable("its catalog.json is damaged"))?;
            let mut news: HashMap<_, _> =
                old.news.clone().into_iter().filter(|(_, at)| at.elapsed() < TRUST).collect();
            let added = contents
                .repositories
                .iter()
                .filter(|(name, now)| old.contents.repositories.get(*name) != Some(now));
            news.extend(added.map(|(name, _)| (name.clone(), Instant::now())));
            Ok(Copy { contents, etag: Some(etag), news })
        });
        self.copy.store(Arc::new(copy.await?));
        self.changed.notify_one();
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
            let mut contents = copy.contents.clone();
            if !change(&mut contents) {
                return Ok(());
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
