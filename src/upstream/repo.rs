//! A repository of an upstream.

use std::sync::Arc;

use super::client::Upstream;
use super::failure::Failure;
use crate::oci::{Code, Error, Name, RepoKey};

#[derive(Clone)]
pub(crate) struct UpstreamRepo {
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) name: Name,
    pub(crate) key: RepoKey,
}

impl UpstreamRepo {
    pub(crate) fn new(upstream: Arc<Upstream>, name: Name) -> Self {
        Self { key: RepoKey::new(upstream.name(), &name), upstream, name }
    }

    /// What a client is told of a failure here. `unknown` is its route's code for "no such thing".
    pub(crate) fn error(&self, failure: Failure, unknown: Code) -> Error {
        failure.into_error(self.key.as_str(), unknown)
    }
}
