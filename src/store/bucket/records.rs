//! A repository's records in a bucket, and what this replica remembers of them.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::Bucket;
use super::catalog::{Contents, Repository};
use crate::oci::{Digest, Name, Page};
use crate::store::lru_map;
use crate::store::vault::{Key, Record, Shelf};

const KNOWN_RECORDS: u64 = 100_000;
const SHARED_READS: u64 = 10_000;
const READS_AT_ONCE: usize = 16;
/// Only a delete can change a record that is keyed by its digest, so those are trusted for this long.
const TRUST: Duration = Duration::from_millis(500);
/// One that is still in use is read again in time, so that its requests do not wait.
const REFRESH_AFTER: Duration = Duration::from_millis(350);

struct Known {
    record: Arc<Record>,
    etag: String,
    /// When the request that found it was sent.
    at: Instant,
    is_being_refreshed: AtomicBool,
}

/// When a read was sent, and its outcome.
type Read = (Instant, Result<Option<Arc<Record>>, (io::ErrorKind, String)>);

pub(super) struct Memory {
    known: moka::sync::Cache<Key, Arc<Known>>,
    /// A turn at reading a record, which holds the last read for those who queued behind it.
    turns: moka::sync::Cache<Key, Weak<tokio::sync::Mutex<Option<Read>>>>,
}

impl Memory {
    pub(super) fn new() -> Self {
        let weigh = |known: &Arc<Known>| known.record.weight();
        Self { known: lru_map(KNOWN_RECORDS, weigh), turns: lru_map(SHARED_READS, |_| 1) }
    }
}

fn folder(repo: &Name, shelf: &Shelf) -> String {
    format!("{}/{}", home(repo), shelf.folder())
}

pub(super) fn home(repo: &Name) -> String {
    format!("repositories/{}", repo.as_str().replace('/', "!"))
}

pub(super) fn path(key: &Key) -> String {
    format!("{}/{}", folder(&key.repo, &key.shelf), key.item)
}

impl Bucket {
    async fn fetch(&self, key: &Key) -> io::Result<Option<Arc<Record>>> {
        let at = Instant::now();
        let Some((text, etag)) = self.client.get(&path(key)).await? else {
            self.memory.known.invalidate(key);
            return Ok(None);
        };
        let owned = key.clone();
        let record =
            Arc::new(crate::offload::compute(text.len(), move || Record::parse(&owned, &text)).await?);
        self.remember(key, Arc::clone(&record), etag, at);
        Ok(Some(record))
    }

    fn remember(&self, key: &Key, record: Arc<Record>, etag: String, at: Instant) {
        if key.is_worth_remembering() {
            let known = Known { record, etag, at, is_being_refreshed: false.into() };
            self.memory.known.insert(key.clone(), known.into());
        }
    }

    /// Shares a read with other requests, but only one that was sent after this one came.
    async fn fetch_together(&self, key: &Key) -> io::Result<Option<Arc<Record>>> {
        let (came, turns) = (Instant::now(), &self.memory.turns);
        let turn = turns.get(key).and_then(|turn| turn.upgrade()).unwrap_or_else(|| {
            let turn = Arc::default();
            turns.insert(key.clone(), Arc::downgrade(&turn));
            turn
        });
        let mut last = turn.lock().await;
        let read = match last.take().filter(|(sent, _)| *sent > came) {
            Some(read) => read,
            None => {
                (Instant::now(), self.fetch(key).await.map_err(|error| (error.kind(), error.to_string())))
            }
        };
        last.insert(read).1.clone().map_err(|(kind, message)| io::Error::new(kind, message))
    }

    /// Under a lease nothing is trusted, since a write may depend on it.
    pub(crate) async fn record(self: &Arc<Self>, key: Key) -> io::Result<Option<Arc<Record>>> {
        let is_trusted = |known: &Arc<Known>| {
            matches!(key.shelf, Shelf::Blobs | Shelf::Manifests)
                && known.at.elapsed() < TRUST
                && self.lease(&key.repo).is_none()
        };
        let Some(known) = self.memory.known.get(&key).filter(is_trusted) else {
            return Box::pin(self.fetch_together(&key)).await;
        };
        if known.at.elapsed() > REFRESH_AFTER && !known.is_being_refreshed.swap(true, Relaxed) {
            let bucket = Arc::clone(self);
            tokio::spawn(async move { bucket.fetch(&key).await });
        }
        Ok(Some(Arc::clone(&known.record)))
    }

    /// Returns when no replica still trusts a record that has been removed.
    pub(crate) async fn spread_removals(&self) {
        sleep(TRUST).await;
    }

    /// For serving while the bucket is down.
    pub(crate) fn last_known(&self, key: &Key) -> Option<Arc<Record>> {
        Some(Arc::clone(&self.memory.known.get(key)?.record))
    }

    pub(crate) async fn text(&self, key: Key) -> io::Result<Option<Vec<u8>>> {
        Ok(self.client.get(&path(&key)).await?.map(|(text, _)| text.into()))
    }

    /// The repository is in the catalog before it has a record, so that a collection cannot overlook one.
    pub(crate) async fn write(&self, key: Key, record: Record) -> io::Result<()> {
        let (lease, name) = (self.fence(&key.repo).await?, key.repo.as_str());
        let private = key.is_private_mark();
        if !self.holds(&key.repo) || (private && !self.is_private(&key.repo)) {
            let enter = |contents: &mut Contents| {
                contents.claims.remove(name);
                contents.repositories.entry(name.into()).or_default().private |= private;
                true
            };
            self.catalog.change(enter).await?;
        }
        lease.check()?;
        let at = Instant::now();
        let record = Arc::new(record);
        let shared = Arc::clone(&record);
        let text =
            crate::offload::compute(record.content.weight(), move || serde_json::to_vec(&shared)).await?;
        let etag = self.client.put(&path(&key), text.into()).await?;
        self.remember(&key, record, etag, at);
        self.catalog.spread(name).await;
        Ok(())
    }

    pub(crate) async fn remove(&self, key: Key) -> io::Result<bool> {
        let (lease, name) = (self.fence(&key.repo).await?, key.repo.as_str());
        let was_there = self.client.size(&path(&key)).await?.is_some();
        if was_there {
            lease.delete(&self.client, &path(&key)).await?;
        }
        self.memory.known.invalidate(&key);
        if key.is_private_mark() && self.is_private(&key.repo) {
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
            let record = match self.memory.known.get(&key).filter(|known| known.etag == etag) {
                Some(known) => Some(Arc::clone(&known.record)),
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

    pub(crate) async fn subjects(&self, repo: &Name) -> io::Result<Vec<Digest>> {
        let listed = self.client.list(&format!("{}/referrers", home(repo)), "");
        let subjects: BTreeSet<_> =
            listed.map_ok(|listed| listed.name.split_once('/')?.0.parse().ok()).try_collect().await?;
        Ok(subjects.into_iter().flatten().collect())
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
