//! What the admin API works with.

use std::sync::Arc;

use crate::access::Access;
use crate::api::v2::V2;
use crate::insight::Insight;
use crate::maintenance::Maintenance;
use crate::oci::{Code, Error};
use crate::registry::Registry;

pub(crate) struct Controls {
    pub(crate) registry: Arc<Registry>,
    pub(crate) maintenance: Arc<Maintenance>,
    /// The registry API again, under the same rules, so that `export` and `import` need only one address.
    pub(crate) v2: V2,
    pub(crate) access: Arc<Access>,
    pub(crate) insight: Arc<Insight>,
    pub(crate) registry_url: String,
    pub(crate) is_on_loopback: bool,
    /// Reloads users, rules and upstreams. It blocks, so it must run off the event loop.
    pub(crate) reload: Arc<dyn Fn() -> anyhow::Result<()> + Send + Sync>,
}

pub(super) fn bad_query(rule: &str) -> Error {
    Error::new(Code::Unsupported, rule).with_status(http::StatusCode::BAD_REQUEST)
}
