//! The files of pushed content, and how they are swept without racing a push.

use std::collections::HashSet;
use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use parking_lot::{Mutex, RwLock};

use super::records::{DiskRecords, files_in};
use crate::cache::MemoryCache;
use crate::fs::{BlobDir, OpenFile, StorageResult, blocking, if_found, is_intact, sync_dir};
use crate::hosted::backend::{Findings, Freed, Origin, Staged, Sweep};
use crate::hosted::record::{Record, RecordKey};
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Name};

pub(super) struct DiskFiles {
    pub(crate) blobs: BlobDir,
    pub(crate) memory: MemoryCache,
    scratch: PathBuf,
    /// Where damaged files are moved.
    aside: PathBuf,
    /// Shared while content is being linked, and exclusive while a file is swept.
    linking: RwLock<()>,
    /// During a collection, what has been linked since it began.
    linked: Mutex<Option<HashSet<Digest>>>,
}

impl DiskFiles {
    pub(crate) fn open(root: &Path, scratch: PathBuf) -> io::Result<Self> {
        let (blobs, aside) = (BlobDir::open(root.join("blobs"))?, root.join("damaged"));
        Ok(Self {
            blobs,
            memory: MemoryCache::new(),
            scratch,
            aside,
            linking: RwLock::default(),
            linked: Mutex::default(),
        })
    }

    /// `None` if the file is missing or has the wrong size.
    pub(crate) async fn read(&self, content: &Descriptor) -> io::Result<Option<OpenFile>> {
        Ok(self.blobs.read(&content.digest).await?.filter(|file| file.size() == content.size))
    }

    /// Takes in another program's verified file by a hard link. No collection may run meanwhile. Blocks.
    pub(super) fn share(&self, original: &Path, digest: &Digest) -> io::Result<()> {
        let link = self.scratch.join(digest.to_string());
        fs::hard_link(original, &link)?;
        fs::File::open(&link)?.sync_data()?;
        self.blobs.adopt(&link, digest)
    }

    /// Moves a damaged file where nothing serves it, unless a push has replaced it since it was opened. Blocks.
    pub(super) fn set_aside(&self, digest: &Digest, damaged: &OpenFile) -> io::Result<()> {
        let (_moving, path) = (self.linking.write(), self.blobs.path(digest));
        if if_found(fs::metadata(&path))?.map(|file| file.ino()) != Some(damaged.file().metadata()?.ino()) {
            return Ok(());
        }
        self.memory.remove(digest);
        fs::create_dir_all(&self.aside)?;
        fs::rename(path, self.aside.join(digest.to_string()))
    }

    pub(crate) async fn restore_intact(self: &Arc<Self>) -> io::Result<Vec<Digest>> {
        let (aside, mut restored) = (self.aside.clone(), Vec::new());
        for digest in
            blocking(move || files_in(&aside)).await?.iter().filter_map(|name| name.parse::<Digest>().ok())
        {
            let path = self.aside.join(digest.to_string());
            let (files, opening, adopted) = (Arc::clone(self), path.clone(), digest.clone());
            if is_intact(&blocking(move || OpenFile::new(fs::File::open(opening)?)).await?, &digest, None)
                .await
            {
                blocking(move || files.blobs.adopt(&path, &adopted)).await?;
                restored.push(digest);
            }
        }
        Ok(restored)
    }
}

/// Staged content in the data directory. Staging does nothing here, and all the work is in the link.
pub(super) struct StagedOnDisk {
    pub(crate) files: Arc<DiskFiles>,
    pub(crate) records: Arc<DiskRecords>,
    pub(crate) origin: Origin,
}

impl StagedOnDisk {
    fn link_now(&self, key: RecordKey, record: Record) -> io::Result<bool> {
        let (files, digest) = (&self.files, record.content.digest.clone());
        let mut scratch = None;
        let file = match &self.origin {
            Origin::Held => None,
            Origin::Upload(upload) => Some(upload.sync()?),
            Origin::Memory(bytes) => {
                let file = scratch.insert(tempfile::NamedTempFile::new_in(&files.scratch)?);
                file.write_all(bytes)?;
                file.as_file().sync_data()?;
                Some(file.path().to_owned())
            }
        };
        let _linking = files.linking.read();
        let path = files.blobs.path(&digest);
        match file {
            Some(file) => files.blobs.adopt(&file, &digest)?,
            None if fs::metadata(&path).is_ok_and(|file| file.len() == record.content.size) => {}
            None => return Ok(false),
        }
        scratch.iter_mut().for_each(|file| file.disable_cleanup(true));
        path.parent().map(sync_dir).transpose()?;
        let written = self.records.write(key, record);
        // Note the digest after the record is written, so that a collection finds either the record or this note.
        if let Some(linked) = files.linked.lock().as_mut() {
            linked.insert(digest);
        }
        written.map(|()| true)
    }
}

#[async_trait]
impl Staged for StagedOnDisk {
    async fn link(self: Box<Self>, key: RecordKey, record: Record) -> StorageResult<bool> {
        let link = move || {
            let linked = self.link_now(key, record);
            // Delete the upload even after a failure, because a second fsync of it could succeed with its bytes lost.
            if let Origin::Upload(upload) = self.origin
                && let Err(error) = upload.delete()
            {
                METRICS.storage_failed("delete a finished upload", &error);
            }
            linked
        };
        Ok(blocking(link).await?)
    }
}

pub(super) struct DiskSweep {
    files: Arc<DiskFiles>,
    records: Arc<DiskRecords>,
}

impl DiskSweep {
    pub(crate) fn begin(files: Arc<DiskFiles>, records: Arc<DiskRecords>) -> Self {
        *files.linked.lock() = Some(HashSet::new());
        Self { files, records }
    }
}

#[async_trait]
impl Sweep for DiskSweep {
    fn repositories(&self) -> Vec<Name> {
        self.records.repos().iter().cloned().collect()
    }

    async fn finish(self: Box<Self>, Findings { live, .. }: Findings, dry_run: bool) -> StorageResult<Freed> {
        let sweep = move || {
            let (files, mut freed) = (&self.files, Freed::default());
            files.blobs.walk(|digest, file| {
                let Some(digest) = digest.filter(|digest| !live.contains(digest)) else { return Ok(()) };
                let _sweeping = files.linking.write();
                if files.linked.lock().as_ref().is_some_and(|linked| !linked.contains(&digest)) {
                    freed.files += 1;
                    freed.bytes += file.metadata()?.len();
                    if !dry_run {
                        files.memory.remove(&digest);
                        files.blobs.remove(&digest)?;
                    }
                }
                Ok(())
            })?;
            Ok(freed)
        };
        Ok(blocking(sweep).await?)
    }
}

impl Drop for DiskSweep {
    fn drop(&mut self) {
        *self.files.linked.lock() = None;
    }
}
