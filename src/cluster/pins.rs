//! Pins that every replica honours, kept in the catalog.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;

use crate::cache::{Cache, Pin, PinChange, Pins};
use crate::fs::{StorageResult, blocking};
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
        let mut changes = self.catalog.changes();
        while self.apply().await.is_ok() && changes.changed().await.is_ok() {}
    }
}

fn pin_in(contents: &CatalogContents, name: &str) -> Option<Pin> {
    Some(Pin { digests: contents.pins.get(name)?.clone(), until: contents.pin_ends.get(name).copied() })
}

#[async_trait]
impl Pins for CatalogPins {
    async fn change(&self, name: String, change: PinChange) -> StorageResult<Option<Pin>> {
        let (mut before, mut is_changed) = (None, false);
        let mut apply = |contents: &mut CatalogContents| {
            before = pin_in(contents, &name);
            let after = change(before.clone());
            is_changed = after != before;
            contents.pins.remove(&name);
            contents.pin_ends.remove(&name);
            if let Some(Pin { digests, until }) = after {
                contents.pins.insert(name.clone(), digests);
                contents.pin_ends.extend(until.map(|until| (name.clone(), until)));
            }
            is_changed
        };
        self.catalog.change(&mut apply).await?;
        self.apply().await?;
        if is_changed {
            tokio::time::sleep(CATALOG_TRUST).await;
        }
        Ok(before)
    }

    async fn get(&self, name: String) -> StorageResult<Option<Pin>> {
        Ok(pin_in(&self.catalog.snapshot.load().contents, &name))
    }

    async fn all(&self) -> StorageResult<BTreeMap<String, Pin>> {
        let snapshot = self.catalog.snapshot.load_full();
        let copy = move || {
            let names = snapshot.contents.pins.keys();
            Ok(names.filter_map(|name| Some((name.clone(), pin_in(&snapshot.contents, name)?))).collect())
        };
        Ok(blocking(copy).await?)
    }

    async fn ends(&self) -> StorageResult<BTreeMap<String, u64>> {
        Ok(self.catalog.snapshot.load().contents.pin_ends.clone())
    }
}
