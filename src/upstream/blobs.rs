//! One request for a blob's bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{BoxStream, try_unfold};
use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};

use super::calls::header;
use super::failure::{Cause, Failure};
use super::host::Target;
use super::priority::Priority;
use super::repo::UpstreamRepo;
use crate::oci::range::{ContentRange, asking_for};
use crate::oci::{Digest, Result};

/// An open reply. It may cover more of the blob than was asked for.
pub(crate) struct BlobReply {
    pub(crate) range: ContentRange,
    /// Whether the sender honours ranges, as a 206 shows.
    pub(crate) is_ranged: bool,
    pub(crate) chunks: BoxStream<'static, Result<Bytes, Failure>>,
}

impl UpstreamRepo {
    /// Opens a blob through the registry's own URL, because the signed ones that it redirects to expire.
    pub(crate) async fn open_blob(
        &self,
        digest: &Digest,
        span: Range<u64>,
        is_extra: bool,
        priority: &Arc<Priority>,
    ) -> Result<BlobReply, Failure> {
        let headers = if span == (0..u64::MAX) { HeaderMap::new() } else { header(RANGE, asking_for(&span)) };
        let path = format!("blobs/{}", digest);
        let target = if is_extra { Target::Extra(&path) } else { Target::Path(&path) };
        let response = self.upstream.request(Method::GET, &self.name, target, headers).await?;
        let (is_ranged, length) = (response.status == StatusCode::PARTIAL_CONTENT, response.content_length());
        let range = ContentRange::of_reply(response.status.as_u16(), length, response.header(CONTENT_RANGE));
        let range = range.ok_or_else(|| {
            Cause::Protocol.because(format!("its {} is no part of {}", response.status, digest))
        })?;
        let paced = (response, Arc::clone(&self.upstream.limits), Arc::clone(priority));
        let chunks = try_unfold(paced, |(mut response, limits, priority)| async move {
            let Some(chunk) = response.chunk().await? else { return Ok(None) };
            limits.pace(chunk.len(), &priority).await;
            Ok(Some((chunk, (response, limits, priority))))
        });
        Ok(BlobReply { range, is_ranged, chunks: Box::pin(chunks) })
    }
}
