//! The seam between a listener and what it serves.

use futures_util::future::BoxFuture;

use super::reply::Reply;
use super::request::Request;

/// What a listener serves.
pub(crate) trait Handler: Send + Sync {
    fn handle<'a>(&'a self, request: Request<'a>) -> BoxFuture<'a, Reply>;

    /// Whether this is the admin listener, bound to loopback.
    fn is_local_admin(&self) -> bool {
        false
    }
}
