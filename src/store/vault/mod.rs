//! The durable home of pushed content: files by digest, records that link them to repositories, and
//! open uploads. It shares nothing with the cache, and nothing here is ever evicted.

mod records;
mod uploads;

use std::collections::{BTreeSet, HashSet};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::{fs, path::Path};

use anyhow::Context;
use bytes::Bytes;
use parking_lot::{Mutex, RwLock};

use self::records::Records;
pub(crate) use self::records::{Key, PRIVATE_MARK, Record, Shelf};
use self::uploads::MakeRoom;
pub(crate) use self::uploads::{Upload, UploadId, Uploads};
use super::blob_dir::BlobDir;
use super::hot::Hot;
use super::{DataDir, OpenFile, blocking, empty_dir, sync_dir};
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Name, Page};

/// Where the content of a new link comes from.
pub(crate) enum Origin {
    /// It is in the vault already, unless it has just been collected.
    Held,
    Memory(Bytes),
    /// An upload whose digest has been checked.
    Upload(Upload),
}

pub(crate) struct Vault {
    /// The data directory, until its format has been raised.
    unraised: Mutex<Option<PathBuf>>,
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

impl Vault {
    pub(crate) fn open(data: &DataDir, make_room: MakeRoom) -> anyhow::Result<Arc<Self>> {
        let root = data.path().join("pushed");
        Self::try_open(&root, make_room)
            .with_context(|| format!("cannot open pushed content in {}", root.display()))
    }

    fn try_open(root: &Path, make_room: MakeRoom) -> io::Result<Arc<Self>> {
        if !root.join("repositories").try_exists()? && root.join("blobs/sha256").try_exists()? {
            // Otherwise the registry would look empty, and collection would then make it so.
            return Err(io::Error::other(
                "it has blobs but no `repositories` folder; restore that from a backup, or create it empty to let the blobs go",
            ));
        }
        let scratch = empty_dir(root.join("tmp"))?;
        let vault = Self {
            unraised: root.parent().map(PathBuf::from).into(),
            files: BlobDir::open(root.join("blobs"))?,
            records: Records::open(root.join("repositories"), scratch.clone())?,
            uploads: Uploads::open(root.join("uploads"), make_room)?,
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

    pub(crate) async fn write(self: &Arc<Self>, key: Key, content: Descriptor) -> io::Result<()> {
        self.run(move |vault| vault.write_record(key, content)).await
    }

    fn write_record(&self, key: Key, content: Descriptor) -> io::Result<()> {
        if key.is_legacy() {
            let mut unraised = self.unraised.lock();
            unraised.as_deref().map(super::data_dir::raise_format).transpose()?;
            *unraised = None;
        }
        self.records.write(key, Record::new(content))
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

    /// Every record of a shelf, with its key, in order.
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

    /// The repositories that have a record, from the one that has had it longest. Staging ones are left out.
    pub(crate) async fn holders(
        self: &Arc<Self>,
        shelf: Shelf,
        item: &impl ToString,
    ) -> io::Result<Vec<Name>> {
        let item = item.to_string();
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

    /// The text of a record, if it is damaged.
    pub(crate) async fn remains(self: &Arc<Self>, key: Key) -> io::Result<Option<Vec<u8>>> {
        self.run(move |vault| vault.records.remains(&key)).await
    }

    pub(crate) async fn file(&self, digest: &Digest) -> io::Result<Option<OpenFile>> {
        self.files.read(digest).await
    }

    /// `None` if the file is missing or has the wrong size.
    pub(crate) async fn read(&self, content: &Descriptor) -> io::Result<Option<OpenFile>> {
        Ok(self.files.read(&content.digest).await?.filter(|file| file.size() == content.size))
    }

    /// Reads a manifest whole. `None` if its file is missing or damaged.
    pub(crate) async fn read_small(&self, content: &Descriptor) -> io::Result<Option<Bytes>> {
        if let Some(bytes) = self.hot.get(&content.digest) {
            return Ok(Some(bytes));
        }
        match self.read(content).await? {
            Some(file) => self.hot.load(&content.digest, &file).await,
            None => Ok(None),
        }
    }

    /// Stores content and then its record, both durably. False if [`Origin::Held`] turns out not to be.
    pub(crate) async fn link(
        self: &Arc<Self>,
        key: Key,
        content: Descriptor,
        origin: Origin,
    ) -> io::Result<bool> {
        self.run(move |vault| {
            let linked = vault.link_now(key, content, &origin);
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

    fn link_now(&self, key: Key, content: Descriptor, origin: &Origin) -> io::Result<bool> {
        let digest = content.digest.clone();
        let mut scratch = None;
        let file = match origin {
            Origin::Held => None,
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
            None if fs::metadata(&path).is_ok_and(|file| file.len() == content.size) => {}
            None => return Ok(false),
        }
        scratch.iter_mut().for_each(|file| file.disable_cleanup(true));
        path.parent().map(sync_dir).transpose()?;
        let written = self.write_record(key, content);
        // After the record, so that a collection either finds the record or hears of it here.
        self.linked.lock().as_mut().map(|linked| linked.insert(digest));
        written.map(|()| true)
    }

    /// Moves a damaged file where nothing serves it, unless a push has replaced it since it was opened.
    pub(crate) async fn set_aside(self: &Arc<Self>, digest: Digest, damaged: OpenFile) -> io::Result<()> {
        self.run(move |vault| {
            let (_moving, path, aside) =
                (vault.linking.write(), vault.files.path(&digest), vault.scratch.with_file_name("damaged"));
            if super::if_found(fs::metadata(&path))?.map(|file| file.ino())
                != Some(damaged.file().metadata()?.ino())
            {
                return Ok(());
            }
            vault.hot.remove(&digest);
            fs::create_dir_all(&aside)?;
            fs::rename(path, aside.join(digest.to_string()))
        })
        .await
    }

    /// Starts a collection. The caller then reads all records, and passes their digests to the sweep.
    pub(crate) fn begin_sweep(self: &Arc<Self>) -> Sweep {
        *self.linked.lock() = Some(HashSet::new());
        Sweep(Arc::clone(self))
    }
}

/// At most one may exist at a time.
pub(crate) struct Sweep(Arc<Vault>);

impl Sweep {
    /// Deletes the files that are not `live` and were not linked meanwhile. Returns their count and bytes.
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

impl Drop for Sweep {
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
        let vault = Vault::try_open(&dir.path().join("pushed"), Box::new(|_| Ok(()))).unwrap();
        let link = async |text: &'static str, repo: &str, held: bool| {
            let content =
                Descriptor::new("", Digest::of(Algorithm::Sha256, text.as_bytes()), text.len() as u64);
            let origin = if held { Origin::Held } else { Origin::Memory(text.into()) };
            vault
                .link(Key::new(&repo.parse().unwrap(), Shelf::Blobs, &content.digest), content, origin)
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
