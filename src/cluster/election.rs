//! Choosing the one replica that fetches a mirrored blob, so that it crosses the WAN once for them all.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::peers::PeerAnswer;
use super::replica::Cluster;
use crate::cache::{Lending, Link};
use crate::fill::{BlobSource, UpstreamBlob, bucket_reply};
use crate::oci::{Digest, RepoKey, Result};
use crate::s3::{Attempt, Lease};
use crate::upstream::{BlobReply, Failure, FailureLog, Priority, Slots, UpstreamRepo};

/// Failed requests to the holder of a lease, before it counts as dead.
const PEER_ATTEMPTS: u32 = 3;
/// How long background work leaves a blob to the holder of its lease, and how often it looks whether that has ended.
const BACKGROUND_WAIT: Duration = Duration::from_secs(3600);
const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A blob from the bucket if that has it, else from the replica that holds its lease, else from upstream under a
/// lease of this replica's own.
pub(crate) struct Election {
    cluster: Arc<Cluster>,
    lending: Arc<Lending>,
    upstream: UpstreamBlob,
    /// The download's lease, if this replica won it. It is kept until the blob is in the bucket.
    lease: Mutex<Option<Lease>>,
    /// Whether upstream has become the source for good.
    is_decided: AtomicBool,
    /// Whether this repository is known to hold the blob.
    is_confirmed: AtomicBool,
    used_bucket: AtomicBool,
    used_peer: AtomicBool,
    used_upstream: AtomicBool,
}

/// How background work waits for another replica's download. A reader would make that replica hurry, so the blob is
/// taken from the bucket afterwards.
struct BackgroundWait<'a> {
    priority: &'a Priority,
    until: Instant,
    /// The lease's ETag, and when it was first seen.
    renewal: Option<(String, Instant)>,
}

impl BackgroundWait<'_> {
    fn goes_on(&self) -> bool {
        self.priority.is_in_background() && Instant::now() < self.until
    }

    /// Waits until the next look at the lease, or until a client wants the blob. Returns the ETag if it has lapsed.
    async fn rest(&mut self, etag: String) -> Option<String> {
        self.renewal.take_if(|(known, _)| *known != etag);
        let (etag, since) = self.renewal.get_or_insert((etag, Instant::now()));
        let (lapsed, next_look) =
            ((since.elapsed() > Lease::LAPSE).then(|| etag.clone()), Instant::now() + LOOK_EVERY);
        while self.goes_on() && Instant::now() < next_look {
            tokio::time::sleep(LOOK_EVERY / 20).await;
        }
        lapsed
    }
}

impl Election {
    pub(crate) fn new(cluster: Arc<Cluster>, lending: Arc<Lending>, upstream: UpstreamBlob) -> Self {
        let (lease, is_decided, is_confirmed, used_bucket, used_peer, used_upstream) = Default::default();
        Self {
            cluster,
            lending,
            upstream,
            lease,
            is_decided,
            is_confirmed,
            used_bucket,
            used_peer,
            used_upstream,
        }
    }

    async fn is_linked(&self) -> bool {
        matches!(self.cluster.shared.linked_size(self.digest(), self.repo()).await, Ok(Some(_)))
    }

    /// Asks upstream whether this repository holds the blob, since other replicas may have it through another.
    async fn confirm(&self) -> Result<(), Failure> {
        let UpstreamRepo { upstream, name, .. } = &self.upstream.remote;
        if !self.is_confirmed.load(Relaxed) && !self.is_linked().await {
            upstream.blob_size(name, self.digest()).await?;
        }
        self.is_confirmed.store(true, Relaxed);
        Ok(())
    }

    async fn try_bucket(&self, span: &Range<u64>) -> Result<Option<BlobReply>, Failure> {
        let (shared, digest) = (&self.cluster.shared, self.digest());
        let Ok(Some(range)) = shared.get_range(digest, span.clone()).await else { return Ok(None) };
        if !self.used_bucket.load(Relaxed) {
            let may_lend = |holder: &RepoKey| self.lending.allows(holder, self.repo());
            if self.is_linked().await {
                self.is_confirmed.store(true, Relaxed);
            } else if !matches!(shared.any_holder(digest, may_lend).await, Ok(true)) {
                return Ok(None);
            }
        }
        self.confirm().await?;
        self.used_bucket.store(true, Relaxed);
        Ok(Some(bucket_reply(range)))
    }

    /// A reply from the bucket or from another replica. `None` means that upstream is to be asked.
    async fn open_nearby(&self, span: &Range<u64>, is_extra: bool) -> Result<Option<BlobReply>, Failure> {
        let Cluster { shared, peers, members, .. } = &*self.cluster;
        let (own_url, mut dead, mut failures) = (members.own_url(), None, 0);
        let mut wait = BackgroundWait {
            priority: &self.upstream.priority,
            until: Instant::now() + BACKGROUND_WAIT,
            renewal: None,
        };
        // Each retry follows a failure of the lease's holder. The cap ends the loop if holders keep failing.
        while !self.is_decided.load(Relaxed) && failures < 4 * PEER_ATTEMPTS {
            if let Some(reply) = self.try_bucket(span).await? {
                return Ok(Some(reply));
            }
            match shared.elect(self.digest(), own_url, dead.take().as_deref()).await {
                Ok(Attempt::Held { holder, etag }) if holder == own_url => dead = Some(etag),
                Ok(Attempt::Held { etag, .. }) if wait.goes_on() => {
                    dead = wait.rest(etag).await;
                    continue;
                }
                Ok(Attempt::Held { holder, etag }) => {
                    // Ask for all the rest on one connection, so that the holder need not reorder its own download.
                    let span = span.start..if is_extra { span.end } else { u64::MAX };
                    let asked = Instant::now();
                    match peers.ask(&holder, self.repo(), self.digest(), &span).await {
                        PeerAnswer::Sends { reply, is_confirmed } => {
                            self.is_confirmed.fetch_or(is_confirmed, Relaxed);
                            self.confirm().await?;
                            self.used_peer.store(true, Relaxed);
                            return Ok(Some(reply));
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
                    let reply = self.try_bucket(span).await?;
                    if reply.is_none() {
                        *self.lease.lock() = Some(lease);
                        self.is_decided.store(true, Relaxed);
                    }
                    return Ok(reply);
                }
                // With no bucket to agree through, each replica fetches for itself.
                Err(_) => break,
            }
            failures += 1;
        }
        Ok(None)
    }
}

impl BlobSource for Election {
    fn digest(&self) -> &Digest {
        self.upstream.digest()
    }

    fn repo(&self) -> &RepoKey {
        self.upstream.repo()
    }

    fn slots(&self) -> &Slots {
        self.upstream.slots()
    }

    fn failures(&self) -> &FailureLog {
        self.upstream.failures()
    }

    fn open(&self, span: Range<u64>, is_extra: bool) -> BoxFuture<'_, Result<BlobReply, Failure>> {
        Box::pin(async move {
            let schedule = &self.upstream.remote.upstream.limits.schedule;
            match schedule.keep_place(self.digest(), self.open_nearby(&span, is_extra)).await? {
                Some(reply) => Ok(reply),
                None => self
                    .upstream
                    .open(span, is_extra)
                    .await
                    .inspect(|_| self.used_upstream.store(true, Relaxed)),
            }
        })
    }

    fn priority(&self) -> Option<&Priority> {
        self.upstream.priority()
    }

    fn offer_login(&self, remote: &UpstreamRepo) {
        self.upstream.offer_login(remote);
    }

    fn stated_size(&self) -> BoxFuture<'_, Option<u64>> {
        self.upstream.stated_size()
    }

    /// Deletes the bucket's copy if it was read, since it may be what failed the digest.
    fn distrust(&self) -> BoxFuture<'_, Option<&'static str>> {
        Box::pin(async move {
            let used_bucket = self.used_bucket.load(Relaxed);
            if used_bucket {
                let _ = self.cluster.shared.discard(self.digest()).await;
            }
            let place = if used_bucket {
                Some("the bucket")
            } else {
                self.used_peer.load(Relaxed).then_some("another replica")
            };
            place.filter(|_| !self.used_upstream.load(Relaxed))
        })
    }

    /// The replica that fetched the blob from upstream puts it into the bucket, and the others only link it.
    fn after_commit(&self, size: u64) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let link = Link::blob(self.repo().clone());
            let _ = match self.used_peer.load(Relaxed) && !self.is_decided.load(Relaxed) {
                true => self.cluster.mark(self.digest(), link, size).await,
                false => self.cluster.publish(self.digest(), link).await,
            };
        })
    }

    fn release(&self) {
        self.lease.lock().take();
    }
}
