//! The state and the helpers that the V1 routes share.

use std::sync::Arc;

use http::StatusCode;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::access::Access;
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::config::Config;
use crate::oci::{Code, Error, Result};
use crate::registry::Registry;
use crate::support::compute;
use crate::v1::V1;

pub(super) const BODY_LIMIT: usize = 4 << 20;

#[derive(Clone)]
pub(in crate::api) struct V1Api {
    pub(super) registry: Arc<Registry>,
    pub(super) v1: Arc<V1>,
    pub(super) access: Arc<Access>,
    pub(super) is_on: bool,
    pub(super) allow_delete: bool,
}

pub(super) fn answer(value: &impl Serialize) -> Reply {
    answer_with(serde_json::to_vec(value).unwrap_or_default())
}

pub(super) fn answer_with(json: Vec<u8>) -> Reply {
    Reply::new(StatusCode::OK).text("application/json", json)
}

pub(super) fn bad_request(message: impl Into<String>) -> Error {
    Error::new(Code::Unsupported, message).with_status(StatusCode::BAD_REQUEST)
}

/// Reads the body as JSON. An error leaves out the parser's message, which may quote a password.
pub(super) async fn read_json<T: DeserializeOwned + Send + 'static>(
    request: &Request<'_>,
    limit: usize,
    expected: &str,
) -> Result<T> {
    let body = request.read_body(limit, Code::Unsupported, "a request").await?;
    let parsed = compute(body.len(), move || serde_json::from_slice(&body)).await;
    parsed.map_err(|_| bad_request(format!("the body must be JSON: {expected}")))
}

impl V1Api {
    pub(in crate::api) fn new(registry: Arc<Registry>, access: Arc<Access>, config: &Config) -> Self {
        Self {
            v1: Arc::new(V1::new(Arc::clone(&registry))),
            registry,
            access,
            is_on: config.v1_api,
            allow_delete: config.allow_delete,
        }
    }
}
