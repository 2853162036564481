//! A reply, as the server takes it.

use bytes::Bytes;
use http::StatusCode;

use super::body::Body;
use super::headers::Headers;
use super::meter::Meter;
use crate::oci::Error;

pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) headers: Headers,
    pub(crate) body: Body,
    pub(crate) meter: Box<Meter>,
}

impl Reply {
    pub(crate) fn new(status: StatusCode) -> Self {
        Self { status, headers: Headers::new(), body: Body::bytes(Bytes::new()), meter: Box::default() }
    }

    /// Whether the reply may state a length, which a 204 and a 304 may not.
    pub(crate) fn has_length(&self) -> bool {
        !matches!(self.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
    }

    pub(crate) fn fixed(mut self, name: &'static str, value: &'static str) -> Self {
        self.headers.push(name, &[value]);
        self
    }

    /// Leaves the header out if its value could break out of its line.
    pub(crate) fn header(mut self, name: &'static str, value: impl std::fmt::Display) -> Self {
        self.headers.push_checked(name, &value);
        self
    }

    pub(crate) fn retry_after(self, wait: std::time::Duration) -> Self {
        self.header("Retry-After", wait.as_secs_f64().ceil() as u64)
    }

    pub(crate) fn body(mut self, body: Body) -> Self {
        self.body = body;
        self
    }

    pub(crate) fn text(self, content_type: &'static str, text: impl Into<Bytes>) -> Self {
        self.fixed("Content-Type", content_type).body(Body::bytes(text.into()))
    }

    pub(crate) fn json(self, value: &serde_json::Value) -> Self {
        self.text("application/json", format!("{value}\n"))
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let reply = Self::new(error.status).json(&error.to_json());
        match error.retry_after {
            Some(wait) => reply.retry_after(wait),
            None => reply,
        }
    }
}

pub(super) fn read_only() -> Error {
    Error::new(crate::oci::Code::Unsupported, "this registry is read-only")
}

pub(super) fn deletes_are_off() -> Error {
    Error::new(crate::oci::Code::Unsupported, "deletes are turned off by `allow_delete = false`")
}
