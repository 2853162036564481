//! Mirrored content that replicas share, under a size cap. Losing any of it costs only a fetch.

use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::client::Client;
use super::patience::Patience;
use super::transfer::{SMALL, Stretch};
use super::{Attempt, Lease};
use crate::metrics::{self, METRICS};
use crate::oci::{Algorithm, Digest, Document, MANIFEST_LIMIT};
use crate::store::{Link, OpenFile, Pointer, RepoKey, Role};

/// Past this many links, a blob is fetched again sooner than they are all read.
const HOLDERS_READ: usize = 32;
const EVICTION_WAIT: Duration = Duration::from_secs(15);
/// What a lease of a download that nobody renews has been left for.
const STALE_LEASE: Duration = Duration::from_secs(3600);

pub(crate) struct Commons {
    client: Arc<Client>,
    catalog: Arc<Catalog>,
    limit: u64,
    /// The bytes that this replica has added since it last evicted.
    added: AtomicU64,
    /// For the short calls that a pull may be waiting on.
    patience: Patience,
}

#[derive(Serialize, Deserialize)]
struct SizedLink {
    link: Link,
    size: u64,
}

fn data(digest: &Digest) -> String {
    format!("cache/{digest}/data")
}

/// Hashed, because an upstream's name and a label may hold characters that S3 does not take well.
fn hashed(parts: &[&str]) -> String {
    Digest::of(Algorithm::Sha256, parts.join(" ").as_bytes()).with_hex(str::to_owned)
}

fn link_path(digest: &Digest, repo: &RepoKey, role: Role) -> String {
    let role = match role {
        Role::Blob => "blob",
        Role::Manifest => "manifest",
        Role::Listing => "listing",
    };
    format!("cache/{digest}/{}", hashed(&[repo.as_str(), role]))
}

fn pointer_path(repo: &RepoKey, label: &str) -> String {
    format!("pointers/{}", hashed(&[repo.as_str(), label]))
}

impl Commons {
    pub(super) fn new(client: Arc<Client>, catalog: Arc<Catalog>, limit: u64) -> Self {
        Self { client, catalog, limit, added: AtomicU64::new(0), patience: Patience::default() }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.client.check_up().and(self.patience.check()).is_ok()
    }

    /// The size of a blob that this repository is known to hold.
    pub(crate) async fn linked_size(&self, digest: &Digest, repo: &RepoKey) -> io::Result<Option<u64>> {
        Ok(self.link(digest, repo, Role::Blob).await?.map(|link| link.size))
    }

    /// Whether a repository that passes is among the first few that are known to hold it.
    pub(crate) async fn any_holder(
        &self,
        digest: &Digest,
        test: impl Fn(&RepoKey) -> bool,
    ) -> io::Result<bool> {
        let folder = format!("cache/{digest}");
        let objects = self.client.list(&folder, "").take(HOLDERS_READ).try_collect::<Vec<_>>();
        for object in self.patience.ask(objects).await?.iter().filter(|object| object.name != "data") {
            let found = self
                .patience
                .ask(self.client.get_json::<SizedLink>(&format!("{folder}/{}", object.name)))
                .await?;
            if found.is_some_and(|(found, _)| test(&found.link.repo)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn link(&self, digest: &Digest, repo: &RepoKey, role: Role) -> io::Result<Option<SizedLink>> {
        Ok(self
            .patience
            .ask(self.client.get_json(&link_path(digest, repo, role)))
            .await?
            .map(|(link, _)| link))
    }

    async fn size(&self, digest: &Digest) -> io::Result<Option<u64>> {
        self.patience.ask(self.client.size(&data(digest))).await
    }

    pub(crate) async fn has(&self, digest: &Digest) -> io::Result<bool> {
        Ok(self.size(digest).await?.is_some())
    }

    pub(crate) async fn stretch(&self, digest: &Digest, span: Range<u64>) -> io::Result<Option<Stretch>> {
        let found = self.patience.ask(self.client.stretch(&data(digest), span)).await?;
        Ok(found.map(|found| {
            let chunks =
                stream::try_unfold((found.chunks, self.patience.clone()), async |(mut chunks, patience)| {
                    let chunk = patience.wait(chunks.try_next()).await?;
                    Ok(chunk.map(|chunk| (chunk, (chunks, patience))))
                });
            Stretch { chunks: chunks.boxed(), ..found }
        }))
    }

    pub(crate) async fn signed_url(&self, digest: &Digest) -> io::Result<String> {
        self.client.signed_url(&data(digest)).await
    }

    /// Verified against its digest.
    pub(crate) async fn document(
        &self,
        digest: &Digest,
        repo: &RepoKey,
        role: Role,
    ) -> io::Result<Option<Document>> {
        let found = self.link(digest, repo, role).await?;
        let Some(SizedLink { link, .. }) = found.filter(|found| found.size <= 8 * MANIFEST_LIMIT as u64)
        else {
            return Ok(None);
        };
        let found = self.patience.ask(self.client.get(&data(digest))).await?;
        let Some(((bytes, _), media_type)) = found.zip(link.media_type) else { return Ok(None) };
        if !crate::store::has_digest(&bytes, digest).await {
            return self.discard(digest).await.map(|()| None);
        }
        Ok(Some(Document { digest: digest.clone(), media_type, bytes, signatures: link.signatures }))
    }

    /// Adds verified content unless it is there, and marks it.
    pub(crate) async fn publish(&self, digest: &Digest, link: Link, file: &OpenFile) -> io::Result<()> {
        let (size, path) = (file.size(), data(digest));
        if size <= self.limit && self.size(digest).await? != Some(size) {
            let upload = self.client.upload(&path, file);
            if size <= SMALL { self.patience.ask(upload).await } else { upload.await }?;
            self.added.fetch_add(size, Relaxed);
        }
        self.mark(digest, link, size).await
    }

    /// Writing a link anew is what marks its content as used.
    pub(crate) async fn mark(&self, digest: &Digest, link: Link, size: u64) -> io::Result<()> {
        let path = link_path(digest, &link.repo, link.role);
        let text = serde_json::to_vec(&SizedLink { link, size })?;
        self.patience.ask(self.client.put(&path, text.into())).await.map(drop)
    }

    pub(crate) async fn unlink(&self, digest: &Digest, repo: &RepoKey, role: Role) -> io::Result<bool> {
        let path = link_path(digest, repo, role);
        Ok(self.client.size(&path).await?.is_some() && self.client.delete(&path).await.map(|()| true)?)
    }

    /// For content that has failed its digest.
    pub(crate) async fn discard(&self, digest: &Digest) -> io::Result<()> {
        self.patience.wait(self.client.delete(&data(digest))).await
    }

    pub(crate) async fn pointer(&self, repo: &RepoKey, label: &str) -> io::Result<Option<Pointer>> {
        let found = self.patience.ask(self.client.get(&pointer_path(repo, label))).await?;
        Ok(found.and_then(|(bytes, _)| Pointer::decode(&bytes)))
    }

    pub(crate) async fn set_pointer(
        &self,
        repo: &RepoKey,
        label: &str,
        to: Option<&Pointer>,
    ) -> io::Result<()> {
        let path = pointer_path(repo, label);
        match to {
            Some(pointer) => {
                self.patience.ask(self.client.put(&path, pointer.encode().into())).await.map(drop)
            }
            None => self.patience.wait(self.client.delete(&path)).await,
        }
    }

    /// Decides who fetches a blob. `dead` is the ETag of a holder that has not answered.
    pub(crate) async fn elect(
        &self,
        digest: &Digest,
        own_url: &str,
        dead: Option<&str>,
    ) -> io::Result<Attempt> {
        let path = format!("leases/downloads/{digest}");
        let attempt = self.patience.ask(Lease::attempt(&self.client, &path, own_url, dead)).await?;
        if let Attempt::Taken(lease) = &attempt {
            lease.delete_on_release();
        }
        Ok(attempt)
    }

    /// Whether enough has been added to be worth a listing.
    pub(crate) fn is_due(&self) -> bool {
        self.added.load(Relaxed) > self.limit / 100
    }

    /// Deletes what was least recently used until the rest fits, on one replica at a time.
    pub(crate) async fn evict(&self) -> io::Result<()> {
        let lease = Lease::acquire(&self.client, "leases/eviction", EVICTION_WAIT).await?;
        self.added.store(0, Relaxed);
        let (mut objects, mut all) =
            (self.client.list("cache", ""), HashMap::<Digest, (SystemTime, u64)>::new());
        while let Some(object) = objects.try_next().await? {
            let Some(digest) = object.name.split('/').next().and_then(|digest| digest.parse().ok()) else {
                continue;
            };
            let (used, size) = all.entry(digest).or_insert((object.modified, 0));
            (*used, *size) = (object.modified.max(*used), *size + object.size);
        }
        let pinned: HashSet<_> = self.catalog.copy.load().contents.pins.values().flatten().cloned().collect();
        let (before, mut oldest): (u64, Vec<_>) = (
            all.values().map(|(_, size)| size).sum(),
            all.iter().map(|(digest, (used, _))| (*used, digest.clone())).collect(),
        );
        oldest.sort();
        let mut total = before;
        for (_, digest) in oldest.into_iter().filter(|(_, digest)| !pinned.contains(digest)) {
            if total <= self.limit {
                break;
            }
            lease.check()?;
            let mut objects = self.client.list(&format!("cache/{digest}"), "");
            while let Some(object) = objects.try_next().await? {
                self.client.delete(&format!("cache/{digest}/{}", object.name)).await?;
            }
            total -= all.remove(&digest).map_or(0, |(_, size)| size);
        }
        metrics::set(&METRICS.bucket_cache_bytes, total);
        self.prune(&all, &pinned).await
    }

    /// Deletes the pointers to what is gone, and the leases that dead replicas have left.
    async fn prune(
        &self,
        kept: &HashMap<Digest, (SystemTime, u64)>,
        pinned: &HashSet<Digest>,
    ) -> io::Result<()> {
        // A pointer that is newer than what eviction would take next cannot have lost its content to it.
        let evictable = kept.iter().filter(|(digest, _)| !pinned.contains(digest));
        let oldest = evictable.map(|(_, (used, _))| *used).min().unwrap_or_else(SystemTime::now);
        let mut pointers = self.client.list("pointers", "");
        while let Some(listed) = pointers.try_next().await? {
            let path = format!("pointers/{}", listed.name);
            if listed.modified < oldest
                && let Some((bytes, _)) = self.client.get(&path).await?
                && !Pointer::decode(&bytes).is_some_and(|pointer| kept.contains_key(&pointer.digest))
            {
                self.client.delete(&path).await?;
            }
        }
        let mut leases = self.client.list("leases/downloads", "");
        while let Some(listed) = leases.try_next().await? {
            if listed.modified.elapsed().is_ok_and(|age| age > STALE_LEASE) {
                self.client.delete(&format!("leases/downloads/{}", listed.name)).await?;
            }
        }
        Ok(())
    }
}
