//! Making folders that survive a power cut.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::{lru_map, sync_dir};

const REMEMBERED: u64 = 10_000;

/// That a folder exists does not show it to be durable: its maker may have failed or died before the sync.
pub(super) struct Folders {
    root: PathBuf,
    durable: moka::sync::Cache<PathBuf, ()>,
}

impl Folders {
    pub(super) fn below(root: PathBuf) -> Self {
        Self { root, durable: lru_map(REMEMBERED, |()| 1) }
    }

    pub(super) fn make(&self, dir: &Path) -> io::Result<()> {
        if !(self.durable.contains_key(dir) && dir.is_dir()) {
            self.durable.invalidate(dir);
            fs::create_dir_all(dir)?;
            dir.ancestors()
                .skip(1)
                .take_while(|parent| parent.starts_with(&self.root))
                .try_for_each(sync_dir)?;
            self.durable.insert(dir.into(), ());
        }
        Ok(())
    }
}
