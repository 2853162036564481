//! Pins that every replica honours, kept in the catalog.

use std::io;
use std::sync::Arc;

use async_trait::async_trait;

use crate::cache::{Cache, Pins};
use crate::fs::StorageResult;
use crate::oci::Digest;
use crate::s3::{CATALOG_TRUST, Catalog, CatalogContents};

pub(crate) struct CatalogPins {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) cache: Arc<Cache>,
}

impl CatalogPins {
    async fn apply(&self) -> io::Result<()> {
        let catalog = Arc::clone(&self.catalog);
        self.cache
            .set_pins(move || catalog.snapshot.load().contents.pins.values().flatten().cloned().collect())
            .await
    }

    /// Keeps the cache's pins those of the catalog, for as long as the future is polled.
    pub(crate) async fn follow(&self) {
        while self.apply().await.is_ok() {
            self.catalog.changed.notified().await;
        }
    }
}

#[async_trait]
impl Pins for CatalogPins {
    async fn set(&self, name: String, digests: Vec<Digest>) -> StorageResult<Vec<Digest>> {
        let mut before = Vec::new();
        let change = |contents: &mut CatalogContents| {
            let old = if digests.is_empty() {
                contents.pins.remove(&name)
            } else {
                contents.pins.insert(name.clone(), digests.clone())
            };
            before = old.unwrap_or_default();
            before != digests
        };
        self.catalog.change(change).await?;
        self.apply().await?;
        if before != digests {
            tokio::time::sleep(CATALOG_TRUST).await;
        }
        Ok(before)
    }
}
