//! Tags and listings. They can change upstream, so cached ones are revalidated after their TTL.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::missing_attachments::MissingAttachments;

use super::negative::NegativeKey;
use super::pointers::{Key, Pointers};
use super::ref_name::RefName;
use super::singleflight::{Flight, SingleFlight};
use super::store::MirrorStore;
use crate::cache::{CachedRef, MissReason, Pins, Role, pin_name};
use crate::config::EventKind;
use crate::metrics::Source;
use crate::oci::{
    Algorithm, Code, Descriptor, Digest, Document, Error, Fault, MediaType, Reference, Result, Tag, TagList,
};
use crate::support::{LruMap, Seen, age_of, compute, micros, spawn_task, wall_clock};
use crate::upstream::{Cause, Failure, UpstreamRepo};
use crate::webhooks::{Event, Webhooks};

/// How long a client waits for upstream when layby has something else to tell it, such as a stale answer.
pub(crate) const STALE_AFTER: Duration = Duration::from_millis(1800);

const FAULT_LIMIT: u64 = 20_000;
const PRUNE_EVERY: Duration = Duration::from_secs(3600);

type Checked = (Document, Source);

/// The answer that upstream last gave.
struct LastAnswer {
    document: Document,
    /// When upstream gave it, and how much of its TTL has gone since.
    checked: SystemTime,
    spent: f32,
}

/// A cached referrers list.
pub(crate) struct Referrers {
    /// What it is cached under.
    pub(crate) digest: Digest,
    pub(crate) manifests: Vec<Descriptor>,
}

pub(crate) struct Tags {
    store: Arc<MirrorStore>,
    pub(super) pointers: Arc<Pointers>,
    /// Running revalidations. The key includes a count of upstream's recoveries and of other replicas' moves, so that no new
    /// request joins one that is stuck in an outage or out of date. Each client's login has its own.
    checks: SingleFlight<(Key, u64, Option<Digest>), Checked>,
    missing_attachments: MissingAttachments,
    /// Why upstream did not confirm each cached answer, if it did not when it was last asked.
    faults: LruMap<Key, Fault>,
    /// The busy tags, and those that have been checked early, each for one TTL.
    late_uses: Seen,
    pins: Arc<dyn Pins>,
    webhooks: Arc<Webhooks>,
}

/// The name in the index of a pinned referrers list that a newer one has replaced.
fn pinned_label(name: &RefName) -> String {
    format!("/pinned{}", name.stored())
}

pub(super) fn listing(media_type: &'static str, bytes: bytes::Bytes) -> impl Future<Output = Document> {
    compute(bytes.len(), move || {
        Document::new(Digest::of(Algorithm::Sha256, &bytes), MediaType::known(media_type), bytes)
    })
}

impl Tags {
    pub(crate) fn new(store: Arc<MirrorStore>, pins: Arc<dyn Pins>, webhooks: Arc<Webhooks>) -> Arc<Self> {
        Arc::new(Self {
            pointers: Pointers::new(Arc::clone(&store)),
            checks: SingleFlight::default(),

            missing_attachments: MissingAttachments(Arc::clone(&store)),
            faults: LruMap::new(FAULT_LIMIT),
            late_uses: Seen::new(),
            pins,
            webhooks,
            store,
        })
    }

    pub(crate) async fn list(self: &Arc<Self>, remote: &UpstreamRepo) -> Result<(TagList, Source)> {
        let (document, source) = self.current(remote, RefName::TagList).await?;
        Ok((TagList(document.bytes), source))
    }

    pub(crate) async fn referrers(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        subject: &Digest,
    ) -> Result<(Referrers, Source)> {
        let name = RefName::Referrers(subject.clone());
        let (document, source) = match self.current(remote, name.clone()).await {
            Ok((document, source)) if source != Source::Stale || document.bytes != "[]" => (document, source),
            unsure => Box::pin(self.other_referrers(remote, &name))
                .await
                .map_or(unsure, |other| Ok((other, Source::Stale)))?,
        };
        let Document { digest, bytes, .. } = document;
        let manifests = compute(bytes.len(), move || serde_json::from_slice(&bytes)).await;
        Ok((Referrers { digest, manifests: manifests.map_err(std::io::Error::from)? }, source))
    }

    /// For an outage in which this replica knows of no referrers: the list that another has seen, or a pin holds.
    async fn other_referrers(&self, remote: &UpstreamRepo, name: &RefName) -> Option<Document> {
        let shared = match &self.store.cluster {
            Some(cluster) => cluster.shared.pointer(&remote.key, &name.stored()).await.ok().flatten(),
            None => None,
        };
        let pinned = self.store.cache.pointer(remote.key.clone(), pinned_label(name)).await.ok().flatten();
        for pointer in
            shared.into_iter().chain(pinned.filter(|pinned| self.store.cache.is_pinned(&pinned.digest)))
        {
            if let Some(document) = self.store.held_document(remote, &pointer.digest, Role::Listing).await {
                return Some(document);
            }
        }
        None
    }

    /// The referrers that upstream last listed. It is not asked again.
    pub(crate) async fn known_referrers(
        &self,
        remote: &UpstreamRepo,
        subject: &Digest,
    ) -> Result<Vec<Descriptor>> {
        let key = (remote.key.clone(), RefName::Referrers(subject.clone()));
        let bytes =
            self.last_answer(remote, &key).await?.map(|answer| answer.document.bytes).unwrap_or_default();
        Ok(compute(bytes.len(), move || serde_json::from_slice(&bytes).unwrap_or_default()).await)
    }

    /// Why a cached tag is stale.
    pub(crate) fn fault(&self, remote: &UpstreamRepo, tag: &Tag) -> Option<Fault> {
        self.faults.get(&(remote.key.clone(), RefName::Tag(tag.clone())))
    }

    pub(crate) async fn is_cached(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<bool> {
        Ok(self.last_answer(remote, &(remote.key.clone(), RefName::Tag(tag.clone()))).await?.is_some())
    }

    pub(crate) async fn current(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        ref_name: RefName,
    ) -> Result<Checked> {
        let key = (remote.key.clone(), ref_name);
        if self.pointers.is_behind(&key) {
            let (tags, owned, own_key) = (Arc::clone(self), remote.clone(), key.clone());
            let confirm = move || drop(tags.start_check(&owned, own_key, true));
            Box::pin(self.pointers.follow(remote, &key, confirm)).await;
        }
        match self.last_answer(remote, &key).await? {
            Some(LastAnswer { document, checked, spent }) if spent < 1.0 => {
                if spent > 0.5 {
                    self.note_late_use(remote, &key, &document.digest, checked, spent);
                }
                self.store.note_use(remote, &document, key.1.role());
                Ok((document, Source::Hit))
            }
            stale => Box::pin(self.await_check(remote, key, stale.map(|stale| stale.document))).await,
        }
    }

    /// Asks upstream about a tag now, however fresh its answer is. `None` if that takes longer than a client should wait.
    pub(crate) async fn recheck(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        tag: &Tag,
    ) -> Option<Result<Checked>> {
        let (flight, upstream) = (
            self.start_check(remote, (remote.key.clone(), RefName::Tag(tag.clone())), true),
            &remote.upstream,
        );
        let (started, wait) =
            (flight.started, if upstream.is_silent() { Duration::ZERO } else { STALE_AFTER });
        tokio::time::timeout_at(started + wait, flight.wait())
            .await
            .inspect_err(|_| upstream.suspect(&remote.name, started))
            .ok()
    }

    /// Checks a busy tag before its time is up, so that no client waits. It is busy if it is used twice in the second
    /// half of its TTL, and the check comes with a use in the last third.
    fn note_late_use(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        key: &Key,
        digest: &Digest,
        checked: SystemTime,
        spent: f32,
    ) {
        let is_first = |step: &str| self.late_uses.insert((key, step), micros(checked));
        let RefName::Tag(tag) = &key.1 else { return };
        if is_first("use") || spent < 2.0 / 3.0 || remote.upstream.is_silent() || !is_first("check") {
            return;
        }
        let (tags, remote, key, tag, digest) =
            (Arc::clone(self), remote.clone(), key.clone(), tag.clone(), digest.clone());
        spawn_task(async move {
            // Only a HEAD is sent, which costs no quota. If it tells nothing, the tag is checked when its time is up.
            let asked = wall_clock();
            match remote.upstream.tag_digest(&remote.name, &tag).await {
                Ok(Some(stated)) if stated != digest => drop(tags.start_check(&remote, key, true)),
                Ok(Some(_))
                    if tags.pointers.recent.get(&key).is_some_and(|known| known.checked == checked) =>
                {
                    tags.pointers.recent.insert(key, CachedRef { digest, checked: asked });
                }
                _ => {}
            }
        });
    }

    fn start_check(self: &Arc<Self>, remote: &UpstreamRepo, key: Key, has_moved: bool) -> Flight<Checked> {
        let (tags, owned) = (Arc::clone(self), remote.clone());
        let moves = self.pointers.moves();
        let flight_key = (key.clone(), remote.upstream.recoveries() + moves, remote.upstream.login());
        let check = async move {
            let checked = tags.check(&owned, key.clone(), has_moved).await;
            // Upstream's answer may be older than a move that was announced meanwhile.
            if tags.pointers.moves() != moves {
                tags.pointers.doubt(&key);
            }
            checked
        };
        self.checks.join(flight_key, Box::pin(check))
    }

    async fn await_check(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        key: Key,
        old: Option<Document>,
    ) -> Result<Checked> {
        if old.is_none() {
            self.store.negative.check(remote, NegativeKey::Ref(key.1.clone()))?;
        }
        let (upstream, name) = (&remote.upstream, key.1.clone());
        let flight = self.start_check(remote, key, false);
        let Some(old) = old else { return Box::pin(self.first_answer(remote, name, flight)).await };
        // There is a stale answer to fall back on, so wait only briefly. The revalidation goes on in the background.
        if !upstream.is_silent() {
            let started = flight.started;
            match tokio::time::timeout_at(started + STALE_AFTER, flight.wait()).await {
                Ok(Err(error)) if !error.is_not_found() => {}
                Ok(result) => return result,
                Err(_) => upstream.suspect(&remote.name, started),
            }
        }
        Ok((old, Source::Stale))
    }

    /// Waits for a name that is not cached. If upstream fails, an attachment that was absent is absent still.
    async fn first_answer(
        &self,
        remote: &UpstreamRepo,
        name: RefName,
        flight: Flight<Checked>,
    ) -> Result<Checked> {
        if name.subject().is_none() {
            return flight.wait().await;
        }
        let wait = if remote.upstream.is_silent() { Duration::ZERO } else { STALE_AFTER };
        let early = tokio::time::timeout_at(flight.started + wait, flight.clone().wait()).await;
        let is_answered =
            early.as_ref().is_ok_and(|result| result.as_ref().err().is_none_or(Error::is_proof_of_absence));
        let was_absent = async || {
            self.store.negative.was_absent(remote, NegativeKey::Ref(name.clone()))
                || self.missing_attachments.is_known(&remote.key, &name).await
        };
        if is_answered || !was_absent().await {
            return flight.wait().await;
        }
        if early.is_err() {
            remote.upstream.suspect(&remote.name, flight.started);
        }
        if name.role() == Role::Listing {
            return Ok((listing("application/json", "[]".into()).await, Source::Stale));
        }
        let message = format!("upstream {}: not found when it last answered", remote.key.public().as_str());
        Err(Error::new(Code::ManifestUnknown, message).presumed())
    }

    async fn last_answer(&self, remote: &UpstreamRepo, key: &Key) -> Result<Option<LastAnswer>> {
        let Some(known) = self.pointers.get(key).await else { return Ok(None) };
        let tag = if let RefName::Tag(tag) = &key.1 { Some(tag.as_str()) } else { None };
        let (age, ttl) = (age_of(known.checked).unwrap_or(Duration::MAX), remote.upstream.config.ttl(tag));
        let (checked, spent) = (known.checked, if age < ttl { age.div_duration_f32(ttl) } else { 1.0 });
        Ok(self
            .store
            .cached_document(remote, &known.digest, key.1.role())
            .await?
            .map(|document| LastAnswer { document, checked, spent }))
    }

    /// Asks upstream, unless the answer is fresh and the tag is not known to have moved.
    async fn check(&self, remote: &UpstreamRepo, key: Key, has_moved: bool) -> Result<Checked> {
        if self.store.cluster.is_some() && self.last_answer(remote, &key).await?.is_none() {
            Box::pin(self.pointers.adopt(remote, &key)).await;
        }
        let old = match self.last_answer(remote, &key).await? {
            // Another check has ended since the caller looked.
            Some(LastAnswer { document, spent, .. }) if spent < 1.0 && !has_moved => {
                return Ok((document, Source::Hit));
            }
            stale => stale.map(|stale| stale.document),
        };
        let (checked, started) = (wall_clock(), tokio::time::Instant::now());
        let mut answer = self.ask(remote, &key.1, old.as_ref()).await;
        let witness = key.1.subject().or(old.as_ref().map(|old| old.digest.clone()));
        if let (Err(failure), RefName::Tag(_), Some(witness)) = (&mut answer, &key.1, witness) {
            *failure = remote.upstream.resolve_doubt(failure.clone(), &remote.name, &witness).await;
        }
        match &answer {
            Err(failure) if old.is_some() => self.faults.insert(key.clone(), failure.fault()),
            _ => _ = self.faults.remove(&key),
        }
        match (answer, old) {
            (Ok(new), Some(old)) if new.digest == old.digest => {
                // The new time stays in memory only, because losing it costs just one more HEAD after a restart.
                self.pointers.recent.insert(key, CachedRef { digest: new.digest, checked });
                Ok((old, Source::Hit))
            }
            (Ok(new), old) => {
                self.store.keep_document(remote, &new, key.1.role()).await;
                if matches!(key.1, RefName::Tag(_)) && old.is_some() {
                    self.store.cache.turnover.note(&new.digest, MissReason::Moved);
                }
                if let (RefName::Referrers(_), Some(old)) = (&key.1, &old)
                    && self.store.cache.is_pinned(&old.digest)
                {
                    let pinned = CachedRef { digest: old.digest.clone(), checked };
                    let _ =
                        self.store.cache.set_pointer(key.0.clone(), pinned_label(&key.1), Some(pinned)).await;
                }
                let pointer = CachedRef { digest: new.digest.clone(), checked };
                // Clients can ask for the referrers of any digest, so storing empty lists would let them grow the index
                // at will.
                if old.is_none() && new.bytes == "[]" {
                    self.missing_attachments.note(remote, &key.1).await;
                    self.pointers.recent.insert(key, pointer);
                } else {
                    self.store.negative.forget(remote, NegativeKey::Ref(key.1.clone()));
                    self.missing_attachments.clear(&remote.key, &key.1).await;
                    let previous = self.pointers.record(remote, key.clone(), Some(pointer)).await;
                    // A tag with a minimum age moves only when that has passed.
                    if let (RefName::Tag(tag), Some(previous)) =
                        (&key.1, previous.filter(|previous| *previous != new.digest))
                        && remote.upstream.config.min_age(&remote.name, tag.as_str()).is_zero()
                    {
                        self.webhooks.send(&Event::of_mirrored_tag(
                            EventKind::Move,
                            remote,
                            tag,
                            &new,
                            Some(&previous),
                        ));
                    }
                }
                Ok((new, Source::Miss))
            }
            (Err(failure), Some(old)) if !failure.is_absence() => {
                if failure.cause == Cause::Timeout {
                    remote.upstream.suspect(&remote.name, started);
                }
                Ok((old, Source::Stale))
            }
            (Err(_), Some(old))
                if remote.upstream.config.keep_deleted_tags
                    || self.is_pinned(&key).await
                    || (key.1.subject().is_some() && self.store.cache.is_pinned(&old.digest)) =>
            {
                self.pointers.recent.insert(key, CachedRef { digest: old.digest.clone(), checked });
                Ok((old, Source::Stale))
            }
            (Err(failure), old) => {
                let is_of_cached = key.1.subject().is_some_and(|subject| {
                    self.store.cache.linked(&remote.key, &subject, Role::Manifest).is_some()
                });
                // A 404 would tell the client that the image is unsigned.
                let failure = match failure.cause == Cause::NotFound && !failure.is_absence() && is_of_cached
                {
                    true => Cause::ServerError.because("its 404 is not a registry's"),
                    false => failure,
                };
                let error = remote.error(failure, key.1.unknown());
                if error.is_proof_of_absence() || key.1.subject().is_none() {
                    self.store.negative.note(remote, NegativeKey::Ref(key.1.clone()), &error);
                }
                if error.is_proof_of_absence() {
                    self.missing_attachments.note(remote, &key.1).await;
                    // The tag's manifest may have been evicted, while an older one that could stand in for it has not.
                    if old.is_some() || self.has_versions(&key).await {
                        self.pointers.record(remote, key, None).await;
                    }
                }
                Err(error)
            }
        }
    }

    /// Whether a pin of this very tag keeps it from ending.
    async fn is_pinned(&self, (repo, name): &Key) -> bool {
        matches!(name, RefName::Tag(tag) if !matches!(self.pins.get(pin_name(repo, tag)).await, Ok(None)))
    }

    async fn has_versions(&self, key: &Key) -> bool {
        let (repo, RefName::Tag(tag)) = key else { return false };
        self.pointers.histories.here(repo, tag).await.live().next().is_some() && !self.is_pinned(key).await
    }

    async fn ask(
        &self,
        remote: &UpstreamRepo,
        ref_name: &RefName,
        old: Option<&Document>,
    ) -> Result<Document, Failure> {
        let UpstreamRepo { upstream, name, .. } = remote;

        match ref_name {
            RefName::TagList => Ok(listing("text/plain", upstream.tags(name).await?.0).await),
            RefName::Referrers(subject) => {
                let mut referrers = upstream.referrers(name, subject).await?;
                let mut pinned = match old.cloned() {
                    Some(old) => compute(old.bytes.len(), move || {
                        serde_json::from_slice::<Vec<Descriptor>>(&old.bytes)
                    })
                    .await
                    .unwrap_or_default(),
                    None => Vec::new(),
                };
                // A pinned referrer stays listed after upstream has dropped it.
                pinned.retain(|old| {
                    self.store.cache.is_pinned(&old.digest)
                        && referrers.iter().all(|new| new.digest != old.digest)
                });
                referrers.extend(pinned);
                let text = compute(referrers.iter().map(Descriptor::weight).sum(), move || {
                    serde_json::json!(referrers).to_string()
                });
                Ok(listing("application/json", text.await.into()).await)
            }
            RefName::Tag(tag) => {
                // Docker Hub counts GETs and not HEADs, and the tag may now name something that is cached.
                if old.is_some()
                    && let Some(digest) = upstream.tag_digest(name, tag).await?
                    && let Some(document) = self.store.held_document(remote, &digest, Role::Manifest).await
                {
                    return Ok(document);
                }
                upstream.manifest(name, &Reference::Tag(tag.clone())).await
            }
        }
    }

    /// Forgets the tags of evicted manifests, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        let mut prune = tokio::time::interval(PRUNE_EVERY);
        loop {
            prune.tick().await;
            self.pointers.prune().await;
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;
    use tokio::sync::watch;
    use tokio::time::{Instant, advance, pause, resume};

    use super::*;
    use crate::testing::{Node, Store, manifest};

    const TTL: Duration = Duration::from_secs(600);
    const MINUTE: Duration = Duration::from_secs(60);

    #[derive(Default)]
    struct Upstream {
        /// The config of the image that every tag names. With `None`, requests get no answer.
        image: Option<&'static str>,
        methods: Vec<String>,
    }

    async fn serve(listener: TcpListener, upstream: watch::Sender<Upstream>) {
        let mut unanswered = Vec::new();
        while let Ok((socket, _)) = listener.accept().await {
            let (mut socket, mut head) = (BufReader::new(socket), String::new());
            while socket.read_line(&mut head).await.unwrap() > 2 {}
            let method = head.split(' ').next().unwrap();
            upstream.send_modify(|upstream| upstream.methods.push(method.into()));
            let Some(Document { digest, media_type, bytes, .. }) = upstream.borrow().image.map(manifest)
            else {
                unanswered.push(socket);
                continue;
            };
            let reply = format!(
                "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: {}\r\nContent-Length: {}\r\nDocker-Content-Digest: {digest}\r\n\r\n",
                media_type.as_str(),
                bytes.len()
            );
            let body = if method == "GET" { &bytes[..] } else { b"" };
            socket.write_all(&[reply.as_bytes(), body].concat()).await.unwrap();
        }
    }

    /// Advances the clock and lets it run again, since a paused clock would jump straight to the sockets' time-outs.
    async fn skip(time: Duration) {
        pause();
        advance(time).await;
        resume();
    }

    async fn start() -> (Node, watch::Sender<Upstream>) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let upstream = watch::Sender::new(Upstream { image: Some("old"), ..Upstream::default() });
        tokio::spawn(serve(listener, upstream.clone()));
        let settings = format!("[[upstream]]\nurl = \"http://{address}\"\ntag_ttl = \"{}s\"", TTL.as_secs());
        (Node::open(&Store::Disk, &settings).await, upstream)
    }

    async fn pull(node: &Node) -> (Digest, Source) {
        let (repo, tag) = (node.repo("app"), "latest".parse().unwrap());
        let (document, source) =
            node.app.registry.mirror().manifest(repo.remote().unwrap(), &tag).await.unwrap();
        (document.digest, source)
    }

    #[tokio::test]
    async fn a_tag_is_trusted_for_its_ttl_and_then_checked_with_one_head() {
        let (node, upstream) = start().await;
        let (old, new) = (manifest("old").digest, manifest("new").digest);
        assert_eq!(pull(&node).await, (old.clone(), Source::Miss));
        skip(TTL + MINUTE).await;
        let pulls = futures_util::future::join_all((0..10).map(|_| pull(&node))).await;
        assert_eq!(pulls, vec![(old.clone(), Source::Hit); 10]);
        assert_eq!(upstream.borrow().methods, ["GET", "HEAD"]);

        upstream.send_modify(|upstream| upstream.image = Some("new"));
        skip(TTL - MINUTE).await;
        assert_eq!(pull(&node).await, (old, Source::Hit));
        skip(2 * MINUTE).await;
        assert_eq!(pull(&node).await, (new, Source::Miss));
        assert_eq!(upstream.borrow().methods, ["GET", "HEAD", "HEAD", "GET"]);
    }

    #[tokio::test]
    async fn a_busy_tag_is_checked_before_its_time_is_up() {
        for (image, expected) in [("old", &["GET", "HEAD"][..]), ("new", &["GET", "HEAD", "HEAD", "GET"])] {
            let (node, upstream) = start().await;
            pull(&node).await;
            upstream.send_modify(|upstream| upstream.image = Some(image));
            for time in [6 * MINUTE, 2 * MINUTE, Duration::ZERO] {
                skip(time).await;
                assert_eq!(pull(&node).await.1, Source::Hit);
            }
            let (repo, tags) = (node.repo("app"), &node.app.registry.mirror().tags);
            let key = (repo.remote().unwrap().key.clone(), RefName::Tag("latest".parse().unwrap()));
            while age_of(tags.pointers.recent.get(&key).unwrap().checked) > Some(MINUTE) {
                tokio::task::yield_now().await;
            }
            upstream.send_modify(|upstream| upstream.image = None);
            skip(3 * MINUTE).await;
            assert_eq!(pull(&node).await, (manifest(image).digest, Source::Hit));
            assert_eq!(upstream.borrow().methods, expected);
        }
    }

    #[tokio::test]
    async fn only_the_first_client_waits_for_a_silent_upstream() {
        let (node, upstream) = start().await;
        let stale = (pull(&node).await.0, Source::Stale);
        upstream.send_modify(|upstream| upstream.image = None);
        skip(TTL + MINUTE).await;
        let pause_once_asked = async {
            upstream.subscribe().wait_for(|upstream| upstream.methods.len() == 2).await.unwrap();
            pause();
        };
        let started = Instant::now();
        assert_eq!(tokio::join!(pull(&node), pause_once_asked).0, stale);
        let answered = Instant::now();
        assert!(answered - started >= STALE_AFTER);
        assert_eq!((pull(&node).await, Instant::now()), (stale, answered));
    }
}
