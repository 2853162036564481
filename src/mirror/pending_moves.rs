//! Telling the other replicas that a tag has moved, for as long as that takes.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use crate::cache::CachedRef;
use crate::cluster::Cluster;
use crate::oci::{RepoKey, Tag};
use crate::support::spawn_task;

/// How long the client that met the move waits for the others to be told. Some stores take one write a second.
const CLIENT_WAIT: Duration = Duration::from_millis(1400);
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// Beyond this many, the other replicas find a move out when the tag's TTL ends.
const LIMIT: usize = 10_000;

type Key = (RepoKey, Tag);

/// The moves that the bucket does not know of yet, each with where its tag now points. Each has a task.
#[derive(Default)]
pub(super) struct PendingMoves(Mutex<HashMap<Key, Option<CachedRef>>>);

impl PendingMoves {
    pub(super) fn contains(&self, repo: &RepoKey, tag: &Tag) -> bool {
        self.0.lock().contains_key(&(repo.clone(), tag.clone()))
    }

    /// Waits a moment for it to be done, and otherwise leaves it to the background.
    pub(super) async fn tell(
        self: &Arc<Self>,
        cluster: &Arc<Cluster>,
        repo: &RepoKey,
        tag: &Tag,
        to: Option<CachedRef>,
    ) {
        let key = (repo.clone(), tag.clone());
        let needs_task = {
            let mut moves = self.0.lock();
            moves.len() < LIMIT && moves.insert(key.clone(), to).is_none()
        };
        if needs_task {
            let task = spawn_task(Arc::clone(self).keep_telling(Arc::clone(cluster), key));
            if !cluster.shared.is_down() {
                let _ = timeout(CLIENT_WAIT, task).await;
            }
        }
    }

    async fn keep_telling(self: Arc<Self>, cluster: Arc<Cluster>, key: Key) {
        let digest = |to: &Option<CachedRef>| to.as_ref().map(|to| to.digest.clone());
        loop {
            let to = self.0.lock().get(&key).cloned().flatten();
            let is_told = cluster.shared.move_pointer(&key.0, key.1.as_str(), to.as_ref()).await.is_ok()
                && cluster.announce_move().await.is_ok();
            if is_told {
                // The tag may have moved again meanwhile.
                let mut moves = self.0.lock();
                if moves.get(&key).is_none_or(|now| digest(now) == digest(&to)) {
                    moves.remove(&key);
                    return;
                }
            }
            sleep(RETRY_AFTER).await;
        }
    }
}
