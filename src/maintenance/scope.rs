//! How far an admin's call reaches.

use crate::cache::Entry;
use crate::hosted::RecordKind;
use crate::oci::{Digest, Error};
use crate::registry::{Registry, Repo};

/// Which repositories a collection or a repair acts on, and which it may name in its answer.
#[derive(Clone, Copy)]
pub(crate) enum AdminScope<'a> {
    All,
    Limited {
        may_change: &'a (dyn Fn(&Repo) -> bool + Sync),
        may_read: &'a (dyn Fn(&mut Repo) -> bool + Sync),
    },
}

impl AdminScope<'_> {
    pub(crate) fn may_change(self, repo: &Repo) -> bool {
        match self {
            Self::All => true,
            Self::Limited { may_change, .. } => may_change(repo),
        }
    }

    /// Whether the answer may name this repository. It closes the mirrored side if only pushed content may be read.
    pub(crate) fn may_read(self, repo: &mut Repo) -> bool {
        match self {
            Self::All => true,
            Self::Limited { may_read, .. } => may_read(repo),
        }
    }

    /// Whether a repository that may be read has this cached entry, so that an answer may name it.
    pub(super) async fn shows_cached(self, registry: &Registry, entry: &Entry) -> bool {
        let mut repos =
            entry.links().into_iter().filter_map(|link| registry.router().resolve_cached(&link.repo));
        repos.any(|mut repo| self.may_read(&mut repo) && repo.remote().is_some())
            || self.shows_pushed(registry, &entry.digest).await
    }

    /// Whether a repository that may be read has this pushed content.
    pub(super) async fn shows_pushed(self, registry: &Registry, digest: &Digest) -> bool {
        if matches!(self, Self::All) {
            return true;
        }
        for kind in [RecordKind::Blobs, RecordKind::Manifests] {
            let holders = registry.store().holders(kind, digest.to_string()).await.unwrap_or_default();
            if holders.iter().any(|name| self.may_read(&mut registry.router().resolve_pushed(name))) {
                return true;
            }
        }
        false
    }

    /// Keeps a failure in a repository that may not be read from naming it.
    pub(super) fn conceal(self, repo: &Repo, mut error: Error) -> Error {
        if !self.may_read(&mut repo.clone()) {
            tracing::error!("{error}");
            error.message = "layby's storage failed; its log has the cause".into();
        }
        error
    }
}
