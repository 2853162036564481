//! The documents in which replicas share holds, blocks and first sightings. Unlike the cache, they are never evicted.

use bytes::Bytes;

use super::shared_cache::SharedCache;
use crate::fs::StorageResult;

impl SharedCache {
    /// A document with its ETag.
    pub(crate) async fn read_hold(&self, name: &str) -> StorageResult<Option<(Bytes, String)>> {
        self.breaker.ask(self.client.get(&format!("holds/{name}"))).await
    }

    /// Writes a document if it has this ETag, or with `None` is absent. Says whether it did.
    pub(crate) async fn swap_hold(&self, name: &str, text: Bytes, etag: Option<&str>) -> StorageResult<bool> {
        Ok(self.breaker.ask(self.client.put_if(&format!("holds/{name}"), text, etag)).await?.is_some())
    }

    /// Counts up whenever another replica may have changed them.
    pub(crate) fn hold_changes(&self) -> u64 {
        self.catalog.snapshot.load().holds
    }

    /// Returns when every replica will read them again before its next answer.
    pub(crate) async fn announce_hold(&self) -> StorageResult<()> {
        self.catalog.announce_hold().await
    }
}
