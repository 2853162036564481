//! Reading an upstream's reply.

use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use http::header::{AsHeaderName, CONTENT_LENGTH};
use http::{HeaderMap, StatusCode};
use pingora::protocols::http::v1::client::HttpSession;
use tokio::time::{Instant, timeout};
use url::Url;

use super::connections::{Connections, bare_host};
use super::failure::{Cause, Failure};
use super::limits::Permit;
use crate::oci::Result;

const IDLE_TIMEOUT: Duration = Duration::from_secs(60);
/// The most that is read of a body that nobody needs, to keep its connection.
const DISCARD_LIMIT: usize = 64 << 10;
/// What a body that is read whole must bring, on average, in each `read_timeout`.
const LEAST_PROGRESS: usize = 16 << 10;

/// A reply whose body has yet to be read. Its connection goes back to the pool at the body's end.
pub(crate) struct Response {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) url: Url,
    pub(crate) session: Option<HttpSession>,
    pub(super) permit: Permit,
    pub(super) pool_key: u64,
    pub(crate) connections: Arc<Connections>,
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

    pub(super) async fn release_if_done(&mut self) {
        if let Some(mut session) = self.session.take_if(|session| session.is_body_done()) {
            session.respect_keepalive();
            if let Some(stream) = session.reuse().await {
                self.connections.connector.release_stream(stream, self.pool_key, Some(IDLE_TIMEOUT));
            }
            self.permit = None;
        }
    }

    /// The next part of the body, never empty.
    pub(crate) async fn chunk(&mut self) -> Result<Option<Bytes>, Failure> {
        while let Some(session) = &mut self.session {
            let chunk = self.connections.in_time(session.read_body_bytes(), bare_host(&self.url)).await?;
            self.release_if_done().await;
            match chunk {
                Some(chunk) if chunk.is_empty() => {}
                chunk => {
                    return Ok(chunk.inspect(|chunk| self.connections.fetched.inc_by(chunk.len() as u64)));
                }
            }
        }
        Ok(None)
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
            if self.session.is_some() && started.elapsed() > allowed {
                return Err(Cause::Timeout.because(format!("{} timed out: it trickles {what}", self.host())));
            }
        }
        Ok(body.freeze())
    }

    /// Reads past a short body to keep the connection. Losing it instead does no harm.
    pub(crate) async fn discard(mut self) {
        let _ = timeout(Duration::from_millis(100), self.bytes(DISCARD_LIMIT, "a body")).await;
    }
}
