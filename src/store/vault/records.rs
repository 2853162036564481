//! The small files that say what each pushed repository holds.
//!
//! The files are the only truth. What is in memory is a bounded cache of them, so there is no index
//! to lose or to rebuild.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, Write};
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};
use std::{array, fs};

use parking_lot::{Mutex, MutexGuard, RwLock};
use serde::{Deserialize, Serialize};

use crate::oci::legacy::{ImageId, Tarsum};
use crate::oci::{Descriptor, Digest, Name, Page, Tag};
use crate::store::folders::Folders;
use crate::store::{if_found, lru_map, micros, sync_dir};

const REPOSITORY_LIMIT: usize = 1_000_000;
const HOT_RECORDS: u64 = 100_000;
const HOT_LISTED_KEYS: u64 = 1_000_000;

/// One kind of record in a repository. Its keys are digests unless it says otherwise.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Shelf {
    Blobs,
    Manifests,
    /// By tag.
    Tags,
    /// The manifests whose subject is this digest.
    Referrers(Digest),
    /// By tarsum, the blob that has it.
    Tarsums,
    /// By id, the note on a V1 image.
    Images,
    /// By tag, the note on the V1 client that set it.
    TagNotes,
    /// By a word, the notes on the repository as a whole.
    Marks,
}

/// The mark that closes a repository to anonymous readers.
pub(crate) const PRIVATE_MARK: &str = "private";

impl Shelf {
    /// The shelves whose content is a JSON document that no client knows by its digest.
    pub(crate) const NOTES: [Self; 3] = [Self::Images, Self::TagNotes, Self::Marks];

    /// The shelf whose content this one gives second names to.
    pub(crate) fn names(&self) -> Option<Self> {
        match self {
            Self::Tags => Some(Self::Manifests),
            Self::Tarsums => Some(Self::Blobs),
            _ => None,
        }
    }

    pub(in crate::store) fn folder(&self) -> String {
        match self {
            Self::Blobs => "blobs".into(),
            Self::Manifests => "manifests".into(),
            Self::Tags => "tags".into(),
            Self::Tarsums => "tarsums".into(),
            Self::Images => "images".into(),
            Self::TagNotes => "tag-notes".into(),
            Self::Marks => "marks".into(),
            Self::Referrers(subject) => format!("referrers/{subject}"),
        }
    }

    /// False for a stray, such as an editor's backup.
    pub(in crate::store) fn takes(&self, key: &str) -> bool {
        match self {
            Self::Tags | Self::TagNotes | Self::Marks => key.parse::<Tag>().is_ok(),
            Self::Tarsums => key.parse::<Tarsum>().is_ok(),
            Self::Images => key.parse::<ImageId>().is_ok(),
            _ => key.parse::<Digest>().is_ok(),
        }
    }
}

/// Which record. The key comes from a parsed tag or digest, or from a listing.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Key {
    pub(in crate::store) repo: Name,
    pub(in crate::store) shelf: Shelf,
    pub(in crate::store) item: String,
}

impl Key {
    pub(crate) fn damaged(&self, cause: &dyn std::fmt::Display) -> io::Error {
        let Self { repo, item, .. } = self;
        let message = format!(
            "the record of {item} in {repo} is damaged, which `layby verify --repair` mends: {cause}"
        );
        io::Error::new(io::ErrorKind::InvalidData, message)
    }

    pub(super) fn is_legacy(&self) -> bool {
        self.shelf == Shelf::Tarsums || Shelf::NOTES.contains(&self.shelf)
    }

    pub(crate) fn new(repo: &Name, shelf: Shelf, item: &impl ToString) -> Self {
        Self { repo: repo.clone(), shelf, item: item.to_string() }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) content: Descriptor,
    /// Microseconds since 1970. Not the file's own time, which a copy or a restore would change.
    written: u64,
}

impl Record {
    pub(crate) fn new(content: Descriptor) -> Self {
        Self { content, written: micros(SystemTime::now()) }
    }

    pub(crate) fn parse(key: &Key, text: &[u8]) -> io::Result<Self> {
        let record: Self = serde_json::from_slice(text).map_err(|error| key.damaged(&error))?;
        let is_by_digest = matches!(key.shelf, Shelf::Blobs | Shelf::Manifests | Shelf::Referrers(_));
        if is_by_digest && record.content.digest.to_string() != key.item {
            Err(key.damaged(&"it has another digest"))
        } else {
            Ok(record)
        }
    }

    pub(crate) fn written(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_micros(self.written)
    }
}

type Listing = Arc<RwLock<BTreeSet<String>>>;

/// Every method that returns `io::Result` blocks.
pub(super) struct Records {
    root: PathBuf,
    scratch: PathBuf,
    folders: Folders,
    repos: RwLock<BTreeSet<Name>>,
    pub(super) private: RwLock<BTreeSet<Name>>,
    hot: moka::sync::Cache<Key, Option<Arc<Record>>>,
    listings: moka::sync::Cache<(Name, Shelf), Listing>,
    /// Keeps a repository's files and their cached copies in step.
    locks: [Mutex<()>; 64],
    hasher: RandomState,
}

impl Records {
    pub(super) fn open(root: PathBuf, scratch: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        let (mut repos, mut private) = (BTreeSet::new(), BTreeSet::new());
        for folder in names_in(&root)? {
            let name = Name::stored(&folder.replace('+', "/"));
            if name.is_some() && root.join(folder).join("marks").join(PRIVATE_MARK).try_exists()? {
                private.extend(name.clone());
            }
            repos.extend(name);
        }
        Ok(Self {
            folders: Folders::below(root.clone()),
            root,
            scratch,
            repos: RwLock::new(repos),
            private: RwLock::new(private),
            hot: lru_map(HOT_RECORDS, |record| {
                if record.as_ref().is_some_and(|record| record.content.annotations.is_some()) {
                    64
                } else {
                    1
                }
            }),
            listings: lru_map(HOT_LISTED_KEYS, |listing| listing.read().len() + 10),
            locks: array::from_fn(|_| Mutex::new(())),
            hasher: RandomState::new(),
        })
    }

    fn lock(&self, repo: &Name) -> MutexGuard<'_, ()> {
        self.locks[self.hasher.hash_one(repo) as usize % self.locks.len()].lock()
    }

    /// One folder for each repository, so that no name can collide with another's shelves.
    fn repo_dir(&self, repo: &Name) -> PathBuf {
        self.root.join(repo.as_str().replace('/', "+"))
    }

    fn shelf_dir(&self, repo: &Name, shelf: &Shelf) -> PathBuf {
        self.repo_dir(repo).join(shelf.folder())
    }

    pub(super) fn subjects(&self, repo: &Name) -> io::Result<Vec<Digest>> {
        Ok(names_in(&self.repo_dir(repo).join("referrers"))?
            .iter()
            .filter_map(|name| name.parse().ok())
            .collect())
    }

    pub(super) fn repos(&self) -> parking_lot::RwLockReadGuard<'_, BTreeSet<Name>> {
        self.repos.read()
    }

    pub(super) fn read_hot(&self, key: &Key) -> Option<Option<Arc<Record>>> {
        self.hot.get(key)
    }

    pub(super) fn read(&self, key: &Key) -> io::Result<Option<Arc<Record>>> {
        let _lock = self.lock(&key.repo);
        let record = self.read_file(key)?.map(Arc::new);
        self.hot.insert(key.clone(), record.clone());
        Ok(record)
    }

    /// Leaves the cache alone, for scans.
    pub(super) fn read_file(&self, key: &Key) -> io::Result<Option<Record>> {
        self.text(key)?.map(|text| Record::parse(key, &text)).transpose()
    }

    pub(super) fn keys(&self, repo: &Name, shelf: &Shelf) -> io::Result<BTreeSet<String>> {
        let mut keys = names_in(&self.shelf_dir(repo, shelf))?;
        keys.retain(|key| shelf.takes(key));
        Ok(keys)
    }

    pub(super) fn scan(&self, repo: &Name, shelf: &Shelf) -> io::Result<Vec<(String, Record)>> {
        let mut records = Vec::new();
        for item in self.keys(repo, shelf)? {
            let key = Key { repo: repo.clone(), shelf: shelf.clone(), item };
            records.extend(self.read_file(&key)?.map(|record| (key.item, record)));
        }
        Ok(records)
    }

    /// A page of a folder that is in memory, at the same cost however many keys it has.
    pub(super) fn list_hot(&self, place: &(Name, Shelf), page: &Page) -> Option<Vec<String>> {
        self.listings.get(place).map(|listing| page_of(&listing, page))
    }

    pub(super) fn list(&self, place: (Name, Shelf), page: &Page) -> io::Result<Vec<String>> {
        let _lock = self.lock(&place.0);
        let listing = match self.listings.get(&place) {
            Some(listing) => listing,
            None => Arc::new(RwLock::new(self.keys(&place.0, &place.1)?)),
        };
        self.listings.insert(place.clone(), Arc::clone(&listing));
        Ok(page_of(&listing, page))
    }

    /// Durable on return, and never visible in part.
    pub(super) fn write(&self, key: Key, record: Record) -> io::Result<()> {
        let mut file = tempfile::NamedTempFile::new_in(&self.scratch)?;
        file.write_all(&serde_json::to_vec(&record)?)?;
        file.as_file().sync_data()?;
        let dir = self.shelf_dir(&key.repo, &key.shelf);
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

    /// Makes durable the records whose own writers have failed, or not yet got so far.
    pub(super) fn sync(&self, repo: &Name, shelf: &Shelf) -> io::Result<()> {
        let (_lock, dir) = (self.lock(repo), self.shelf_dir(repo, shelf));
        if dir.is_dir() { self.folders.make(&dir).and_then(|()| sync_dir(&dir)) } else { Ok(()) }
    }

    pub(super) fn text(&self, key: &Key) -> io::Result<Option<Vec<u8>>> {
        if_found(fs::read(self.shelf_dir(&key.repo, &key.shelf).join(&key.item)))
    }

    /// Says whether there was such a record.
    pub(super) fn remove(&self, key: Key) -> io::Result<bool> {
        let _lock = self.lock(&key.repo);
        let (repo, dir) = (key.repo.clone(), self.shelf_dir(&key.repo, &key.shelf));
        if if_found(fs::remove_file(dir.join(&key.item)))?.is_none() {
            // An earlier attempt may have failed between the removal and its sync.
            return if_found(sync_dir(&dir)).map(|_| false);
        }
        self.remember(key, None);
        // Before the content can be collected, or a crash could bring back a record of nothing.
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

    fn remember(&self, key: Key, record: Option<Record>) {
        if key.shelf == Shelf::Marks && key.item == PRIVATE_MARK {
            match record {
                Some(_) => self.private.write().insert(key.repo.clone()),
                None => self.private.write().remove(&key.repo),
            };
        }
        let place = (key.repo.clone(), key.shelf.clone());
        if let Some(listing) = self.listings.get(&place) {
            match record {
                Some(_) => listing.write().insert(key.item.clone()),
                None => listing.write().remove(&key.item),
            };
            // Inserted again to be weighed again.
            self.listings.insert(place, listing);
        }
        // A referrer carries annotations of any size, and is only ever read in scans.
        match record.filter(|_| !matches!(key.shelf, Shelf::Referrers(_))) {
            Some(record) => self.hot.insert(key, Some(record.into())),
            None => self.hot.invalidate(&key),
        }
    }
}

fn page_of(listing: &Listing, page: &Page) -> Vec<String> {
    let after = (Bound::Excluded(&*page.after), Bound::Unbounded);
    listing.read().range::<str, _>(after).take(page.limit).cloned().collect()
}

pub(super) fn names_in(dir: &std::path::Path) -> io::Result<BTreeSet<String>> {
    let entries = if_found(fs::read_dir(dir))?.into_iter().flatten();
    entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}
