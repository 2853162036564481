//! What the mirror holds for one repository.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::parts::Parts;
use super::store::MirrorStore;
use super::whole::Holdings;
use crate::cache::Role;
use crate::cluster::SharedCache;
use crate::oci::{Digest, Document, MANIFEST_LIMIT, Platform, RepoKey};
use crate::support::compute;

#[derive(Clone, Copy)]
pub(crate) struct CachedRepo<'a> {
    store: &'a MirrorStore,
    repo: &'a RepoKey,
    shared: Option<&'a SharedCache>,
}

impl<'a> CachedRepo<'a> {
    /// This replica's own cache, which answers from memory.
    pub(super) fn here(store: &'a MirrorStore, repo: &'a RepoKey) -> Self {
        Self { store, repo, shared: None }
    }

    /// This replica's cache together with the bucket's.
    pub(super) fn anywhere(store: &'a MirrorStore, repo: &'a RepoKey) -> Self {
        Self { store, repo, shared: store.cluster.as_ref().map(|cluster| &cluster.shared) }
    }

    async fn size(&self, digest: &Digest, role: Role) -> Option<u64> {
        match self.store.cache.linked(self.repo, digest, role) {
            Some(entry) => Some(entry.size),
            None => Box::pin(self.shared?.held_size(digest, self.repo, role)).await.ok()?,
        }
    }

    async fn manifest(&self, digest: &Digest) -> Option<Document> {
        match self.store.cache.linked(self.repo, digest, Role::Manifest) {
            Some(entry) => self.store.read_document(&entry, self.repo, Role::Manifest).await.ok()?,
            None => Box::pin(self.shared?.document(digest, self.repo, Role::Manifest)).await.ok()?,
        }
    }
}

impl Holdings for CachedRepo<'_> {
    fn parts<'a>(&'a self, manifest: &'a Digest) -> BoxFuture<'a, Option<Arc<Parts>>> {
        Box::pin(async move {
            if let Some(parts) = self.store.parts.get(manifest) {
                return self.size(manifest, Role::Manifest).await.map(|_| parts);
            }
            let parts = Arc::new(Parts::of(self.manifest(manifest).await?).await);
            self.store.parts.insert(manifest.clone(), Arc::clone(&parts));
            Some(parts)
        })
    }

    fn has_blob<'a>(&'a self, blob: &'a Digest) -> BoxFuture<'a, bool> {
        Box::pin(async move { self.size(blob, Role::Blob).await.is_some() })
    }

    fn platform<'a>(&'a self, config: &'a Digest) -> BoxFuture<'a, Option<Platform>> {
        Box::pin(async move {
            self.size(config, Role::Blob).await.filter(|size| *size <= MANIFEST_LIMIT as u64)?;
            let bytes = match self.store.cache.linked(self.repo, config, Role::Blob) {
                Some(entry) => self.store.cache.read_small(&entry).await.ok()??,
                None => Box::pin(self.shared?.read_small(config)).await.ok()??,
            };
            compute(bytes.len(), move || serde_json::from_slice(&bytes).ok()).await
        })
    }
}
