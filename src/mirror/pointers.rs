//! What each cached tag and listing points at, and keeping that in step with the other replicas.

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::future::BoxFuture;

use super::cached_repo::CachedRepo;
use super::choice::choose;
use super::history::{Histories, History};
use super::missing_attachments::MissingAttachments;
use super::pending_moves::PendingMoves;
use super::ref_name::RefName;
use super::singleflight::SingleFlight;
use super::store::MirrorStore;
use crate::cache::CachedRef;
use crate::metrics::METRICS;
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::{LruMap, run_blocking};
use crate::upstream::UpstreamRepo;

const REFS_IN_MEMORY: u64 = 200_000;

/// How long a request waits to hear of a move from a bucket that is known to be slow.
const SLOW_BUCKET_WAIT: Duration = Duration::from_millis(250);

pub(super) type Key = (RepoKey, RefName);

/// Whether `shared` is the only move since `own`, and was seen after it. It has then overwritten no later one.
fn is_next_move(own: &CachedRef, shared: &CachedRef, history: &History) -> bool {
    shared.checked > own.checked
        && history.live().map(|(digest, _)| digest).take(2).eq([&shared.digest, &own.digest])
}

pub(super) struct Pointers {
    store: Arc<MirrorStore>,
    /// The tags and listings in recent use, each with its digest and the time of its last revalidation.
    pub(super) recent: LruMap<Key, CachedRef>,
    pub(super) histories: Histories,
    /// For each tag, the count of [`Self::moves`] at which it was last compared with the bucket's pointer.
    followed: LruMap<Key, u64>,
    follows: SingleFlight<(Key, u64), ()>,
    pending_moves: Arc<PendingMoves>,
}

impl Pointers {
    pub(super) fn new(store: Arc<MirrorStore>) -> Arc<Self> {
        Arc::new(Self {
            recent: LruMap::new(REFS_IN_MEMORY),
            histories: Histories(Arc::clone(&store)),
            followed: LruMap::new(REFS_IN_MEMORY),
            follows: SingleFlight::default(),
            pending_moves: Arc::default(),
            store,
        })
    }

    /// What this replica knows.
    pub(super) async fn get(&self, key: &Key) -> Option<CachedRef> {
        if let Some(known) = self.recent.get(key) {
            return Some(known);
        }
        let stored = Box::pin(self.store.cache.pointer(key.0.clone(), key.1.stored())).await;
        let pointer =
            stored.inspect_err(|error| METRICS.storage_failed("read the cache index", error)).ok()??;
        Some(self.recent.get_or_insert_with(key, || pointer))
    }

    /// Counts up whenever a tag may have moved on any replica.
    pub(super) fn moves(&self) -> u64 {
        self.store.cluster.as_ref().map_or(0, |cluster| cluster.moves())
    }

    /// Whether another replica may have seen this tag move, and the bucket can say.
    pub(super) fn is_behind(&self, key: &Key) -> bool {
        let (Some(cluster), RefName::Tag(_)) = (&self.store.cluster, &key.1) else { return false };
        self.followed.get(key) != Some(cluster.moves()) && !cluster.shared.is_down()
    }

    /// Has the tag compared with the bucket's pointer at its next use.
    pub(super) fn doubt(&self, key: &Key) {
        self.followed.remove(key);
    }

    /// Catches up with a move that another replica has seen. If no client need wait for upstream to confirm the move,
    /// `confirm` is called to ask in the background.
    pub(super) async fn follow(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        key: &Key,
        confirm: impl FnOnce() + Send + 'static,
    ) {
        let moves = self.moves();
        // A tag that is not known here is about to be looked up in the bucket anyway.
        let Some(own) = self.get(key).await else { return self.followed.insert(key.clone(), moves) };
        let (pointers, remote, owned) = (Arc::clone(self), remote.clone(), key.clone());
        let compare = async move {
            if pointers.compare(&remote, &owned, own, confirm).await.is_some() {
                pointers.followed.insert(owned, moves);
            }
            Ok(())
        };
        let flight = self.follows.join((key.clone(), moves), Box::pin(compare));
        match self.store.cluster.as_ref().is_some_and(|cluster| cluster.shared.is_up()) {
            true => _ = flight.wait().await,
            false => _ = tokio::time::timeout_at(flight.started + SLOW_BUCKET_WAIT, flight.wait()).await,
        }
    }

    /// `None` if the bucket has not answered.
    async fn compare(
        &self,
        remote: &UpstreamRepo,
        key: &Key,
        own: CachedRef,
        confirm: impl FnOnce(),
    ) -> Option<()> {
        let (Some(cluster), RefName::Tag(tag)) = (&self.store.cluster, &key.1) else { return Some(()) };
        if self.pending_moves.contains(&key.0, tag) {
            return Some(());
        }
        match cluster.shared.moved_pointer(&key.0, tag.as_str()).await.ok()? {
            Some(shared) if shared.digest == own.digest => return Some(()),
            Some(shared) => {
                let history = self.histories.anywhere(&key.0, tag).await;
                if cluster.shared.is_up()
                    && history.0.first().is_some_and(|newest| newest.digest == own.digest)
                {
                    // This replica saw the move, and stopped before it could tell the bucket.
                    self.record(remote, key.clone(), Some(own)).await;
                } else {
                    let is_next = is_next_move(&own, &shared, &history);
                    if self.adopt_pointer(remote, key, shared).await && is_next {
                        confirm();
                        return Some(());
                    }
                }
            }
            // The tag may have been deleted upstream.
            None => {}
        }
        // Replicas can record two moves in the wrong order, so upstream has the last word if it can be reached.
        let known = self.get(key).await?;
        self.recent.insert(key.clone(), CachedRef { checked: UNIX_EPOCH, ..known });
        Some(())
    }

    /// Takes over what another replica has fetched, if the bucket has it.
    pub(super) async fn adopt(&self, remote: &UpstreamRepo, key: &Key) {
        if let Some(cluster) = &self.store.cluster
            && let Ok(Some(pointer)) = cluster.shared.pointer(&key.0, &key.1.stored()).await
        {
            self.adopt_pointer(remote, key, pointer).await;
        }
    }

    /// False if the bucket lacks what it points at.
    async fn adopt_pointer(&self, remote: &UpstreamRepo, key: &Key, pointer: CachedRef) -> bool {
        if self.store.shared_document(remote, &pointer.digest, key.1.role()).await.is_none() {
            return false;
        }
        if let RefName::Tag(tag) = &key.1 {
            let history = self.histories.anywhere(&key.0, tag).await;
            if history.0.len() > 1 {
                let spared = self.still_needed(&key.0, &history).await;
                self.histories.save_here(&key.0, tag, &history, &spared).await;
            }
        }
        MissingAttachments(Arc::clone(&self.store)).clear(&key.0, &key.1).await;
        self.record_here(key.clone(), Some(pointer)).await;
        true
    }

    /// The versions that a full history must not drop: the pinned ones, and those that an outage would need.
    async fn still_needed(&self, repo: &RepoKey, history: &History) -> Vec<Digest> {
        if !history.is_full() {
            return Vec::new();
        }
        let is_pinned = |digest: &Digest| self.store.cache.is_pinned(digest);
        let choice = choose(&CachedRepo::anywhere(&self.store, repo), history, &is_pinned).await;
        let pinned = history.0.iter().map(|version| version.digest.clone()).filter(is_pinned);
        pinned.chain(choice.into_iter().flat_map(|choice| choice.needed)).collect()
    }

    /// Stores what a tag or listing points at, here and for the other replicas. `None` deletes it. Returns the
    /// digest that a tag has named last.
    pub(super) fn record<'a>(
        &'a self,
        remote: &'a UpstreamRepo,
        key: Key,
        to: Option<CachedRef>,
    ) -> BoxFuture<'a, Option<Digest>> {
        Box::pin(async move {
            let (mut has_moved, mut previous) = (false, None);
            if let RefName::Tag(tag) = &key.1 {
                let mut history = self.histories.anywhere(&remote.key, tag).await;
                if let Some(last) = history.0.first() {
                    previous = Some(last.digest.clone());
                    let spared = self.still_needed(&remote.key, &history).await;
                    history.advance(to.as_ref().map(|to| &to.digest));
                    self.histories.save(&remote.key, tag, &history, &spared).await;
                    has_moved = to.is_none() || history.0.len() > 1;
                }
            }
            match (&self.store.cluster, &key.1) {
                (Some(cluster), RefName::Tag(tag)) if has_moved => {
                    self.pending_moves.tell(cluster, &key.0, tag, to.clone()).await
                }
                (Some(cluster), name) => {
                    _ = Box::pin(cluster.shared.set_pointer(&key.0, &name.stored(), to.as_ref())).await
                }
                (None, _) => {}
            }
            self.record_here(key, to).await;
            previous
        })
    }

    /// Deletes a tag on this replica alone.
    pub(super) async fn forget_here(&self, repo: &RepoKey, tag: Tag) {
        let mut history = self.histories.here(repo, &tag).await;
        if !history.0.is_empty() {
            history.advance(None);
            self.histories.save_here(repo, &tag, &history, &[]).await;
        }
        self.record_here((repo.clone(), RefName::Tag(tag)), None).await;
    }

    async fn record_here(&self, key: Key, to: Option<CachedRef>) {
        if let Err(error) = self.store.cache.set_pointer(key.0.clone(), key.1.stored(), to.clone()).await {
            METRICS.storage_failed("write the cache index", &error);
        }
        match to {
            Some(pointer) => self.recent.insert(key, pointer),
            None => _ = self.recent.remove(&key),
        }
    }

    /// Forgets the tags of evicted manifests.
    pub(super) async fn prune(&self) {
        // Pruned tags leave memory too, or one that comes back unchanged would never be written to the index again.
        let (dropped, recent) = (self.store.cache.prune().await, self.recent.clone());
        let _ = run_blocking(move || recent.retain(|to| !dropped.contains(&to.digest))).await;
        self.histories.prune().await;
    }
}
