//! Making folders that survive a power cut.

use std::path::{Path, PathBuf};
use std::{fs, io};

use super::ops::sync_dir;
use crate::support::LruMap;

const REMEMBERED: u64 = 10_000;

/// Remembers which folders are durable. One that exists may not be, if its maker failed or died before the sync.
pub(crate) struct Folders {
    root: PathBuf,
    durable: LruMap<PathBuf, ()>,
}

impl Folders {
    pub(crate) fn below(root: PathBuf) -> Self {
        Self { root, durable: LruMap::new(REMEMBERED) }
    }

    pub(crate) fn make(&self, dir: &Path) -> io::Result<()> {
        let key = dir.to_owned();
        if !(self.durable.contains_key(&key) && dir.is_dir()) {
            self.durable.remove(&key);
            fs::create_dir_all(dir)?;
            dir.ancestors()
                .skip(1)
                .take_while(|parent| parent.starts_with(&self.root))
                .try_for_each(sync_dir)?;
            self.durable.insert(key, ());
        }
        Ok(())
    }
}
