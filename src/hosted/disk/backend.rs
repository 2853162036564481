//! The data directory as a [`Backend`].

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::accounts::AccountsFile;
use super::files::{DiskFiles, DiskSweep, StagedOnDisk};
use super::records::DiskRecords;
use crate::fill::Content;
use crate::fs::{DataDir, OpenFile, StorageResult, blocking, empty_dir, if_found, is_intact, sync_dir};
use crate::hosted::backend::{AccountChange, Backend, Origin, Staged, Sweep};
use crate::hosted::contents::AccountMap;
use crate::hosted::record::{CachedRecord, Record, RecordKey, RecordKind};
use crate::oci::{Descriptor, Digest, Name, Page, Result};
use crate::support::{LruMap, Start};

const CLAIM_LIMIT: u64 = 200_000;

pub(crate) struct DiskBackend {
    records: Arc<DiskRecords>,
    files: Arc<DiskFiles>,
    accounts: AccountsFile,
    /// The name that a first push has settled on, by the last of its repository's aliases.
    claims: LruMap<String, Name>,
}

impl DiskBackend {
    /// Fails where opening would, and says whether anything is pushed. It changes nothing.
    pub(crate) fn inspect(data_dir: &Path) -> io::Result<bool> {
        let root = data_dir.join("pushed");
        AccountsFile::open(data_dir.into())?;
        if !root.join("repositories").try_exists()? && root.join("blobs/sha256").try_exists()? {
            // Otherwise the registry would look empty, and collection would then make it so.
            return Err(io::Error::other(
                "it has blobs but no `repositories` folder; restore that from a backup, or create it empty to let the blobs go",
            ));
        }
        Ok(if_found(std::fs::read_dir(root.join("repositories")))?
            .is_some_and(|mut folders| folders.next().is_some()))
    }

    pub(crate) fn open(data: &DataDir) -> io::Result<Self> {
        let (data_dir, root) = (data.path().to_owned(), data.path().join("pushed"));
        Self::inspect(&data_dir)?;
        let scratch = empty_dir(root.join("tmp"))?;
        let backend = Self {
            accounts: AccountsFile::open(data_dir.clone())?,
            files: Arc::new(DiskFiles::open(&root, scratch.clone())?),
            records: Arc::new(DiskRecords::open(data_dir, root.join("repositories"), scratch)?),
            claims: LruMap::new(CLAIM_LIMIT),
        };
        [&root, data.path()].into_iter().try_for_each(sync_dir)?;
        Ok(backend)
    }

    /// `None` if the file is missing or has the wrong size.
    pub(crate) async fn open_file(&self, content: &Descriptor) -> io::Result<Option<OpenFile>> {
        self.files.read(content).await
    }

    /// Makes a verified file [`Origin::Held`] content without copying it. Fails if it is on another file system.
    pub(crate) async fn share_file(&self, original: std::path::PathBuf, digest: Digest) -> io::Result<()> {
        let files = Arc::clone(&self.files);
        blocking(move || files.share(&original, &digest)).await
    }

    /// Works on the records off the event loop.
    async fn with_records<T: Send + 'static>(
        &self,
        work: impl FnOnce(&DiskRecords) -> StorageResult<T> + Send + 'static,
    ) -> StorageResult<T> {
        let records = Arc::clone(&self.records);
        blocking(move || Ok(work(&records))).await?
    }
}

#[async_trait]
impl Backend for DiskBackend {
    fn holds(&self, repo: &Name) -> bool {
        self.records.repos().contains(repo)
    }

    fn is_empty(&self) -> bool {
        self.records.repos().is_empty()
    }

    fn is_private(&self, repo: &Name) -> bool {
        self.records.private.read().contains(repo)
    }

    fn repositories(&self) -> Vec<Name> {
        self.records.repos().iter().cloned().collect()
    }

    fn accounts(&self) -> Arc<AccountMap> {
        self.accounts.all()
    }

    async fn change_accounts(&self, change: AccountChange<'_>) -> StorageResult<()> {
        Ok(self.accounts.change(change).await?)
    }

    async fn claim(&self, name: &Name, aliases: &[String]) -> StorageResult<Name> {
        Ok(aliases
            .last()
            .map_or_else(|| name.clone(), |key| self.claims.get_or_insert_with(key, || name.clone())))
    }

    async fn mend_catalog(&self) -> StorageResult<bool> {
        self.with_records(|records| Ok(records.find_repos()?)).await
    }

    fn cached_record(&self, key: &RecordKey) -> CachedRecord {
        self.records.read_hot(key)
    }

    async fn read_record(&self, key: RecordKey) -> StorageResult<Option<Arc<Record>>> {
        self.with_records(move |records| records.read(&key)).await
    }

    async fn text(&self, key: RecordKey) -> StorageResult<Option<Vec<u8>>> {
        self.with_records(move |records| Ok(records.text(&key)?)).await
    }

    async fn write_record(&self, key: RecordKey, record: Record) -> StorageResult<()> {
        self.with_records(move |records| Ok(records.write(key, record)?)).await
    }

    async fn remove(&self, key: RecordKey) -> StorageResult<bool> {
        self.with_records(move |records| Ok(records.remove(key)?)).await
    }

    async fn sync(&self, repo: &Name, kind: RecordKind) -> StorageResult<()> {
        let repo = repo.clone();
        self.with_records(move |records| Ok(records.sync(&repo, &kind)?)).await
    }

    /// Does nothing, since `remove` deletes a repository's folder with its last record.
    async fn tidy(&self, _repo: &Name) -> StorageResult<()> {
        Ok(())
    }

    async fn list(&self, repo: &Name, kind: RecordKind, page: &Page) -> StorageResult<Vec<String>> {
        let (folder, page) = ((repo.clone(), kind), page.clone());
        match self.records.list_hot(&folder, &page) {
            Some(keys) => Ok(keys),
            None => self.with_records(move |records| Ok(records.list(folder, &page)?)).await,
        }
    }

    async fn keys(&self, repo: &Name, kind: RecordKind) -> StorageResult<BTreeSet<String>> {
        let repo = repo.clone();
        self.with_records(move |records| Ok(records.keys(&repo, &kind)?)).await
    }

    async fn scan(&self, repo: &Name, kind: RecordKind) -> StorageResult<Vec<(String, Record)>> {
        let repo = repo.clone();
        self.with_records(move |records| records.scan(&repo, &kind)).await
    }

    async fn subjects(&self, repo: &Name) -> StorageResult<Vec<Digest>> {
        let repo = repo.clone();
        self.with_records(move |records| Ok(records.subjects(&repo)?)).await
    }

    async fn holders(&self, kind: RecordKind, item: String) -> StorageResult<Vec<Name>> {
        self.with_records(move |records| records.holders(&kind, &item)).await
    }

    async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>> {
        Ok(self.files.blobs.read(digest).await?.map(|file| file.size()))
    }

    async fn total_size(&self) -> StorageResult<u64> {
        let (files, mut total) = (Arc::clone(&self.files), 0);
        let add_up = move || {
            // A collection may be deleting files meanwhile.
            files.blobs.walk(|_, file| {
                total += file.metadata().map_or(0, |file| file.len());
                Ok(())
            })?;
            Ok(total)
        };
        Ok(blocking(add_up).await?)
    }

    async fn is_present(&self, content: &Descriptor, _relies: bool) -> StorageResult<bool> {
        Ok(self.files.read(content).await?.is_some())
    }

    fn cached_small(&self, digest: &Digest) -> Option<Bytes> {
        self.files.memory.get(digest)
    }

    async fn load_small(&self, content: &Descriptor) -> StorageResult<Option<Bytes>> {
        match self.files.read(content).await? {
            Some(file) => Ok(self.files.memory.load(&content.digest, &file).await?),
            None => Ok(None),
        }
    }

    async fn open_blob(&self, content: &Descriptor) -> Result<Option<Content>> {
        Ok(self.files.read(content).await?.map(Content::File))
    }

    async fn stage(&self, _content: &Descriptor, origin: Origin) -> StorageResult<Option<Box<dyn Staged>>> {
        Ok(Some(Box::new(StagedOnDisk {
            files: Arc::clone(&self.files),
            records: Arc::clone(&self.records),
            origin,
        })))
    }

    async fn check(&self, content: &Descriptor, rate: Option<u64>) -> StorageResult<bool> {
        let Some(file) = self.files.read(content).await? else { return Ok(false) };
        if is_intact(&file, &content.digest, rate).await {
            return Ok(true);
        }
        let (files, digest) = (Arc::clone(&self.files), content.digest.clone());
        blocking(move || files.set_aside(&digest, &file)).await?;
        Ok(false)
    }

    async fn restore_intact(&self) -> StorageResult<Vec<Digest>> {
        Ok(self.files.restore_intact().await?)
    }

    async fn begin_sweep(&self, _start: Start) -> StorageResult<Option<Box<dyn Sweep>>> {
        let sweep = DiskSweep::begin(Arc::clone(&self.files), Arc::clone(&self.records));
        self.mend_catalog().await?;
        Ok(Some(Box::new(sweep)))
    }
}
