//! What layby asks of a host.

use std::sync::LazyLock;

use http::header::{ACCEPT_ENCODING, HOST, PROXY_AUTHORIZATION, RANGE, USER_AGENT};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use pingora::http::RequestHeader;
use url::{Position, Url};

use super::proxy::Proxy;
use crate::oci::Digest;

/// Sent with every request, so that this process can tell when an upstream leads back to it.
pub(crate) static INSTANCE_HEADER: HeaderName = HeaderName::from_static("x-layby-instance");
pub(crate) static INSTANCE: LazyLock<String> = LazyLock::new(|| uuid::Uuid::new_v4().to_string());

/// A request without its URL, which changes with each redirect and fallback.
#[derive(Clone)]
pub(super) struct Request {
    pub(super) method: Method,
    pub(super) headers: HeaderMap,
    /// How long the reply's body is likely to be, if it is a blob or a part of one. That decides which connections
    /// carry it.
    pub(super) likely_length: Option<u64>,
    /// The blob, if all of one is asked for.
    pub(super) whole_blob: Option<Digest>,
}

impl Request {
    pub(super) fn get() -> Self {
        Self { method: Method::GET, headers: HeaderMap::new(), likely_length: None, whole_blob: None }
    }

    pub(super) fn head() -> Self {
        Self { method: Method::HEAD, ..Self::get() }
    }

    pub(super) fn post(headers: HeaderMap) -> Self {
        Self { method: Method::POST, headers, ..Self::get() }
    }

    pub(super) fn with(mut self, name: HeaderName, value: &str) -> Self {
        self.headers.extend(HeaderValue::try_from(value).map(|value| (name, value)));
        self
    }

    pub(super) fn has_range(&self) -> bool {
        self.headers.contains_key(RANGE)
    }

    /// The head that is sent. Plain HTTP through a proxy has the whole URL as its target.
    pub(super) fn head_for(&self, url: &Url, proxy: Option<&Proxy>) -> pingora::Result<RequestHeader> {
        let origin = proxy.map(|_| url.origin().ascii_serialization()).unwrap_or_default();
        let target = origin + &url[Position::BeforePath..Position::AfterQuery];
        let mut head = RequestHeader::build(self.method.clone(), target.as_bytes(), None)?;
        if let Some(login) = proxy.and_then(|proxy| proxy.login.as_ref()) {
            head.insert_header(PROXY_AUTHORIZATION, login)?;
        }
        head.insert_header(INSTANCE_HEADER.clone(), &*INSTANCE)?;
        head.insert_header(HOST, &url[Position::BeforeHost..Position::AfterPort])?;
        head.insert_header(USER_AGENT, concat!("layby/", env!("CARGO_PKG_VERSION")))?;
        // Some registries compress blobs unless told not to, which changes their digest.
        head.insert_header(ACCEPT_ENCODING, "identity")?;
        for (name, value) in &self.headers {
            head.append_header(name, value)?;
        }
        Ok(head)
    }
}
