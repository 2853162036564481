//! The seam between a listener and what it serves.

use async_trait::async_trait;

use super::reply::Reply;
use super::request::Request;

/// What a listener serves.
#[async_trait]
pub(crate) trait Handler: Send + Sync {
    async fn handle(&self, request: Request<'_>) -> Reply;

    /// Whether this is the admin listener, bound to loopback.
    fn is_local_admin(&self) -> bool {
        false
    }
}
