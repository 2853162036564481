//! The index's tables of JSON, which the mirror keeps its own notes in. A row that does not parse counts as absent.

use std::io;
use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::index::Table;
use super::store::Cache;
use crate::fs::blocking;
use crate::metrics::METRICS;

impl Cache {
    pub(crate) async fn row<T: DeserializeOwned>(
        self: &Arc<Self>,
        table: Table,
        key: String,
    ) -> io::Result<Option<T>> {
        let cache = Arc::clone(self);
        let text = blocking(move || cache.index.row(table, &key)).await?;
        Ok(text.and_then(|text| serde_json::from_slice(&text).ok()))
    }

    pub(crate) async fn rows<T: DeserializeOwned + Send + 'static>(
        self: &Arc<Self>,
        table: Table,
    ) -> io::Result<Vec<T>> {
        let cache = Arc::clone(self);
        let parse = |(_, text): (String, Vec<u8>)| serde_json::from_slice(&text).ok();
        blocking(move || Ok(cache.index.all_rows(table)?.into_iter().filter_map(parse).collect())).await
    }

    /// Writes a row durably, or with `None` removes it. A failure is only reported, since serving can go on.
    pub(crate) async fn set_row(self: &Arc<Self>, table: Table, key: String, value: Option<&impl Serialize>) {
        let (cache, text) = (Arc::clone(self), value.and_then(|value| serde_json::to_vec(value).ok()));
        let written = blocking(move || cache.index.set_row(table, &key, text.as_deref())).await;
        if let Err(error) = written
            && !self.index.is_closed()
        {
            METRICS.storage_failed("write the cache index", &error);
        }
    }

    pub(crate) async fn retain_rows<T: DeserializeOwned + 'static>(
        self: &Arc<Self>,
        table: Table,
        keep: fn(&Self, T) -> bool,
    ) {
        let cache = Arc::clone(self);
        let retain = move || {
            cache
                .index
                .retain_rows(table, &|text| serde_json::from_slice(text).is_ok_and(|row| keep(&cache, row)))
        };
        if let Err(error) = blocking(retain).await {
            METRICS.storage_failed("prune the cache index", &error);
        }
    }
}
