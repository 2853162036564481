//! Following what clients use, off their requests' path: which images are in use, and which have been pulled.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use tokio::sync::{Semaphore, mpsc, oneshot};

use super::ageing::Ageing;
use super::cached_repo::CachedRepo;
use super::completion::{Completer, Pulled};
use super::downloads::Downloads;
use super::manifests::Manifests;
use super::open_pulls::OpenPulls;
use super::parts::Parts;
use super::recent::{Asked, REMEMBERED_FOR, Recent};
use super::whole::Holdings;
use crate::cache::Role;
use crate::cluster::Note;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::{LruMap, Seen, spawn_task};
use crate::upstream::UpstreamRepo;

const QUEUE_LIMIT: usize = 16_384;

const TICK: Duration = Duration::from_secs(1);
const CLIENT_LIMIT: u64 = 20_000;

/// How many tasks may be writing down clients' pulls, or looking for them.
const ERRAND_LIMIT: usize = 256;
const DRAIN_WAIT: Duration = Duration::from_secs(2);

/// A request for a whole blob, which may be a layer.
struct LayerRequest {
    remote: UpstreamRepo,
    client: IpAddr,
    digest: Digest,
    _counted: Counted,
}

enum Event {
    /// There is no client for an older image that stands by for an outage.
    Manifest(RepoKey, Option<IpAddr>, Asked),
    Layer(LayerRequest),
    /// Is answered once all before it are done.
    Drained(oneshot::Sender<()>),
}

/// What the worker has left to do at a tick.
#[derive(Default)]
struct Later {
    /// By an image's own manifest, all of its manifests. They are touched again until its downloads have ended,
    /// since a client uses the layers last, and a manifest must not go before them.
    manifests: HashMap<(RepoKey, Digest), Vec<Digest>>,
    /// Layers of no manifest that this process has served to their client. Another replica may have, and gets a tick
    /// to say so.
    unmatched: Vec<LayerRequest>,
    due: Vec<LayerRequest>,
}

pub(super) struct Usage {
    downloads: Arc<Downloads>,
    manifests: Arc<Manifests>,
    ageing: Arc<Ageing>,
    completer: Arc<Completer>,
    events: mpsc::Sender<Event>,
    queue: Mutex<Option<mpsc::Receiver<Event>>>,
    /// Recent events. A repeat is dropped until the next tick, or until the cache changes.
    seen: Seen,
    ticks: AtomicU64,
    recent: LruMap<(IpAddr, RepoKey), Recent>,
    pub(super) begun: OpenPulls,
    errands: Arc<Semaphore>,
}

impl Usage {
    pub(super) fn new(
        downloads: Arc<Downloads>,
        manifests: Arc<Manifests>,
        ageing: Arc<Ageing>,
        completer: Arc<Completer>,
    ) -> Arc<Self> {
        let (events, queue) = mpsc::channel(QUEUE_LIMIT);
        Arc::new(Self {
            begun: OpenPulls::new(Arc::clone(&downloads)),
            downloads,
            manifests,
            ageing,
            completer,
            events,
            queue: Mutex::new(Some(queue)),
            seen: Seen::new(),
            ticks: AtomicU64::new(0),
            recent: LruMap::expiring(CLIENT_LIMIT, REMEMBERED_FOR),
            errands: Arc::new(Semaphore::new(ERRAND_LIMIT)),
        })
    }

    /// Never waits. If the queue is full, the event is lost.
    fn send(&self, key: impl Hash, event: impl FnOnce() -> Event) {
        if self.seen.insert(key, self.ticks.load(Relaxed) + self.downloads.store.cache.generation()) {
            let _ = self.events.try_send(event());
        }
    }

    pub(super) fn manifest(
        &self,
        repo: &RepoKey,
        client: Option<IpAddr>,
        digest: &Digest,
        tag: Option<&Tag>,
        is_fetched: bool,
    ) {
        let asked = || Asked::new(digest, tag, is_fetched);
        self.send((repo, client, digest, tag, is_fetched), || Event::Manifest(repo.clone(), client, asked()));
    }

    pub(super) fn layer(&self, remote: &UpstreamRepo, client: IpAddr, digest: &Digest) {
        self.send((&remote.key, client, digest), || {
            let _counted = Counted::new(&METRICS.incomplete_images);
            Event::Layer(LayerRequest { remote: remote.clone(), client, digest: digest.clone(), _counted })
        });
    }

    /// Starts the worker. It is a task of its own, so that it goes on while a shutdown lets replies end.
    pub(super) fn start(self: &Arc<Self>) {
        let (usage, Some(mut queue)) = (Arc::clone(self), self.queue.lock().take()) else { return };
        spawn_task(async move {
            usage.begun.load().await;
            let (mut later, mut tick) = (Later::default(), tokio::time::interval(TICK));
            tick.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
            loop {
                tokio::select! {
                    Some(event) = queue.recv() => usage.handle(event, &mut later).await,
                    _ = tick.tick() => usage.tick(&mut later).await,
                }
            }
        });
    }

    /// Waits a moment for the worker to catch up, so that a pull just before a shutdown is not forgotten.
    pub(super) async fn drain(&self) {
        let (sender, drained) = oneshot::channel();
        if self.queue.lock().is_none() && self.events.try_send(Event::Drained(sender)).is_ok() {
            let _ = tokio::time::timeout(DRAIN_WAIT, drained).await;
        }
    }

    async fn handle(self: &Arc<Self>, event: Event, later: &mut Later) {
        match event {
            Event::Manifest(repo, client, asked) => {
                let manifests = self.ageing.touch(&repo, &asked.digest).await;
                self.ageing.mark(&repo, &asked.digest);
                later.keep(&repo, &asked.digest, manifests);
                if let Some(client) = client {
                    self.note_asked(repo, client, asked).await;
                }
            }
            Event::Layer(request) => self.note_layer(request, later).await,
            Event::Drained(sender) => {
                self.tick(later).await;
                let _ = sender.send(());
            }
        }
    }

    async fn note_layer(&self, request: LayerRequest, later: &mut Later) {
        let (repo, blob) = (&request.remote.key, &request.digest);
        let (held, key) = (CachedRepo::here(&self.downloads.store, repo), (request.client, repo.clone()));
        let before = self.recent.get(&key).unwrap_or_default();
        let (mut recent, mut pulls) = (before.clone(), Vec::new());
        let listing = recent.listing(held, blob).await;
        let latest =
            listing.iter().filter(|(_, parts)| parts.has_layer(blob)).map(|(manifest, _)| manifest.clone());
        for manifest in latest.chain(recent.add_blob(held, blob).await).collect::<Vec<_>>() {
            pulls.push(recent.pull_of(held, repo, manifest).await);
        }
        if listing.is_none() {
            pulls.extend(self.begun.find(repo, blob).await);
        }
        let may_be_found = listing.is_none()
            && pulls.is_empty()
            && (self.downloads.store.cluster.is_some() || !recent.unasked_children(held).await.is_empty());
        if recent != before {
            self.recent.insert(key, recent);
        }
        for pulled in pulls {
            self.downloads
                .pullers
                .get(&request.client)
                .inspect(|puller| puller.note_layer_of(&pulled.manifest));
            let manifests: Vec<_> = [&pulled.manifest].into_iter().chain(&pulled.indexes).cloned().collect();
            self.ageing.touch_manifests(repo, &manifests);
            later.keep(repo, &pulled.manifest, manifests);
            self.note_pulled(&request.remote, pulled).await;
        }
        if may_be_found && later.unmatched.len() < QUEUE_LIMIT {
            later.unmatched.push(request);
        }
    }

    /// Runs `work` beside the worker, unless too much does already.
    fn errand(&self, work: impl Future<Output = ()> + Send + 'static) {
        let Ok(turn) = Arc::clone(&self.errands).try_acquire_owned() else { return };
        spawn_task(async move {
            work.await;
            drop(turn);
        });
    }

    /// Whether a manifest is of a container image, some of whose blobs are not in this replica's cache.
    async fn is_incomplete(&self, repo: &RepoKey, manifest: &Digest) -> bool {
        let store = &self.downloads.store;
        let lacks = |blob: &Digest| store.cache.linked(repo, blob, Role::Blob).is_none();
        let parts = CachedRepo::here(store, repo).parts(manifest).await;
        parts.is_some_and(|parts| parts.stacked > 0 && parts.blobs.iter().any(|blob| lacks(&blob.digest)))
    }

    async fn note_asked(self: &Arc<Self>, repo: RepoKey, client: IpAddr, asked: Asked) {
        let key = (client, repo.clone());
        let mut recent = self.recent.get(&key).unwrap_or_default();
        recent.add(asked.clone());
        self.recent.insert(key, recent.clone());
        if !asked.is_fetched || !self.is_incomplete(&repo, &asked.digest).await {
            return;
        }
        // The client may ask the next process for the layers, or another replica.
        let begun = recent.pull_of(CachedRepo::here(&self.downloads.store, &repo), &repo, asked.digest).await;
        let (usage, writing) = (Arc::clone(self), self.downloads.fills.commits.to_disk.token());
        self.errand(async move {
            usage.begun.note(&begun).await;
            drop(writing);
        });
        if let Some(cluster) = self.downloads.store.cluster.clone() {
            self.errand(async move {
                let add =
                    |shared: &mut Recent| recent.0.iter().rev().for_each(|asked| shared.add(asked.clone()));
                let _ = cluster.shared.change_note(Note::Pulls, &repo, &client.to_string(), add).await;
            });
        }
    }

    async fn note_pulled(&self, remote: &UpstreamRepo, pulled: Pulled) {
        if remote.upstream.config.complete_images != Some(false)
            && self.is_incomplete(&remote.key, &pulled.manifest).await
        {
            self.completer.want(pulled);
        }
    }

    async fn tick(self: &Arc<Self>, later: &mut Later) {
        self.ticks.fetch_add(1, Relaxed);
        for ((repo, own), manifests) in std::mem::take(&mut later.manifests) {
            self.ageing.touch_manifests(&repo, &manifests);
            let Some(parts) = self.downloads.store.parts.get(&own) else { continue };
            if parts.blobs.iter().any(|blob| !self.downloads.fills.lock().of(&blob.digest).is_empty()) {
                later.manifests.insert((repo, own), manifests);
            }
            tokio::task::coop::consume_budget().await;
        }
        let mut by_client = HashMap::<_, Vec<_>>::new();
        for request in std::mem::replace(&mut later.due, std::mem::take(&mut later.unmatched)) {
            by_client.entry((request.client, request.remote.key.clone())).or_default().push(request);
        }
        for requests in by_client.into_values() {
            let usage = Arc::clone(self);
            self.errand(async move { usage.find_images(requests).await });
        }
    }

    /// Looks further for the images of one client's layers: among the manifests that other replicas have served to it,
    /// and below its indexes.
    async fn find_images(&self, requests: Vec<LayerRequest>) {
        let Some(LayerRequest { remote, client, .. }) = requests.first() else { return };
        let (store, repo) = (&self.downloads.store, &remote.key);
        let mut recent = self.recent.get(&(*client, repo.clone())).unwrap_or_default();
        if let Some(cluster) = &store.cluster
            && let Ok(Some(Recent(shared))) =
                cluster.shared.note(Note::Pulls, repo, &client.to_string()).await
        {
            for asked in shared.into_iter().rev() {
                if store.cache.linked(repo, &asked.digest, Role::Manifest).is_none() {
                    store.shared_document(remote, &asked.digest, Role::Manifest).await;
                }
                recent.add(asked);
            }
        }
        let held = CachedRepo::anywhere(store, repo);
        for LayerRequest { digest, .. } in &requests {
            let listing = match recent.listing(held, digest).await {
                None => self.fetch_listing(remote, &recent, digest).await,
                listing => listing,
            };
            if let Some((manifest, _)) = listing.filter(|(_, parts)| parts.has_layer(digest)) {
                store.held_document(remote, &manifest, Role::Manifest).await;
                self.note_pulled(remote, recent.pull_of(held, repo, manifest).await).await;
            }
        }
    }

    /// Fetches the platforms' manifests until one lists the blob, for a client that had its own already.
    async fn fetch_listing(
        &self,
        remote: &UpstreamRepo,
        recent: &Recent,
        blob: &Digest,
    ) -> Option<(Digest, Arc<Parts>)> {
        let held = CachedRepo::anywhere(&self.downloads.store, &remote.key);
        // Manifests cost quota, so a request for a blob that does not exist must not fetch any.
        let is_arriving = !self.downloads.fills.lock().of(blob).is_empty();
        if remote.upstream.config.complete_images == Some(false)
            || !(is_arriving || held.has_blob(blob).await)
        {
            return None;
        }
        for child in recent.unasked_children(held).await {
            let _ = self.manifests.get(remote, &child).await;
            if let Some(parts) = held.parts(&child).await.filter(|parts| parts.position(blob).is_some()) {
                return Some((child, parts));
            }
        }
        None
    }
}

impl Later {
    fn keep(&mut self, repo: &RepoKey, own: &Digest, manifests: Vec<Digest>) {
        let key = (repo.clone(), own.clone());
        let is_more = self
            .manifests
            .get(&key)
            .map_or(self.manifests.len() < QUEUE_LIMIT, |known| known.len() < manifests.len());
        if is_more {
            self.manifests.insert(key, manifests);
        }
    }
}
