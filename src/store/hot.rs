//! Small content kept in memory, by digest.

use std::io;

use bytes::Bytes;

use super::{OpenFile, lru_map};
use crate::oci::Digest;

const HOT_BYTES: u64 = 64 << 20;

pub(super) struct Hot(moka::sync::Cache<Digest, Bytes>);

impl Hot {
    pub(super) fn new() -> Self {
        Self(lru_map(HOT_BYTES, |bytes| bytes.len() + 256))
    }

    pub(super) fn get(&self, digest: &Digest) -> Option<Bytes> {
        self.0.get(digest)
    }

    /// Copies them, since a slice would keep a buffer alive that is not weighed.
    pub(super) fn insert(&self, digest: Digest, bytes: &[u8]) {
        self.0.insert(digest, Bytes::copy_from_slice(bytes));
    }

    pub(super) fn remove(&self, digest: &Digest) {
        self.0.invalidate(digest);
    }

    /// Reads a whole file and keeps it. `None` if it does not match its digest.
    pub(super) async fn load(&self, digest: &Digest, file: &OpenFile) -> io::Result<Option<Bytes>> {
        let bytes = file.span(0..file.size()).read().await?;
        let is_intact = super::has_digest(&bytes, digest).await;
        Ok(is_intact.then_some(bytes).inspect(|bytes| self.0.insert(digest.clone(), bytes.clone())))
    }
}
