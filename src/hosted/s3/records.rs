//! A repository's records in a bucket, and what this replica remembers of them.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt};
use tokio::time::{Instant, sleep};

use super::locks::{RepoLeases, repo_folder};
use crate::fs::{StorageResult, unavailable};
use crate::hosted::contents::{Contents, Items};
use crate::hosted::record::{Record, RecordKey, RecordKind};
use crate::oci::{Digest, Name, Page};
use crate::s3::{Bucket, CATALOG_TRUST, Catalog, CatalogContents, Client, Lease, RepositoryEntry};
use crate::support::{LruMap, compute, spawn_task, try_each};

const KNOWN_RECORDS: u64 = 100_000;
const SHARED_READS: u64 = 10_000;
pub(super) const RECORDS_AT_ONCE: usize = 32;
/// How long blob and manifest records are served from memory. They are keyed by digest, so only a delete changes them.
const TRUST: Duration = Duration::from_millis(500);
/// The age at which a record in use is read again in the background, so that its requests do not wait.
const REFRESH_AFTER: Duration = Duration::from_millis(350);

const WRITE_WITHIN: Duration = Duration::from_secs(20);

struct Known {
    record: Arc<Record>,
    etag: String,
    /// When the request that found it was sent.
    at: Instant,
    is_being_refreshed: AtomicBool,
}

struct LastRead {
    sent: Instant,
    record: Option<Arc<Record>>,
}

pub(crate) struct S3Records {
    pub(crate) client: Arc<Client>,
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) leases: RepoLeases,
    known: LruMap<RecordKey, Arc<Known>>,
    /// A lock for each record that is being read. It holds the last result, for the requests that queued behind it.
    turns: LruMap<RecordKey, Weak<tokio::sync::Mutex<Option<LastRead>>>>,
}

fn folder(repo: &Name, kind: &RecordKind) -> String {
    format!("{}/{}", repo_folder(repo), kind.folder())
}

pub(super) fn record_path(key: &RecordKey) -> String {
    format!("{}/{}", folder(&key.repo, &key.kind), key.item)
}

impl S3Records {
    pub(crate) fn new(bucket: Bucket) -> Self {
        Self {
            leases: RepoLeases::new(bucket.clone()),
            client: bucket.client,
            catalog: bucket.catalog,
            known: LruMap::weighed(KNOWN_RECORDS, |known| known.record.weight()),
            turns: LruMap::new(SHARED_READS),
        }
    }

    async fn fetch(&self, key: &RecordKey) -> StorageResult<Option<Arc<Record>>> {
        let at = Instant::now();
        let Some((text, etag)) = self.client.get(&record_path(key)).await? else {
            self.known.remove(key);
            return Ok(None);
        };
        let owned = key.clone();
        let record = Arc::new(compute(text.len(), move || Record::parse(&owned, &text)).await?);
        self.remember(key, Arc::clone(&record), etag, at);
        Ok(Some(record))
    }

    fn remember(&self, key: &RecordKey, record: Arc<Record>, etag: String, at: Instant) {
        if key.is_worth_remembering() {
            let known = Known { record, etag, at, is_being_refreshed: false.into() };
            self.known.insert(key.clone(), known.into());
        }
    }

    /// Reads a record by single flight. Only a read sent after this call began is shared, so the answer is never stale.
    pub(super) async fn fetch_together(&self, key: &RecordKey) -> StorageResult<Option<Arc<Record>>> {
        let (came, turns) = (Instant::now(), &self.turns);
        let turn = turns.get(key).and_then(|turn| turn.upgrade()).unwrap_or_else(|| {
            let turn = Arc::default();
            turns.insert(key.clone(), Arc::downgrade(&turn));
            turn
        });
        let mut last = self.client.call(turn.lock()).await?;
        // A failure is not shared, since the request that met it may have given up sooner than this one.
        let read = match last.take().filter(|read| read.sent > came) {
            Some(read) => read,
            None => LastRead { sent: Instant::now(), record: self.fetch(key).await? },
        };
        Ok(last.insert(read).record.clone())
    }

    /// A record from memory, if it is recent enough. Always `None` under a lease, since a write may depend on it.
    pub(crate) fn trusted(self: &Arc<Self>, key: &RecordKey) -> Option<Arc<Record>> {
        let is_trusted = |known: &Arc<Known>| {
            matches!(key.kind, RecordKind::Blobs | RecordKind::Manifests)
                && known.at.elapsed() < TRUST
                && self.leases.lease(&key.repo).is_none()
        };
        let known = self.known.get(key).filter(is_trusted)?;
        if known.at.elapsed() > REFRESH_AFTER && !known.is_being_refreshed.swap(true, Relaxed) {
            let (records, key) = (Arc::clone(self), key.clone());
            spawn_task(async move { _ = records.fetch(&key).await });
        }
        Some(Arc::clone(&known.record))
    }

    /// Returns when no replica still trusts a record that has been removed.
    pub(crate) async fn await_removal(&self) {
        sleep(TRUST).await;
    }

    pub(crate) fn last_known(&self, key: &RecordKey) -> Option<Arc<Record>> {
        Some(Arc::clone(&self.known.get(key)?.record))
    }

    pub(crate) async fn text(&self, key: RecordKey) -> StorageResult<Option<Vec<u8>>> {
        Ok(self.client.get(&record_path(&key)).await?.map(|(text, _)| text.into()))
    }

    /// Puts a record's repository into the catalog, unless the snapshot has it there.
    async fn enter_repository(&self, key: &RecordKey) -> StorageResult<()> {
        if !key.is_private_mark() {
            return self.catalog.enter(&key.repo).await;
        }
        let mut enter = |contents: &mut CatalogContents| {
            contents.claims.remove(key.repo.as_str());
            !std::mem::replace(
                &mut contents.repositories.entry(key.repo.to_string()).or_default().private,
                true,
            )
        };
        self.catalog.change(&mut enter).await
    }

    /// Writes a record. Its repository enters the catalog first, so that no replica can overlook the record.
    pub(crate) async fn write(&self, key: RecordKey, record: Record) -> StorageResult<()> {
        let lease = self.leases.fence(&key.repo).await?;
        self.enter_repository(&key).await?;
        let (at, record) = (Instant::now(), Arc::new(record));
        let shared = Arc::clone(&record);
        let text = compute(record.content.weight(), move || serde_json::to_vec(&shared)).await?;
        let etag = self.replace(&lease, &key, text.into()).await?;
        self.remember(&key, record, etag, at);
        self.catalog.spread(key.repo.as_str()).await;
        Ok(())
    }

    /// Replaces a record's object, and returns its ETag. The write is conditional, so that an attempt which the store
    /// carries out late cannot undo a later write.
    async fn replace(&self, lease: &Lease, key: &RecordKey, text: Bytes) -> StorageResult<String> {
        let (path, mut etag) = (record_path(key), self.known.get(key).map(|known| known.etag.clone()));
        let started = Instant::now();
        while started.elapsed() < WRITE_WITHIN {
            lease.check().await?;
            let put = self.client.put_or_find(&path, text.clone(), etag.as_deref(), &|_| true);
            match lease.during(Box::pin(put)).await.transpose()? {
                Some(Some((stored, etag))) if stored == text => return Ok(etag),
                Some(found) => etag = found.map(|(_, etag)| etag),
                None => {}
            }
        }
        Err(unavailable("a record could not be written in time"))
    }

    /// Writes a record unless there is one, and says whether it did. [`Self::make_known`] must follow.
    ///
    /// This needs no lease, since the lease's holder only removes records that it has seen.
    pub(super) async fn create(&self, key: &RecordKey, record: Record) -> StorageResult<bool> {
        self.enter_repository(key).await?;
        let at = Instant::now();
        let etag = self.client.put_if(&record_path(key), serde_json::to_vec(&record)?.into(), None).await?;
        Ok(etag.map(|etag| self.remember(key, record.into(), etag, at)).is_some())
    }

    /// Returns when every replica knows the repository of a record that was written without its lease.
    ///
    /// The lease's holder may have found the repository empty just before. If it has taken it out of the catalog by
    /// now, it is entered again here. Otherwise `guard_catalog` finds the record.
    pub(super) async fn make_known(&self, key: &RecordKey) -> StorageResult<()> {
        self.catalog.as_of(Instant::now() - CATALOG_TRUST).await?;
        self.enter_repository(key).await?;
        self.catalog.spread(key.repo.as_str()).await;
        Ok(())
    }

    /// Says whether the record existed, which costs a request unless it `is_listed`.
    pub(crate) async fn remove(&self, key: RecordKey, is_listed: bool) -> StorageResult<bool> {
        let (lease, name) = (self.leases.fence(&key.repo).await?, key.repo.as_str());
        let was_there = is_listed || self.client.size(&record_path(&key)).await?.is_some();
        if was_there {
            lease.delete(&self.client, &record_path(&key)).await?;
        }
        self.known.remove(&key);
        if key.is_private_mark() && self.catalog.is_private(&key.repo) {
            self.catalog
                .change(&mut |contents| {
                    contents.repositories.insert(name.into(), RepositoryEntry::default()).is_some()
                })
                .await?;
            self.catalog.spread(name).await;
        }
        Ok(was_there)
    }

    /// Takes a repository with no records out of the catalog. The caller has it to itself.
    pub(crate) async fn tidy(&self, repo: &Name) -> StorageResult<()> {
        let lease = self.leases.fence(repo).await?;
        if self.client.list(&repo_folder(repo), "").try_next().await?.is_none() {
            self.catalog
                .change(&mut |contents| {
                    lease.is_good() && contents.repositories.remove(repo.as_str()).is_some()
                })
                .await?;
            lease.delete_on_release();
        }
        Ok(())
    }

    pub(crate) async fn list(
        &self,
        repo: &Name,
        kind: RecordKind,
        page: &Page,
    ) -> StorageResult<Vec<String>> {
        // S3 takes the offset as part of a path, so send only the prefix of `after` that is valid in a key.
        let length = page
            .after
            .find(|letter: char| !letter.is_ascii_alphanumeric() && !"_.-:".contains(letter))
            .unwrap_or(page.after.len());
        let start =
            Some(&page.after[..length.min(200)]).filter(|start| !start.starts_with('.')).unwrap_or_default();
        let names = self.client.list(&folder(repo, &kind), start).map_ok(|listed| listed.name);
        names
            .try_filter(|name| std::future::ready(*name > page.after && kind.takes(name)))
            .take(page.limit)
            .try_collect()
            .await
    }

    pub(crate) async fn keys(&self, repo: &Name, kind: RecordKind) -> StorageResult<BTreeSet<String>> {
        Ok(self
            .list(repo, kind, &Page { after: String::new(), limit: usize::MAX })
            .await?
            .into_iter()
            .collect())
    }

    pub(crate) async fn scan(&self, repo: &Name, kind: RecordKind) -> StorageResult<Vec<(String, Record)>> {
        let (mut objects, mut items) = (self.client.list(&folder(repo, &kind), ""), Items::new());
        while let Some(listed) = objects.try_next().await? {
            items.extend(kind.takes(&listed.name).then_some((listed.name, listed.etag)));
        }
        self.scan_listed(repo, kind, &items).await
    }

    /// Only the records whose ETag has changed since this replica last saw them are read.
    pub(super) async fn scan_listed(
        &self,
        repo: &Name,
        kind: RecordKind,
        items: &Items,
    ) -> StorageResult<Vec<(String, Record)>> {
        let read = |(item, etag): (&String, &String)| {
            let key = RecordKey::new(repo, kind.clone(), item);
            let known = self.known.get(&key).filter(|known| known.etag == *etag);
            async move {
                let record = match known {
                    Some(known) => Some(Arc::clone(&known.record)),
                    None => self.fetch(&key).await?,
                };
                StorageResult::Ok(record.map(|record| (key.item, Arc::unwrap_or_clone(record))))
            }
        };
        Ok(try_each(RECORDS_AT_ONCE, items, read).await?.into_iter().flatten().collect())
    }

    pub(super) async fn contents(&self, repo: &Name) -> StorageResult<Contents> {
        let (mut objects, mut contents) = (self.client.list(&repo_folder(repo), ""), Contents::default());
        while let Some(listed) = objects.try_next().await? {
            contents.add_path(&listed.name, listed.etag);
        }
        Ok(contents)
    }

    pub(crate) async fn subjects(&self, repo: &Name) -> StorageResult<Vec<Digest>> {
        let listed = self.client.list(&format!("{}/referrers", repo_folder(repo)), "");
        let subjects: BTreeSet<_> =
            listed.map_ok(|listed| listed.name.split_once('/')?.0.parse().ok()).try_collect().await?;
        Ok(subjects.into_iter().flatten().collect())
    }

    pub(crate) async fn holders(&self, kind: RecordKind, item: String) -> StorageResult<Vec<Name>> {
        let keys: Vec<_> = self
            .catalog
            .repositories()
            .iter()
            .filter(|repo| !repo.is_staging())
            .map(|repo| RecordKey::new(repo, kind.clone(), &item))
            .collect();
        let read = |key: RecordKey| async move {
            self.fetch(&key).await.map(|record| record.map(|record| (record.written(), key.repo)))
        };
        let holders: BTreeSet<_> = try_each(RECORDS_AT_ONCE, keys, read).await?.into_iter().collect();
        Ok(holders.into_iter().flatten().map(|(_, repo)| repo).collect())
    }
}
