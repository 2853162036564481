//! What the mirror has without asking upstream: the local cache, the replicas' shared cache, and the negative cache.

use std::sync::Arc;
use std::time::Duration;

use super::failures::Failures;
use super::negative::NegativeCache;
use super::parts::Parts;
use crate::cache::{Cache, Entry, Link, Role};
use crate::cluster::Cluster;
use crate::metrics::METRICS;
use crate::oci::{Digest, Document, RepoKey, Result, Tag};
use crate::support::LruMap;
use crate::upstream::UpstreamRepo;

const PARTS_IN_MEMORY: u64 = 200_000;
const TAGS_IN_MEMORY: u64 = 200_000;

pub(crate) struct MirrorStore {
    pub(crate) cache: Arc<Cache>,
    pub(crate) cluster: Option<Arc<Cluster>>,
    pub(crate) negative: NegativeCache,
    pub(super) failures: Failures,
    /// Whether each tag in recent use has a history.
    pub(super) moved_tags: LruMap<(RepoKey, Tag), bool>,
    /// The parsed manifests in recent use.
    pub(super) parts: LruMap<Digest, Arc<Parts>>,
}

impl MirrorStore {
    pub(super) fn new(
        cache: Arc<Cache>,
        cluster: Option<Arc<Cluster>>,
        not_found_ttl: Duration,
    ) -> Arc<Self> {
        let parts = LruMap::weighed(PARTS_IN_MEMORY, |parts: &Arc<Parts>| parts.weight());
        Arc::new(Self {
            cache,
            failures: Failures::new(cluster.clone()),
            moved_tags: LruMap::new(TAGS_IN_MEMORY),
            cluster,
            negative: NegativeCache::new(not_found_ttl),
            parts,
        })
    }

    pub(super) async fn cached_document(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        role: Role,
    ) -> Result<Option<Document>> {
        let Some(entry) = self.cache.get(digest) else { return Ok(None) };
        self.read_document(&entry, &remote.key, role).await
    }

    pub(super) async fn read_document(
        &self,
        entry: &Arc<Entry>,
        repo: &RepoKey,
        role: Role,
    ) -> Result<Option<Document>> {
        let Some((media_type, signatures)) = entry.form(repo, role) else { return Ok(None) };
        let bytes = self.cache.read_small(entry).await?;
        Ok(bytes.map(|bytes| Document { digest: entry.digest.clone(), media_type, bytes, signatures }))
    }

    /// A document from this replica's cache or else from the bucket's.
    pub(super) async fn held_document(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        role: Role,
    ) -> Option<Document> {
        match self.cached_document(remote, digest, role).await {
            Ok(Some(document)) => Some(document),
            _ => self.shared_document(remote, digest, role).await,
        }
    }

    /// A document that another replica has fetched, which is then cached here too.
    pub(super) async fn shared_document(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        role: Role,
    ) -> Option<Document> {
        let document =
            Box::pin(self.cluster.as_ref()?.shared.document(digest, &remote.key, role)).await.ok()??;
        // Replicas that follow a moved tag mark its manifest together, and some stores then take seconds.
        if self.keep_here(&document, Link::of(remote.key.clone(), role, &document)).await {
            self.note_use(remote, &document, role);
        }
        Some(document)
    }

    /// Caches a document, here and in the bucket. A failure is only logged, since the document can still be served.
    pub(super) async fn keep_document(&self, remote: &UpstreamRepo, document: &Document, role: Role) {
        let link = Link::of(remote.key.clone(), role, document);
        if self.keep_here(document, link.clone()).await
            && let Some(cluster) = &self.cluster
        {
            Box::pin(cluster.publish_with_deadline(&document.digest, link)).await;
        }
    }

    /// False if this replica's cache has not taken the document.
    async fn keep_here(&self, document: &Document, link: Link) -> bool {
        let kept = self.cache.put_small(document.digest.clone(), document.bytes.clone(), link).await;
        if let Err(error) = &kept
            && error.kind() != std::io::ErrorKind::FileTooLarge
        {
            METRICS.storage_failed("cache a manifest or listing", error);
        }
        kept.is_ok()
    }

    /// Tells the other replicas, if there are any, that a cached document is in use.
    pub(crate) fn note_use(&self, remote: &UpstreamRepo, document: &Document, role: Role) {
        if let Some(cluster) = &self.cluster {
            cluster.note_use(&document.digest, &remote.key, || Link::of(remote.key.clone(), role, document));
        }
    }
}
