//! Small content kept in memory, by digest.

use std::io;

use bytes::Bytes;

use crate::fs::OpenFile;
use crate::oci::Digest;
use crate::support::{LruMap, has_digest};

const HOT_BYTES: u64 = 64 << 20;

pub(crate) struct MemoryCache(LruMap<Digest, Bytes>);

impl MemoryCache {
    pub(crate) fn new() -> Self {
        Self(LruMap::weighed(HOT_BYTES, |bytes| bytes.len() + 256))
    }

    pub(crate) fn get(&self, digest: &Digest) -> Option<Bytes> {
        self.0.get(digest)
    }

    /// Keeps a copy of the bytes, since a slice would keep a buffer alive that is not weighed.
    pub(crate) fn insert(&self, digest: Digest, bytes: &[u8]) {
        self.0.insert(digest, Bytes::copy_from_slice(bytes));
    }

    pub(crate) fn remove(&self, digest: &Digest) {
        self.0.remove(digest);
    }

    /// Reads a whole file and keeps it. `None` if it does not match its digest.
    pub(crate) async fn load(&self, digest: &Digest, file: &OpenFile) -> io::Result<Option<Bytes>> {
        let bytes = file.span(0..file.size()).read().await?;
        let is_intact = has_digest(&bytes, digest).await;
        Ok(is_intact.then_some(bytes).inspect(|bytes| self.0.insert(digest.clone(), bytes.clone())))
    }
}
