//! How far an admin's call reaches.

use super::Repo;

/// Which repositories a collection or a repair acts on, and which it may name in its answer.
#[derive(Clone, Copy)]
pub(crate) enum Purview<'a> {
    All,
    Limited {
        may_change: &'a (dyn Fn(&Repo) -> bool + Sync),
        may_read: &'a (dyn Fn(&mut Repo) -> bool + Sync),
    },
}

impl Purview<'_> {
    pub(super) fn may_change(self, repo: &Repo) -> bool {
        match self {
            Self::All => true,
            Self::Limited { may_change, .. } => may_change(repo),
        }
    }

    /// Closes the repository's mirror if only its pushed content may be read.
    pub(super) fn may_read(self, repo: &mut Repo) -> bool {
        match self {
            Self::All => true,
            Self::Limited { may_read, .. } => may_read(repo),
        }
    }

    /// Keeps a failure in a repository that may not be read from naming it.
    pub(super) fn conceal(self, repo: &Repo, mut error: crate::oci::Error) -> crate::oci::Error {
        if !self.may_read(&mut repo.clone()) {
            tracing::error!("{error}");
            error.message = "layby's storage failed; its log has the cause".into();
        }
        error
    }
}
