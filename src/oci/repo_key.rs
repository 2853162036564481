//! The name by which the cache knows a repository of an upstream.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::digest::{Algorithm, Digest};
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

    /// What takes the place of an upstream's name in the keys of its private content. No upstream can have such a name,
    /// so only a proved login leads to these keys, whatever the settings are.
    pub(crate) fn private_upstream(name: &str, url: &str) -> String {
        let hash = Digest::of(Algorithm::Sha256, url.as_bytes()).to_string();
        format!("{name}+{}", &hash[hash.len() - 32..])
    }

    /// Whether its content was fetched with clients' logins.
    pub(crate) fn is_private(&self) -> bool {
        self.upstream().contains('+')
    }

    /// The key of the same repository's public content.
    pub(crate) fn public(&self) -> Self {
        match self.0.split_once('+').and_then(|(upstream, rest)| Some((upstream, rest.split_once('/')?.1))) {
            Some((upstream, name)) => Self([upstream, "/", name].concat().into()),
            None => self.clone(),
        }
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
