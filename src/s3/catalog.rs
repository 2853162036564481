//! The one object that every replica keeps a copy of: the pushed repositories, the pins and the accounts.
//!
//! A copy is trusted for a second, and a change is acknowledged only a second after it was written. So a busy
//! replica's requests need not ask the bucket, and still see every acknowledged change.
//!
//! Its repositories are only an index of the records, from which `rebuild` completes it.

use std::collections::BTreeSet;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::client::{Client, waits_out_outage};
use super::contents::{CATALOG_TRUST, CatalogContents, Repositories, Snapshot};
use super::errors::{if_present, no_answer};
use super::pending_changes::PendingChanges;
use super::retry::RETRY_FOR;
use crate::fs::{StorageResult, blocking, unavailable};
use crate::metrics::METRICS;
use crate::support::{compute, spawn_task};

const PATH: &str = "catalog.json";
const DAMAGED_PATH: &str = "catalog.damaged";
/// The age at which a copy in use is read again in the background, so that requests do not wait.
const REFRESH_AFTER: Duration = Duration::from_millis(500);
const SHORTEST_PAUSE: Duration = Duration::from_millis(250);
const IDLE_PAUSE: Duration = Duration::from_secs(20);
/// A poll is sent three times within this.
pub(super) const DOWN_AFTER: Duration = Duration::from_secs(3);
/// How long a request waits for a catalog that has lost repositories to be checked against the records.
const MENDING_WAIT: Duration = Duration::from_secs(2);
const SIZE_LIMIT: usize = 16 << 20;
const WRITES_REMEMBERED: usize = 32;

/// What the catalog has stopped listing since that was last checked against the records.
#[derive(Default)]
pub(crate) struct Losses {
    /// The repositories that have gone, or are no longer private.
    pub(crate) names: BTreeSet<String>,
    /// Whether anything at all may be missing.
    pub(crate) is_total: bool,
}

pub(crate) struct Catalog {
    client: Arc<Client>,
    pub(crate) snapshot: ArcSwap<Snapshot>,
    /// When the last request that succeeded was sent.
    confirmed: Mutex<Option<Instant>>,
    asking: tokio::sync::Mutex<()>,
    changing: tokio::sync::Mutex<()>,
    /// When this replica last began to announce that a tag has moved.
    pub(super) last_move_sent: tokio::sync::Mutex<Option<Instant>>,
    pub(super) pending_changes: PendingChanges,
    changed: watch::Sender<()>,
    /// Notified when this replica has made a change that idle replicas should hear of.
    pub(crate) written: Notify,
    losses: watch::Sender<Option<Losses>>,
    /// Whether there are losses that have yet to be mended.
    is_in_doubt: watch::Sender<bool>,
}

impl Catalog {
    /// A catalog that knows nothing but an earlier run's `saved` contents until [`Self::start`] succeeds.
    pub(super) fn new(client: Arc<Client>, saved: Option<CatalogContents>) -> Arc<Self> {
        let snapshot = Snapshot {
            is_from_disk: saved.is_some(),
            is_outdated: saved.is_some(),
            contents: saved.unwrap_or_default(),
            ..Snapshot::default()
        };
        Arc::new(Self {
            client,
            snapshot: ArcSwap::from_pointee(snapshot),
            confirmed: Default::default(),
            asking: Default::default(),
            changing: Default::default(),
            last_move_sent: Default::default(),
            pending_changes: Default::default(),
            changed: Default::default(),
            written: Default::default(),
            losses: Default::default(),
            is_in_doubt: Default::default(),
        })
    }

    pub(super) async fn start(self: &Arc<Self>) -> StorageResult<()> {
        self.as_of(Instant::now()).await?;
        spawn_task(Self::poll(Arc::downgrade(self), Arc::clone(&self.client)));
        Ok(())
    }

    /// After a start without the bucket, takes the repositories that a running replica knows.
    pub(crate) fn take_from_peer(&self, repositories: &Repositories) {
        self.snapshot.rcu(|old| match old.is_from_disk {
            true => {
                let contents = CatalogContents { repositories: repositories.clone(), ..old.contents.clone() };
                Arc::new(Snapshot { contents, is_from_disk: true, ..Snapshot::default() })
            }
            false => Arc::clone(old),
        });
    }

    /// Polls when asked to, and otherwise just often enough to notice an outage or a lost catalog.
    async fn poll(catalog: Weak<Self>, client: Arc<Client>) {
        loop {
            let _ = timeout(IDLE_PAUSE, client.poll_wanted.notified()).await;
            let Some(catalog) = catalog.upgrade() else { return };
            let _ = catalog.confirm(Instant::now()).await;
            sleep(SHORTEST_PAUSE).await;
        }
    }

    /// Has the catalog read again soon, without waiting for that.
    pub(crate) fn poll_soon(&self) {
        self.client.poll_wanted.notify_one();
    }

    /// Wakes for each new snapshot.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    /// Makes the snapshot at least as new as the bucket was at `since`. The outcome marks the bucket as up or down.
    async fn confirm(&self, since: Instant) -> StorageResult<()> {
        let _turn = self.asking.lock().await;
        if *self.confirmed.lock() > Some(since) {
            return Ok(());
        }
        let sent = Instant::now();
        let result = timeout(DOWN_AFTER, Box::pin(self.fetch())).await.unwrap_or_else(|_| Err(no_answer()));
        METRICS.bucket_up.set(result.is_ok().into());
        match (&result, self.client.is_down.send_replace(result.is_err())) {
            (Ok(()), true) => tracing::info!("the bucket answers again"),
            (Err(error), false) => tracing::error!("{error}"),
            _ => {}
        }
        result.map(|()| *self.confirmed.lock() = Some(sent)).inspect_err(|_| self.poll_soon())
    }

    async fn fetch(&self) -> StorageResult<()> {
        let old = self.snapshot.load_full();
        let found = match self.client.read(PATH, old.etag.clone()).await {
            Err(object_store::Error::NotModified { .. }) => return Ok(()),
            found => if_present(found)?,
        };
        let is_late_start = old.is_from_disk;
        if found.is_none() && old.etag.is_none() && !is_late_start {
            return Ok(());
        }
        let (copy, dropped) = blocking(move || Ok(old.followed_by(found))).await?;
        let is_total = copy.is_lost || is_late_start;
        self.snapshot.store(Arc::new(copy));
        self.changed.send_replace(());
        if is_total || !dropped.is_empty() {
            self.losses.send_modify(|losses| {
                let losses = losses.get_or_insert_default();
                losses.names.extend(dropped);
                losses.is_total |= is_total;
            });
            self.is_in_doubt.send_replace(true);
        }
        Ok(())
    }

    /// Like `confirm`, except that only work within `despite_outage` waits for a bucket that is down.
    pub(crate) async fn as_of(&self, since: Instant) -> StorageResult<()> {
        if *self.confirmed.lock() > Some(since) {
            return Ok(());
        }
        let until_it_answers = async {
            while let Err(error) = self.confirm(since).await {
                if !waits_out_outage() {
                    return Err(error);
                }
                sleep(SHORTEST_PAUSE).await;
            }
            Ok(())
        };
        self.client.call(timeout(RETRY_FOR, until_it_answers)).await?.map_err(|_| no_answer())?
    }

    /// Brings the snapshot up to date, unless the bucket is down.
    pub(crate) async fn refresh(&self) {
        if self.as_of(Instant::now() - CATALOG_TRUST).await.is_ok() {
            let _ = timeout(MENDING_WAIT, self.is_in_doubt.subscribe().wait_for(|doubt| !doubt)).await;
        }
    }

    /// Whether the snapshot needs no [`Self::refresh`]. Asking this keeps it so.
    pub(crate) fn is_trusted(&self) -> bool {
        let age = self.confirmed.lock().map_or(Duration::MAX, |at| at.elapsed());
        if (REFRESH_AFTER..CATALOG_TRUST).contains(&age) {
            self.poll_soon();
        }
        age < CATALOG_TRUST
    }

    /// Waits until the catalog has been lost, or lists less than it did. The caller then calls [`Self::note_mended`].
    pub(crate) async fn next_losses(&self) -> Losses {
        let _ = self.losses.subscribe().wait_for(Option::is_some).await;
        self.losses.send_replace(None).unwrap_or_default()
    }

    pub(crate) fn note_mended(&self) {
        self.is_in_doubt.send_replace(self.losses.borrow().is_some());
    }

    /// Edits the catalog by compare-and-swap. `change` says whether it changed anything, and is run again if another
    /// replica wrote first.
    pub(crate) fn change<'a>(
        &'a self,
        change: &'a mut (dyn FnMut(&mut CatalogContents) -> bool + Send),
    ) -> BoxFuture<'a, StorageResult<()>> {
        Box::pin(async move {
            if self.change_quietly(change).await? {
                self.written.notify_one();
            }
            Ok(())
        })
    }

    /// Like [`Self::change`], for a change that a replica need not know of before its next request.
    pub(super) async fn change_quietly(
        &self,
        change: &mut (dyn FnMut(&mut CatalogContents) -> bool + Send),
    ) -> StorageResult<bool> {
        let (_turn, started) = (self.changing.lock().await, Instant::now());
        while started.elapsed() < RETRY_FOR {
            self.as_of(Instant::now()).await?;
            let copy = self.snapshot.load_full();
            let (shared, entries) =
                (Arc::clone(&copy), copy.contents.repositories.len() + copy.contents.pins.len());
            let mut contents = compute(entries * size_of::<String>(), move || shared.contents.clone()).await;
            if !change(&mut contents) {
                return Ok(false);
            }
            if let Some(damaged) = copy.damaged.clone() {
                self.client.put(DAMAGED_PATH, damaged).await?;
            }
            let mark = random_mark();
            contents.writes.push(mark.clone());
            contents.writes.drain(..contents.writes.len().saturating_sub(WRITES_REMEMBERED));
            let text = blocking(move || Ok(serde_json::to_vec(&contents)?)).await?;
            if text.len() > SIZE_LIMIT {
                let message = format!("the bucket's catalog is at its limit of {SIZE_LIMIT} bytes");
                return Err(io::Error::other(message).into());
            }
            let is_own = |stored: &[u8]| memchr::memmem::rfind(stored, mark.as_bytes()).is_some();
            if self.client.put_or_find(PATH, text.into(), copy.etag.as_deref(), &is_own).await?.is_some() {
                return self.as_of(Instant::now()).await.map(|()| true);
            }
        }
        Err(unavailable("other replicas keep changing its catalog"))
    }

    /// Returns when every replica knows the repository as this one does.
    pub(crate) async fn spread(&self, name: &str) {
        let seen = self.snapshot.load().news.get(name).copied();
        if let Some(seen) = seen {
            sleep_until(seen + CATALOG_TRUST).await;
        }
    }
}

pub(super) fn random_mark() -> String {
    uuid::Uuid::new_v4().simple().to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn two_replicas() -> (Arc<Catalog>, Arc<Catalog>) {
        let objects = Arc::default();
        let open = async || {
            let catalog = Catalog::new(Client::in_memory(&objects), None);
            catalog.start().await.unwrap();
            catalog
        };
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
            catalog.refresh().await;
            assert_eq!(names(&catalog), ["a", "b"]);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_copy_in_use_never_runs_out_and_an_idle_one_is_seldom_read() {
        let (catalog, _) = two_replicas().await;
        for _ in 0..100 {
            sleep(CATALOG_TRUST / 10).await;
            assert!(catalog.is_trusted());
        }
        let mut polls = BTreeSet::new();
        for _ in 0..3600 {
            sleep(Duration::from_secs(1)).await;
            polls.insert(*catalog.confirmed.lock());
        }
        assert!((100..200).contains(&polls.len()), "{} in an hour", polls.len());
    }

    #[tokio::test(start_paused = true)]
    async fn a_damaged_catalog_is_noticed_kept_and_written_anew() {
        let (first, second) = two_replicas().await;
        add(&first, "a").await;
        second.refresh().await;
        first.client.put(PATH, "{broken".into()).await.unwrap();
        assert!(timeout(2 * IDLE_PAUSE, second.next_losses()).await.unwrap().is_total);
        assert!(second.snapshot.load().is_lost);

        add(&second, "b").await;
        first.refresh().await;
        assert_eq!(names(&first), ["a", "b"]);
        assert_eq!(first.client.get(DAMAGED_PATH).await.unwrap().unwrap().0, "{broken");
    }
}
