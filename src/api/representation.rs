//! HTTP's rules for sending content that has a digest: validators, conditions and ranges.

use std::ops::Range;

use http::header::{IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{Method, StatusCode};

use super::body::Body;
use super::reply::Reply;
use super::request::Request;
use crate::api::body::Part;
use crate::fill::Content;
use crate::oci::{Digest, MediaType, Result, range};

/// containerd does not split a blob of this size into chunks.
const SMALL_BLOB: u64 = 1 << 20;

pub(super) struct Representation<'a> {
    /// The digest in quotes.
    etag: String,
    media_type: &'a str,
    /// Whether the URL names this content for ever.
    immutable: bool,
}

impl<'a> Representation<'a> {
    pub(super) fn new(digest: &Digest, media_type: &'a str, immutable: bool) -> Self {
        let etag = digest.with_hex(|hex| ["\"", digest.algorithm().name(), ":", hex, "\""].concat());
        Self { etag, media_type, immutable }
    }

    fn digest(&self) -> &str {
        &self.etag[1..self.etag.len() - 1]
    }

    pub(super) fn is_held_by_client(&self, request: &Request<'_>) -> bool {
        let values =
            request.head.headers.get_all(IF_NONE_MATCH).into_iter().filter_map(|value| value.to_str().ok());
        // Docker's own client has sent the digest without quotes.
        let mut tags =
            values.flat_map(|value| value.split(',')).map(|tag| tag.trim().trim_start_matches("W/"));
        tags.any(|tag| tag == "*" || tag.trim_matches('"') == self.digest())
    }

    fn start(&self, status: StatusCode) -> Reply {
        let mut reply = Reply::new(status);
        reply.headers.push("Accept-Ranges", &["bytes"]);
        reply.headers.push(
            "Cache-Control",
            &[if self.immutable { "max-age=31536000, immutable" } else { "no-cache" }],
        );
        reply.headers.push("Docker-Content-Digest", &[self.digest()]);
        reply.headers.push("ETag", &[&self.etag]);
        reply
    }

    fn typed(&self, status: StatusCode) -> Reply {
        let mut reply = self.start(status);
        if MediaType::is_known(self.media_type) || self.media_type == "application/octet-stream" {
            reply.headers.push("Content-Type", &[self.media_type]);
            return reply;
        }
        let reply = reply.header("Content-Type", self.media_type);
        // The type of a manifest is its author's choice, and a browser must not run it as a page.
        if self.media_type.ends_with("json") {
            reply
        } else {
            reply.fixed("Content-Security-Policy", "sandbox")
        }
    }

    /// The reply to a HEAD, or to a GET from a client that holds the content already.
    pub(super) fn describe(&self, request: &Request<'_>, size: Option<u64>) -> Reply {
        if self.is_held_by_client(request) {
            return self.start(StatusCode::NOT_MODIFIED);
        }
        self.typed(StatusCode::OK).body(Body::described(size))
    }

    pub(super) async fn reply(&self, request: &Request<'_>, mut content: Content) -> Result<Reply> {
        if request.head.method == Method::HEAD || self.is_held_by_client(request) {
            return Ok(self.describe(request, content.size()));
        }
        let wanted = (request.header(RANGE))
            .filter(|_| request.header(IF_RANGE).is_none_or(|validator| validator == self.etag))
            // All of a blob of unknown length can be sent without waiting to learn the length.
            // For a large blob that is passed through, the 200 also stops containerd from asking for each chunk
            // separately.
            .filter(|header| {
                *header != "bytes=0-"
                    || content.size().is_some_and(|size| content.is_seekable() || size <= SMALL_BLOB)
            });
        if let Some(header) = wanted
            && let Some(size) = Box::pin(content.await_size()).await?
        {
            match range::select(header, size) {
                Err(error) => {
                    return Ok(Reply::from(error).header("Content-Range", format!("bytes */{size}")));
                }
                Ok(Some(spans)) if content.is_seekable() || spans.is_sorted_by(|a, b| a.end <= b.start) => {
                    return Ok(self.partial(content, spans, size));
                }
                Ok(_) => {}
            }
        }
        Ok(self.typed(StatusCode::OK).body(Body::whole(content)))
    }

    fn partial(&self, content: Content, spans: Vec<Range<u64>>, size: u64) -> Reply {
        let content_range = |span: &Range<u64>| format!("bytes {}-{}/{size}", span.start, span.end - 1);
        if let [span] = &spans[..] {
            let reply = self.typed(StatusCode::PARTIAL_CONTENT).header("Content-Range", content_range(span));
            return reply.body(Body::parts(content, vec![Part::Span(span.clone())]));
        }
        // Content cannot contain its own digest, so part of the digest is a safe multipart boundary.
        let boundary = &self.etag[8..68];
        let mut parts = Vec::with_capacity(spans.len() * 2 + 1);
        for span in spans {
            let (gap, media_type) = (if parts.is_empty() { "" } else { "\r\n" }, self.media_type);
            let range = content_range(&span);
            let head =
                format!("{gap}--{boundary}\r\nContent-Type: {media_type}\r\nContent-Range: {range}\r\n\r\n");
            parts.extend([Part::Text(head.into()), Part::Span(span)]);
        }
        parts.push(Part::Text(format!("\r\n--{boundary}--\r\n").into()));
        self.start(StatusCode::PARTIAL_CONTENT)
            .header("Content-Type", format!("multipart/byteranges; boundary={boundary}"))
            .body(Body::parts(content, parts))
    }
}
