//! Starting the fills of mirrored blobs.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};

use super::negative::NegativeKey;
use super::parts::BlobHints;
use super::store::MirrorStore;
use crate::cache::Lending;
use crate::cluster::Election;
use crate::fill::{BlobSource, Fill, FillObserver, FillRequest, Fills, UpstreamBlob};
use crate::metrics::METRICS;
use crate::oci::{Digest, Error, RepoKey};
use crate::support::LruMap;
use crate::upstream::{LinkUse, Priority, Puller, Purpose, UpstreamRepo};

const CLIENT_LIMIT: u64 = 20_000;

/// Counts the bytes of a prefetched blob until a client asks for it.
pub(crate) struct PrefetchAccount {
    pub(super) priority: Arc<Priority>,
    bytes: Mutex<i64>,
    total: IntCounter,
    unused: Option<IntGauge>,
}

impl PrefetchAccount {
    fn count(&self, more: u64) {
        let mut bytes = self.bytes.lock();
        if self.priority.can_wait() {
            *bytes += more as i64;
            self.total.inc_by(more);
            self.unused.iter().for_each(|unused| unused.add(more as i64));
        }
    }

    pub(crate) fn close(&self) {
        let bytes = self.bytes.lock();
        if self.priority.demand() {
            self.unused.iter().for_each(|unused| unused.sub(*bytes));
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

    fn failed(&self, error: &Error, had_begun: bool) {
        self.store.failures.note(&self.remote.key, &self.digest, had_begun);
        self.store.negative.note(&self.remote, NegativeKey::Blob(self.digest.clone()), error);
    }
}

pub(crate) struct Downloads {
    pub(crate) store: Arc<MirrorStore>,
    pub(crate) fills: Arc<Fills>,
    pub(crate) lending: ArcSwap<Lending>,
    pub(super) link: Arc<LinkUse>,
    /// For each client that has lately waited for a download.
    pub(super) pullers: LruMap<IpAddr, Arc<Puller>>,
}

impl Downloads {
    pub(super) fn new(store: Arc<MirrorStore>, fills: Arc<Fills>, lending: Lending) -> Arc<Self> {
        let (lending, pullers) = (ArcSwap::from_pointee(lending), LruMap::new(CLIENT_LIMIT));
        Arc::new(Self { store, fills, lending, link: Arc::default(), pullers })
    }

    pub(super) fn priority(
        &self,
        purpose: Purpose,
        BlobHints { likely_size, place }: BlobHints,
    ) -> Arc<Priority> {
        Priority::new(purpose, place, likely_size, &self.link)
    }

    pub(super) fn on_demand(&self) -> Arc<Priority> {
        self.priority(Purpose::Demand, BlobHints::alone(None))
    }

    /// The account of a download that no client has asked for.
    pub(super) fn account(
        &self,
        upstream: &str,
        purpose: Purpose,
        wanted: BlobHints,
    ) -> Arc<PrefetchAccount> {
        let is_prefetch = purpose == Purpose::Prefetch;
        let total = if is_prefetch { &METRICS.prefetched_bytes } else { &METRICS.completed_bytes };
        Arc::new(PrefetchAccount {
            priority: self.priority(purpose, wanted),
            bytes: Mutex::default(),
            total: total.with_label_values(&[upstream]),
            unused: is_prefetch.then(|| METRICS.prefetch_unused.with_label_values(&[upstream])),
        })
    }

    /// Where a fill gets the blob: upstream or, in a cluster, the bucket or a replica that already has it.
    pub(crate) fn source(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        priority: Arc<Priority>,
    ) -> Arc<dyn BlobSource> {
        let upstream = UpstreamBlob {
            remote: remote.clone(),
            digest: digest.clone(),
            priority,
            spare_login: Mutex::default(),
        };
        match &self.store.cluster {
            Some(cluster) => Arc::new(Election::new(Arc::clone(cluster), self.lending.load_full(), upstream)),
            None => Arc::new(upstream),
        }
    }

    /// A request to fill a blob. It has an `account` if it is a prefetch or completes an image.
    pub(super) fn request(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        priority: Arc<Priority>,
        account: Option<Arc<PrefetchAccount>>,
    ) -> FillRequest {
        let likely_size = priority.likely_size;
        let observer = Observer {
            store: Arc::clone(&self.store),
            remote: remote.clone(),
            digest: digest.clone(),
            account,
        };
        FillRequest {
            source: self.source(remote, digest, priority),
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
