//! `Holds`, and all that a usual pull pays for it.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::board::{Board, TagKey, now};
use super::ledger::Ledger;
use crate::cluster::Cluster;
use crate::fs::StorageResult;
use crate::metrics::METRICS;
use crate::mirror::Holdings;
use crate::oci::{Code, Digest, Error, Result, Tag};
use crate::support::Seen;
use crate::upstream::UpstreamRepo;
use crate::webhooks::Webhooks;

pub(crate) struct Holds {
    pub(super) ledger: Ledger,
    pub(super) webhooks: Arc<Webhooks>,
    /// The tags and digests that were found to need no holding back, each for one generation.
    pub(super) cleared: Seen,
    /// When the settings came into force. What a tag named before then has been served already.
    pub(super) in_force_since: AtomicU64,
}

impl Holds {
    pub(crate) async fn open(
        data: &Path,
        cluster: Option<Arc<Cluster>>,
        webhooks: Arc<Webhooks>,
    ) -> StorageResult<Self> {
        let ledger = Ledger::open(data, cluster).await?;
        Ok(Self { ledger, webhooks, cleared: Seen::new(), in_force_since: now().into() })
    }

    /// Follows a reload of the settings.
    pub(crate) fn reload(&self) {
        self.in_force_since.store(now(), Relaxed);
        self.ledger.note_change();
    }

    pub(crate) fn is_behind(&self) -> bool {
        self.ledger.is_behind()
    }

    pub(crate) async fn catch_up(&self) {
        self.ledger.catch_up().await;
    }

    /// Reads the board whether or not a change has been announced.
    pub(crate) async fn catch_up_now(&self) -> StorageResult<()> {
        self.ledger.change_board(&|_| {}).await.map(drop)
    }

    /// Copies a data directory's holds into the bucket.
    pub(crate) async fn share(&self) -> StorageResult<()> {
        self.ledger.share().await
    }

    pub(crate) fn board(&self) -> Arc<Board> {
        self.ledger.board.load_full()
    }

    /// Waits until the board or the settings have changed. It is for one listener.
    pub(crate) async fn changed(&self) {
        self.ledger.changed.notified().await;
    }

    /// Tells the other replicas of the changes that pulls have made.
    pub(crate) async fn tell(&self) -> StorageResult<()> {
        self.ledger.tell(false).await
    }

    pub(crate) fn is_blocked(&self, digest: &Digest) -> bool {
        self.ledger.is_in_use() && self.ledger.board.load().blocks.contains_key(digest)
    }

    /// Refuses a manifest or blob that is blocked.
    pub(crate) fn admit(&self, digest: &Digest) -> Result<()> {
        if self.is_blocked(digest) {
            Err(refusal(format!("{digest} is blocked in this registry")))
        } else {
            Ok(())
        }
    }

    /// Has all tags looked at again if a manifest that has just arrived names something that is blocked.
    pub(crate) async fn note_arrival(&self, held: &dyn Holdings, manifest: &Digest) {
        if !self.board().blocks.is_empty()
            && let Some(parts) = held.parts(manifest).await
            && parts
                .children()
                .chain(parts.blobs.iter().map(|blob| &blob.digest))
                .any(|part| self.is_blocked(part))
        {
            self.ledger.note_change();
        }
    }

    fn is_idle(&self, remote: &UpstreamRepo) -> bool {
        !remote.upstream.config.has_min_age() && !self.ledger.is_in_use()
    }

    /// Whether the tag is likely to be answered with whatever the mirror has.
    pub(crate) fn is_likely_clear(&self, remote: &UpstreamRepo, tag: &Tag) -> bool {
        !self.ledger.is_in_use() || self.cleared.contains((&remote.key, tag), self.ledger.generation())
    }

    pub(crate) fn is_on_board(&self, remote: &UpstreamRepo, tag: &Tag) -> bool {
        self.ledger.is_in_use() && self.ledger.board.load().tags.contains_key(&TagKey::new(&remote.key, tag))
    }

    /// Whether the tag is known to be answered with this digest, which the mirror has for it.
    pub(crate) fn is_clear(&self, remote: &UpstreamRepo, tag: &Tag, digest: &Digest) -> bool {
        self.is_idle(remote) || self.cleared.contains((&remote.key, tag, digest), self.ledger.generation())
    }
}

pub(super) fn refusal(message: String) -> Error {
    METRICS.blocked_requests.inc();
    Error::new(Code::Denied, message)
}
