//! What is counted and logged of a reply, in every API.

use super::reply::Reply;
use crate::metrics::METRICS;
use crate::mirror::Source;
use crate::oci::Error;
use crate::registry::Repo;

/// Counts a manifest or blob that is served, and tells the client where it came from.
pub(super) fn account(mut reply: Reply, repo: &Repo, kind: &str, source: Source) -> Reply {
    let upstream = repo.upstream_label();
    METRICS.cache_requests.with_label_values(&[upstream, kind, source.label()]).inc();
    reply.meter = Some(METRICS.served_bytes.with_label_values(&[upstream, source.label()]));
    reply.fixed("X-Layby-Cache", source.label())
}

/// Logs and counts an error if it is a failure of the store.
pub(super) fn report(error: &Error) {
    if error.is_storage() && !error.is_outage() {
        METRICS.storage_failed("answer a request", error);
    }
}
