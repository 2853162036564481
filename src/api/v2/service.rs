//! The state that the V2 routes share.

use std::sync::Arc;

use super::route::Route;
use crate::access::{Access, Caller};
use crate::api::request::Request;
use crate::api::v1::V1Api;
use crate::config::Config;
use crate::metrics::METRICS;
use crate::mirror::Source;
use crate::registry::{NO_UPSTREAM, Registry, Repo};

#[derive(Clone)]
pub(crate) struct V2 {
    pub(super) registry: Arc<Registry>,
    pub(super) access: Arc<Access>,
    pub(super) allow_delete: bool,
    /// The V1 API, which shares V2's listener and request metrics.
    pub(super) v1: V1Api,
}

/// A request to one repository, which the caller is allowed to make.
pub(super) struct Call<'r, 'a> {
    pub(super) request: &'r Request<'a>,
    /// The name as the client wrote it.
    pub(super) name: &'a str,
    pub(super) repo: Repo,
    pub(super) caller: &'r Caller<'a>,
}

impl V2 {
    pub(crate) fn new(registry: Arc<Registry>, access: Arc<Access>, config: &Config) -> Self {
        // A series that starts at zero lets `rate` see its first increase.
        for route in Route::LABELS {
            METRICS.request_seconds.with_label_values(&[route]);
        }
        for route in ["manifest", "blob"] {
            for status in ["200", "404", "429", "500", "502", "504"] {
                METRICS.requests.with_label_values(&[route, "GET", status]);
            }
        }
        let upstreams = config.upstream.0.iter().map(|upstream| upstream.name.as_str());
        for upstream in upstreams.chain(config.upstream.0.is_empty().then_some(NO_UPSTREAM)) {
            for result in Source::ALL.map(Source::label) {
                METRICS.served_bytes.with_label_values(&[upstream, result]);
                METRICS.cache_requests.with_label_values(&[upstream, "blob", result]);
                METRICS.cache_requests.with_label_values(&[upstream, "manifest", result]);
            }
        }
        for kind in ["blob", "manifest"] {
            METRICS.pushes.with_label_values(&[kind]);
        }
        Self {
            v1: V1Api::new(Arc::clone(&registry), Arc::clone(&access), config),
            registry,
            access,
            allow_delete: config.allow_delete,
        }
    }
}
