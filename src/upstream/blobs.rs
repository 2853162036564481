//! Fetching a part of a blob, in its turn.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{BoxStream, try_unfold};
use http::header::RANGE;

use super::failure::{Cause, Failure};
use super::host::Target;
use super::priority::Priority;
use super::repo::UpstreamRepo;
use super::request::Request;
use super::response::Response;
use super::schedule::Turn;
use crate::oci::range::{ContentRange, asking_for};
use crate::oci::{Digest, Result};

/// An open reply. It may cover more of the blob than was asked for.
pub(crate) struct BlobReply {
    pub(crate) range: ContentRange,
    /// Whether the sender honours ranges, as a reply with one shows.
    pub(crate) is_ranged: bool,
    pub(crate) chunks: BoxStream<'static, Result<Bytes, Failure>>,
}

/// One part of a blob. It takes one request, or several if the schedule allows only some of it at a time.
struct PartFetch {
    remote: UpstreamRepo,
    digest: Digest,
    is_extra: bool,
    priority: Arc<Priority>,
    turn: Turn,
    /// What is still to come.
    rest: Range<u64>,
    /// The blob's size, while the open reply stops short of the part's end.
    short_of: Option<u64>,
}

fn likely_length(span: &Range<u64>, priority: &Priority) -> Option<u64> {
    let end = Some(span.end).filter(|end| *end < u64::MAX).or(priority.likely_size);
    end.map(|end| end.saturating_sub(span.start))
}

impl PartFetch {
    /// Goes through the registry's own URL, because the signed ones that it redirects to expire.
    async fn request(&self, span: &Range<u64>) -> Result<(Response, ContentRange), Failure> {
        let request = Request { likely_length: likely_length(span, &self.priority), ..Request::get() };
        let request = if *span == (0..u64::MAX) {
            Request { whole_blob: Some(self.digest.clone()), ..request }
        } else {
            request.with(RANGE, &asking_for(span))
        };
        let path = format!("blobs/{}", self.digest);
        let is_excused = || self.is_extra || self.turn.may_be_crowded_out();
        let target = Target::Part(&path, &is_excused);
        let response = self.remote.upstream.request(request, &self.remote.name, target).await?;
        let odd =
            || Cause::Protocol.because(format!("its {} is no part of {}", response.status, self.digest));
        let range = response.range().ok_or_else(odd)?;
        Ok((response, range))
    }

    /// Waits for its turn, and asks for as much as it may. The range is that of all the replies to come.
    async fn open(&mut self) -> Result<(Response, ContentRange), Failure> {
        loop {
            let limit = self.remote.upstream.slots.lend_during(self.turn.wait()).await?;
            match self.ask(limit).await {
                Err(failure @ Failure { cause: Cause::RateLimited(pause), is_excused: true, .. })
                    if !self.is_extra =>
                {
                    self.remote.upstream.failures.failed(failure);
                    self.turn.crowded_out(pause);
                }
                opened => return opened,
            }
        }
    }

    async fn ask(&mut self, limit: Option<u64>) -> Result<(Response, ContentRange), Failure> {
        self.short_of = None;
        if let Some(limit) = limit {
            let some = self.rest.start..self.rest.end.min(self.rest.start + limit);
            match Box::pin(self.request(&some)).await {
                Ok((response, ContentRange { span, total: Some(total) })) if span == some => {
                    self.rest.end = self.rest.end.min(total);
                    self.short_of = (some.end < self.rest.end).then_some(total);
                    let left = Some(self.rest.end.saturating_sub(some.start));
                    self.turn.opened(response.answered, left, self.short_of.is_some());
                    return Ok((response, ContentRange { span: self.rest.clone(), total: Some(total) }));
                }
                Ok((response, range)) if !response.is_range() => {
                    return Ok(self.opened(response, range));
                }
                Err(failure) if failure.is_outage() && self.turn.others_fail() => return Err(failure),
                // Some servers refuse ranges, or do not tell the total.
                Ok(_)
                | Err(Failure {
                    cause: Cause::Protocol | Cause::Denied | Cause::NotFound | Cause::ServerError,
                    ..
                }) => {}
                Err(failure) => return Err(failure),
            }
        }
        let (response, range) = Box::pin(self.request(&self.rest)).await?;
        Ok(self.opened(response, range))
    }

    fn note(&self, failure: &Failure) {
        if failure.is_outage() {
            self.turn.failed();
        }
    }

    fn opened(&self, response: Response, range: ContentRange) -> (Response, ContentRange) {
        self.turn.opened(response.answered, response.content_length(), false);
        (response, range)
    }

    async fn next(&mut self, response: &mut Response) -> Result<Option<Bytes>, Failure> {
        loop {
            if let Some(chunk) = response.chunk().await? {
                self.remote.upstream.limits.pace(chunk.len(), &self.priority).await;
                self.remote.upstream.fetches.add(&self.remote.key, &self.digest, chunk.len() as u64);
                self.turn.received(chunk.len() as u64);
                self.rest.start += chunk.len() as u64;
                return Ok(Some(chunk));
            }
            let Some(total) = self.short_of.filter(|_| !self.rest.is_empty()) else { return Ok(None) };
            self.turn.requeue();
            let (next, range) = Box::pin(self.open()).await?;
            if range.span.start != self.rest.start || range.total != Some(total) {
                return Err(Cause::Cut.because(format!("its next reply does not continue {}", self.digest)));
            }
            *response = next;
        }
    }
}

impl UpstreamRepo {
    pub(crate) async fn open_blob(
        &self,
        digest: &Digest,
        span: Range<u64>,
        is_extra: bool,
        priority: &Arc<Priority>,
    ) -> Result<BlobReply, Failure> {
        let length = likely_length(&span, priority);
        let turn = self.upstream.limits.schedule.enter(digest, span.start, length, priority);
        let (remote, digest, priority) = (self.clone(), digest.clone(), Arc::clone(priority));
        let mut fetch = PartFetch { remote, digest, is_extra, priority, turn, rest: span, short_of: None };
        let (response, range) = fetch.open().await.inspect_err(|failure| fetch.note(failure))?;
        let is_ranged = response.is_range();
        let chunks = try_unfold(Box::new((fetch, response)), |mut both| async move {
            let chunk = both.0.next(&mut both.1).await.inspect_err(|failure| both.0.note(failure))?;
            Ok(chunk.map(|chunk| (chunk, both)))
        });
        Ok(BlobReply { range, is_ranged, chunks: Box::pin(chunks) })
    }
}
