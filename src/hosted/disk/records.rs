//! The small files that say what each pushed repository holds.
//!
//! The files are the only truth. What is in memory is a bounded cache of them, so there is no index
//! to lose or to rebuild.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{array, fs};

use parking_lot::{Mutex, MutexGuard, RwLock};

use crate::fs::{Folders, StorageError, StorageResult, if_found, raise_format, sync_dir};
use crate::hosted::record::{CachedRecord, PRIVATE_MARK, Record, RecordKey, RecordKind};
use crate::oci::{Digest, Name, Page};
use crate::support::LruMap;

const REPOSITORY_LIMIT: usize = 1_000_000;
const HOT_RECORDS: u64 = 100_000;
const HOT_LISTED_KEYS: u64 = 1_000_000;

type Listing = Arc<RwLock<BTreeSet<String>>>;

/// The records in the data directory. Every method that returns a `Result` blocks.
pub(super) struct DiskRecords {
    root: PathBuf,
    scratch: PathBuf,
    data_dir: PathBuf,
    is_format_raised: Mutex<bool>,
    folders: Folders,
    repos: RwLock<BTreeSet<Name>>,
    pub(crate) private: RwLock<BTreeSet<Name>>,
    hot: LruMap<RecordKey, Option<Arc<Record>>>,
    listings: LruMap<(Name, RecordKind), Listing>,
    /// Keeps a repository's files and their cached copies in step.
    locks: [Mutex<()>; 64],
    hasher: RandomState,
}

impl DiskRecords {
    pub(crate) fn open(data_dir: PathBuf, root: PathBuf, scratch: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        let records = Self {
            folders: Folders::below(root.clone()),
            root,
            scratch,
            data_dir,
            is_format_raised: Mutex::default(),
            repos: RwLock::default(),
            private: RwLock::default(),
            hot: LruMap::weighed(HOT_RECORDS, |record| record.as_deref().map_or(1, Record::weight)),
            listings: LruMap::weighed(HOT_LISTED_KEYS, |listing| listing.read().len() + 10),
            locks: array::from_fn(|_| Mutex::new(())),
            hasher: RandomState::new(),
        };
        records.find_repos().map(|_| records)
    }

    /// Adds the repositories that memory lacks, such as those restored from a backup. Says whether there were any.
    pub(super) fn find_repos(&self) -> io::Result<bool> {
        let mut has_found = false;
        for name in
            folders_in(&self.root)?.iter().filter_map(|folder| Name::stored(&folder.replace('+', "/")))
        {
            let (_lock, dir) = (self.lock(&name), self.repo_dir(&name));
            if dir.join("marks").join(PRIVATE_MARK).try_exists()? {
                has_found |= self.private.write().insert(name.clone());
            }
            if !self.repos().contains(&name) && dir.try_exists()? {
                has_found |= self.repos.write().insert(name);
            }
        }
        if has_found {
            // Both caches may hold "not found" for the repositories that have just appeared.
            self.hot.clear();
            self.listings.clear();
        }
        Ok(has_found)
    }

    fn lock(&self, repo: &Name) -> MutexGuard<'_, ()> {
        self.locks[self.hasher.hash_one(repo) as usize % self.locks.len()].lock()
    }

    /// One folder for each repository, so that no name can collide with another's folders.
    fn repo_dir(&self, repo: &Name) -> PathBuf {
        self.root.join(repo.as_str().replace('/', "+"))
    }

    fn kind_dir(&self, repo: &Name, kind: &RecordKind) -> PathBuf {
        self.repo_dir(repo).join(kind.folder())
    }

    pub(crate) fn subjects(&self, repo: &Name) -> io::Result<Vec<Digest>> {
        Ok(folders_in(&self.repo_dir(repo).join("referrers"))?
            .iter()
            .filter_map(|name| name.parse().ok())
            .collect())
    }

    pub(crate) fn holders(&self, kind: &RecordKind, item: &str) -> StorageResult<Vec<Name>> {
        let repos: Vec<_> = self.repos().iter().filter(|repo| !repo.is_staging()).cloned().collect();
        let mut holders = BTreeSet::new();
        for repo in repos {
            match self.read_file(&RecordKey::new(&repo, kind.clone(), &item)) {
                Ok(record) => holders.extend(record.map(|record| (record.written(), repo))),
                Err(StorageError::Damaged(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(holders.into_iter().map(|(_, repo)| repo).collect())
    }

    pub(crate) fn repos(&self) -> parking_lot::RwLockReadGuard<'_, BTreeSet<Name>> {
        self.repos.read()
    }

    pub(super) fn read_hot(&self, key: &RecordKey) -> CachedRecord {
        self.hot.get(key).map_or(CachedRecord::Unknown, CachedRecord::Known)
    }

    pub(crate) fn read(&self, key: &RecordKey) -> StorageResult<Option<Arc<Record>>> {
        let _lock = self.lock(&key.repo);
        let record = self.read_file(key)?.map(Arc::new);
        if key.is_worth_remembering() {
            self.hot.insert(key.clone(), record.clone());
        }
        Ok(record)
    }

    /// Reads a record from disk and bypasses the memory cache, so that a scan does not churn it.
    pub(super) fn read_file(&self, key: &RecordKey) -> StorageResult<Option<Record>> {
        self.text(key)?.map(|text| Record::parse(key, &text)).transpose()
    }

    pub(crate) fn keys(&self, repo: &Name, kind: &RecordKind) -> io::Result<BTreeSet<String>> {
        let mut keys = files_in(&self.kind_dir(repo, kind))?;
        keys.retain(|key| kind.takes(key));
        Ok(keys)
    }

    pub(crate) fn scan(&self, repo: &Name, kind: &RecordKind) -> StorageResult<Vec<(String, Record)>> {
        let mut records = Vec::new();
        for item in self.keys(repo, kind)? {
            let key = RecordKey { repo: repo.clone(), kind: kind.clone(), item };
            records.extend(self.read_file(&key)?.map(|record| (key.item, record)));
        }
        Ok(records)
    }

    /// A page of a folder that is in memory, at the same cost however many keys it has.
    pub(super) fn list_hot(&self, place: &(Name, RecordKind), page: &Page) -> Option<Vec<String>> {
        self.listings.get(place).map(|listing| page_of(&listing, page))
    }

    pub(crate) fn list(&self, place: (Name, RecordKind), page: &Page) -> io::Result<Vec<String>> {
        let _lock = self.lock(&place.0);
        let listing = match self.listings.get(&place) {
            Some(listing) => listing,
            None => Arc::new(RwLock::new(self.keys(&place.0, &place.1)?)),
        };
        self.listings.insert(place.clone(), Arc::clone(&listing));
        Ok(page_of(&listing, page))
    }

    /// Writes a record atomically. It is durable on return.
    pub(crate) fn write(&self, key: RecordKey, record: Record) -> io::Result<()> {
        if key.is_legacy() {
            let mut is_raised = self.is_format_raised.lock();
            if !*is_raised {
                raise_format(&self.data_dir)?;
            }
            *is_raised = true;
        }
        let mut file = tempfile::NamedTempFile::new_in(&self.scratch)?;
        file.write_all(&serde_json::to_vec(&record)?)?;
        file.as_file().sync_data()?;
        let dir = self.kind_dir(&key.repo, &key.kind);
        {
            let _lock = self.lock(&key.repo);
            if self.repos().len() >= REPOSITORY_LIMIT && !self.repos().contains(&key.repo) {
                return Err(io::Error::other(format!(
                    "it holds its limit of {REPOSITORY_LIMIT} repositories"
                )));
            }
            self.folders.make(&dir)?;
            file.persist(dir.join(&key.item))?;
            self.repos.write().insert(key.repo.clone());
            self.remember(key, Some(record));
        }
        sync_dir(&dir)
    }

    /// Syncs a folder of records, since their writers may have failed before their own sync, or not reached it yet.
    pub(crate) fn sync(&self, repo: &Name, kind: &RecordKind) -> io::Result<()> {
        let (_lock, dir) = (self.lock(repo), self.kind_dir(repo, kind));
        if dir.is_dir() { self.folders.make(&dir).and_then(|()| sync_dir(&dir)) } else { Ok(()) }
    }

    pub(crate) fn text(&self, key: &RecordKey) -> io::Result<Option<Vec<u8>>> {
        if_found(fs::read(self.kind_dir(&key.repo, &key.kind).join(&key.item)))
    }

    /// Removes a record durably, and says whether it existed.
    pub(crate) fn remove(&self, key: RecordKey) -> io::Result<bool> {
        let _lock = self.lock(&key.repo);
        let (repo, dir) = (key.repo.clone(), self.kind_dir(&key.repo, &key.kind));
        if if_found(fs::remove_file(dir.join(&key.item)))?.is_none() {
            // An earlier attempt may have failed between the removal and its sync.
            return if_found(sync_dir(&dir)).map(|_| false);
        }
        self.remember(key, None);
        // Sync before the content can be collected, or a crash could bring back a record whose file is gone.
        sync_dir(&dir)?;
        // Folders that are now empty go too, and with the last of them the repository.
        let home = self.repo_dir(&repo);
        if dir
            .ancestors()
            .take_while(|folder| folder.starts_with(&home))
            .all(|folder| fs::remove_dir(folder).is_ok())
        {
            self.repos.write().remove(&repo);
        }
        Ok(true)
    }

    fn remember(&self, key: RecordKey, record: Option<Record>) {
        if key.is_private_mark() {
            match record {
                Some(_) => self.private.write().insert(key.repo.clone()),
                None => self.private.write().remove(&key.repo),
            };
        }
        let place = (key.repo.clone(), key.kind.clone());
        if let Some(listing) = self.listings.get(&place) {
            match record {
                Some(_) => listing.write().insert(key.item.clone()),
                None => listing.write().remove(&key.item),
            };
            // Insert the listing again, so that the cache updates its weight.
            self.listings.insert(place, listing);
        }
        match record.filter(|_| key.is_worth_remembering()) {
            Some(record) => self.hot.insert(key, Some(record.into())),
            None => _ = self.hot.remove(&key),
        }
    }
}

fn page_of(listing: &Listing, page: &Page) -> Vec<String> {
    let after = (Bound::Excluded(&*page.after), Bound::Unbounded);
    listing.read().range::<str, _>(after).take(page.limit).cloned().collect()
}

pub(super) fn files_in(dir: &Path) -> io::Result<BTreeSet<String>> {
    names_in(dir, fs::FileType::is_dir)
}

fn folders_in(dir: &Path) -> io::Result<BTreeSet<String>> {
    names_in(dir, fs::FileType::is_file)
}

/// The names in `dir`, except those of the type that `is_stray` picks. Symbolic links are always kept.
fn names_in(dir: &Path, is_stray: fn(&fs::FileType) -> bool) -> io::Result<BTreeSet<String>> {
    let mut names = BTreeSet::new();
    for entry in if_found(fs::read_dir(dir))?.into_iter().flatten() {
        let entry = entry?;
        if if_found(entry.file_type())?.is_some_and(|kind| !is_stray(&kind)) {
            names.insert(entry.file_name().to_string_lossy().into_owned());
        }
    }
    Ok(names)
}
