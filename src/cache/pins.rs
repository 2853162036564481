//! Pins, which keep content from eviction.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;

use super::index::Pin;
use super::store::Cache;
use crate::fs::{StorageResult, blocking};
use crate::oci::RepoKey;

/// Makes a pin's new state from its old one. It may be called again, if another replica came between.
pub(crate) type PinChange = Box<dyn Fn(Option<Pin>) -> Option<Pin> + Send + Sync>;

/// The name of the pin of a tag or a digest.
pub(crate) fn pin_name(repo: &RepoKey, reference: &impl std::fmt::Display) -> String {
    format!("{}:{reference}", repo.as_str())
}

/// Where pins are kept: in the cache's index, or for replicas in the bucket's catalog.
#[async_trait]
pub(crate) trait Pins: Send + Sync {
    /// Returns the pin as it was before. The change is durable, and in force on every replica.
    async fn change(&self, name: String, change: PinChange) -> StorageResult<Option<Pin>>;

    async fn get(&self, name: String) -> StorageResult<Option<Pin>>;

    async fn all(&self) -> StorageResult<BTreeMap<String, Pin>>;

    /// When each pin that expires does so.
    async fn ends(&self) -> StorageResult<BTreeMap<String, u64>>;
}

pub(crate) struct IndexPins(pub(crate) Arc<Cache>);

#[async_trait]
impl Pins for IndexPins {
    async fn change(&self, name: String, change: PinChange) -> StorageResult<Option<Pin>> {
        let cache = Arc::clone(&self.0);
        let set = move || {
            let mut turn = cache.lru.change();
            let before = cache.index.pin(&name)?;
            cache.index.set_pin(&name, change(before.clone()).as_ref())?;
            turn.set_pins(&cache.index.pinned()?);
            cache.evict_to_fit(&mut turn);
            Ok(before)
        };
        Ok(blocking(set).await?)
    }

    async fn get(&self, name: String) -> StorageResult<Option<Pin>> {
        let cache = Arc::clone(&self.0);
        Ok(blocking(move || cache.index.pin(&name)).await?)
    }

    async fn all(&self) -> StorageResult<BTreeMap<String, Pin>> {
        let cache = Arc::clone(&self.0);
        Ok(blocking(move || cache.index.pins()).await?)
    }

    async fn ends(&self) -> StorageResult<BTreeMap<String, u64>> {
        let cache = Arc::clone(&self.0);
        Ok(blocking(move || cache.index.pin_ends()).await?)
    }
}
