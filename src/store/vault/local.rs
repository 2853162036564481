//! The vault in the data directory. Its uploads also serve a bucket, as scratch space.

use std::collections::{BTreeSet, HashSet};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, path::Path};

use anyhow::Context;
use arc_swap::ArcSwap;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use super::records::{Records, files_in};
use super::uploads::Uploads;
use super::{AccountMap, Key, Origin, Record, Shelf};
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Name, Page};
use crate::store::blob_dir::BlobDir;
use crate::store::data_dir::{raise_format, write_whole};
use crate::store::hot::Hot;
use crate::store::{Cache, DataDir, OpenFile, blocking, empty_dir, if_found, is_intact, sync_dir};

const ACCOUNTS: &str = "accounts.json";

pub(crate) struct Local {
    data_dir: PathBuf,
    is_format_raised: Mutex<bool>,
    accounts: ArcSwap<AccountMap>,
    changing_accounts: tokio::sync::Mutex<()>,
    files: BlobDir,
    scratch: PathBuf,
    records: Records,
    hot: Hot,
    pub(crate) uploads: Arc<Uploads>,
    /// Shared while content is being linked, and exclusive while a file is swept.
    linking: RwLock<()>,
    /// During a collection, what has been linked since it began.
    linked: Mutex<Option<HashSet<Digest>>>,
}

impl Local {
    pub(crate) fn open(data: &DataDir, cache: Arc<Cache>) -> anyhow::Result<Arc<Self>> {
        let root = data.path().join("pushed");
        Self::try_open(&root, cache)
            .with_context(|| format!("cannot open pushed content in {}", root.display()))
    }

    fn try_open(root: &Path, cache: Arc<Cache>) -> io::Result<Arc<Self>> {
        if !root.join("repositories").try_exists()? && root.join("blobs/sha256").try_exists()? {
            // Otherwise the registry would look empty, and collection would then make it so.
            return Err(io::Error::other(
                "it has blobs but no `repositories` folder; restore that from a backup, or create it empty to let the blobs go",
            ));
        }
        let (scratch, data_dir) = (empty_dir(root.join("tmp"))?, root.parent().unwrap_or(root).to_owned());
        let accounts = if_found(fs::read(data_dir.join(ACCOUNTS)))?
            .map(|text| serde_json::from_slice(&text))
            .transpose();
        let accounts = accounts
            .map_err(|error| io::Error::other(format!("{ACCOUNTS} is damaged at line {}", error.line())))?;
        let vault = Self {
            is_format_raised: Mutex::default(),
            accounts: ArcSwap::from_pointee(accounts.unwrap_or_default()),
            changing_accounts: Default::default(),
            data_dir,
            files: BlobDir::open(root.join("blobs"))?,
            records: Records::open(root.join("repositories"), scratch.clone())?,
            uploads: Uploads::open(root.join("uploads"), cache)?,
            scratch,
            hot: Hot::new(),
            linking: RwLock::default(),
            linked: Mutex::default(),
        };
        [root, &root.join("..")].into_iter().try_for_each(sync_dir)?;
        Ok(Arc::new(vault))
    }

    async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let vault = Arc::clone(self);
        blocking(move || work(&vault)).await
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.repos().is_empty()
    }

    pub(crate) fn holds(&self, repo: &Name) -> bool {
        self.records.repos().contains(repo)
    }

    pub(crate) fn is_private(&self, repo: &Name) -> bool {
        self.records.private.read().contains(repo)
    }

    pub(crate) fn repositories(&self) -> Vec<Name> {
        self.records.repos().iter().cloned().collect()
    }

    pub(crate) async fn record(self: &Arc<Self>, key: Key) -> io::Result<Option<Arc<Record>>> {
        match self.records.read_hot(&key) {
            Some(record) => Ok(record),
            None => self.run(move |vault| vault.records.read(&key)).await,
        }
    }

    pub(crate) async fn write(self: &Arc<Self>, key: Key, record: Record) -> io::Result<()> {
        self.run(move |vault| vault.write_record(key, record)).await
    }

    fn write_record(&self, key: Key, record: Record) -> io::Result<()> {
        if key.is_legacy() {
            let mut is_raised = self.is_format_raised.lock();
            if !*is_raised {
                raise_format(&self.data_dir)?;
            }
            *is_raised = true;
        }
        self.records.write(key, record)
    }

    pub(crate) async fn remove(self: &Arc<Self>, key: Key) -> io::Result<bool> {
        self.run(move |vault| vault.records.remove(key)).await
    }

    pub(crate) async fn list(
        self: &Arc<Self>,
        repo: &Name,
        shelf: Shelf,
        page: &Page,
    ) -> io::Result<Vec<String>> {
        let (place, page) = ((repo.clone(), shelf), page.clone());
        match self.records.list_hot(&place, &page) {
            Some(keys) => Ok(keys),
            None => self.run(move |vault| vault.records.list(place, &page)).await,
        }
    }

    pub(crate) async fn scan(
        self: &Arc<Self>,
        repo: &Name,
        shelf: Shelf,
    ) -> io::Result<Vec<(String, Record)>> {
        let repo = repo.clone();
        self.run(move |vault| vault.records.scan(&repo, &shelf)).await
    }

    pub(crate) async fn keys(self: &Arc<Self>, repo: &Name, shelf: Shelf) -> io::Result<BTreeSet<String>> {
        let repo = repo.clone();
        self.run(move |vault| vault.records.keys(&repo, &shelf)).await
    }

    pub(crate) async fn holders(self: &Arc<Self>, shelf: Shelf, item: String) -> io::Result<Vec<Name>> {
        self.run(move |vault| {
            let since = |repo: Name| {
                Some((vault.records.read_file(&Key::new(&repo, shelf.clone(), &item)).ok()??.written(), repo))
            };
            let holders: BTreeSet<_> = vault
                .repositories()
                .into_iter()
                .filter(|repo| !repo.is_staging())
                .filter_map(since)
                .collect();
            Ok(holders.into_iter().map(|(_, repo)| repo).collect())
        })
        .await
    }

    pub(crate) async fn sync(self: &Arc<Self>, repo: &Name, shelf: Shelf) -> io::Result<()> {
        let repo = repo.clone();
        self.run(move |vault| vault.records.sync(&repo, &shelf)).await
    }

    pub(crate) async fn text(self: &Arc<Self>, key: Key) -> io::Result<Option<Vec<u8>>> {
        self.run(move |vault| vault.records.text(&key)).await
    }

    pub(super) async fn size(&self, digest: &Digest) -> io::Result<Option<u64>> {
        Ok(self.files.read(digest).await?.map(|file| file.size()))
    }

    pub(crate) async fn subjects(self: &Arc<Self>, repo: &Name) -> io::Result<Vec<Digest>> {
        let repo = repo.clone();
        self.run(move |vault| vault.records.subjects(&repo)).await
    }

    pub(super) fn accounts(&self) -> Arc<AccountMap> {
        self.accounts.load_full()
    }

    pub(super) async fn change_accounts(
        self: &Arc<Self>,
        mut change: impl FnMut(&mut AccountMap) -> bool,
    ) -> io::Result<()> {
        let (_turn, mut all) = (self.changing_accounts.lock().await, AccountMap::clone(&self.accounts()));
        if !change(&mut all) {
            return Ok(());
        }
        self.run(|vault| {
            write_whole(&vault.data_dir, ACCOUNTS, &serde_json::to_vec_pretty(&all)?)
                .map(|()| vault.accounts.store(all.into()))
        })
        .await
    }

    /// `None` if the file is missing or has the wrong size.
    pub(crate) async fn read(&self, content: &Descriptor) -> io::Result<Option<OpenFile>> {
        Ok(self.files.read(&content.digest).await?.filter(|file| file.size() == content.size))
    }

    pub(crate) async fn read_small(&self, content: &Descriptor) -> io::Result<Option<Bytes>> {
        if let Some(bytes) = self.hot.get(&content.digest) {
            return Ok(Some(bytes));
        }
        match self.read(content).await? {
            Some(file) => self.hot.load(&content.digest, &file).await,
            None => Ok(None),
        }
    }

    pub(crate) async fn link(self: &Arc<Self>, key: Key, record: Record, origin: Origin) -> io::Result<bool> {
        self.run(move |vault| {
            let linked = vault.link_now(key, record, &origin);
            // Even after a failure, because a second sync of the same file could succeed with its bytes lost.
            if let Origin::Upload(upload) = origin
                && let Err(error) = upload.delete()
            {
                METRICS.storage_failed("delete a finished upload", &error);
            }
            linked
        })
        .await
    }

    fn link_now(&self, key: Key, record: Record, origin: &Origin) -> io::Result<bool> {
        let digest = record.content.digest.clone();
        let mut scratch = None;
        let file = match origin {
            Origin::Held | Origin::Staged(_) => None,
            Origin::Upload(upload) => Some(upload.sync()?),
            Origin::Memory(bytes) => {
                let file = scratch.insert(tempfile::NamedTempFile::new_in(&self.scratch)?);
                file.write_all(bytes)?;
                file.as_file().sync_data()?;
                Some(file.path().to_owned())
            }
        };
        let _linking = self.linking.read();
        let path = self.files.path(&digest);
        match file {
            Some(file) => self.files.adopt(&file, &digest)?,
            None if fs::metadata(&path).is_ok_and(|file| file.len() == record.content.size) => {}
            None => return Ok(false),
        }
        scratch.iter_mut().for_each(|file| file.disable_cleanup(true));
        path.parent().map(sync_dir).transpose()?;
        let written = self.write_record(key, record);
        // After the record, so that a collection either finds the record or hears of it here.
        self.linked.lock().as_mut().map(|linked| linked.insert(digest));
        written.map(|()| true)
    }

    /// Moves a damaged file where nothing serves it, unless a push has replaced it since it was opened.
    pub(crate) async fn set_aside(self: &Arc<Self>, digest: Digest, damaged: OpenFile) -> io::Result<()> {
        self.run(move |vault| {
            let (_moving, path, aside) = (vault.linking.write(), vault.files.path(&digest), vault.aside());
            if if_found(fs::metadata(&path))?.map(|file| file.ino()) != Some(damaged.file().metadata()?.ino())
            {
                return Ok(());
            }
            vault.hot.remove(&digest);
            fs::create_dir_all(&aside)?;
            fs::rename(path, aside.join(digest.to_string()))
        })
        .await
    }

    fn aside(&self) -> PathBuf {
        self.scratch.with_file_name("damaged")
    }

    /// Puts back the files that were set aside only because the disk could not read them then.
    pub(crate) async fn restore_intact(self: &Arc<Self>) -> io::Result<Vec<Digest>> {
        let (names, mut restored) = (self.run(|vault| files_in(&vault.aside())).await?, Vec::new());
        for digest in names.iter().filter_map(|name| name.parse::<Digest>().ok()) {
            let path = self.aside().join(digest.to_string());
            let (opening, adopted) = (path.clone(), digest.clone());
            if is_intact(&blocking(move || OpenFile::new(fs::File::open(opening)?)).await?, &digest, None)
                .await
            {
                self.run(move |vault| vault.files.adopt(&path, &adopted)).await?;
                restored.push(digest);
            }
        }
        Ok(restored)
    }

    pub(super) async fn find_repositories(self: &Arc<Self>) -> io::Result<bool> {
        self.run(|vault| vault.records.find_repos()).await
    }

    pub(crate) fn begin_sweep(self: &Arc<Self>) -> LocalSweep {
        *self.linked.lock() = Some(HashSet::new());
        LocalSweep(Arc::clone(self))
    }
}

pub(crate) struct LocalSweep(Arc<Local>);

impl LocalSweep {
    pub(crate) async fn finish(self, live: HashSet<Digest>, dry_run: bool) -> io::Result<(u64, u64)> {
        blocking(move || {
            let (vault, mut freed) = (&self.0, (0, 0));
            vault.files.walk(|digest, file| {
                let Some(digest) = digest.filter(|digest| !live.contains(digest)) else { return Ok(()) };
                let _sweeping = vault.linking.write();
                if vault.linked.lock().as_ref().is_some_and(|linked| !linked.contains(&digest)) {
                    freed = (freed.0 + 1, freed.1 + file.metadata()?.len());
                    if !dry_run {
                        vault.hot.remove(&digest);
                        vault.files.remove(&digest)?;
                    }
                }
                Ok(())
            })?;
            Ok(freed)
        })
        .await
    }
}

impl Drop for LocalSweep {
    fn drop(&mut self) {
        *self.0.linked.lock() = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::oci::Algorithm;

    #[tokio::test]
    async fn content_linked_during_a_collection_is_not_swept() {
        let dir = tempfile::tempdir().unwrap();
        let data = DataDir::open(dir.path()).unwrap();
        let vault = Local::open(&data, Cache::open(&data, 0, None).unwrap()).unwrap();
        let link = async |text: &'static str, repo: &str, held: bool| {
            let content =
                Descriptor::new("", Digest::of(Algorithm::Sha256, text.as_bytes()), text.len() as u64);
            let origin = if held { Origin::Held } else { Origin::Memory(text.into()) };
            vault
                .link(Key::new(&repo.parse().unwrap(), Shelf::Blobs, &content.digest), content.into(), origin)
                .await
                .unwrap()
        };
        assert!(link("mounted", "a", false).await && link("dead", "a", false).await);
        let sweep = vault.begin_sweep();
        assert!(link("mounted", "b", true).await && link("new", "b", false).await);
        assert_eq!(sweep.finish(HashSet::new(), false).await.unwrap(), (1, 4));
        assert!(
            link("mounted", "c", true).await
                && link("new", "c", true).await
                && !link("dead", "c", true).await
        );
    }
}
