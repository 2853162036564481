//! Turns requests into calls on the registry, and results into replies. It never touches a socket.

mod accounting;
mod admin;
mod body;
mod events;
mod handler;
mod headers;
mod meter;
mod reply;
mod representation;
mod request;
mod v1;
mod v2;

pub(crate) use admin::{Admin, Controls};
pub(crate) use handler::Handler;
pub(crate) use reply::Reply;
pub(crate) use request::Request;
pub(crate) use v2::V2;
pub(crate) use v2::route::UPSTREAMS_PATH;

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
