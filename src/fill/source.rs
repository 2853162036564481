//! Where a fill gets its bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::StatusCode;
use parking_lot::Mutex;

use crate::metrics::METRICS;
use crate::oci::range::ContentRange;
use crate::oci::{Code, Digest, Error, Fault, Hasher, RepoKey, Result, StorageFault};
use crate::s3::ObjectRange;
use crate::upstream::{BlobReply, Cause, Failure, FailureLog, Priority, Slots, UpstreamRepo};

/// One blob, as one repository can get it. Nothing that it sends is trusted: the fill verifies the digest.
pub(crate) trait BlobSource: Send + Sync {
    fn digest(&self) -> &Digest;

    /// The repository that the cached blob is linked to.
    fn repo(&self) -> &RepoKey;

    fn slots(&self) -> &Slots;

    fn failures(&self) -> &FailureLog;

    /// Opens one connection. An end of `u64::MAX` is the blob's end. `is_extra` marks a connection beside the
    /// first, whose refusal does not end the fill. It is called again after every break, and may then answer from
    /// another place.
    fn open(&self, span: Range<u64>, is_extra: bool) -> BoxFuture<'_, Result<BlobReply, Failure>>;

    /// The download's place among others, if it shares a link with them.
    fn priority(&self) -> Option<&Priority> {
        None
    }

    /// Offers the login of a client that has joined, for when upstream refuses the one that the download began with.
    fn offer_login(&self, _remote: &UpstreamRepo) {}

    /// A hint of the size, for when the reply states none.
    fn stated_size(&self) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async move { None })
    }

    /// Called when the bytes have failed the digest. Tells where they came from, if that was a copy and not their origin.
    fn distrust(&self) -> BoxFuture<'_, Option<&'static str>> {
        Box::pin(async move { None })
    }

    /// Called when the blob is in the cache. A shutdown waits for this, and an upgrade does not.
    fn after_commit(&self, _size: u64) -> BoxFuture<'_, ()> {
        Box::pin(async move {})
    }

    /// Called last, however the fill has ended. Readers may keep the source for much longer.
    fn release(&self) {}
}

impl dyn BlobSource {
    /// What a client is told of a failure.
    pub(crate) fn error(&self, failure: Failure) -> Error {
        failure.into_error(self.repo(), Code::BlobUnknown)
    }
}

/// A blob at an upstream registry.
pub(crate) struct UpstreamBlob {
    pub(crate) remote: UpstreamRepo,
    pub(crate) digest: Digest,
    pub(crate) priority: Arc<Priority>,
    pub(crate) spare_login: Mutex<Option<UpstreamRepo>>,
}

impl BlobSource for UpstreamBlob {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    fn repo(&self) -> &RepoKey {
        &self.remote.key
    }

    fn slots(&self) -> &Slots {
        &self.remote.upstream.slots
    }

    fn failures(&self) -> &FailureLog {
        &self.remote.upstream.failures
    }

    fn open(&self, span: Range<u64>, is_extra: bool) -> BoxFuture<'_, Result<BlobReply, Failure>> {
        Box::pin(async move {
            let opened = self.remote.open_blob(&self.digest, span.clone(), is_extra, &self.priority).await;
            let is_refused = opened.as_ref().is_err_and(|failure| failure.fault() != Fault::Failed);
            let spare = self.spare_login.lock().clone().filter(|_| is_refused);
            match spare {
                Some(spare) => Box::pin(spare.open_blob(&self.digest, span, is_extra, &self.priority)).await,
                None => opened,
            }
        })
    }

    fn offer_login(&self, remote: &UpstreamRepo) {
        if remote.key == self.remote.key && remote.upstream.login() != self.remote.upstream.login() {
            *self.spare_login.lock() = Some(remote.clone());
        }
    }

    fn priority(&self) -> Option<&Priority> {
        Some(&self.priority)
    }

    fn stated_size(&self) -> BoxFuture<'_, Option<u64>> {
        Box::pin(async move { self.remote.upstream.stated_size(&self.remote.name, &self.digest).await.ok()? })
    }
}

/// A reply from the bucket or from another replica. `label` says which, in `layby_fleet_bytes_total`.
pub(crate) fn nearby_reply(
    label: &str,
    range: ContentRange,
    chunks: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static,
) -> BlobReply {
    let counter = METRICS.fleet_bytes.with_label_values(&[label]);
    let chunks = chunks.inspect_ok(move |chunk| counter.inc_by(chunk.len() as u64)).boxed();
    BlobReply { is_ranged: range.total.is_some(), range, chunks }
}

pub(crate) fn bucket_reply(ObjectRange { span, total, chunks }: ObjectRange) -> BlobReply {
    let chunks = chunks.map_err(|error| Cause::Cut.because(error.to_string()));
    nearby_reply("bucket", ContentRange { span, total: Some(total) }, chunks)
}

/// Checks everything that `hasher` has seen against the digest that the client asked for.
pub(super) async fn verify_digest(hasher: &Hasher, source: &Arc<dyn BlobSource>) -> Result<()> {
    let (digest, actual) = (source.digest(), hasher.finish());
    if actual == *digest {
        return Ok(());
    }
    if let Some(place) = source.distrust().await {
        let message = format!("{place} has a damaged copy of {digest}");
        let error = Error::storage(StorageFault::BadCopy, StatusCode::SERVICE_UNAVAILABLE, message);
        METRICS.storage_failed("use a cached blob", &error);
        return Err(error);
    }
    let failure = Cause::Corrupt.because(format!("the bytes sent for {digest} have the digest {actual}"));
    Err(source.error(source.failures().failed(failure)))
}
