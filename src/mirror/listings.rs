//! Finding a blob's size and its place in an image, from the manifests that its client has lately fetched.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::value::RawValue;
use tokio::time::Instant;

use super::cached_repo::CachedRepo;
use super::downloads::Downloads;
use super::parts::{BlobHints, Parts};
use super::store::MirrorStore;
use super::whole::Holdings;
use crate::cluster::Note;
use crate::fill::SHORT_RANGE;
use crate::oci::{Digest, Document, MediaType, RepoKey};
use crate::support::{LruMap, Seen, unix_seconds};
use crate::upstream::{SHORT, UpstreamRepo};

const CLIENT_LIMIT: u64 = 20_000;
/// Manifests remembered per client and repository: enough for a pull of every platform of an image at once.
const MANIFESTS_REMEMBERED: usize = 16;
const REMEMBERED_FOR: Duration = Duration::from_secs(600);
/// How long a replica leaves a layer to the others for each missing layer below it, and for how many at most.
const HEAD_START: Duration = Duration::from_millis(150);
const HEAD_STARTS: usize = 3;

/// The manifests that one client fetched from one repository, the latest first.
type Recent = Arc<Mutex<VecDeque<(Digest, Instant)>>>;

/// A blob as the manifest that its client just fetched lists it.
pub(super) struct ListedBlob {
    pub(super) manifest: Digest,
    pub(super) listed: Arc<Parts>,
    pub(super) index: usize,
}

impl ListedBlob {
    /// Whether a client that asks for this many of its bytes is a lazy puller that verifies them itself.
    pub(super) fn is_checked_by_client(&self, bytes: u64) -> bool {
        self.listed.blobs[self.index].has_toc && bytes <= SHORT_RANGE && Some(bytes) < self.size()
    }

    pub(super) fn wanted(&self) -> BlobHints {
        self.listed.wanted(self.index)
    }

    /// The layers that it waits for in a schedule, the nearest first.
    fn layers_below(&self) -> impl Iterator<Item = &Digest> {
        let takes_turns = self.index < self.listed.stacked && self.size() > Some(SHORT);
        self.listed.blobs[..if takes_turns { self.index } else { 0 }].iter().rev().map(|layer| &layer.digest)
    }

    fn size(&self) -> Option<u64> {
        self.listed.blobs[self.index].size
    }
}

pub(crate) struct Listings {
    store: Arc<MirrorStore>,
    downloads: Arc<Downloads>,
    recent: LruMap<(IpAddr, RepoKey), Recent>,
    /// Each client's latest manifest, so that repeating it within a second costs no look-up.
    latest: Seen,
}

impl Listings {
    pub(crate) fn new(downloads: Arc<Downloads>) -> Self {
        let store = Arc::clone(&downloads.store);
        Self { store, downloads, recent: LruMap::new(CLIENT_LIMIT), latest: Seen::new() }
    }

    /// Remembers that a client has fetched a manifest. This alone starts nothing.
    pub(crate) fn note_manifest(&self, client: IpAddr, remote: &UpstreamRepo, manifest: &Document) {
        if !matches!(manifest.media_type.as_str(), MediaType::OCI_MANIFEST | MediaType::DOCKER_MANIFEST)
            || !self
                .latest
                .insert((client, &remote.key), self.latest.hash_of((&manifest.digest, unix_seconds())))
        {
            return;
        }
        let recent = self.recent.get_or_insert_with(&(client, remote.key.clone()), Recent::default);
        let mut recent = recent.lock();
        recent.retain(|(digest, _)| *digest != manifest.digest);
        recent.truncate(MANIFESTS_REMEMBERED - 1);
        recent.push_front((manifest.digest.clone(), Instant::now()));
    }

    /// Finds a blob in the manifests that this client has lately fetched.
    pub(super) async fn find(
        &self,
        client: IpAddr,
        remote: &UpstreamRepo,
        blob: &Digest,
    ) -> Option<ListedBlob> {
        let recent = self.recent.get(&(client, remote.key.clone()))?.lock().clone();
        let recent = recent.into_iter().filter(|(_, at)| at.elapsed() < REMEMBERED_FOR);
        Self::find_in(
            CachedRepo::here(&self.store, &remote.key),
            recent.map(|(manifest, _)| manifest).collect(),
            blob,
        )
        .await
    }

    /// Like [`Self::find`], for a replica. Whichever is asked for the lowest missing layer prefetches those above,
    /// and the others read them from it, so that one schedule has them all. A higher layer therefore returns a little later.
    pub(super) async fn find_among_replicas(
        &self,
        client: IpAddr,
        remote: &UpstreamRepo,
        blob: &Digest,
    ) -> Option<ListedBlob> {
        let (held, mut listed) =
            (CachedRepo::anywhere(&self.store, &remote.key), self.find(client, remote, blob).await);
        let is_arriving = |blob: &Digest| !self.downloads.fills.lock().of(blob).is_empty();
        if !self.store.cluster.as_ref().is_some_and(|cluster| cluster.has_others())
            || listed
                .as_ref()
                .is_some_and(|listed| listed.layers_below().next().is_none() || is_arriving(blob))
            || held.has_blob(blob).await
        {
            return listed;
        }
        // The other replica writes its note after it has answered the client.
        for pause in [Duration::ZERO, HEAD_START] {
            if listed.is_none() && (pause.is_zero() || !is_arriving(blob)) {
                tokio::time::sleep(pause).await;
                listed = self.find_elsewhere(client, remote, blob).await;
            }
        }
        let listed = listed?;
        for below in listed.layers_below().take(HEAD_STARTS).filter(|_| remote.upstream.config.prefetch) {
            if is_arriving(blob) || held.has_blob(below).await {
                break;
            }
            tokio::time::sleep(HEAD_START).await;
        }
        Some(listed)
    }

    /// Like [`Self::find`], in the manifests that other replicas have served to the client.
    pub(super) async fn find_elsewhere(
        &self,
        client: IpAddr,
        remote: &UpstreamRepo,
        blob: &Digest,
    ) -> Option<ListedBlob> {
        let shared = &self.store.cluster.as_ref()?.shared;
        let recent: Box<RawValue> =
            shared.note(Note::Pulls, &remote.key, &client.to_string()).await.ok()??;
        Self::find_in(
            CachedRepo::anywhere(&self.store, &remote.key),
            Digest::all_in(recent.get().as_bytes()),
            blob,
        )
        .await
    }

    async fn find_in(held: CachedRepo<'_>, manifests: Vec<Digest>, blob: &Digest) -> Option<ListedBlob> {
        for manifest in manifests {
            let Some(listed) = held.parts(&manifest).await else { continue };
            if let Some(index) = listed.position(blob) {
                return Some(ListedBlob { manifest, listed, index });
            }
        }
        None
    }
}
