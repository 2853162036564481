//! Getting a blob from the bucket or from another replica, so that it crosses the WAN once for them all.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant, UNIX_EPOCH};

use async_trait::async_trait;
use aws_lc_rs::hmac;
use futures_util::{StreamExt, TryStreamExt};
use http::header::{AUTHORIZATION, CONTENT_RANGE, RANGE};
use parking_lot::Mutex;

use super::Remote;
use super::lending::Lending;
use crate::metrics::METRICS;
use crate::oci::Digest;
use crate::oci::range::{ContentRange, asking_for};
use crate::store::{Attempt, Bucket, Commons, Lease, RepoKey, Stretch};
use crate::upstream::{Cause, Detour, Failure, Found};

pub(crate) const PEER_PATH: &str = "/peer/blobs/";
/// The header in which a replica names the repository that it wants a blob for.
pub(crate) const PEER_REPOSITORY: &str = "x-layby-repository";
/// The answer of a replica that is fetching the blob from a private upstream, which the asker may not share.
pub(super) const WITHHELD: http::StatusCode = http::StatusCode::CONFLICT;
/// Also what replicas' clocks may differ by.
const PASS_LIFE: u64 = 300;
/// Of the holder of a lease, before it counts as dead.
const PEER_ATTEMPTS: u32 = 3;

pub(super) struct Fleet {
    pub(super) bucket: Arc<Bucket>,
    pub(super) commons: Commons,
    key: hmac::Key,
    /// Known once the listener is bound.
    pub(super) own_url: OnceLock<String>,
    peers: reqwest::Client,
}

fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

fn found(Stretch { span, total, chunks }: Stretch) -> Found {
    let chunks = chunks.map_err(|error| Cause::Cut.because(error.to_string()));
    Found { range: ContentRange { span, total: Some(total) }, chunks: counted("bucket", chunks) }
}

fn counted(
    source: &str,
    chunks: impl futures_util::Stream<Item = Result<bytes::Bytes, Failure>> + Send + 'static,
) -> futures_util::stream::BoxStream<'static, Result<bytes::Bytes, Failure>> {
    let counter = METRICS.fleet_bytes.with_label_values(&[source]);
    chunks.inspect_ok(move |chunk| counter.inc_by(chunk.len() as u64)).boxed()
}

impl Fleet {
    pub(super) fn new(bucket: Arc<Bucket>, limit: u64, key: &[u8]) -> anyhow::Result<Self> {
        ["bucket", "peer"].iter().for_each(|source| _ = METRICS.fleet_bytes.with_label_values(&[source]));
        // A replica's certificate names the service and not its address. The pass proves the asker, and
        // the digest the bytes.
        let peers = reqwest::Client::builder()
            .no_proxy()
            .dns_resolver(crate::dns::Resolver)
            .http1_only()
            .redirect(reqwest::redirect::Policy::none())
            .tls_danger_accept_invalid_certs(true);
        let peers =
            peers.connect_timeout(Duration::from_secs(1)).read_timeout(Duration::from_secs(20)).build()?;
        Ok(Self {
            commons: bucket.commons(limit),
            bucket,
            key: hmac::Key::new(hmac::HMAC_SHA256, key),
            own_url: OnceLock::new(),
            peers,
        })
    }

    /// It opens one blob for a few minutes. No token's signed text has a space.
    fn pass(&self, digest: &Digest) -> String {
        let until = now() + PASS_LIFE;
        format!(
            "Peer {until}.{}",
            hex::encode(hmac::sign(&self.key, format!("peer {digest} {until}").as_bytes()))
        )
    }

    pub(super) fn accepts(&self, pass: &str, digest: &Digest) -> Option<()> {
        let (until, tag) = pass.strip_prefix("Peer ")?.split_once('.')?;
        hmac::verify(&self.key, format!("peer {digest} {until}").as_bytes(), &hex::decode(tag).ok()?).ok()?;
        (until.parse::<u64>().ok()? >= now()).then_some(())
    }

    async fn ask_peer(&self, url: &str, repo: &RepoKey, digest: &Digest, span: &Range<u64>) -> PeerAnswer {
        let request =
            self.peers.get(format!("{url}{PEER_PATH}{digest}")).header(AUTHORIZATION, self.pass(digest));
        let request = request.header(PEER_REPOSITORY, repo.as_str()).header(RANGE, asking_for(span));
        let Ok(reply) = request.send().await else { return PeerAnswer::Failed };
        let stated = reply.headers().get(CONTENT_RANGE).and_then(|range| range.to_str().ok());
        match ContentRange::of_reply(reply.status().as_u16(), reply.content_length(), stated) {
            Some(range) => {
                let chunks = reply
                    .bytes_stream()
                    .map_err(|_| Cause::Cut.because("the connection to another replica broke"));
                PeerAnswer::Sends(Found { range, chunks: counted("peer", chunks) })
            }
            None if reply.status() == WITHHELD => PeerAnswer::Withholds,
            None => PeerAnswer::Failed,
        }
    }
}

enum PeerAnswer {
    Sends(Found),
    Withholds,
    Failed,
}

/// A pushed blob, which only the bucket has.
pub(super) struct Pushed(pub(super) Arc<Fleet>, pub(super) Digest);

#[async_trait]
impl Detour for Pushed {
    async fn open(&self, span: Range<u64>, _: bool) -> Result<Option<Found>, Failure> {
        let stretch = self
            .0
            .bucket
            .stretch(&self.1, span)
            .await
            .map_err(|error| Cause::Connect.because(error.to_string()))?;
        stretch.map(|stretch| Some(found(stretch))).ok_or_else(|| Cause::NotFound.because("not found"))
    }
}

/// A mirrored blob. The replica that holds its lease fetches it, and the others read along.
pub(super) struct Election {
    fleet: Arc<Fleet>,
    lending: Arc<Lending>,
    remote: Remote,
    digest: Digest,
    /// Kept until the blob is in the bucket.
    lease: Mutex<Option<Lease>>,
    /// Whether upstream has become the source for good.
    is_decided: AtomicBool,
    is_confirmed: AtomicBool,
    used_bucket: AtomicBool,
    used_peer: AtomicBool,
}

impl Election {
    pub(super) fn new(fleet: Arc<Fleet>, lending: Arc<Lending>, remote: Remote, digest: Digest) -> Self {
        Self {
            fleet,
            lending,
            remote,
            digest,
            lease: Mutex::default(),
            is_decided: false.into(),
            is_confirmed: false.into(),
            used_bucket: false.into(),
            used_peer: false.into(),
        }
    }

    /// Gives the lease up when it is dropped.
    pub(super) fn resignation(&self) -> impl Drop + '_ {
        struct Resignation<'a>(&'a Election);
        impl Drop for Resignation<'_> {
            fn drop(&mut self) {
                self.0.lease.lock().take();
            }
        }
        Resignation(self)
    }

    /// Whether another replica was the fetcher to the end.
    pub(super) fn has_followed(&self) -> bool {
        self.used_peer.load(Relaxed) && !self.is_decided.load(Relaxed)
    }

    /// The bucket's copy may be what failed the digest, so the next attempt must not find it.
    pub(super) async fn distrust(&self) {
        if self.used_bucket.load(Relaxed) {
            let _ = self.fleet.commons.discard(&self.digest).await;
        }
    }

    /// What the fleet has may have come through another repository.
    async fn confirm(&self) -> Result<(), Failure> {
        let Remote { upstream, name, key } = &self.remote;
        if !self.is_confirmed.load(Relaxed)
            && !matches!(self.fleet.commons.linked_size(&self.digest, key).await, Ok(Some(_)))
        {
            upstream.blob_size(name, &self.digest).await?;
        }
        self.is_confirmed.store(true, Relaxed);
        Ok(())
    }

    async fn try_bucket(&self, span: &Range<u64>) -> Result<Option<Found>, Failure> {
        let Ok(Some(stretch)) = self.fleet.commons.stretch(&self.digest, span.clone()).await else {
            return Ok(None);
        };
        if !self.used_bucket.load(Relaxed) {
            let (commons, repo) = (&self.fleet.commons, &self.remote.key);
            if matches!(commons.linked_size(&self.digest, repo).await, Ok(Some(_))) {
                self.is_confirmed.store(true, Relaxed);
            } else if !matches!(
                commons.any_holder(&self.digest, |holder| self.lending.allows(holder, repo)).await,
                Ok(true)
            ) {
                return Ok(None);
            }
        }
        self.confirm().await?;
        self.used_bucket.store(true, Relaxed);
        Ok(Some(found(stretch)))
    }
}

#[async_trait]
impl Detour for Election {
    async fn open(&self, span: Range<u64>, is_extra: bool) -> Result<Option<Found>, Failure> {
        let (own_url, mut dead, mut failures) = (self.fleet.own_url.get().map_or("", |url| url), None, 0);
        // Each round needs another holder to have come and failed, which must end.
        while !self.is_decided.load(Relaxed) && failures < 4 * PEER_ATTEMPTS {
            if let Some(found) = self.try_bucket(&span).await? {
                return Ok(Some(found));
            }
            match self.fleet.commons.elect(&self.digest, own_url, dead.take().as_deref()).await {
                Ok(Attempt::Held(url, etag)) if url == own_url => dead = Some(etag),
                Ok(Attempt::Held(url, etag)) => {
                    self.confirm().await?;
                    // One connection in order, so that the holder's own parts are left as they are.
                    let span = span.start..if is_extra { span.end } else { u64::MAX };
                    let asked = Instant::now();
                    match self.fleet.ask_peer(&url, &self.remote.key, &self.digest, &span).await {
                        PeerAnswer::Sends(found) => {
                            self.used_peer.store(true, Relaxed);
                            return Ok(Some(found));
                        }
                        PeerAnswer::Withholds => {
                            self.is_decided.store(true, Relaxed);
                            break;
                        }
                        PeerAnswer::Failed => {}
                    }
                    // A holder that is only waiting for upstream has renewed its lease meanwhile, and keeps it.
                    dead = Some(etag)
                        .filter(|_| asked.elapsed() > Lease::LAPSE || (failures + 1) % PEER_ATTEMPTS == 0);
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
                Ok(Attempt::Taken(lease)) => {
                    // The last holder may have finished since the look above.
                    let found = self.try_bucket(&span).await?;
                    if found.is_none() {
                        *self.lease.lock() = Some(lease);
                        self.is_decided.store(true, Relaxed);
                    }
                    return Ok(found);
                }
                // With no bucket to agree through, each replica fetches for itself.
                Err(_) => break,
            }
            failures += 1;
        }
        Ok(None)
    }
}
