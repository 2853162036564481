//! The vault in a bucket: its repositories and their records. A repository is written under its lease.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, Weak};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Context;
use futures_util::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::catalog::{Catalog, Repository, TRUST};
use super::client::{Client, unavailable};
use super::lease::LONGEST_PAUSE;
use super::{Commons, Lease, connect, create_or_get};
use crate::config::Storage;
use crate::oci::{Digest, Name, Page};
use crate::store::hot::Hot;
use crate::store::vault::{Key, PRIVATE_MARK, Record, Shelf};
use crate::store::{AccountMap, Cache, lru_map};

const KNOWN_RECORDS: u64 = 100_000;
const READS_AT_ONCE: usize = 16;
const LOCK_WAIT: Duration = Duration::from_secs(30);
/// After this, requests no longer join a lease, so that a busy replica cannot keep it for ever.
const SHARED_FOR: Duration = Duration::from_secs(2);
const CLAIM_SECONDS: u64 = 24 * 3600;

#[derive(Clone)]
struct Known {
    record: Arc<Record>,
    etag: String,
    /// When the request that found it was sent.
    at: Instant,
}

/// A turn at taking a repository's lease, and the lease for those who cannot wait for a turn.
type Leased = (Arc<tokio::sync::Mutex<Weak<Lease>>>, Weak<Lease>);

pub(crate) struct Bucket {
    pub(super) client: Arc<Client>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) cache: Arc<Cache>,
    pub(super) hot: Hot,
    known: moka::sync::Cache<Key, Known>,
    /// The leases of repositories, which this replica's requests share.
    leases: Mutex<HashMap<Name, Leased>>,
    /// As last counted, with those begun and ended here since.
    pub(super) uploads: AtomicUsize,
}

fn folder(repo: &Name, shelf: &Shelf) -> String {
    format!("{}/{}", home(repo), shelf.folder())
}

fn home(repo: &Name) -> String {
    format!("repositories/{}", repo.as_str().replace('/', "!"))
}

fn path(key: &Key) -> String {
    format!("{}/{}", folder(&key.repo, &key.shelf), key.item)
}

impl Bucket {
    pub(crate) async fn open(storage: &Storage, cache: Arc<Cache>) -> anyhow::Result<Arc<Self>> {
        let (client, catalog) = connect(storage).await.with_context(|| format!("cannot use {storage}"))?;
        let weigh = |known: &Known| if known.record.content.annotations.is_some() { 64 } else { 1 };
        let (leases, uploads) = Default::default();
        Ok(Arc::new(Self {
            client,
            catalog,
            cache,
            hot: Hot::new(),
            known: lru_map(KNOWN_RECORDS, weigh),
            leases,
            uploads,
        }))
    }

    pub(crate) fn commons(&self, limit: u64) -> Commons {
        Commons::new(Arc::clone(&self.client), Arc::clone(&self.catalog), limit)
    }

    /// The first replica's `own` key becomes everyone's.
    pub(crate) async fn signing_key(&self, own: [u8; 32]) -> anyhow::Result<[u8; 32]> {
        let stored = create_or_get(&self.client, "token.key", own.to_vec().into()).await?;
        stored[..].try_into().ok().context("token.key in the bucket is damaged; delete it to get a new key")
    }

    /// Gives its leases back.
    pub(crate) async fn close(&self) {
        self.client.tasks.close();
        let _ = tokio::time::timeout(Duration::from_secs(1), self.client.tasks.wait()).await;
    }

    pub(crate) fn check_up(&self) -> io::Result<()> {
        self.client.check_up()
    }

    /// Makes the calls below that do not wait up to date, unless the bucket is down.
    pub(crate) async fn freshen(&self) {
        if !self.catalog.is_trusted() {
            let _ = Box::pin(self.catalog.as_of(Instant::now() - TRUST)).await;
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.catalog.copy.load().contents.repositories.is_empty()
    }

    pub(crate) fn holds(&self, repo: &Name) -> bool {
        self.catalog.copy.load().contents.repositories.contains_key(repo.as_str())
    }

    pub(crate) fn is_private(&self, repo: &Name) -> bool {
        self.catalog.copy.load().contents.repositories.get(repo.as_str()).is_some_and(|repo| repo.private)
    }

    pub(crate) fn repositories(&self) -> Vec<Name> {
        self.catalog.copy.load().contents.repositories.keys().filter_map(|name| Name::stored(name)).collect()
    }

    pub(crate) fn accounts(&self) -> Arc<AccountMap> {
        Arc::clone(&self.catalog.copy.load().contents.accounts)
    }

    pub(crate) async fn change_accounts(
        &self,
        mut change: impl FnMut(&mut AccountMap) -> bool,
    ) -> io::Result<()> {
        self.catalog.change(|contents| change(Arc::make_mut(&mut contents.accounts))).await?;
        sleep(TRUST).await;
        Ok(())
    }

    /// Like the cache's call of this name, for every replica.
    pub(crate) async fn pin(&self, name: String, digests: Vec<Digest>) -> io::Result<Vec<Digest>> {
        let mut before = Vec::new();
        let change = |contents: &mut super::catalog::Contents| {
            let old = if digests.is_empty() {
                contents.pins.remove(&name)
            } else {
                contents.pins.insert(name.clone(), digests.clone())
            };
            before = old.unwrap_or_default();
            before != digests
        };
        self.catalog.change(change).await?;
        self.apply_pins().await?;
        if before != digests {
            sleep(TRUST).await;
        }
        Ok(before)
    }

    async fn apply_pins(&self) -> io::Result<()> {
        let catalog = Arc::clone(&self.catalog);
        self.cache
            .set_pins(move || catalog.copy.load().contents.pins.values().flatten().cloned().collect())
            .await
    }

    /// Keeps the cache's pins those of the bucket, for as long as the future is polled.
    pub(crate) async fn follow_pins(&self) {
        while self.apply_pins().await.is_ok() {
            self.catalog.changed.notified().await;
        }
    }

    /// The spelling under which the fleet stores a repository that has no content yet.
    pub(crate) async fn claim(&self, name: &Name, spellings: &[String]) -> io::Result<Name> {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let agreed = |contents: &super::catalog::Contents| {
            let is_claimed = |name: &&String| {
                contents.claims.get(*name).is_some_and(|at| now.saturating_sub(*at) < CLAIM_SECONDS)
            };
            let held = spellings.iter().find(|name| contents.repositories.contains_key(*name));
            held.or_else(|| spellings.iter().find(is_claimed))?.parse().ok()
        };
        let mut found = agreed(&self.catalog.copy.load().contents);
        if found.is_none() && spellings.len() > 1 {
            let claim = |contents: &mut super::catalog::Contents| {
                found = agreed(contents);
                contents.claims.retain(|_, at| now.saturating_sub(*at) < CLAIM_SECONDS);
                contents.claims.insert(name.to_string(), now);
                found.is_none()
            };
            self.catalog.change(claim).await?;
        }
        Ok(found.unwrap_or_else(|| name.clone()))
    }

    /// Keeps other replicas out of a repository. This replica's own locks decide who else may work in it.
    pub(crate) async fn lock(&self, repo: &Name) -> io::Result<Arc<Lease>> {
        let turn = {
            let mut leases = self.leases.lock();
            leases.retain(|_, (turn, lease)| Arc::strong_count(turn) > 1 || lease.strong_count() > 0);
            Arc::clone(&leases.entry(repo.clone()).or_default().0)
        };
        let mut shared = turn.lock().await;
        if let Some(lease) = shared.upgrade().filter(|lease| lease.since.elapsed() < SHARED_FOR) {
            return lease.check().map(|()| lease);
        }
        if shared.strong_count() > 0 {
            // Long enough after its release for a replica that is waiting to find it free.
            let deadline = Instant::now() + LOCK_WAIT;
            while shared.strong_count() > 0 && Instant::now() < deadline {
                sleep(LONGEST_PAUSE / 10).await;
            }
            sleep(2 * LONGEST_PAUSE).await;
        }
        let path = format!("leases/{}", home(repo));
        let lease = Arc::new(Lease::acquire(&self.client, &path, LOCK_WAIT).await?);
        *shared = Arc::downgrade(&lease);
        self.leases.lock().insert(repo.clone(), (Arc::clone(&turn), Arc::downgrade(&lease)));
        Ok(lease)
    }

    fn lease(&self, repo: &Name) -> Option<Arc<Lease>> {
        self.leases.lock().get(repo)?.1.upgrade()
    }

    /// The repository's lease, with the catalog as it stands under it.
    async fn fence(&self, repo: &Name) -> io::Result<Arc<Lease>> {
        let lease = self.lease(repo).ok_or_else(|| unavailable("a write came without its lease"))?;
        self.catalog.as_of(lease.since).await?;
        lease.check().map(|()| lease)
    }

    async fn fetch(&self, key: &Key) -> io::Result<Option<Arc<Record>>> {
        let at = Instant::now();
        let Some((text, etag)) = self.client.get(&path(key)).await? else {
            self.known.invalidate(key);
            return Ok(None);
        };
        let record = Arc::new(Record::parse(key, &text)?);
        self.remember(key, Known { record: Arc::clone(&record), etag, at });
        Ok(Some(record))
    }

    fn remember(&self, key: &Key, known: Known) {
        // A referrer carries annotations of any size.
        if !matches!(key.shelf, Shelf::Referrers(_)) {
            self.known.insert(key.clone(), known);
        }
    }

    /// Only a delete can change a record that is keyed by its digest, so those are trusted for a moment.
    /// Under a lease none is, since a write may depend on it.
    pub(crate) async fn record(&self, key: Key) -> io::Result<Option<Arc<Record>>> {
        let is_trusted =
            |known: &Known| known.at.elapsed() < TRUST.mul_f32(0.9) && self.lease(&key.repo).is_none();
        match self
            .known
            .get(&key)
            .filter(|known| matches!(key.shelf, Shelf::Blobs | Shelf::Manifests) && is_trusted(known))
        {
            Some(known) => Ok(Some(known.record)),
            None => Box::pin(self.fetch(&key)).await,
        }
    }

    /// For serving while the bucket is down.
    pub(crate) fn last_known(&self, key: &Key) -> Option<Arc<Record>> {
        Some(self.known.get(key)?.record)
    }

    pub(crate) async fn text(&self, key: Key) -> io::Result<Option<Vec<u8>>> {
        Ok(self.client.get(&path(&key)).await?.map(|(text, _)| text.into()))
    }

    /// The repository is in the catalog before it has a record, so that a collection cannot overlook one.
    pub(crate) async fn write(&self, key: Key, record: Record) -> io::Result<()> {
        let (lease, name) = (self.fence(&key.repo).await?, key.repo.as_str());
        let private = key.shelf == Shelf::Marks && key.item == PRIVATE_MARK;
        if !self.holds(&key.repo) || (private && !self.is_private(&key.repo)) {
            let enter = |contents: &mut super::catalog::Contents| {
                contents.claims.remove(name);
                contents.repositories.entry(name.into()).or_default().private |= private;
                true
            };
            self.catalog.change(enter).await?;
        }
        lease.check()?;
        let at = Instant::now();
        let etag = self.client.put(&path(&key), serde_json::to_vec(&record)?.into()).await?;
        self.remember(&key, Known { record: Arc::new(record), etag, at });
        self.catalog.spread(name).await;
        Ok(())
    }

    pub(crate) async fn remove(&self, key: Key) -> io::Result<bool> {
        let (lease, name) = (self.fence(&key.repo).await?, key.repo.as_str());
        let was_there = self.client.size(&path(&key)).await?.is_some();
        if was_there {
            lease.check()?;
            self.client.delete(&path(&key)).await?;
        }
        self.known.invalidate(&key);
        if key.shelf == Shelf::Marks && key.item == PRIVATE_MARK && self.is_private(&key.repo) {
            self.catalog
                .change(|contents| contents.repositories.insert(name.into(), Repository::default()).is_some())
                .await?;
            self.catalog.spread(name).await;
        }
        Ok(was_there)
    }

    /// Takes a repository with no records out of the catalog. The caller has it to itself.
    pub(crate) async fn tidy(&self, repo: &Name) -> io::Result<()> {
        let lease = self.fence(repo).await?;
        if self.client.list(&home(repo), "").try_next().await?.is_none() {
            self.catalog
                .change(|contents| {
                    lease.check().is_ok() && contents.repositories.remove(repo.as_str()).is_some()
                })
                .await?;
        }
        Ok(())
    }

    pub(crate) async fn list(&self, repo: &Name, shelf: Shelf, page: &Page) -> io::Result<Vec<String>> {
        // Only the start of the client's text that a key could have, since S3 takes it as part of a path.
        let length = page
            .after
            .find(|letter: char| !letter.is_ascii_alphanumeric() && !"_.-:".contains(letter))
            .unwrap_or(page.after.len());
        let start =
            Some(&page.after[..length.min(200)]).filter(|start| !start.starts_with('.')).unwrap_or_default();
        let names = self.client.list(&folder(repo, &shelf), start).map_ok(|listed| listed.name);
        names
            .try_filter(|name| std::future::ready(*name > page.after && shelf.takes(name)))
            .take(page.limit)
            .try_collect()
            .await
    }

    pub(crate) async fn keys(&self, repo: &Name, shelf: Shelf) -> io::Result<BTreeSet<String>> {
        Ok(self
            .list(repo, shelf, &Page { after: String::new(), limit: usize::MAX })
            .await?
            .into_iter()
            .collect())
    }

    /// The listing tells which records have changed, so only those are read.
    pub(crate) async fn scan(&self, repo: &Name, shelf: Shelf) -> io::Result<Vec<(String, Record)>> {
        let listed: Vec<_> = self.client.list(&folder(repo, &shelf), "").try_collect().await?;
        let wanted: Vec<_> = listed
            .into_iter()
            .filter(|listed| shelf.takes(&listed.name))
            .map(|listed| (Key::new(repo, shelf.clone(), &listed.name), listed.etag))
            .collect();
        let read = |(key, etag): (Key, String)| async move {
            let record = match self.known.get(&key).filter(|known| known.etag == etag) {
                Some(known) => Some(known.record),
                None => self.fetch(&key).await?,
            };
            io::Result::Ok(record.map(|record| (key.item, Arc::unwrap_or_clone(record))))
        };
        Ok(stream::iter(wanted)
            .map(read)
            .buffered(READS_AT_ONCE)
            .try_collect::<Vec<_>>()
            .await?
            .into_iter()
            .flatten()
            .collect())
    }

    pub(crate) async fn holders(&self, shelf: Shelf, item: String) -> io::Result<Vec<Name>> {
        let keys: Vec<_> = self
            .repositories()
            .iter()
            .filter(|repo| !repo.is_staging())
            .map(|repo| Key::new(repo, shelf.clone(), &item))
            .collect();
        let read = |key: Key| async move {
            self.fetch(&key).await.map(|record| record.map(|record| (record.written(), key.repo)))
        };
        let holders: BTreeSet<_> =
            stream::iter(keys).map(read).buffer_unordered(READS_AT_ONCE).try_collect().await?;
        Ok(holders.into_iter().flatten().map(|(_, repo)| repo).collect())
    }
}
