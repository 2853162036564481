//! Making an image age as a whole, with its manifests after its layers.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;

use super::cached_repo::CachedRepo;
use super::store::MirrorStore;
use super::whole::Holdings;
use crate::cache::Role;
use crate::oci::{Digest, RepoKey};
use crate::support::spawn_task;

const MANIFESTS_IN_AN_IMAGE: usize = 1000;
/// The images whose marks may be on their way to the bucket at once. Any other is marked at its next use.
const MARKS_AT_ONCE: usize = 128;
/// A pull that follows marks its own layers, which then need no second mark.
const MARK_AFTER: Duration = Duration::from_secs(10);

pub(super) struct Ageing {
    store: Arc<MirrorStore>,
    marking: Arc<Semaphore>,
}

impl Ageing {
    pub(super) fn new(store: Arc<MirrorStore>) -> Arc<Self> {
        Arc::new(Self { store, marking: Arc::new(Semaphore::new(MARKS_AT_ONCE)) })
    }

    /// Counts as a use of all that is held below a manifest. Returns the manifests, each after those that it names.
    pub(super) async fn touch(&self, repo: &RepoKey, top: &Digest) -> Vec<Digest> {
        let manifests = self
            .walk(CachedRepo::here(&self.store, repo), top, |blob| self.touch_part(repo, blob, Role::Blob))
            .await;
        self.touch_manifests(repo, &manifests);
        manifests
    }

    pub(super) fn touch_manifests(&self, repo: &RepoKey, manifests: &[Digest]) {
        manifests.iter().for_each(|manifest| self.touch_part(repo, manifest, Role::Manifest));
    }

    /// A manifest can name any digest, and must keep alive only what its own repository holds.
    fn touch_part(&self, repo: &RepoKey, digest: &Digest, role: Role) {
        if self.store.cache.linked(repo, digest, role).is_some() {
            self.store.cache.touch(digest);
        }
    }

    async fn walk(
        &self,
        held: CachedRepo<'_>,
        top: &Digest,
        mut visit_blob: impl FnMut(&Digest),
    ) -> Vec<Digest> {
        let (mut queue, mut seen, mut manifests) = (vec![top.clone()], HashSet::new(), Vec::new());
        while let Some(manifest) = queue.pop().filter(|_| seen.len() <= MANIFESTS_IN_AN_IMAGE) {
            let Some(parts) = held.parts(&manifest).await else { continue };
            for blob in &parts.blobs {
                visit_blob(&blob.digest);
                tokio::task::coop::consume_budget().await;
            }
            let children = parts.children.iter().map(|child| child.digest.clone());
            queue.extend(children.take(MANIFESTS_IN_AN_IMAGE / 2).filter(|child| seen.insert(child.clone())));
            manifests.push(manifest);
        }
        manifests.reverse();
        manifests
    }

    /// Does the same for the bucket's copy, in the background, if the image's marks there are due.
    pub(super) fn mark(self: &Arc<Self>, repo: &RepoKey, top: &Digest) {
        let Some(cluster) = self.store.cluster.clone().filter(|cluster| cluster.shared.is_up()) else {
            return;
        };
        let Ok(turn) = Arc::clone(&self.marking).try_acquire_owned() else { return };
        if !cluster.claim_image_mark(top, repo) {
            return;
        }
        let (ageing, repo, top) = (Arc::clone(self), repo.clone(), top.clone());
        spawn_task(async move {
            tokio::time::sleep(MARK_AFTER).await;
            let (_turn, mut parts) = (turn, Vec::new());
            let manifests = ageing
                .walk(CachedRepo::anywhere(&ageing.store, &repo), &top, |blob| {
                    parts.push((blob.clone(), Role::Blob))
                })
                .await;
            for (digest, role) in
                parts.into_iter().chain(manifests.into_iter().map(|digest| (digest, Role::Manifest)))
            {
                if cluster.keep(&digest, &repo, role).await.is_err() {
                    break;
                }
            }
        });
    }
}
