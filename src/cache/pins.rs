//! Pins, which keep content from eviction.

use std::sync::Arc;

use async_trait::async_trait;

use super::store::Cache;
use crate::fs::{StorageResult, blocking};
use crate::oci::Digest;

/// Where pins are kept: in the cache's index, or for replicas in the bucket's catalog.
#[async_trait]
pub(crate) trait Pins: Send + Sync {
    /// Sets what the pin of this name holds, whether that is cached yet or not. With no digests the pin goes.
    /// Returns what it held before. The change is durable, and in force on every replica.
    async fn set(&self, name: String, digests: Vec<Digest>) -> StorageResult<Vec<Digest>>;
}

pub(crate) struct IndexPins(pub(crate) Arc<Cache>);

#[async_trait]
impl Pins for IndexPins {
    async fn set(&self, name: String, digests: Vec<Digest>) -> StorageResult<Vec<Digest>> {
        let cache = Arc::clone(&self.0);
        let set = move || {
            let mut change = cache.lru.change();
            let before = cache.index.set_pin(&name, &digests)?;
            change.set_pins(&cache.index.pinned()?);
            cache.evict_to_fit(&mut change);
            Ok(before)
        };
        Ok(blocking(set).await?)
    }
}
