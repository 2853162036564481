//! Starting an image's later layers when a client misses an earlier one.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use prometheus::{IntCounter, IntGauge};

use super::absences::Wanted;
use super::fill::{Fill, Start};
use super::flights::Flights;
use super::{Mirror, Remote};
use crate::metrics::METRICS;
use crate::oci::{Digest, Document, MediaType, Outline};
use crate::store::{RepoKey, Role, blocking, lru_map};

const READER_LIMIT: u64 = 20_000;
/// Enough for a client that pulls every platform of an image at once.
const MANIFESTS_REMEMBERED: usize = 16;
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
const LISTED_BLOBS: u64 = 100_000;
const UNASKED_LIMIT: u64 = 100_000;
const LAYERS_AT_ONCE: usize = 8;
/// How long a layer waits for upstream to have a connection to spare.
const SLOT_WAIT: Duration = Duration::from_secs(60);

/// The manifests that one client fetched from one repository, the latest first.
type Recent = Arc<Mutex<VecDeque<(Digest, Instant)>>>;

/// A manifest's blobs and their sizes. The first `stacked` are layers of a file system, from the bottom up.
#[derive(Default)]
struct Listed {
    blobs: Vec<(Digest, u64)>,
    stacked: usize,
}

pub(super) struct Prefetch {
    recent: moka::sync::Cache<(IpAddr, RepoKey), Recent>,
    listed: moka::sync::Cache<Digest, Arc<Listed>>,
    /// By manifest and first layer.
    running: Flights<(RepoKey, Digest, usize), ()>,
    unasked: moka::sync::Cache<Digest, Arc<Unasked>>,
    /// Of the prefetches under way, which hold their room in the cache only once upstream has answered.
    bytes: AtomicU64,
}

/// The account of a prefetched blob, until a client asks for it.
pub(super) struct Unasked {
    pub(super) is_open: Arc<AtomicBool>,
    bytes: Mutex<i64>,
    total: IntCounter,
    unused: IntGauge,
}

impl Unasked {
    pub(super) fn count(&self, more: u64) {
        let mut bytes = self.bytes.lock();
        if self.is_open.load(Relaxed) {
            *bytes += more as i64;
            self.total.inc_by(more);
            self.unused.add(more as i64);
        }
    }

    fn close(&self) {
        let bytes = self.bytes.lock();
        if self.is_open.swap(false, Relaxed) {
            self.unused.sub(*bytes);
        }
    }
}

impl Prefetch {
    pub(super) fn new() -> Self {
        Self {
            recent: lru_map(READER_LIMIT, |_| 1),
            listed: lru_map(LISTED_BLOBS, |listed| listed.blobs.len() + 4),
            running: Flights::default(),
            bytes: AtomicU64::new(0),
            unasked: lru_map(UNASKED_LIMIT, |_| 1),
        }
    }

    /// Notes that a client has asked for a blob. Its prefetch was of use if the bytes are still here.
    pub(super) fn settle(&self, digest: &Digest, is_here: bool) {
        if self.unasked.contains_key(digest) {
            self.unasked.remove(digest).filter(|_| is_here).inspect(|unasked| unasked.close());
        }
    }
}

/// A blob as the manifest that its client just fetched lists it.
pub(super) struct Place {
    manifest: Digest,
    listed: Arc<Listed>,
    index: usize,
}

impl Place {
    pub(super) fn size(&self) -> u64 {
        self.listed.blobs[self.index].1
    }
}

fn list(manifest: &Document) -> Listed {
    let Ok(outline) = Outline::parse(manifest) else { return Listed::default() };
    let layers: Vec<_> = outline.stacked_layers().filter(|layer| !layer.is_foreign()).collect();
    let blobs = layers.iter().copied().chain(outline.blobs()).map(|blob| (blob.digest.clone(), blob.size));
    Listed { blobs: blobs.collect(), stacked: layers.len() }
}

impl Mirror {
    /// Remembers that a client has fetched a manifest. This alone starts nothing.
    pub(crate) fn note_manifest(&self, client: IpAddr, remote: &Remote, manifest: &Document) {
        if !matches!(manifest.media_type.as_str(), MediaType::OCI_MANIFEST | MediaType::DOCKER_MANIFEST) {
            return;
        }
        let recent = self.prefetch.recent.get_with((client, remote.key.clone()), Recent::default);
        let mut recent = recent.lock();
        recent.retain(|(digest, _)| *digest != manifest.digest);
        recent.truncate(MANIFESTS_REMEMBERED - 1);
        recent.push_front((manifest.digest.clone(), Instant::now()));
    }

    pub(super) async fn place(&self, client: IpAddr, remote: &Remote, blob: &Digest) -> Option<Place> {
        let recent = self.prefetch.recent.get(&(client, remote.key.clone()))?.lock().clone();
        for (manifest, _) in recent.into_iter().filter(|(_, at)| at.elapsed() < REMEMBERED_FOR) {
            let listed = match self.prefetch.listed.get(&manifest) {
                Some(listed) => listed,
                None => {
                    let Ok(Some(document)) = self.cached_document(remote, &manifest, Role::Manifest).await
                    else {
                        continue;
                    };
                    let listed = Arc::new(blocking(move || Ok(list(&document))).await.ok()?);
                    self.prefetch.listed.insert(manifest.clone(), Arc::clone(&listed));
                    listed
                }
            };
            if let Some(index) = listed.blobs.iter().position(|(digest, _)| digest == blob) {
                return Some(Place { manifest, listed, index });
            }
        }
        None
    }

    /// Fetches the layers above this one in the background, as far as half of the cache's free room goes.
    pub(super) fn prefetch_above(
        self: &Arc<Self>,
        remote: &Remote,
        Place { manifest, listed, index }: Place,
    ) {
        if !remote.upstream.config.prefetch || index + 1 >= listed.stacked {
            return;
        }
        let (key, mirror, remote) = ((remote.key.clone(), manifest, index), Arc::clone(self), remote.clone());
        self.prefetch.running.join(key, async move {
            let mut room = (mirror.cache.unheld_room() / 2).checked_sub(listed.blobs[index].1);
            let mut layers = listed.blobs[index + 1..listed.stacked].to_vec();
            layers.retain(|(digest, size)| {
                !mirror.cache.contains(digest) && {
                    room = room.and_then(|room| room.checked_sub(*size));
                    room.is_some()
                }
            });
            stream::iter(layers)
                .for_each_concurrent(LAYERS_AT_ONCE, |(digest, size)| {
                    mirror.prefetch_layer(&remote, digest, size)
                })
                .await;
            Ok(())
        });
    }

    async fn prefetch_layer(self: &Arc<Self>, remote: &Remote, digest: Digest, size: u64) {
        let started = Instant::now();
        let ended = loop {
            {
                let mut fills = self.fills.lock();
                if !fills.of(&digest).is_empty()
                    || self.cache.contains(&digest)
                    || started.elapsed() > SLOT_WAIT
                    || self.absences.check(remote, Wanted::Blob(digest.clone())).is_err()
                {
                    return;
                }
                if self.prefetch.bytes.load(Relaxed) + size <= self.cache.unheld_room() / 2
                    && let Some(slot) = remote.upstream.spare_slot()
                {
                    self.prefetch.bytes.fetch_add(size, Relaxed);
                    let unasked = Arc::new(Unasked {
                        is_open: Arc::new(true.into()),
                        bytes: Mutex::default(),
                        total: METRICS.prefetched_bytes.with_label_values(&[remote.upstream.name()]),
                        unused: METRICS.prefetch_unused.with_label_values(&[remote.upstream.name()]),
                    });
                    self.prefetch.unasked.insert(digest.clone(), Arc::clone(&unasked));
                    let start = Start { likely_size: Some(size), ahead: Some((slot, unasked)), source: None };
                    let (fill, ended) = Fill::start(Arc::clone(self), remote.clone(), digest.clone(), start);
                    fills.insert(fill);
                    break ended;
                }
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        let _ = ended.await;
        self.prefetch.bytes.fetch_sub(size, Relaxed);
    }
}
