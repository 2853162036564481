//! Starting the fills of mirrored blobs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};

use super::negative::NegativeKey;
use super::store::MirrorStore;
use crate::cache::Lending;
use crate::cluster::Election;
use crate::fill::{BlobSource, Fill, FillObserver, FillRequest, Fills, UpstreamBlob};
use crate::metrics::METRICS;
use crate::oci::{Digest, Error, RepoKey};
use crate::upstream::UpstreamRepo;

/// Counts the bytes of a prefetched blob until a client asks for it.
pub(crate) struct PrefetchAccount {
    is_open: Arc<AtomicBool>,
    bytes: Mutex<i64>,
    total: IntCounter,
    unused: IntGauge,
}

impl PrefetchAccount {
    pub(crate) fn new(upstream: &str) -> Arc<Self> {
        Arc::new(Self {
            is_open: Arc::new(true.into()),
            bytes: Mutex::default(),
            total: METRICS.prefetched_bytes.with_label_values(&[upstream]),
            unused: METRICS.prefetch_unused.with_label_values(&[upstream]),
        })
    }

    fn count(&self, more: u64) {
        let mut bytes = self.bytes.lock();
        if self.is_open.load(Relaxed) {
            *bytes += more as i64;
            self.total.inc_by(more);
            self.unused.add(more as i64);
        }
    }

    pub(crate) fn close(&self) {
        let bytes = self.bytes.lock();
        if self.is_open.swap(false, Relaxed) {
            self.unused.sub(*bytes);
        }
    }
}

struct Observer {
    store: Arc<MirrorStore>,
    remote: UpstreamRepo,
    digest: Digest,
    account: Option<Arc<PrefetchAccount>>,
}

impl FillObserver for Observer {
    fn written(&self, bytes: u64) {
        self.account.iter().for_each(|account| account.count(bytes));
    }

    fn failed(&self, error: &Error) {
        self.store.negative.note(&self.remote, NegativeKey::Blob(self.digest.clone()), error);
    }
}

pub(crate) struct Downloads {
    pub(crate) store: Arc<MirrorStore>,
    pub(crate) fills: Arc<Fills>,
    pub(crate) lending: ArcSwap<Lending>,
}

impl Downloads {
    /// Where a fill gets the blob: upstream or, in a cluster, the bucket or a replica that already has it.
    pub(crate) fn source(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        can_wait: Arc<AtomicBool>,
    ) -> Arc<dyn BlobSource> {
        let upstream = UpstreamBlob { remote: remote.clone(), digest: digest.clone(), can_wait };
        match &self.store.cluster {
            Some(cluster) => Arc::new(Election::new(Arc::clone(cluster), self.lending.load_full(), upstream)),
            None => Arc::new(upstream),
        }
    }

    /// A request to fill a blob. It has an `account` if no client has asked for the blob yet.
    pub(crate) fn request(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        likely_size: Option<u64>,
        account: Option<Arc<PrefetchAccount>>,
    ) -> FillRequest {
        let can_wait = account.as_ref().map(|account| Arc::clone(&account.is_open)).unwrap_or_default();
        let observer = Observer {
            store: Arc::clone(&self.store),
            remote: remote.clone(),
            digest: digest.clone(),
            account,
        };
        FillRequest {
            source: self.source(remote, digest, can_wait),
            likely_size,
            slot: None,
            observer: Some(Box::new(observer)),
        }
    }

    /// The running fill that serves `repo`, or else one that it may join once upstream confirms that it has the blob.
    pub(super) fn fill_for<'a>(&self, fills: &'a [Arc<Fill>], repo: &RepoKey) -> Option<&'a Arc<Fill>> {
        let lent = || fills.iter().find(|fill| self.lending.load().allows(fill.repo(), repo));
        fills.iter().find(|fill| fill.serves(repo)).or_else(lent)
    }
}
