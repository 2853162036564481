//! Reading an upstream's reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{AsHeaderName, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, RETRY_AFTER};
use http::{HeaderMap, StatusCode};

use tokio::time::{Instant, timeout};
use url::Url;

use super::body::Body;
use super::connections::{Connections, Idle, bare_host, peer_of};
use super::explanation::explanation;
use super::failure::{Cause, Failure};
use super::limits::Permit;
use crate::oci::Result;
use crate::oci::range::ContentRange;
use crate::support::wall_clock;

/// A reply of this length brings its connection up to speed, and shows what that is.
const LONG: u64 = 1 << 20;
/// The most that is read of a body that nobody needs, to keep its connection.
const DISCARD_LIMIT: usize = 64 << 10;
const DISCARD_WAIT: Duration = Duration::from_millis(100);
const ERROR_WAIT: Duration = Duration::from_secs(1);
/// What a body that is read whole must bring, on average, in each `read_timeout`.
const LEAST_PROGRESS: usize = 16 << 10;

/// A reply whose body has yet to be read. Its connection goes back to the pool at the body's end.
pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) url: Url,
    pub(super) body: Option<Body>,
    /// A body that has come over several connections.
    pub(super) already_read: Option<Bytes>,
    pub(super) permit: Permit,
    pub(super) is_up_to_speed: bool,
    pub(super) answered: Instant,
    pub(crate) connections: Arc<Connections>,
    /// Whether [`Self::detached`] found a registry's list of errors, and not what a proxy says when the registry is gone.
    pub(super) has_registry_errors: bool,
    pub(super) is_to_head: bool,
    /// What the request had that a refusal's text must not repeat.
    pub(super) secrets: Vec<String>,
    /// The reason that [`Self::detached`] found.
    pub(super) explanation: Option<String>,
}

impl Response {
    pub(crate) fn host(&self) -> &str {
        bare_host(&self.url)
    }

    pub(crate) fn header(&self, name: impl AsHeaderName) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }

    pub(crate) fn content_length(&self) -> Option<u64> {
        self.header(CONTENT_LENGTH)?.parse().ok()
    }

    /// Whether it is a range of a blob, which shows that its sender honours ranges.
    pub(super) fn is_range(&self) -> bool {
        ContentRange::is_stated(self.status.as_u16(), self.content_length(), self.header(CONTENT_RANGE))
    }

    /// Which bytes of a blob it has.
    pub(super) fn range(&self) -> Option<ContentRange> {
        ContentRange::of_reply(self.status.as_u16(), self.content_length(), self.header(CONTENT_RANGE))
    }

    pub(super) async fn release_if_done(&mut self) {
        if let Some(body) = self.body.take_if(Body::is_done) {
            if let (Some(stream), Ok(peer)) = (body.reuse().await, peer_of(&self.url)) {
                let is_up_to_speed =
                    match self.content_length().filter(|length| !self.is_to_head && *length >= LONG) {
                        Some(length) => self.connections.keeps_pace(length, self.answered.elapsed()),
                        None => self.is_up_to_speed,
                    };
                self.connections.put(&peer, Idle { stream, is_up_to_speed });
            }
            self.permit = None;
        }
    }

    /// The next part of the body, never empty.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        while let Some(body) = &mut self.body {
            let chunk = self.connections.in_time(body.read(), bare_host(&self.url)).await?;
            self.release_if_done().await;
            self.body = self.body.take().map(Body::streamlined);
            match chunk {
                Some(chunk) if chunk.is_empty() => {}
                chunk => {
                    return Ok(chunk.inspect(|chunk| self.connections.fetched.inc_by(chunk.len() as u64)));
                }
            }
        }
        Ok(self.already_read.take())
    }

    /// Reads the whole body, up to `limit` bytes. `what` names it in errors.
    pub(crate) async fn bytes(&mut self, limit: usize, what: &str) -> Result<Bytes, Failure> {
        let (mut body, started) = (BytesMut::new(), Instant::now());
        while let Some(chunk) = self.chunk().await? {
            if body.len() + chunk.len() > limit {
                return Err(
                    Cause::Protocol.because(format!("{} sent {what} of over {limit} bytes", self.host()))
                );
            }
            body.extend_from_slice(&chunk);
            // Cut off a reply that trickles, since every client that wants this document is waiting for it.
            let allowed =
                self.connections.read_timeout.saturating_mul(2 + (body.len() / LEAST_PROGRESS) as u32);
            if self.body.is_some() && started.elapsed() > allowed {
                return Err(Cause::Timeout.because(format!("{} timed out: it trickles {what}", self.host())));
            }
        }
        Ok(body.freeze())
    }

    /// A refusal with its body read and its connection given back.
    pub(super) async fn detached(mut self) -> Self {
        // A 401 is a step of every login, so its body is not worth waiting for.
        let wait = if self.status == StatusCode::UNAUTHORIZED { DISCARD_WAIT } else { ERROR_WAIT };
        if let Ok(Ok(body)) = timeout(wait, self.bytes(DISCARD_LIMIT, "an error")).await {
            self.explanation = self.explanation.take().or_else(|| explanation(&body, &self.secrets));
            let body = serde_json::from_slice::<serde_json::Value>(&body);
            self.has_registry_errors |= body.is_ok_and(|body| body["errors"][0]["code"].is_string());
        }
        (self.body, self.permit) = (None, None);
        self
    }

    /// Reads past a short body to keep the connection. Losing it instead does no harm.
    pub(crate) async fn discard(mut self) {
        let _ = timeout(DISCARD_WAIT, self.bytes(DISCARD_LIMIT, "a body")).await;
    }
}

pub(super) fn failure_of(response: &Response) -> Failure {
    let explained = response.explanation.as_ref().map(|text| format!(" (\"{text}\")")).unwrap_or_default();
    let answer = format!("{} answered {}{explained}", response.host(), response.status);
    // A registry's errors are JSON, so a page of text may come from a proxy in front of one that is down.
    let is_page = response.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/"));
    let failure = match response.status.as_u16() {
        404 => Failure { is_doubtful: is_page, ..Cause::NotFound.because("not found") },
        401 => Cause::Unauthorized
            .because(format!("{answer}: the repository does not exist, or layby needs a login for it")),
        403 => Cause::Denied.because(answer),
        429 => Cause::RateLimited(retry_after(response.header(RETRY_AFTER))).because(answer),
        407 => Cause::Connect.because("the proxy wants a valid username and password (407)"),
        // Some servers fail only at HEAD, so the caller goes on to a GET.
        500 | 501 if response.is_to_head => Cause::Protocol.because(answer),
        508 => Cause::Protocol.because(format!("{answer}: this upstream leads back to layby itself")),
        408 | 500.. => Cause::ServerError.because(answer),
        _ => Cause::Protocol.because(answer),
    };
    Failure { is_explained: response.explanation.is_some(), ..failure }
}

/// Parses `Retry-After`, in seconds or as a date, up to Docker Hub's six-hour window. Zero if there is none.
pub(crate) fn retry_after(header: Option<&str>) -> Duration {
    let until =
        |date| Some(httpdate::parse_http_date(date).ok()?.duration_since(wall_clock()).unwrap_or_default());
    let stated =
        header.and_then(|text| text.trim().parse().ok().map(Duration::from_secs).or_else(|| until(text)));
    stated.unwrap_or_default().min(Duration::from_secs(6 * 3600))
}
