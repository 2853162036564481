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

fn deletes_are_off() -> Error {
    Error::new(Code::Unsupported, "deletes are turned off by `allow_delete = false`")
}

/// What a listener serves.
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<'_>) -> impl Future<Output = Reply> + Send;
}
