//! The mirror as a whole: its parts, and what it holds for a repository.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use super::ageing::Ageing;
use super::blobs::Blobs;
use super::cached_repo::CachedRepo;
use super::completion::{Completer, Resolve};
use super::downloads::Downloads;
use super::fallback::{Answer, Fallback};
use super::history::{Histories, History};
use super::importer::Importer;
use super::manifests::Manifests;
use super::usage::Usage;
use super::whole::Holdings;

use super::prefetch::Prefetcher;
use super::proofs::Proofs;
use super::ref_name::RefName;
use super::removals::Removals;
use super::store::MirrorStore;
use super::tags::Tags;
use crate::cache::{Cache, Lending, Pins, Role};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::fill::{Commits, FillStatus, Fills};
use crate::metrics::Source;
use crate::oci::{Descriptor, Digest, Document, Reference, RepoKey, Result, Tag};
use crate::upstream::UpstreamRepo;
use crate::webhooks::Webhooks;

pub(crate) struct Mirror {
    pub(crate) blobs: Arc<Blobs>,
    pub(crate) tags: Arc<Tags>,
    pub(crate) removals: Removals,
    pub(crate) proofs: Arc<Proofs>,
    prefetcher: Arc<Prefetcher>,
    manifests: Arc<Manifests>,
    fallback: Arc<Fallback>,
    ageing: Arc<Ageing>,
    completer: Arc<Completer>,
    usage: Arc<Usage>,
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
        pins: Arc<dyn Pins>,
        webhooks: Arc<Webhooks>,
        config: &Config,
    ) -> Self {
        let fills = Fills::new(Arc::clone(&cache), commits);
        let store = MirrorStore::new(cache, cluster, config.not_found_ttl.0);
        let lending = Lending::new(config, store.cache.has_held_private());
        let downloads = Downloads::new(store.clone(), fills, lending);
        let prefetcher = Prefetcher::new(downloads.clone());
        let blobs = Arc::new(Blobs::new(downloads.clone(), prefetcher.clone()));
        let manifests = Arc::new(Manifests::new(store.clone()));
        let (fallback, ageing) =
            (Fallback::new(downloads.clone(), manifests.clone()), Ageing::new(store.clone()));
        let completer = Completer::new(
            downloads.clone(),
            blobs.clone(),
            manifests.clone(),
            prefetcher.clone(),
            fallback.clone(),
            ageing.clone(),
        );
        let usage = Usage::new(downloads.clone(), manifests.clone(), ageing.clone(), completer.clone());
        let tags = Tags::new(store.clone(), pins, webhooks);
        let removals = Removals::new(store.clone(), downloads.clone(), tags.pointers.clone());
        Self {
            blobs,
            tags,
            removals,
            proofs: Proofs::new(store.clone()),
            prefetcher,
            manifests,
            fallback,
            ageing,
            completer,
            usage,
            downloads,
            store,
        }
    }

    pub(crate) fn reload(&self, config: &Config) {
        let lending = &self.downloads.lending;
        lending.store(Arc::new(Lending::new(config, lending.load().holds_secrets)));
    }

    /// Housekeeping, for as long as the future is polled.
    pub(crate) async fn maintain(&self, resolve: Resolve<'_>) {
        self.usage.start();
        let follow_link_use = async {
            if let Some(cluster) = self.cluster() {
                self.downloads.link.follow(|| cluster.peers.have_demand()).await;
            }
        };
        tokio::join!(
            Box::pin(follow_link_use),
            self.tags.maintain(),
            self.completer.run(resolve),
            self.usage.begun.maintain(),
            self.removals.follow(),
            self.proofs.maintain()
        );
    }

    /// Whether it is fetching for a client's pull just now.
    pub(crate) fn has_demand(&self) -> bool {
        self.downloads.link.has_demand()
    }

    /// This replica's part in the cluster, if it shares a bucket.
    pub(crate) fn cluster(&self) -> Option<&Cluster> {
        self.store.cluster.as_deref()
    }

    pub(crate) fn importer(&self) -> Importer<'_> {
        Importer { store: &self.store, pointers: &self.tags.pointers }
    }

    /// Comes before a shutdown's last writes, so that the latest pulls are among them.
    pub(crate) async fn drain(&self) {
        self.usage.drain().await;
    }

    pub(crate) async fn manifest(
        &self,
        remote: &UpstreamRepo,
        reference: &Reference,
    ) -> Result<(Document, Source)> {
        match reference {
            Reference::Tag(tag) => {
                let checked = self.latest(remote, tag).await;
                if self.fallback.stands(remote, tag, &checked) {
                    return checked;
                }
                let Answer { result, still_in_use } =
                    Box::pin(self.fallback.review(remote, tag, checked)).await;
                still_in_use
                    .iter()
                    .for_each(|older| self.usage.manifest(&remote.key, None, older, None, false));
                result
            }
            Reference::Digest(digest) => self.manifests.get(remote, digest).await,
        }
    }

    /// What upstream last said of a tag, whether or not that image can be had.
    pub(crate) async fn latest(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<(Document, Source)> {
        self.tags.current(remote, RefName::Tag(tag.clone())).await
    }

    /// Notes that a client has been given a manifest, or for a HEAD been told of it. Its image is then in use.
    pub(crate) fn note_manifest(
        &self,
        client: IpAddr,
        remote: &UpstreamRepo,
        reference: &Reference,
        manifest: &Document,
        is_fetched: bool,
    ) {
        if is_fetched {
            self.blobs.listings.note_manifest(client, remote, manifest);
        }
        let tag = if let Reference::Tag(tag) = reference { Some(tag) } else { None };
        self.usage.manifest(&remote.key, Some(client), &manifest.digest, tag, is_fetched);
    }

    /// Starts on the config of an image that a container runtime is about to pull.
    pub(crate) async fn expect_pull(&self, client: IpAddr, remote: &UpstreamRepo, manifest: &Digest) {
        if let Some(parts) = CachedRepo::here(&self.store, &remote.key).parts(manifest).await {
            self.prefetcher.expect_pull(client, remote, manifest, parts);
        }
    }

    /// Notes that a client has asked for all of a blob. If that is a layer, its image has been pulled.
    pub(crate) fn note_whole_blob(&self, client: IpAddr, remote: &UpstreamRepo, digest: &Digest) {
        self.usage.layer(remote, client, digest);
    }

    /// Gives a repository back an image that it is known to have had, if its files lost their links with the index.
    pub(crate) async fn reclaim(&self, remote: &UpstreamRepo, top: &Digest) {
        self.importer().reclaim(remote, top, &self.downloads.lending.load_full()).await;
    }

    /// Whether any manifest of this repository is cached.
    pub(crate) fn knows(&self, repo: &RepoKey) -> bool {
        self.store.cache.by_repo.lock().has_manifests(repo)
    }

    /// Counts as a use of an image, in the order that lets its manifests outlast its layers.
    pub(crate) async fn touch(&self, repo: &RepoKey, top: &Digest) {
        self.ageing.touch(repo, top).await;
    }

    /// What a repository can serve with no upstream.
    pub(crate) fn held<'a>(&'a self, repo: &'a RepoKey) -> CachedRepo<'a> {
        CachedRepo::anywhere(&self.store, repo)
    }

    /// The digests that a tag has named, on any replica.
    pub(crate) async fn history(&self, repo: &RepoKey, tag: &Tag) -> History {
        Histories(Arc::clone(&self.store)).anywhere(repo, tag).await
    }

    /// Adds this directory's history of a tag to the bucket's.
    pub(crate) async fn share_history(&self, repo: &RepoKey, tag: &Tag) {
        let history = self.history(repo, tag).await;
        if history.0.len() > 1 {
            let spared =
                self.fallback.choice(repo, tag).await.map(|choice| choice.needed).unwrap_or_default();
            Histories(Arc::clone(&self.store)).save(repo, tag, &history, &spared).await;
        }
    }

    /// The digest that a tag would be answered with in an outage, if any of its versions is whole.
    pub(crate) async fn last_whole(&self, repo: &RepoKey, tag: &Tag) -> Option<Digest> {
        Some(self.fallback.choice(repo, tag).await?.digest)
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
        let pointers = cache.pointers(remote.key.clone()).await?.into_iter();
        for (tag, digest) in pointers.filter(|(label, _)| !label.starts_with('/')) {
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
}
