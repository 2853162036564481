//! The signature tags and referrers lists that upstream has said it lacks. Clients ask for them in every pull, and
//! stop at any answer but the true one, so an outage must not turn "there is none" into an error.
//!
//! Each is a pointer to its subject, and is kept only for a cached subject. So they go when that does, which bounds them.

use std::sync::Arc;

use super::ref_name::RefName;
use super::store::MirrorStore;
use crate::cache::{CachedRef, Role};
use crate::metrics::METRICS;
use crate::oci::RepoKey;
use crate::support::wall_clock;
use crate::upstream::UpstreamRepo;

pub(super) struct MissingAttachments(pub(super) Arc<MirrorStore>);

fn label(name: &RefName) -> String {
    format!("/absent/{}", name.stored().trim_start_matches('/'))
}

impl MissingAttachments {
    async fn is_known_here(&self, repo: &RepoKey, name: &RefName) -> bool {
        matches!(self.0.cache.pointer(repo.clone(), label(name)).await, Ok(Some(_)))
    }

    pub(super) async fn is_known(&self, repo: &RepoKey, name: &RefName) -> bool {
        if self.is_known_here(repo, name).await {
            return true;
        }
        let Some(cluster) = &self.0.cluster else { return false };
        matches!(Box::pin(cluster.shared.pointer(repo, &label(name))).await, Ok(Some(_)))
    }

    /// Notes what the registry itself has just said.
    pub(super) async fn note(&self, remote: &UpstreamRepo, name: &RefName) {
        let Some(subject) = name.subject() else { return };
        let is_cached = self.0.cache.linked(&remote.key, &subject, Role::Manifest).is_some();
        if !self.is_known_here(&remote.key, name).await
            && (is_cached || self.0.shared_document(remote, &subject, Role::Manifest).await.is_some())
        {
            self.set(&remote.key, name, Some(CachedRef { digest: subject, checked: wall_clock() })).await;
        }
    }

    /// Notes that it exists now.
    pub(super) async fn clear(&self, repo: &RepoKey, name: &RefName) {
        if name.subject().is_some() && self.is_known(repo, name).await {
            self.set(repo, name, None).await;
        }
    }

    async fn set(&self, repo: &RepoKey, name: &RefName, to: Option<CachedRef>) {
        if let Some(cluster) = &self.0.cluster {
            let _ = Box::pin(cluster.shared.set_pointer(repo, &label(name), to.as_ref())).await;
        }
        if let Err(error) = self.0.cache.set_pointer(repo.clone(), label(name), to).await {
            METRICS.storage_failed("write the cache index", &error);
        }
    }
}
