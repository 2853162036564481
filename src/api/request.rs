//! A request, as the server hands it over.

use std::borrow::Cow;

use bytes::{Bytes, BytesMut};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use http::header::{AsHeaderName, USER_AGENT};
use parking_lot::Mutex;

use crate::access::Peer;
use crate::oci::{Code, Error, Result};

pub(crate) struct Request<'a> {
    pub(crate) head: &'a http::request::Parts,
    pub(crate) peer: &'a Peer,
    /// Reading it is what sends `100 Continue`, so a refused upload is never transferred.
    /// The lock is never contended; it only lets a request be shared across awaits.
    pub(crate) body: Mutex<Option<BoxStream<'a, Result<Bytes>>>>,
}

impl<'a> Request<'a> {
    pub(super) fn header(&self, name: impl AsHeaderName) -> Option<&'a str> {
        self.head.headers.get(name)?.to_str().ok()
    }

    pub(super) fn agent_has(&self, words: &[&str]) -> bool {
        self.header(USER_AGENT).is_some_and(|agent| words.iter().any(|word| agent.contains(word)))
    }

    /// Whether the client is built on containerd's library, as BuildKit and Docker 29 are.
    pub(super) fn is_from_containerd(&self) -> bool {
        self.agent_has(&["containerd", "buildkit"])
    }

    pub(super) fn queries(&self, name: &'static str) -> impl Iterator<Item = Cow<'a, str>> + use<'a> {
        let pairs = form_urlencoded::parse(self.head.uri.query().unwrap_or_default().as_bytes());
        pairs.filter(move |(key, _)| key == name).map(|(_, value)| value)
    }

    /// The first query parameter of this name.
    pub(super) fn query(&self, name: &'static str) -> Option<Cow<'a, str>> {
        self.queries(name).next()
    }

    /// How many items of a list are asked for.
    pub(super) fn count(&self) -> Result<Option<usize>> {
        let parse = |n: Cow<'_, str>| {
            n.parse().map_err(|_| Error::quoting(Code::PaginationNumberInvalid, &n, "is not a count"))
        };
        self.query("n").filter(|n| !n.is_empty()).map(parse).transpose()
    }

    pub(super) fn content_length(&self) -> Option<u64> {
        self.header(http::header::CONTENT_LENGTH)?.parse().ok()
    }

    /// Reads the whole body, up to `limit` bytes. `code` and `what` go into the error for a larger one.
    pub(super) async fn read_body(&self, limit: usize, code: Code, what: &str) -> Result<Bytes> {
        let too_large = || {
            Error::new(code, format!("{what} may have at most {limit} bytes"))
                .with_status(http::StatusCode::PAYLOAD_TOO_LARGE)
        };
        if self.content_length() > Some(limit as u64) {
            return Err(too_large());
        }
        let (mut body, mut chunks) = (BytesMut::new(), self.take_body());
        while let Some(chunk) = chunks.try_next().await? {
            if body.len() + chunk.len() > limit {
                return Err(too_large());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.freeze())
    }

    pub(super) fn take_body(&self) -> BoxStream<'a, Result<Bytes>> {
        self.body.lock().take().unwrap_or_else(|| Box::pin(futures_util::stream::empty()))
    }
}
