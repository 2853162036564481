//! Tags and listings. They can change upstream, so cached ones are revalidated after their TTL.

use std::sync::Arc;
use std::time::Duration;

use super::negative::NegativeKey;
use super::ref_name::RefName;
use super::singleflight::SingleFlight;
use super::source::Source;
use super::store::MirrorStore;
use crate::cache::{CachedRef, Role};
use crate::metrics::METRICS;
use crate::oci::{
    Algorithm, Descriptor, Digest, Document, MediaType, Reference, RepoKey, Result, Tag, TagList,
};
use crate::support::{LruMap, age_of, compute, run_blocking, wall_clock};
use crate::upstream::{Cause, Failure, UpstreamRepo};

/// How long a client waits for upstream when layby has something else to tell it, such as a stale answer.
pub(crate) const STALE_AFTER: Duration = Duration::from_millis(1800);
const REFS_IN_MEMORY: u64 = 200_000;
const PRUNE_EVERY: Duration = Duration::from_secs(3600);

type Key = (RepoKey, RefName);
type Checked = (Document, Source);

/// The answer that upstream last gave.
struct LastAnswer {
    document: Document,
    is_fresh: bool,
}

pub(crate) struct Tags {
    store: Arc<MirrorStore>,
    /// The tags and listings in recent use, each with its digest and the time of its last revalidation.
    recent: LruMap<Key, CachedRef>,
    /// Running revalidations. The key includes upstream's count of recoveries, so that no new request joins one that is
    /// stuck in an outage.
    checks: SingleFlight<(Key, u64), Checked>,
}

impl Tags {
    pub(crate) fn new(store: Arc<MirrorStore>) -> Arc<Self> {
        Arc::new(Self { store, recent: LruMap::new(REFS_IN_MEMORY), checks: SingleFlight::default() })
    }

    pub(crate) async fn list(self: &Arc<Self>, remote: &UpstreamRepo) -> Result<(TagList, Source)> {
        let (document, source) = self.current(remote, RefName::TagList).await?;
        Ok((TagList(document.bytes), source))
    }

    pub(crate) async fn referrers(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        subject: &Digest,
    ) -> Result<(Vec<Descriptor>, Source)> {
        let (document, source) = self.current(remote, RefName::Referrers(subject.clone())).await?;
        let referrers = compute(document.bytes.len(), move || serde_json::from_slice(&document.bytes)).await;
        Ok((referrers.map_err(std::io::Error::from)?, source))
    }

    /// Drops a cached tag, and says whether there was one.
    pub(crate) async fn forget(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<bool> {
        let key = (remote.key.clone(), RefName::Tag(tag.clone()));
        let was_cached = self.last_answer(remote, &key).await?.is_some();
        if was_cached {
            self.record(key, None).await;
        }
        Ok(was_cached)
    }

    pub(crate) async fn current(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        ref_name: RefName,
    ) -> Result<Checked> {
        let key = (remote.key.clone(), ref_name);
        let old = match self.last_answer(remote, &key).await? {
            Some(LastAnswer { document, is_fresh: true }) => {
                self.store.note_use(remote, &document, key.1.role());
                return Ok((document, Source::Hit));
            }
            Some(stale) => Some(stale.document),
            None => self.store.negative.check(remote, NegativeKey::Ref(key.1.clone())).map(|()| None)?,
        };
        let (tags, upstream, owned) = (Arc::clone(self), &remote.upstream, remote.clone());
        let flight = self.checks.join(
            (key.clone(), upstream.recoveries()),
            Box::pin(async move { tags.check(&owned, key).await }),
        );
        let Some(old) = old else { return flight.wait().await };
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

    async fn last_answer(&self, remote: &UpstreamRepo, key: &Key) -> Result<Option<LastAnswer>> {
        let known = match self.recent.get(key) {
            Some(known) => known,
            None => match self.store.cache.pointer(remote.key.clone(), key.1.stored()).await {
                Ok(Some(pointer)) => self.recent.get_or_insert_with(key, || pointer),
                Ok(None) => return Ok(None),
                Err(error) => {
                    METRICS.storage_failed("read the cache index", &error);
                    return Ok(None);
                }
            },
        };
        let tag = if let RefName::Tag(tag) = &key.1 { Some(tag.as_str()) } else { None };
        let is_fresh = age_of(known.checked).is_some_and(|age| age < remote.upstream.config.ttl(tag));
        Ok(self
            .store
            .cached_document(remote, &known.digest, key.1.role())
            .await?
            .map(|document| LastAnswer { document, is_fresh }))
    }

    async fn check(&self, remote: &UpstreamRepo, key: Key) -> Result<Checked> {
        if let Some(cluster) = &self.store.cluster
            && self.last_answer(remote, &key).await?.is_none()
            && let Ok(Some(pointer)) = Box::pin(cluster.shared.pointer(&remote.key, &key.1.stored())).await
            && self.store.shared_document(remote, &pointer.digest, key.1.role()).await.is_some()
        {
            self.record_here(key.clone(), Some(pointer)).await;
        }
        let old = match self.last_answer(remote, &key).await? {
            // Another check has ended since the caller looked.
            Some(LastAnswer { document, is_fresh: true }) => return Ok((document, Source::Hit)),
            stale => stale.map(|stale| stale.document),
        };
        let (checked, started) = (wall_clock(), tokio::time::Instant::now());
        match (self.ask(remote, &key.1, old.as_ref()).await, old) {
            (Ok(new), Some(old)) if new.digest == old.digest => {
                // The new time stays in memory only, because losing it costs just one more HEAD after a restart.
                self.recent.insert(key, CachedRef { digest: new.digest, checked });
                Ok((old, Source::Hit))
            }
            (Ok(new), old) => {
                self.store.keep_document(remote, &new, key.1.role()).await;
                let pointer = CachedRef { digest: new.digest.clone(), checked };
                // Clients can ask for the referrers of any digest, so storing empty lists would let them grow the index
                // at will.
                if old.is_none() && new.bytes == "[]" {
                    self.recent.insert(key, pointer);
                } else {
                    self.record(key, Some(pointer)).await;
                }
                Ok((new, Source::Miss))
            }
            (Err(failure), Some(old)) if failure.cause != Cause::NotFound => {
                if failure.cause == Cause::Timeout {
                    remote.upstream.suspect(&remote.name, started);
                }
                Ok((old, Source::Stale))
            }
            (Err(_), Some(old)) if remote.upstream.config.keep_deleted_tags => {
                self.recent.insert(key, CachedRef { digest: old.digest.clone(), checked });
                Ok((old, Source::Stale))
            }
            (Err(failure), old) => {
                let error = remote.error(failure, key.1.unknown());
                self.store.negative.note(remote, NegativeKey::Ref(key.1.clone()), &error);
                if old.is_some() {
                    self.record(key, None).await;
                }
                Err(error)
            }
        }
    }

    async fn ask(
        &self,
        remote: &UpstreamRepo,
        ref_name: &RefName,
        old: Option<&Document>,
    ) -> Result<Document, Failure> {
        let UpstreamRepo { upstream, name, .. } = remote;
        let listing = |media_type, bytes: bytes::Bytes| {
            compute(bytes.len(), move || {
                Document::new(Digest::of(Algorithm::Sha256, &bytes), MediaType::known(media_type), bytes)
            })
        };
        match ref_name {
            RefName::TagList => Ok(listing("text/plain", upstream.tags(name).await?.0).await),
            RefName::Referrers(subject) => {
                let referrers = upstream.referrers(name, subject).await?;
                let text = compute(referrers.iter().map(Descriptor::weight).sum(), move || {
                    serde_json::json!(referrers).to_string()
                });
                Ok(listing("application/json", text.await.into()).await)
            }
            RefName::Tag(tag) => {
                // Docker Hub counts GETs and not HEADs, and the tag may now name something that is cached.
                if old.is_some()
                    && let Some(digest) = upstream.tag_digest(name, tag).await?
                {
                    let held = match self.store.cached_document(remote, &digest, Role::Manifest).await {
                        Ok(Some(document)) => Some(document),
                        _ => self.store.shared_document(remote, &digest, Role::Manifest).await,
                    };
                    if let Some(document) = held {
                        return Ok(document);
                    }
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
            // Pruned tags leave memory too, or one that comes back unchanged would never be written to the index again.
            let (dropped, recent) = (self.store.cache.prune().await, self.recent.clone());
            let _ = run_blocking(move || recent.retain(|to| !dropped.contains(&to.digest))).await;
        }
    }

    /// Stores what a tag or listing points at, here and for the other replicas. `None` deletes it.
    async fn record(&self, key: Key, to: Option<CachedRef>) {
        if let Some(cluster) = &self.store.cluster {
            let _ = Box::pin(cluster.shared.set_pointer(&key.0, &key.1.stored(), to.as_ref())).await;
        }
        self.record_here(key, to).await;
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
