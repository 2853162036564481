//! What a store of pushed content must do. `hosted/tests.rs` holds both backends to it.

use std::any::Any;
use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::contents::{AccountMap, Contents, Items};
use super::record::{CachedRecord, Record, RecordKey, RecordKind};
use super::spool::SpoolFile;
use crate::fill::Content;
use crate::fs::{StorageError, StorageResult, missing_file};
use crate::oci::{Descriptor, Digest, Document, Manifest, Name, Page, Result};

use crate::support::{Start, compute, try_each};

/// Where the content of a new record comes from.
pub(crate) enum Origin {
    /// The backend has the file already, unless it has just been collected.
    Held,
    Memory(Bytes),
    /// An upload whose digest has been checked.
    Upload(SpoolFile),
}

/// Keeps the other replicas out of a repository until it is dropped.
pub(super) type ReplicaLock = Arc<dyn Any + Send + Sync>;

/// An edit of the accounts, which says whether it changed anything. It is run again if another replica wrote first.
pub(super) type AccountChange<'a> = &'a mut (dyn FnMut(&mut AccountMap) -> bool + Send);

/// Content that is ready to get a record, and that no collection can take meanwhile.
#[async_trait]
pub(crate) trait Staged: Send + Sync {
    /// Links a blob that the repository does not have yet, without its lock. False if the lock is needed after all.
    async fn link_new(&mut self, _key: &RecordKey, _record: Record) -> StorageResult<bool> {
        Ok(false)
    }

    /// Makes the content and then its record durable. The caller holds the repository's lock. False means that
    /// [`Origin::Held`] content turned out to be gone.
    async fn link(self: Box<Self>, key: RecordKey, record: Record) -> StorageResult<bool>;
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Freed {
    pub(crate) files: u64,
    pub(crate) bytes: u64,
}

/// What a collection has learnt from the records.
#[derive(Default)]
pub(crate) struct Findings {
    /// The files that records name.
    pub(crate) live: HashSet<Digest>,
    /// The fingerprints of the repositories that will have no garbage until they change.
    pub(crate) settled: Vec<String>,
    /// Whether garbage was looked for in every repository.
    pub(crate) is_full: bool,
}

/// One collection's right to delete files. A process has at most one at a time.
#[async_trait]
pub(crate) trait Sweep: Send + Sync {
    /// Every repository that had records when the sweep began, whatever was listed before.
    fn repositories(&self) -> Vec<Name>;

    /// A repository's contents, if the sweep has listed them already. It gives them once.
    fn take_contents(&self, _repo: &Name) -> Option<Contents> {
        None
    }

    /// Whether the last collection had this among its [`Findings::settled`].
    fn is_settled(&self, _fingerprint: &str) -> bool {
        false
    }

    /// Deletes the files that are not live, except those that were linked since the sweep began.
    async fn finish(self: Box<Self>, findings: Findings, dry_run: bool) -> StorageResult<Freed>;
}

/// A store of pushed content. Any async method can fail with [`StorageError::Outage`] or [`StorageError::Io`], one that
/// writes with [`StorageError::Full`], and one that parses a record with [`StorageError::Damaged`]. The default methods
/// are right for a store that one process has to itself.
#[async_trait]
pub(crate) trait Backend: Send + Sync {
    // The catalog. It is in memory, and shows every change that was acknowledged before the last `refresh`.

    /// Whether anything has been pushed to a repository of exactly this name.
    fn holds(&self, repo: &Name) -> bool;

    fn is_empty(&self) -> bool;

    /// Whether a repository has the private mark.
    fn is_private(&self, repo: &Name) -> bool;

    fn repositories(&self) -> Vec<Name>;

    fn accounts(&self) -> Arc<AccountMap>;

    /// Edits the accounts. On return the change is durable, and seen by every replica.
    async fn change_accounts(&self, change: AccountChange<'_>) -> StorageResult<()>;

    /// Makes first pushes to any of these aliases agree on one name: `name`, unless another came first.
    async fn claim(&self, name: &Name, aliases: &[String]) -> StorageResult<Name>;

    /// Completes the catalog from the records, and says whether it had to.
    async fn mend_catalog(&self) -> StorageResult<bool>;

    // Other replicas.

    /// Whether other processes use the same store.
    fn is_shared(&self) -> bool {
        false
    }

    /// Whether the catalog needs no [`Self::refresh`].
    fn is_fresh(&self) -> bool {
        true
    }

    /// Catches up with what other replicas have acknowledged, unless the store is down.
    async fn refresh(&self) {}

    /// Whether the catalog is an earlier run's, so that any name may have been pushed since.
    fn is_outdated(&self) -> bool {
        false
    }

    /// How many records it pays to work on at once.
    fn parallelism(&self) -> usize {
        1
    }

    /// Fails while the store is known to be out of reach.
    fn health(&self) -> StorageResult<()> {
        Ok(())
    }

    /// Locks the other replicas out of a repository. The caller then takes this process's own lock of it.
    async fn lock(&self, _repo: &Name) -> StorageResult<Option<ReplicaLock>> {
        Ok(None)
    }

    /// Waits until no replica can still serve a removed blob or manifest record from its memory.
    async fn await_removal(&self) {}

    // Records.

    /// The answer of [`Self::read_record`] if memory has it, so that a warm pull needs no boxed future.
    fn cached_record(&self, key: &RecordKey) -> CachedRecord;

    async fn read_record(&self, key: RecordKey) -> StorageResult<Option<Arc<Record>>>;

    /// A record as it was last seen, for serving through an outage.
    fn last_known(&self, _key: &RecordKey) -> Option<Arc<Record>> {
        None
    }

    /// A record's bytes as they are stored, damaged or not.
    async fn text(&self, key: RecordKey) -> StorageResult<Option<Vec<u8>>>;

    /// Writes a record atomically and durably. The caller holds the repository's lock.
    async fn write_record(&self, key: RecordKey, record: Record) -> StorageResult<()>;

    /// Removes a record durably, and says whether it existed. The caller holds the repository's lock exclusively.
    async fn remove(&self, key: RecordKey) -> StorageResult<bool>;

    /// Like [`Self::remove`], for a record that the caller has seen under the same lock.
    async fn remove_listed(&self, key: RecordKey) -> StorageResult<()> {
        self.remove(key).await.map(drop)
    }

    /// Makes durable the records that are visible, whose own writers may have failed before their sync.
    async fn sync(&self, repo: &Name, kind: RecordKind) -> StorageResult<()>;

    /// Takes a repository with no records out of the catalog. The caller holds its lock exclusively.
    async fn tidy(&self, repo: &Name) -> StorageResult<()>;

    /// One page of the items of a kind, in order.
    async fn list(&self, repo: &Name, kind: RecordKind, page: &Page) -> StorageResult<Vec<String>>;

    /// All the items of a kind, read from the store and not from memory.
    async fn keys(&self, repo: &Name, kind: RecordKind) -> StorageResult<BTreeSet<String>>;

    /// Every record of a kind with its item, in order.
    async fn scan(&self, repo: &Name, kind: RecordKind) -> StorageResult<Vec<(String, Record)>>;

    /// Lists a repository from the store. No record that is missing from it can come back after a crash.
    async fn contents(&self, repo: &Name) -> StorageResult<Contents> {
        let mut contents = Contents::default();
        for kind in Contents::KINDS {
            if matches!(kind, RecordKind::Blobs | RecordKind::Manifests) {
                self.sync(repo, kind.clone()).await?;
            }
            for item in self.keys(repo, kind.clone()).await? {
                contents.insert(kind.clone(), item, String::new());
            }
        }
        Ok(contents)
    }

    /// Like [`Self::scan`], for some items of a listing.
    async fn scan_listed(
        &self,
        repo: &Name,
        kind: RecordKind,
        items: &Items,
    ) -> StorageResult<Vec<(String, Record)>> {
        let mut records = self.scan(repo, kind).await?;
        records.retain(|(item, _)| items.contains_key(item));
        Ok(records)
    }

    /// The manifests that a repository has referrers of.
    async fn subjects(&self, repo: &Name) -> StorageResult<Vec<Digest>>;

    /// The repositories that have this record, from the one that has had it longest. V1's staging areas are left out.
    async fn holders(&self, kind: RecordKind, item: String) -> StorageResult<Vec<Name>>;

    // Files. Knowing a digest gives no right, so callers first find a record of it.

    /// The size of a digest's file, or `None` if there is none.
    async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>>;

    /// The size of all files together. It has to list them.
    async fn total_size(&self) -> StorageResult<u64>;

    /// Whether this process has stored the file a moment ago, so that looking for it would be a wasted request. It says so once.
    fn take_just_stored(&self, _digest: &Digest) -> bool {
        false
    }

    /// Whether a HEAD may report a blob that has a record. `relies` is set for a pusher, who then skips the upload.
    async fn is_present(&self, content: &Descriptor, relies: bool) -> StorageResult<bool>;

    /// The answer of [`Self::load_small`] if memory has it.
    fn cached_small(&self, digest: &Digest) -> Option<Bytes>;

    /// Reads a manifest or a note whole, and verifies it. `None` if its file is missing or damaged.
    async fn load_small(&self, content: &Descriptor) -> StorageResult<Option<Bytes>>;

    /// Opens a blob for reading. `None` if its file is missing.
    async fn open_blob(&self, content: &Descriptor) -> Result<Option<Content>>;

    /// Whether clients are sent to the store itself for blobs.
    fn redirects_blobs(&self) -> bool {
        false
    }

    /// Where a client can fetch a blob from the store itself.
    async fn signed_url(&self, _digest: &Digest) -> Option<String> {
        None
    }

    /// The slow half of storing content, which needs no lock. `None` if [`Origin::Held`] content is gone.
    async fn stage(&self, content: &Descriptor, origin: Origin) -> StorageResult<Option<Box<dyn Staged>>>;

    /// Hashes a file, and puts it out of use if it is damaged. A local disk is read at `rate` bytes a second.
    async fn check(&self, content: &Descriptor, rate: Option<u64>) -> StorageResult<bool>;

    /// Puts back the files that [`Self::check`] set aside only because they could not be read then.
    async fn restore_intact(&self) -> StorageResult<Vec<Digest>> {
        Ok(Vec::new())
    }

    /// Starts a collection, unless another replica has seen to it. The caller then reads the records of the sweep's
    /// repositories.
    async fn begin_sweep(&self, start: Start) -> StorageResult<Option<Box<dyn Sweep>>>;

    /// Background work, for as long as the future is polled.
    async fn maintain(&self) {}
}

impl dyn Backend + '_ {
    pub(crate) async fn record(&self, key: RecordKey) -> StorageResult<Option<Arc<Record>>> {
        match self.cached_record(&key) {
            CachedRecord::Known(record) => Ok(record),
            CachedRecord::Unknown => self.read_record(key).await,
        }
    }

    /// Like [`Self::record`], for a caller that would overwrite a damaged one.
    pub(crate) async fn sound_record(&self, key: RecordKey) -> StorageResult<Option<Arc<Record>>> {
        match self.record(key).await {
            Err(StorageError::Damaged(_)) => Ok(None),
            record => record,
        }
    }

    pub(crate) async fn write(&self, key: RecordKey, record: impl Into<Record>) -> StorageResult<()> {
        self.write_record(key, record.into()).await
    }

    /// Sets a record's time to now, which restarts its grace period. Says whether the record exists.
    pub(crate) async fn touch(&self, key: RecordKey) -> StorageResult<bool> {
        let Some(record) = self.sound_record(key.clone()).await? else { return Ok(false) };
        self.write_record(key, Arc::unwrap_or_clone(record).renewed()).await.map(|()| true)
    }

    /// [`Backend::remove_listed`] for many items, in no particular order.
    pub(crate) async fn remove_all(
        &self,
        repo: &Name,
        kind: RecordKind,
        items: Vec<String>,
    ) -> StorageResult<()> {
        let remove = |item| self.remove_listed(RecordKey { repo: repo.clone(), kind: kind.clone(), item });
        try_each(self.parallelism(), items, remove).await.map(drop)
    }

    /// Whether the content has a file of the right size.
    pub(crate) async fn has(&self, content: &Descriptor) -> StorageResult<bool> {
        Ok(self.size(&content.digest).await? == Some(content.size))
    }

    pub(crate) async fn read_small(&self, content: &Descriptor) -> StorageResult<Option<Bytes>> {
        match self.cached_small(&content.digest) {
            Some(bytes) => Ok(Some(bytes)),
            None => self.load_small(content).await,
        }
    }

    pub(crate) async fn read_manifest(&self, content: &Descriptor) -> Result<Document> {
        let document = self.read_small(content).await?.and_then(|bytes| Document::described(content, bytes));
        document.ok_or_else(|| missing_file(&content.digest))
    }

    pub(crate) async fn parsed_manifest(&self, content: &Descriptor) -> Result<Manifest> {
        parse_manifest(&self.read_manifest(content).await?).await
    }

    /// [`Backend::stage`] and [`Staged::link`] in one, for small content.
    pub(crate) async fn link(&self, key: RecordKey, record: Record, origin: Origin) -> StorageResult<bool> {
        match self.stage(&record.content, origin).await? {
            Some(staged) => staged.link(key, record).await,
            None => Ok(false),
        }
    }
}

/// Parses off the event loop, since a manifest may have megabytes.
pub(crate) async fn parse_manifest(manifest: &Document) -> Result<Manifest> {
    let manifest = manifest.clone();
    compute(manifest.bytes.len(), move || Manifest::parse(&manifest)).await
}
