//! Starting an image's later layers when a client misses an earlier one.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{StreamExt, stream};
use tokio::time::Instant;

use super::downloads::{Downloads, PrefetchAccount};
use super::listings::ListedBlob;
use super::negative::NegativeKey;
use super::parts::{BlobHints, Part, Parts};
use super::singleflight::SingleFlight;
use super::store::MirrorStore;
use crate::fill::{FillRequest, Running, StartedFill};
use crate::oci::{Digest, RepoKey};
use crate::support::LruMap;
use crate::upstream::{Puller, Purpose, SHORT, UpstreamRepo};

const ACCOUNT_LIMIT: u64 = 100_000;

const LAYERS_AT_ONCE: usize = 8;
/// How long a layer waits for upstream to have a connection to spare.
const SLOT_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Prefetcher {
    store: Arc<MirrorStore>,
    downloads: Arc<Downloads>,
    /// The prefetches under way, by manifest and by the layer that started them.
    running: SingleFlight<(RepoKey, Digest, usize), ()>,
    accounts: LruMap<Digest, Arc<PrefetchAccount>>,
    /// The total size of the layers being prefetched. The cache cannot tell it, since a fill reserves room only once
    /// upstream has answered.
    bytes: AtomicU64,
}

impl Prefetcher {
    pub(crate) fn new(downloads: Arc<Downloads>) -> Arc<Self> {
        Arc::new(Self {
            store: Arc::clone(&downloads.store),
            downloads,
            running: SingleFlight::default(),
            bytes: AtomicU64::new(0),
            accounts: LruMap::new(ACCOUNT_LIMIT),
        })
    }

    /// Notes that a client has asked for a blob. A prefetch of it counts as used if the bytes are cached or arriving.
    pub(super) fn mark_requested(&self, digest: &Digest, is_here: bool) {
        if self.accounts.contains_key(digest) {
            self.accounts.remove(digest).filter(|_| is_here).inspect(|accounts| accounts.close());
        }
    }

    /// Fetches the layers above this one in the background, as far as half of the cache's free room goes.
    pub(super) fn prefetch_above(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        ListedBlob { manifest, listed, index }: ListedBlob,
        puller: Arc<Puller>,
    ) {
        if index < listed.stacked {
            self.start_config(remote, &listed);
        }
        if !remote.upstream.config.prefetch || index + 1 >= listed.stacked {
            return;
        }
        let (key, prefetcher, remote) =
            ((remote.key.clone(), manifest, index), Arc::clone(self), remote.clone());
        self.running.join(
            key,
            Box::pin(async move {
                let mut room = (prefetcher.store.cache.unheld_room() / 2)
                    .checked_sub(listed.blobs[index].size.unwrap_or(0));
                let above = (index + 1..listed.stacked).zip(&listed.blobs[index + 1..]);
                let mut layers: Vec<_> = above
                    .filter_map(|(index, layer)| Some((layer.digest.clone(), layer.size?, index)))
                    .collect();
                layers.retain(|(digest, size, _)| {
                    !prefetcher.store.cache.contains(digest) && {
                        room = room.and_then(|room| room.checked_sub(*size));
                        room.is_some()
                    }
                });
                stream::iter(layers)
                    .for_each_concurrent(LAYERS_AT_ONCE, |(digest, size, index)| {
                        prefetcher.prefetch_layer(&remote, digest, size, listed.wanted(index), &puller)
                    })
                    .await;
                Ok(())
            }),
        );
    }

    /// Starts on what is small of an image that a runtime is about to pull: its config, and its short layers if the
    /// client cannot ask for them until a longer download ends.
    pub(super) fn expect_pull(
        self: &Arc<Self>,
        client: IpAddr,
        remote: &UpstreamRepo,
        manifest: &Digest,
        image: Arc<Parts>,
    ) {
        self.start_config(remote, &image);
        let Some(puller) = self.downloads.pullers.get(&client).filter(|_| image.stacked > 0) else {
            return;
        };
        puller.note_manifest(manifest);
        let layers = &image.blobs[..image.stacked];
        if layers.iter().all(|layer| layer.size > Some(SHORT) || self.store.cache.contains(&layer.digest)) {
            return;
        }
        let (key, prefetcher, remote) =
            ((remote.key.clone(), manifest.clone(), image.stacked), Arc::clone(self), remote.clone());
        self.running.join(
            key,
            Box::pin(async move {
                puller.settled().await;
                if remote.upstream.limits.schedule.holds_up(&puller) {
                    let short = image.blobs[..image.stacked].iter().filter(|layer| layer.size <= Some(SHORT));
                    short.take(LAYERS_AT_ONCE).for_each(|layer| prefetcher.start_small(&remote, layer));
                }
                Ok(())
            }),
        );
    }

    fn start_config(&self, remote: &UpstreamRepo, image: &Parts) {
        let config =
            image.config.as_ref().filter(|_| image.stacked > 0).and_then(|config| image.position(config));
        config.inspect(|index| self.start_small(remote, &image.blobs[*index]));
    }

    fn start_small(&self, remote: &UpstreamRepo, Part { digest, size, .. }: &Part) {
        let is_small = size.is_some_and(|size| size <= SHORT.min(self.store.cache.unheld_room() / 16));
        if !is_small || !remote.upstream.config.prefetch || self.store.cache.contains(digest) {
            return;
        }
        let mut fills = self.downloads.fills.lock();
        if self.is_to_be_fetched(&fills, remote, digest) {
            self.start_unasked(&mut fills, remote, digest, BlobHints::alone(*size), Purpose::Prefetch);
        }
    }

    fn is_to_be_fetched(&self, fills: &Running, remote: &UpstreamRepo, digest: &Digest) -> bool {
        fills.of(digest).is_empty()
            && !self.store.cache.contains(digest)
            && self.store.negative.check(remote, NegativeKey::Blob(digest.clone())).is_ok()
    }

    /// Starts a download that no client has asked for, if upstream has a connection to spare.
    pub(super) fn start_unasked(
        &self,
        fills: &mut Running,
        remote: &UpstreamRepo,
        digest: &Digest,
        wanted: BlobHints,
        purpose: Purpose,
    ) -> Option<StartedFill> {
        let slot = Some(remote.upstream.slots.spare_slot()?);
        let account = self.downloads.account(remote.upstream.label(), purpose, wanted);
        let request =
            self.downloads.request(remote, digest, Arc::clone(&account.priority), Some(Arc::clone(&account)));
        let started = self.downloads.fills.start(fills, FillRequest { slot, ..request }).ok()?;
        self.accounts.insert(digest.clone(), account);
        Some(started)
    }

    async fn prefetch_layer(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        digest: Digest,
        size: u64,
        wanted: BlobHints,
        puller: &Arc<Puller>,
    ) {
        // The client lacks it, and may ask another replica for it.
        puller.note_miss(&digest);
        let started = Instant::now();
        let ended = loop {
            {
                let mut fills = self.downloads.fills.lock();
                if !self.is_to_be_fetched(&fills, remote, &digest) || started.elapsed() > SLOT_WAIT {
                    return;
                }
                if self.bytes.load(Relaxed) + size <= self.store.cache.unheld_room() / 2
                    && let Some(started) =
                        self.start_unasked(&mut fills, remote, &digest, wanted.clone(), Purpose::Prefetch)
                {
                    self.bytes.fetch_add(size, Relaxed);
                    started
                        .fill
                        .source
                        .priority()
                        .inspect(|priority| priority.add_client(Arc::clone(puller)));
                    break started.task;
                }
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        };
        let _ = ended.await;
        self.bytes.fetch_sub(size, Relaxed);
    }
}
