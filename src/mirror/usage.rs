//! Following what clients use, off their requests' path: which images are in use, and which have been pulled.

use std::collections::HashMap;
use std::hash::Hash;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::ageing::Ageing;
use super::completion::{Completer, Pulled};
use super::downloads::Downloads;
use super::held::Held;
use super::whole::Holdings;
use crate::cache::Role;
use crate::cluster::Note;
use crate::metrics::{Counted, METRICS};
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::{LruMap, Seen, spawn_task, unix_seconds};
use crate::upstream::UpstreamRepo;

const QUEUE_LIMIT: usize = 16_384;

const TICK: Duration = Duration::from_secs(1);
const CLIENT_LIMIT: u64 = 20_000;
/// Enough for a client that pulls every platform of an image at once.
const MANIFESTS_REMEMBERED: usize = 32;
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
/// How many tasks may be telling the bucket of clients' pulls, or asking it.
const SHARING_LIMIT: usize = 256;
const DRAIN_WAIT: Duration = Duration::from_secs(2);

/// A manifest that a client has asked for.
#[derive(Clone, Hash, PartialEq, Serialize, Deserialize)]
struct Asked {
    digest: Digest,
    tag: Option<String>,
    /// False for a HEAD.
    is_fetched: bool,
}

/// What one client has asked of one repository, the latest first.
#[derive(Clone, Default, Serialize, Deserialize)]
struct Recent(Vec<Asked>);

impl Recent {
    fn add(&mut self, mut asked: Asked) {
        for old in self.0.extract_if(.., |old| old.digest == asked.digest) {
            (asked.tag, asked.is_fetched) = (asked.tag.or(old.tag), asked.is_fetched || old.is_fetched);
        }
        self.0.truncate(MANIFESTS_REMEMBERED - 1);
        self.0.insert(0, asked);
    }

    /// The image that a layer belongs to. A manifest that the client fetched counts before one that it already had.
    async fn pulled(&self, held: Held<'_>, repo: &RepoKey, layer: &Digest) -> Option<Pulled> {
        let mut known = Vec::new();
        for asked in &self.0 {
            known.extend(held.parts(&asked.digest).await.map(|parts| (asked, parts)));
        }
        known.sort_by_key(|(asked, _)| !asked.is_fetched);
        let mut manifest =
            known.iter().find(|(_, parts)| parts.has_layer(layer)).map(|(asked, _)| asked.digest.clone());
        for child in
            known.iter().flat_map(|(_, parts)| &parts.children).take(MANIFESTS_REMEMBERED).collect::<Vec<_>>()
        {
            if manifest.is_none()
                && held.parts(&child.digest).await.is_some_and(|parts| parts.has_layer(layer))
            {
                manifest = Some(child.digest.clone());
            }
        }
        let manifest = manifest?;
        known.retain(|(_, parts)| parts.has_child(&manifest));
        let (indexes, tags) = (
            known.iter().map(|(asked, _)| asked.digest.clone()),
            known.iter().filter_map(|(asked, _)| asked.tag.clone()),
        );
        Some(Pulled {
            repo: repo.clone(),
            indexes: indexes.collect(),
            tags: tags.collect(),
            manifest,
            time: unix_seconds(),
        })
    }
}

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
    /// Layers of no manifest that this replica has served to their client. Another replica may have, and gets a tick
    /// to say so.
    unmatched: Vec<LayerRequest>,
    due: Vec<LayerRequest>,
}

pub(super) struct Usage {
    downloads: Arc<Downloads>,
    ageing: Arc<Ageing>,
    completer: Arc<Completer>,
    events: mpsc::Sender<Event>,
    queue: Mutex<Option<mpsc::Receiver<Event>>>,
    /// Recent events. A repeat is dropped until the next tick, or until the cache changes.
    seen: Seen,
    ticks: AtomicU64,
    recent: LruMap<(IpAddr, RepoKey), Recent>,
    sharing: Arc<Semaphore>,
}

impl Usage {
    pub(super) fn new(
        downloads: Arc<Downloads>,
        ageing: Arc<Ageing>,
        completer: Arc<Completer>,
    ) -> Arc<Self> {
        let (events, queue) = mpsc::channel(QUEUE_LIMIT);
        Arc::new(Self {
            downloads,
            ageing,
            completer,
            events,
            queue: Mutex::new(Some(queue)),
            seen: Seen::new(),
            ticks: AtomicU64::new(0),
            recent: LruMap::expiring(CLIENT_LIMIT, REMEMBERED_FOR),
            sharing: Arc::new(Semaphore::new(SHARING_LIMIT)),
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
        let asked = || Asked { digest: digest.clone(), tag: tag.map(Tag::to_string), is_fetched };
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
        let store = &self.downloads.store;
        match event {
            Event::Manifest(repo, client, asked) => {
                let manifests = self.ageing.touch(&repo, &asked.digest).await;
                self.ageing.mark(&repo, &asked.digest);
                later.keep(&repo, &asked.digest, manifests);
                if let Some(client) = client {
                    self.note_asked(repo, client, asked).await;
                }
            }
            Event::Layer(request) => {
                let repo = &request.remote.key;
                let recent = self.recent.get(&(request.client, repo.clone())).unwrap_or_default();
                if let Some(pulled) = recent.pulled(Held::here(store, repo), repo, &request.digest).await {
                    let manifests: Vec<_> =
                        [pulled.manifest.clone()].into_iter().chain(pulled.indexes.iter().cloned()).collect();
                    self.ageing.touch_manifests(repo, &manifests);
                    later.keep(repo, &pulled.manifest, manifests);
                    self.note_pulled(&request.remote, pulled).await;
                } else if store.cluster.is_some()
                    && later.unmatched.len() < QUEUE_LIMIT
                    && !self.is_config(repo, &recent, &request.digest).await
                {
                    later.unmatched.push(request);
                }
            }
            Event::Drained(sender) => {
                self.tick(later).await;
                let _ = sender.send(());
            }
        }
    }

    async fn is_config(&self, repo: &RepoKey, recent: &Recent, blob: &Digest) -> bool {
        let held = Held::here(&self.downloads.store, repo);
        let parts = stream::iter(&recent.0).then(|asked| held.parts(&asked.digest)).boxed();
        parts
            .any(|parts| std::future::ready(parts.is_some_and(|parts| parts.config.as_ref() == Some(blob))))
            .await
    }

    /// Whether a manifest is of a container image, some of whose blobs are not in this replica's cache.
    async fn is_incomplete(&self, repo: &RepoKey, manifest: &Digest) -> bool {
        let store = &self.downloads.store;
        let lacks = |blob: &Digest| store.cache.linked(repo, blob, Role::Blob).is_none();
        let parts = Held::here(store, repo).parts(manifest).await;
        parts.is_some_and(|parts| parts.stacked > 0 && parts.blobs.iter().any(|blob| lacks(&blob.digest)))
    }

    async fn note_asked(&self, repo: RepoKey, client: IpAddr, asked: Asked) {
        let key = (client, repo.clone());
        let mut recent = self.recent.get(&key).unwrap_or_default();
        recent.add(asked.clone());
        self.recent.insert(key, recent.clone());
        // The client may ask another replica for the layers.
        if let Some(cluster) = self.downloads.store.cluster.clone()
            && asked.is_fetched
            && self.is_incomplete(&repo, &asked.digest).await
            && let Ok(turn) = Arc::clone(&self.sharing).try_acquire_owned()
        {
            spawn_task(async move {
                let add =
                    |shared: &mut Recent| recent.0.iter().rev().for_each(|asked| shared.add(asked.clone()));
                let _ = cluster.shared.change_note(Note::Pulls, &repo, &client.to_string(), add).await;
                drop(turn);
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
            let (usage, Ok(turn)) = (Arc::clone(self), Arc::clone(&self.sharing).try_acquire_owned()) else {
                break;
            };
            spawn_task(async move { usage.match_shared(requests).await }.map(move |_| drop(turn)));
        }
    }

    /// Looks for one client's layers in the manifests that other replicas have served to it.
    async fn match_shared(&self, requests: Vec<LayerRequest>) -> Option<()> {
        let (store, LayerRequest { remote, client, .. }) = (&self.downloads.store, requests.first()?);
        let shared = &store.cluster.as_ref()?.shared;
        let recent: Recent = shared.note(Note::Pulls, &remote.key, &client.to_string()).await.ok()??;
        for asked in &recent.0 {
            if store.cache.linked(&remote.key, &asked.digest, Role::Manifest).is_none() {
                store.shared_document(remote, &asked.digest, Role::Manifest).await;
            }
        }
        for request in &requests {
            if let Some(pulled) =
                recent.pulled(Held::here(store, &remote.key), &remote.key, &request.digest).await
            {
                self.note_pulled(remote, pulled).await;
            }
        }
        Some(())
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
