//! Turns requests into calls on the registry, and results into replies. It never touches a socket.

mod admin;
mod body;
mod reply;
mod representation;
mod request;
mod v1;
mod v2;

pub(crate) use admin::{Admin, Controls, History};
pub(crate) use body::Body;
pub(crate) use reply::Reply;
pub(crate) use request::Request;
pub(crate) use v2::V2;

use crate::metrics::METRICS;
use crate::oci::{Code, Error};
use crate::registry::{Repo, Source};

/// Counts a manifest or blob that is served, and tells the client where it came from.
fn account(mut reply: Reply, repo: &Repo, kind: &str, source: Source) -> Reply {
    let upstream = repo.upstream_label();
    METRICS.cache_requests.with_label_values(&[upstream, kind, source.label()]).inc();
    reply.meter = Some(METRICS.served_bytes.with_label_values(&[upstream, source.label()]));
    reply.fixed("X-Layby-Cache", source.label())
}

/// Logs and counts an error if it is a failure of the store.
fn report(error: &Error) {
    if error.code == Code::Unknown && !error.is_outage() {
        METRICS.storage_failed("answer a request", error);
    }
}

fn deletes_are_off() -> Error {
    Error::new(Code::Unsupported, "deletes are turned off by `allow_delete = false`")
}

/// The parts of a path that the routes go on to parse.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(path: &str) -> Vec<&str> {
    use v1::route::{Endpoint as Old, Route as V1};
    use v2::route::{Endpoint, Route};
    let _ = v2::push::chunk_span(path);
    match (Route::parse(path), V1::parse(path)) {
        (
            Route::Repository(
                name,
                Endpoint::Manifest(last) | Endpoint::Blob(last) | Endpoint::Referrers(last),
            ),
            _,
        )
        | (_, V1::Repository(name, Old::Tag(last) | Old::TagJson(last))) => vec![name, last],
        (Route::Repository(name, _), _) | (_, V1::Repository(name, _) | V1::Image(name, _)) => vec![name],
        _ => Vec::new(),
    }
}

/// What a listener serves.
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<'_>) -> impl Future<Output = Reply> + Send;

    /// Whether this is the admin listener, bound to loopback.
    fn is_local_admin(&self) -> bool {
        false
    }
}
