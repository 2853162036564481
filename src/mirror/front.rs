//! The mirror as a whole: its parts, and what it holds for a repository.

use std::collections::HashMap;
use std::sync::Arc;

use arc_swap::ArcSwap;

use super::blobs::Blobs;
use super::downloads::Downloads;
use super::manifests::Manifests;
use super::negative::NegativeCache;
use super::prefetch::Prefetcher;
use super::ref_name::RefName;
use super::source::Source;
use super::store::MirrorStore;
use super::tags::Tags;
use crate::cache::{Cache, Lending, Role};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::fill::{Commits, FillStatus, Fills};
use crate::oci::{Descriptor, Digest, Document, Reference, RepoKey, Result};
use crate::upstream::UpstreamRepo;

pub(crate) struct Mirror {
    pub(crate) blobs: Blobs,
    pub(crate) tags: Arc<Tags>,
    pub(crate) prefetcher: Arc<Prefetcher>,
    manifests: Manifests,
    downloads: Arc<Downloads>,
    store: Arc<MirrorStore>,
}

/// What the cache holds for one repository.
#[derive(Default)]
pub(crate) struct Inventory {
    pub(crate) manifests: HashMap<Digest, Descriptor>,
    /// When each digest was last used, in seconds since 1970.
    pub(crate) last_used: HashMap<Digest, u64>,
    /// The tags whose manifests are cached.
    pub(crate) tags: HashMap<String, Descriptor>,
}

impl Mirror {
    pub(crate) fn new(
        cache: Arc<Cache>,
        commits: Arc<Commits>,
        cluster: Option<Arc<Cluster>>,
        config: &Config,
    ) -> Self {
        let fills = Fills::new(Arc::clone(&cache), commits);
        let store =
            Arc::new(MirrorStore { cache, cluster, negative: NegativeCache::new(config.not_found_ttl.0) });
        let lending = ArcSwap::from_pointee(Lending::new(config));
        let downloads = Arc::new(Downloads { store: Arc::clone(&store), fills, lending });
        let prefetcher = Prefetcher::new(Arc::clone(&downloads));
        Self {
            blobs: Blobs::new(Arc::clone(&downloads), Arc::clone(&prefetcher)),
            tags: Tags::new(Arc::clone(&store)),
            manifests: Manifests::new(Arc::clone(&store)),
            prefetcher,
            downloads,
            store,
        }
    }

    pub(crate) fn reload(&self, config: &Config) {
        self.downloads.lending.store(Arc::new(Lending::new(config)));
    }

    /// Housekeeping, for as long as the future is polled.
    pub(crate) async fn maintain(&self) {
        self.tags.maintain().await;
    }

    pub(crate) async fn manifest(
        &self,
        remote: &UpstreamRepo,
        reference: &Reference,
    ) -> Result<(Document, Source)> {
        match reference {
            Reference::Tag(tag) => self.tags.current(remote, RefName::Tag(tag.clone())).await,
            Reference::Digest(digest) => self.manifests.get(remote, digest).await,
        }
    }

    fn size_of(&self, remote: &UpstreamRepo, digest: &Digest, role: Role) -> Option<u64> {
        Some(self.store.cache.get(digest).filter(|entry| entry.is_linked(&remote.key, role))?.size)
    }

    pub(crate) fn cached_size(&self, remote: &UpstreamRepo, digest: &Digest) -> Option<u64> {
        self.size_of(remote, digest, Role::Blob)
    }

    pub(crate) fn has_blob(&self, remote: &UpstreamRepo, digest: &Digest) -> bool {
        self.cached_size(remote, digest).is_some()
    }

    pub(crate) fn has_manifest(&self, remote: &UpstreamRepo, digest: &Digest) -> bool {
        self.size_of(remote, digest, Role::Manifest).is_some()
    }

    /// The repositories that have a manifest in the cache.
    pub(crate) fn repositories(&self) -> Vec<RepoKey> {
        self.store.cache.repositories()
    }

    pub(crate) fn running_downloads(&self) -> Vec<FillStatus> {
        self.downloads.fills.statuses()
    }

    /// Lists what is cached for a repository, without asking upstream or changing the order of eviction.
    pub(crate) async fn inventory(&self, remote: &UpstreamRepo) -> Result<Inventory> {
        let (cache, mut held) = (&self.store.cache, Inventory::default());
        for entry in cache.entries(Some(remote.key.clone())).await? {
            held.last_used.insert(entry.digest.clone(), entry.last_used() / 1_000_000);
            if let Some((media_type, _)) = entry.form(&remote.key, Role::Manifest) {
                let manifest = Descriptor::new(media_type.as_str(), entry.digest.clone(), entry.size);
                held.manifests.insert(entry.digest.clone(), manifest);
            }
        }
        for (tag, digest) in cache.pointers(remote.key.clone()).await? {
            held.tags.extend(held.manifests.get(&digest).map(|manifest| (tag, manifest.clone())));
        }
        Ok(held)
    }

    /// Drops a cached file that has failed its digest, and says whether there was one.
    pub(crate) async fn drop_damaged(&self, digest: &Digest) -> Result<bool> {
        let Some(entry) = self.store.cache.get(digest) else { return Ok(false) };
        self.store.cache.drop_damaged(&entry).await?;
        Ok(true)
    }

    /// Drops a repository's cached copy, and says whether there was one.
    pub(crate) async fn forget(&self, remote: &UpstreamRepo, digest: &Digest, role: Role) -> Result<bool> {
        // A client may delete a blob the moment that it has the last byte, while the fill still commits.
        let fills = self.downloads.fills.lock().of(digest).to_vec();
        for fill in fills {
            fill.committed().await;
        }
        let was_shared = match &self.store.cluster {
            Some(cluster) => Box::pin(cluster.shared.unlink(digest, &remote.key, role)).await?,
            None => false,
        };
        Ok(self.store.cache.unlink(digest.clone(), remote.key.clone(), role).await? || was_shared)
    }

    /// Drops a repository's copies of those `digests` that are not pinned. Returns the number of links dropped.
    pub(crate) async fn forget_unpinned(&self, remote: &UpstreamRepo, digests: Vec<Digest>) -> Result<usize> {
        let mut count = 0;
        for digest in digests.iter().filter(|digest| !self.store.cache.is_pinned(digest)) {
            for role in [Role::Blob, Role::Manifest, Role::Listing] {
                count += usize::from(self.forget(remote, digest, role).await?);
            }
        }
        Ok(count)
    }
}
