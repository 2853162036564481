//! Keeping this replica's writes of a link in order with its removal.
//!
//! Links are written in the background, and a store may carry a write out seconds late. One that lands after an
//! eviction or a delete would give the content back to every replica.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{Mutex, oneshot};
use tokio::time::Instant;

use crate::fs::{StorageResult, unavailable};
use crate::s3::Client;
use crate::support::{LruMap, spawn_task};

const LINKS_REMEMBERED: u64 = 20_000;
/// Long enough for the upload of a large blob, which comes between a write's beginning and its request.
const REMEMBERED_FOR: Duration = Duration::from_secs(900);

/// When a link was last removed. It is locked while a write is on its way.
type Removed = Arc<Mutex<Option<Instant>>>;

/// By their paths, the links that this replica has lately begun to write.
pub(super) struct LinkWrites(LruMap<String, Removed>);

pub(super) struct LinkWrite {
    path: String,
    began: Instant,
    removed: Removed,
}

impl LinkWrites {
    pub(super) fn new() -> Self {
        Self(LruMap::expiring(LINKS_REMEMBERED, REMEMBERED_FOR))
    }

    pub(super) fn begin(&self, path: String) -> LinkWrite {
        let removed = self.0.get_or_insert_with(&path, Arc::default);
        // Inserting it again renews its time.
        self.0.insert(path.clone(), Arc::clone(&removed));
        LinkWrite { path, began: Instant::now(), removed }
    }

    /// Waits for a write that is on its way, and calls off those that are not yet. Says whether there may have been any.
    pub(super) async fn call_off(&self, path: &String) -> bool {
        let Some(removed) = self.0.get(path) else { return false };
        *removed.lock().await = Some(Instant::now());
        true
    }
}

impl LinkWrite {
    /// Once it is sent, the write keeps its lock until the store has answered, even if the caller stops waiting.
    pub(super) async fn finish(self, client: &Arc<Client>, text: Bytes) -> StorageResult<()> {
        let removed = self.removed.lock_owned().await;
        if *removed >= Some(self.began) {
            return Ok(());
        }
        let (client, (sender, outcome)) = (Arc::clone(client), oneshot::channel());
        spawn_task(async move {
            let _ = sender.send(client.put(&self.path, text).await.map(drop));
            drop(removed);
        });
        outcome.await.unwrap_or_else(|_| Err(unavailable("layby is stopping")))
    }
}
