//! The seam between a listener and what it serves.

use super::reply::Reply;
use super::request::Request;

/// What a listener serves.
pub(crate) trait Handler: Send + Sync + 'static {
    fn handle(&self, request: Request<'_>) -> impl Future<Output = Reply> + Send;

    /// Whether this is the admin listener, bound to loopback.
    fn is_local_admin(&self) -> bool {
        false
    }
}
