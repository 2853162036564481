//! The name by which the cache knows a repository of an upstream.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::name::Name;

/// A repository of an upstream, as `<upstream>/<name>`. Never part of a file path.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct RepoKey(Arc<str>);

impl RepoKey {
    pub(crate) fn new(upstream: &str, name: &Name) -> Self {
        Self([upstream, "/", name.as_str()].concat().into())
    }

    /// The key that a replica caches the bucket's pushed blobs under. No upstream can have this name.
    pub(crate) fn pushed() -> Self {
        Self("(bucket)/pushed".into())
    }

    /// The inverse of [`Self::as_str`].
    pub(crate) fn from_text(text: &str) -> Self {
        Self(text.into())
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    pub(crate) fn upstream(&self) -> &str {
        self.0.split_once('/').map_or(&self.0, |(upstream, _)| upstream)
    }
}
