//! Fetching a short blob from a CDN in ranges, over several idle connections at once.
//!
//! Such a blob spends its time in TCP's slow start, where a connection's rate doubles with each round trip. So four
//! connections save two round trips. The ranges share one redirect, so the registry sees one request as ever.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, join_all};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use tokio::time::{Instant, timeout};
use url::Url;

use super::connections::{Connections, Idle, peer_of};
use super::failure::Failure;
use super::request::Request;
use super::response::Response;
use super::schedule::SHORT;
use crate::oci::Digest;
use crate::oci::range::{ContentRange, asking_for};
use crate::support::has_digest;

pub(super) const MOST_RANGES: usize = 4;
/// What a new connection carries in its first two round trips. A shorter range would save little.
const LEAST_RANGE: u64 = 42 << 10;
/// A link on which the ranges take longer than this is limited by its bandwidth, and gains nothing.
const DEADLINE: Duration = Duration::from_secs(2);
/// How long no blob is spread over a host's connections after that has failed.
const REST: Duration = Duration::from_secs(600);

/// How spreading has gone at one host.
#[derive(Default)]
pub(super) struct SpreadHistory {
    /// Whether it has sent a blob after a redirect.
    is_cdn: bool,
    began: Option<Instant>,
    failed: Option<Instant>,
}

impl SpreadHistory {
    pub(super) fn note_blob(&mut self) {
        self.is_cdn = true;
    }

    pub(super) fn note_start(&mut self) {
        self.began = Some(Instant::now());
    }

    pub(super) fn note_failure(&mut self) {
        self.failed = Some(Instant::now());
    }

    pub(super) fn is_promising(&self) -> bool {
        self.is_cdn && self.failed.is_none_or(|at| at.elapsed() > REST)
    }

    /// When the ranges that may still be running will have ended.
    pub(super) fn running_until(&self) -> Option<Instant> {
        Some(self.began? + DEADLINE).filter(|end| *end > Instant::now())
    }
}

pub(super) enum Plan {
    Ranges(Spread),
    /// One request is as fast. It goes over this connection, if one was taken to find that out.
    Whole(Option<Idle>),
}

/// The ranges of one blob, each with its connection.
pub(super) struct Spread {
    size: u64,
    digest: Digest,
    ranges: Vec<(Range<u64>, Idle)>,
}

impl Spread {
    /// Takes idle connections for a request, unless one of them would be as fast.
    pub(super) async fn plan(connections: &Connections, request: &Request, url: &Url) -> Plan {
        let size = request.likely_length.filter(|size| (2 * LEAST_RANGE..=SHORT).contains(size));
        let (Some(size), Some(digest), Ok(peer)) = (size, request.whole_blob.clone(), peer_of(url)) else {
            return Plan::Whole(None);
        };
        let mut taken = Vec::from_iter(connections.take(&peer, true).await);
        while taken.first().is_some_and(|first| !first.is_up_to_speed)
            && taken.len() < MOST_RANGES.min((size / LEAST_RANGE) as usize)
            && let Some(idle) = connections.take(&peer, false).await
        {
            taken.push(idle);
        }
        let count = taken.len() as u64;
        if count < 2 {
            return Plan::Whole(taken.pop());
        }
        let ranges = (0..count).map(|index| size * index / count..size * (index + 1) / count);
        Plan::Ranges(Self { size, digest, ranges: ranges.zip(taken).collect() })
    }

    /// The reply that the whole request would have had. `None` unless every range comes as asked and in time, and they
    /// match the digest. The fill checks that too, but could only fail its clients.
    pub(super) async fn fetch<'a>(
        self,
        request: &Request,
        send: impl Fn(Request, Idle) -> BoxFuture<'a, Result<Response, Failure>>,
    ) -> Option<Response> {
        let replies = self.ranges.into_iter().map(|(span, idle)| {
            let sent = send(request.clone().with(RANGE, &asking_for(&span)), idle);
            read_range(sent, ContentRange { span, total: Some(self.size) })
        });
        // After one fails the others still run to their end, or a CDN would count them against the next request.
        let replies = timeout(DEADLINE, join_all(replies)).await.ok()?;
        let (replies, bodies): (Vec<_>, Vec<_>) = replies.into_iter().collect::<Option<_>>()?;
        let body = Bytes::from(bodies.concat());
        if !has_digest(&body, &self.digest).await {
            return None;
        }
        let mut whole = replies.into_iter().next()?;
        whole.headers.remove(CONTENT_RANGE);
        whole.headers.insert(CONTENT_LENGTH, self.size.into());
        (whole.status, whole.already_read) = (StatusCode::OK, Some(body));
        Some(whole)
    }
}

async fn read_range(
    sent: BoxFuture<'_, Result<Response, Failure>>,
    asked: ContentRange,
) -> Option<(Response, Bytes)> {
    let length = (asked.span.end - asked.span.start) as usize;
    let mut response = sent.await.ok().filter(|response| response.range() == Some(asked))?;
    let body = response.bytes(length, "a range").await.ok().filter(|body| body.len() == length)?;
    Some((response, body))
}
