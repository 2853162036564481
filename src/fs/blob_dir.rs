//! A folder of files named by their digests: `<algorithm>/<first two digits>/<hex>`.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags, ResolveFlags};

use super::file::OpenFile;
use super::folders::Folders;
use super::ops::{blocking, if_found};
use crate::oci::{Algorithm, Digest};

pub(crate) struct BlobDir {
    root: PathBuf,
    handle: File,
    folders: Folders,
}

fn relative_path(digest: &Digest) -> String {
    digest.with_hex(|hex| [digest.algorithm().name(), "/", &hex[..2], "/", hex].concat())
}

impl BlobDir {
    pub(crate) fn open(root: PathBuf) -> io::Result<Self> {
        fs::create_dir_all(&root)?;
        Ok(Self { handle: File::open(&root)?, folders: Folders::below(root.clone()), root })
    }

    pub(crate) fn path(&self, digest: &Digest) -> PathBuf {
        self.root.join(relative_path(digest))
    }

    /// Opens on the calling thread if the kernel can do so from memory, and off the event loop if not.
    pub(crate) async fn read(&self, digest: &Digest) -> io::Result<Option<OpenFile>> {
        let flags = OFlags::RDONLY | OFlags::CLOEXEC;
        match rustix::fs::openat2(
            &self.handle,
            relative_path(digest),
            flags,
            Mode::empty(),
            ResolveFlags::CACHED,
        ) {
            Ok(descriptor) => OpenFile::new(descriptor.into()).map(Some),
            Err(_) => {
                let path = self.path(digest);
                blocking(move || if_found(File::open(path))?.map(OpenFile::new).transpose()).await
            }
        }
    }

    /// Moves in a file that is already synced and verified.
    pub(crate) fn adopt(&self, file: &Path, digest: &Digest) -> io::Result<()> {
        let path = self.path(digest);
        path.parent().map(|shard| self.folders.make(shard)).transpose()?;
        fs::rename(file, path)
    }

    pub(crate) fn remove(&self, digest: &Digest) -> io::Result<()> {
        if_found(fs::remove_file(self.path(digest))).map(drop)
    }

    /// Calls `visit` for each file, with its digest if its name and place spell one.
    pub(crate) fn walk(
        &self,
        mut visit: impl FnMut(Option<Digest>, &fs::DirEntry) -> io::Result<()>,
    ) -> io::Result<()> {
        for algorithm in Algorithm::ALL {
            for shard in if_found(fs::read_dir(self.root.join(algorithm.name())))?.into_iter().flatten() {
                let shard = shard?;
                if !shard.file_type()?.is_dir() {
                    visit(None, &shard)?;
                    continue;
                }
                let prefix = shard.file_name();
                for file in fs::read_dir(shard.path())? {
                    let file = file?;
                    let name = file.file_name();
                    let hex = name.to_str().filter(|hex| hex.get(..2) == prefix.to_str());
                    if !file.file_type()?.is_dir() {
                        visit(hex.and_then(|hex| Digest::from_hex(algorithm, hex)), &file)?;
                    }
                }
            }
        }
        Ok(())
    }
}
