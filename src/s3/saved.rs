//! What a replica keeps of its bucket on its own disk, so that it can start while the bucket is down.

use std::io;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::contents::CatalogContents;
use crate::fs::write_whole;

const FILE: &str = "bucket.json";

#[derive(Serialize, Deserialize)]
pub(super) struct Saved<C> {
    storage: String,
    pub(super) signing_key: [u8; 32],
    pub(super) catalog: C,
}

/// The file in a data directory, for one bucket.
#[derive(Clone)]
pub(crate) struct SavedBucket {
    pub(crate) dir: PathBuf,
    pub(crate) storage: String,
}

impl SavedBucket {
    /// `None` if the file is absent, damaged or another bucket's. Blocks.
    pub(super) fn load(&self) -> Option<Saved<CatalogContents>> {
        let saved: Saved<_> = serde_json::from_slice(&std::fs::read(self.dir.join(FILE)).ok()?).ok()?;
        (saved.storage == self.storage).then_some(saved)
    }

    /// Blocks.
    pub(super) fn save(self, signing_key: [u8; 32], catalog: &CatalogContents) -> io::Result<()> {
        write_whole(
            &self.dir,
            FILE,
            &serde_json::to_vec(&Saved { storage: self.storage, signing_key, catalog })?,
        )
    }
}
