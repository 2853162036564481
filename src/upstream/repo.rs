//! A repository of an upstream.

use std::sync::Arc;

use super::client::Upstream;
use super::credentials::ClientLogin;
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
        Self { key: upstream.key_of(&name), upstream, name }
    }

    /// The private side of this repository, as one client's login reaches it.
    pub(crate) fn for_client(&self, login: &ClientLogin) -> Self {
        Self::new(self.upstream.for_client(login), self.name.clone())
    }

    /// What a client is told of a failure here. `unknown` is its route's code for "no such thing".
    pub(crate) fn error(&self, failure: Failure, unknown: Code) -> Error {
        failure.into_error(&self.key, unknown)
    }
}
