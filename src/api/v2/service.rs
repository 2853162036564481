//! The state that the V2 routes share.

use std::sync::Arc;

use super::meters::RequestMeters;
use crate::access::{Access, Caller};
use crate::api::accounting::WITHOUT_UPSTREAM;
use crate::api::events::Announcer;
use crate::api::request::Request;
use crate::api::v1::V1Api;
use crate::config::{Config, EventKind, Headers};
use crate::insight::{AccessLog, Insight};
use crate::metrics::METRICS;

use crate::registry::{Registry, Repo};

#[derive(Clone)]
pub(crate) struct V2 {
    pub(super) registry: Arc<Registry>,
    pub(super) access: Arc<Access>,
    pub(super) allow_delete: bool,
    pub(super) is_read_only: bool,
    pub(super) response_headers: Headers,
    pub(super) insight: Arc<Insight>,
    pub(super) access_log: Option<Arc<AccessLog>>,
    pub(super) meters: Arc<RequestMeters>,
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
    pub(super) fn announcer(&self, kind: EventKind, call: &Call<'_, '_>) -> Option<Box<Announcer<'_>>> {
        Announcer::new(kind, &self.registry, call.request, call.caller, &call.repo)
    }

    pub(crate) fn new(
        registry: Arc<Registry>,
        access: Arc<Access>,
        insight: Arc<Insight>,
        access_log: Option<Arc<AccessLog>>,
        config: &Config,
    ) -> Self {
        if config.upstream.listed.is_empty() {
            std::sync::LazyLock::force(&WITHOUT_UPSTREAM);
        }
        for kind in ["blob", "manifest"] {
            METRICS.pushes.with_label_values(&[kind]);
        }
        Self {
            v1: V1Api::new(Arc::clone(&registry), Arc::clone(&access), config),
            registry,
            access,
            insight,
            access_log,
            allow_delete: config.allow_delete,
            is_read_only: config.read_only,
            response_headers: config.response_headers.clone(),
            meters: Arc::new(RequestMeters::new()),
        }
    }
}
