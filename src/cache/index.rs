//! The cache's durable index, in redb. Every call here blocks, except the two that queue.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError, TableHandle};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::entry::{Entry, Links};
use crate::fs::if_found;
use crate::oci::{Digest, RepoKey, Result};
use crate::support::micros;

/// A digest's bytes, to a [`Record`] as JSON.
const ENTRIES: TableDefinition<&[u8], &[u8]> = TableDefinition::new("entries");
/// `<upstream>/<name>:<label>`, to a big-endian time in microseconds and a digest's bytes.
const POINTERS: TableDefinition<&str, &[u8]> = TableDefinition::new("pointers");

/// `<upstream>/<name>:<tag or digest>`, to a JSON list of the digests that it keeps from eviction.
const PINS: TableDefinition<&str, &[u8]> = TableDefinition::new("pins");

/// `<upstream>/<name>:<tag or digest>`, to the time when that pin ends, in seconds since 1970, as JSON.
const PIN_ENDS: TableDefinition<&str, &[u8]> = TableDefinition::new("pin_ends");

/// The tables whose values are the mirror's own JSON. Each is created by its first write.
#[derive(Clone, Copy)]
pub(crate) enum Table {
    /// By `<upstream>/<name>:<tag>`, the digests that a tag has named.
    Histories,
    /// By `<upstream>/<name>:<digest>`, the images that were pulled and are not whole yet.
    Incomplete,
    /// By the same key, the images that are not whole and whose manifests were lately fetched.
    Begun,
    /// In its one row, how far this replica has read the notices of removal in the bucket.
    Removals,
    /// By private repository, the logins that have been proved there.
    Proofs,
}

impl Table {
    fn definition(self) -> TableDefinition<'static, &'static str, &'static [u8]> {
        TableDefinition::new(match self {
            Self::Histories => "histories",
            Self::Incomplete => "incomplete",
            Self::Begun => "begun",
            Self::Removals => "removals",
            Self::Proofs => "proofs",
        })
    }
}

#[derive(Serialize, Deserialize)]
struct Record<L> {
    size: u64,
    used: u64,
    links: L,
}

/// What a tag or a listing was when upstream was last asked.
#[derive(Clone, Debug)]
pub(crate) struct CachedRef {
    pub(crate) digest: Digest,
    pub(crate) checked: SystemTime,
}

/// What is kept from eviction under one name, whether it is cached yet or not.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Pin {
    pub(crate) digests: Vec<Digest>,
    /// When the pin ends, in seconds since 1970.
    pub(crate) until: Option<u64>,
}

impl CachedRef {
    pub(crate) fn encode(&self) -> Vec<u8> {
        [&micros(self.checked).to_be_bytes(), self.digest.as_bytes()].concat()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (time, digest) = bytes.split_first_chunk()?;
        let checked = UNIX_EPOCH.checked_add(Duration::from_micros(u64::from_be_bytes(*time)))?;
        Some(Self { digest: Digest::from_bytes(digest)?, checked })
    }
}

/// Changes since the last write. An entry is queued at most once, which bounds it.
#[derive(Default)]
struct Queue {
    changed: Vec<Arc<Entry>>,
    removed: HashSet<Digest>,
}

pub(crate) struct Loaded {
    pub(crate) entries: Vec<Arc<Entry>>,
    pub(crate) pins: HashSet<Digest>,
    /// False if redb had to repair the file, perhaps by going back a commit.
    pub(super) was_sound: bool,
}

pub(crate) struct Index {
    path: PathBuf,
    /// `None` after a failure, and once it is closed.
    database: RwLock<Option<Database>>,
    /// Whether another process has taken over.
    is_closed: AtomicBool,
    queue: Mutex<Queue>,
    /// Keeps writes in the order in which they took the queue.
    writing: Mutex<()>,
}

fn pointer_key(repo: &RepoKey, label: &str) -> String {
    [repo.as_str(), ":", label].concat()
}

pub(crate) fn closed() -> io::Error {
    io::Error::other("the cache has been handed over to a new process")
}

fn into_io(error: redb::Error) -> io::Error {
    match error {
        redb::Error::Io(error) => error,
        redb::Error::DatabaseAlreadyOpen => io::Error::from_raw_os_error(libc::EBUSY),
        other => io::Error::other(other),
    }
}

fn builder() -> redb::Builder {
    let mut builder = Database::builder();
    // Cache hits seldom read the index, so a small page cache is enough.
    builder.set_cache_size(4 << 20);
    builder
}

/// Turns a panic into an error, since redb panics on some kinds of damage to its file.
fn unpanicked<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("a page is not valid".into())))
}

fn put<'a>(
    table: &mut redb::Table<&[u8], &[u8]>,
    entries: impl Iterator<Item = &'a Arc<Entry>>,
) -> Result<(), redb::Error> {
    for entry in entries {
        let record = Record {
            size: entry.size,
            used: entry.used.load(Relaxed),
            links: Arc::clone(&entry.links.read()),
        };
        table.insert(entry.digest.as_bytes(), &serde_json::to_vec(&record).map_err(io::Error::other)?[..])?;
    }
    Ok(())
}

/// Writes a row, or with `None` removes it.
fn set(
    transaction: &redb::WriteTransaction,
    table: TableDefinition<&str, &[u8]>,
    key: &str,
    value: Option<&[u8]>,
) -> Result<(), redb::Error> {
    let mut table = transaction.open_table(table)?;
    match value {
        Some(value) => table.insert(key, value)?,
        None => table.remove(key)?,
    };
    Ok(())
}

impl Drop for Index {
    fn drop(&mut self) {
        self.let_go();
    }
}

impl Index {
    /// The file is opened by the first call.
    pub(crate) fn at(path: &Path) -> Self {
        let (database, is_closed, queue, writing) = Default::default();
        Self { path: path.into(), database, is_closed, queue, writing }
    }

    /// Puts a new file in place of the old, which is kept beside it, with as much of its tags and pins as can be
    /// read. The tables appear together with their entries, so that a crash cannot leave an index that looks empty.
    pub(super) fn renew(&self, entries: &[Arc<Entry>]) -> io::Result<()> {
        let _writing = self.writing.lock();
        let tables = [
            POINTERS,
            PINS,
            PIN_ENDS,
            Table::Histories.definition(),
            Table::Incomplete.definition(),
            Table::Begun.definition(),
            Table::Removals.definition(),
            Table::Proofs.definition(),
        ];
        let salvaged = tables.map(|table| (table, self.rows(table).unwrap_or_default()));
        self.abandon();
        {
            let mut database = self.database.write();
            if self.is_closed() {
                return Err(closed());
            }
            if_found(std::fs::rename(&self.path, self.path.with_extension("damaged")))?;
            *database = Some(builder().create(&self.path).map_err(|error| into_io(error.into()))?);
        }
        self.write(|transaction| {
            for (table, rows) in &salvaged {
                let (name, mut table) = (table.name(), transaction.open_table(*table)?);
                let is_legible = |value: &[u8]| match name {
                    _ if name == POINTERS.name() => CachedRef::decode(value).is_some(),
                    _ if name == PINS.name() => serde_json::from_slice::<Vec<Digest>>(value).is_ok(),
                    _ => serde_json::from_slice::<&RawValue>(value).is_ok(),
                };
                rows.iter()
                    .filter(|(_, value)| is_legible(value))
                    .try_for_each(|(key, value)| table.insert(&**key, &**value).map(drop))?;
            }
            put(&mut transaction.open_table(ENTRIES)?, entries.iter())
        })
    }

    fn rows(&self, table: TableDefinition<&str, &[u8]>) -> io::Result<Vec<(String, Vec<u8>)>> {
        self.read(|transaction| match transaction.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(Vec::new()),
            table => table?
                .iter()?
                .map(|row| Ok(row.map(|(key, value)| (key.value().into(), value.value().into()))?))
                .collect(),
        })
    }

    pub(super) fn all_rows(&self, table: Table) -> io::Result<Vec<(String, Vec<u8>)>> {
        self.rows(table.definition())
    }

    fn value(&self, table: TableDefinition<&str, &[u8]>, key: &str) -> io::Result<Option<Vec<u8>>> {
        self.read(|transaction| match transaction.open_table(table) {
            Err(TableError::TableDoesNotExist(_)) => Ok(None),
            table => Ok(table?.get(key)?.map(|value| value.value().into())),
        })
    }

    pub(super) fn row(&self, table: Table, key: &str) -> io::Result<Option<Vec<u8>>> {
        self.value(table.definition(), key)
    }

    pub(super) fn set_row(&self, table: Table, key: &str, value: Option<&[u8]>) -> io::Result<()> {
        self.write(|transaction| set(transaction, table.definition(), key, value))
    }

    pub(super) fn retain_rows(&self, table: Table, keep: &dyn Fn(&[u8]) -> bool) -> io::Result<()> {
        self.write(|transaction| {
            Ok(transaction.open_table(table.definition())?.retain(|_, value| keep(value))?)
        })
    }

    /// Reads all entries and pins. It verifies the file's checksums first, since a flipped bit could rename a tag.
    pub(crate) fn load(&self) -> io::Result<Loaded> {
        std::fs::metadata(&self.path)?;
        // Open the database first, since the integrity check needs it exclusively.
        self.with_database(|_| Ok(()))?;
        let checked =
            unpanicked(|| Ok(self.database.write().as_mut().ok_or_else(closed)?.check_integrity()?));
        let was_sound = checked.inspect_err(|_| self.abandon()).map_err(into_io)?;
        Ok(Loaded { entries: self.entries()?, pins: self.pinned()?, was_sound })
    }

    /// Runs `work` on the database. redb refuses all work after one I/O error, so the next call then reopens the file.
    fn with_database<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> io::Result<T> {
        if self.database.read().is_none() {
            let mut database = self.database.write();
            if database.is_none() && !self.is_closed() {
                *database = Some(unpanicked(|| Ok(builder().open(&self.path)?)).map_err(into_io)?);
            }
        }
        let unusable =
            || if self.is_closed() { closed() } else { io::Error::other("the index has just failed") };
        let result = unpanicked(|| work(self.database.read().as_ref().ok_or_else(unusable)?));
        if matches!(result, Err(redb::Error::Io(_) | redb::Error::PreviousIo)) {
            self.let_go();
        }
        result.map_err(into_io)
    }

    fn read<T>(&self, work: impl FnOnce(&redb::ReadTransaction) -> Result<T, redb::Error>) -> io::Result<T> {
        self.with_database(|database| work(&database.begin_read()?))
    }

    fn write(&self, work: impl FnOnce(&redb::WriteTransaction) -> Result<(), redb::Error>) -> io::Result<()> {
        self.with_database(|database| {
            let transaction = database.begin_write()?;
            work(&transaction)?;
            Ok(transaction.commit()?)
        })
    }

    fn entries(&self) -> io::Result<Vec<Arc<Entry>>> {
        self.read(|transaction| {
            let mut shared = HashMap::<Box<str>, Links>::new();
            let mut entries = Vec::new();
            for row in transaction.open_table(ENTRIES)?.iter()? {
                let (key, value) = row?;
                let digest =
                    Digest::from_bytes(key.value()).ok_or_else(|| io::Error::other("a key is no digest"))?;
                let record: Record<&RawValue> =
                    serde_json::from_slice(value.value()).map_err(io::Error::other)?;
                // One copy of each list of links serves all the entries that have it.
                let links = match shared.get(record.links.get()) {
                    Some(links) => Arc::clone(links),
                    None => {
                        let mut links: Vec<_> =
                            serde_json::from_str(record.links.get()).map_err(io::Error::other)?;
                        links.shrink_to_fit();
                        Arc::clone(shared.entry(record.links.get().into()).or_insert(Arc::new(links)))
                    }
                };
                entries.push(Entry::new(digest, record.size, record.used, links));
            }
            Ok(entries)
        })
    }

    pub(super) fn queue_change(&self, entry: &Arc<Entry>) {
        if !entry.dirty.swap(true, SeqCst) {
            self.queue.lock().changed.push(Arc::clone(entry));
        }
    }

    pub(super) fn queue_removal(&self, entry: &Entry) {
        entry.gone.store(true, SeqCst);
        self.queue.lock().removed.insert(entry.digest.clone());
    }

    /// Makes everything queued so far durable. Concurrent callers share one transaction.
    pub(crate) fn flush(&self) -> io::Result<()> {
        let _writing = self.writing.lock();
        let queue = std::mem::take(&mut *self.queue.lock());
        if (queue.changed.is_empty() && queue.removed.is_empty()) || self.is_closed() {
            return Ok(());
        }
        queue.changed.iter().for_each(|entry| entry.dirty.store(false, SeqCst));
        let written = self.write(|transaction| {
            let mut table = transaction.open_table(ENTRIES)?;
            // Removals go first, because the same digest may have been cached again since.
            for digest in &queue.removed {
                table.remove(digest.as_bytes())?;
            }
            put(&mut table, queue.changed.iter().filter(|entry| !entry.gone.load(SeqCst)))
        });
        if written.is_err() {
            // Queue the changes again. Removals can be lost, since an entry with no file is dropped when it is read.
            queue
                .changed
                .iter()
                .filter(|entry| !entry.gone.load(SeqCst))
                .for_each(|entry| self.queue_change(entry));
        }
        written
    }

    pub(crate) fn pointer(&self, repo: &RepoKey, label: &str) -> io::Result<Option<CachedRef>> {
        Ok(self.value(POINTERS, &pointer_key(repo, label))?.and_then(|value| CachedRef::decode(&value)))
    }

    pub(crate) fn set_pointer(
        &self,
        repo: &RepoKey,
        label: &str,
        pointer: Option<&CachedRef>,
    ) -> io::Result<()> {
        let value = pointer.map(CachedRef::encode);
        self.write(|transaction| set(transaction, POINTERS, &pointer_key(repo, label), value.as_deref()))
    }

    pub(crate) fn pointers(&self, repo: &RepoKey) -> io::Result<Vec<(String, Digest)>> {
        self.read(|transaction| {
            let (table, prefix, mut found) =
                (transaction.open_table(POINTERS)?, pointer_key(repo, ""), Vec::new());
            for row in table.range(&*prefix..)? {
                let (key, value) = row?;
                let Some(label) = key.value().strip_prefix(&prefix) else { break };
                found.extend(
                    CachedRef::decode(value.value()).map(|pointer| (label.to_owned(), pointer.digest)),
                );
            }
            Ok(found)
        })
    }

    pub(super) fn set_pin(&self, name: &str, pin: Option<&Pin>) -> io::Result<()> {
        let digests = pin.map(|pin| serde_json::to_vec(&pin.digests)).transpose()?;
        let end = pin.and_then(|pin| pin.until).map(|end| end.to_string());
        self.write(|transaction| {
            set(transaction, PINS, name, digests.as_deref())?;
            set(transaction, PIN_ENDS, name, end.as_deref().map(str::as_bytes))
        })
    }

    pub(super) fn pin_ends(&self) -> io::Result<BTreeMap<String, u64>> {
        let rows = self.rows(PIN_ENDS)?.into_iter();
        Ok(rows.filter_map(|(name, end)| Some((name, serde_json::from_slice(&end).ok()?))).collect())
    }

    pub(super) fn pin(&self, name: &str) -> io::Result<Option<Pin>> {
        let Some(digests) = self.value(PINS, name)? else { return Ok(None) };
        let until = self.value(PIN_ENDS, name)?.and_then(|end| serde_json::from_slice(&end).ok());
        Ok(Some(Pin { digests: serde_json::from_slice(&digests).map_err(io::Error::other)?, until }))
    }

    pub(super) fn pins(&self) -> io::Result<BTreeMap<String, Pin>> {
        let (ends, mut all) = (self.pin_ends()?, BTreeMap::new());
        for (name, digests) in self.rows(PINS)? {
            let digests = serde_json::from_slice(&digests).map_err(io::Error::other)?;
            all.insert(name.clone(), Pin { digests, until: ends.get(&name).copied() });
        }
        Ok(all)
    }

    pub(super) fn pinned(&self) -> io::Result<HashSet<Digest>> {
        Ok(self.pins()?.into_values().flat_map(|pin| pin.digests).collect())
    }

    pub(crate) fn close(&self) -> io::Result<()> {
        let flushed = self.flush();
        self.is_closed.store(true, SeqCst);
        self.let_go();
        flushed
    }

    /// Closes the database. That writes to the file, so a panic from damage to it is caught.
    fn let_go(&self) {
        let _ = unpanicked(|| {
            *self.database.write() = None;
            Ok(())
        });
    }

    /// Closes a damaged file without writing to it. redb commits as it closes, and on damaged pages that can panic twice
    /// over, which ends the process. It leaves the commit out only while a thread unwinds.
    fn abandon(&self) {
        let database = self.database.write().take();
        let _ = catch_unwind(AssertUnwindSafe(move || {
            let _dropped_by_unwinding = database;
            resume_unwind(Box::new(()))
        }));
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed.load(SeqCst)
    }

    /// Deletes the tags and listings whose digest fails `keep`, and returns those digests.
    pub(super) fn retain_pointers(&self, keep: impl Fn(&Digest) -> bool) -> io::Result<HashSet<Digest>> {
        let mut dropped = HashSet::new();
        self.write(|transaction| {
            Ok(transaction.open_table(POINTERS)?.retain(|_, value| {
                let Some(CachedRef { digest, .. }) = CachedRef::decode(value) else { return false };
                let is_kept = keep(&digest);
                dropped.extend((!is_kept).then_some(digest));
                is_kept
            })?)
        })?;
        Ok(dropped)
    }
}
