//! What is counted and logged of a reply, in every API.

use std::sync::LazyLock;

use super::meter::Served;
use super::reply::Reply;
use crate::insight::Item;
use crate::metrics::{Kind, METRICS, ServedMeters, Source};
use crate::oci::Error;
use crate::registry::{NO_UPSTREAM, Repo};

pub(super) static WITHOUT_UPSTREAM: LazyLock<ServedMeters> = LazyLock::new(|| ServedMeters::new(NO_UPSTREAM));

/// Counts a manifest or blob that is served, and tells the client where it came from.
pub(super) fn account(mut reply: Reply, repo: &Repo, item: Item, source: Source) -> Reply {
    let meters = repo
        .mirrored
        .as_ref()
        .map_or_else(|| &*WITHOUT_UPSTREAM, |mirrored| &mirrored.remote.upstream.served);

    let kind = if matches!(item, Item::Blob { .. }) { Kind::Blob } else { Kind::Manifest };
    reply.meter.served = Some(Served::new(repo, item, Some(source), Some(meters.count(kind, source))));
    reply.headers.push("X-Layby-Cache", &[source.label()]);
    reply
}

/// Logs and counts an error if it is a failure of the store.
pub(super) fn report(error: &Error) {
    if error.is_storage() && !error.is_outage() && !error.is_bad_copy() {
        METRICS.storage_failed("answer a request", error);
    }
}
