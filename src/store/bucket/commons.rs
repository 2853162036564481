//! Mirrored content that replicas share, under a size cap. Losing any of it costs only a fetch.

use std::collections::{HashMap, HashSet};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::client::Client;
use super::transfer::Stretch;
use super::{Attempt, Lease};
use crate::metrics::{self, METRICS};
use crate::oci::{Algorithm, Digest, Document, MANIFEST_LIMIT};
use crate::store::{Link, OpenFile, Pointer, RepoKey, Role};

const EVICTION_WAIT: Duration = Duration::from_secs(15);
/// What a lease of a download that nobody renews has been left for.
const STALE_LEASE: Duration = Duration::from_secs(3600);

pub(crate) struct Commons {
    client: Arc<Client>,
    catalog: Arc<Catalog>,
    limit: u64,
    /// The bytes that this replica has added since it last evicted.
    added: AtomicU64,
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
        Self { client, catalog, limit, added: AtomicU64::new(0) }
    }

    pub(crate) fn is_up(&self) -> bool {
        self.client.check_up().is_ok()
    }

    /// The size of a blob that this repository is known to hold.
    pub(crate) async fn linked_size(&self, digest: &Digest, repo: &RepoKey) -> io::Result<Option<u64>> {
        Ok(self
            .client
            .get_json(&link_path(digest, repo, Role::Blob))
            .await?
            .map(|(SizedLink { size, .. }, _)| size))
    }

    pub(crate) async fn has(&self, digest: &Digest) -> io::Result<bool> {
        Ok(self.client.size(&data(digest)).await?.is_some())
    }

    pub(crate) async fn stretch(&self, digest: &Digest, span: Range<u64>) -> io::Result<Option<Stretch>> {
        self.client.stretch(&data(digest), span).await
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
        let found = self.client.get_json::<SizedLink>(&link_path(digest, repo, role)).await?;
        let Some((SizedLink { link, .. }, _)) =
            found.filter(|(found, _)| found.size <= 8 * MANIFEST_LIMIT as u64)
        else {
            return Ok(None);
        };
        let Some(((bytes, _), media_type)) = self.client.get(&data(digest)).await?.zip(link.media_type)
        else {
            return Ok(None);
        };
        if Digest::of(digest.algorithm(), &bytes) != *digest {
            return self.discard(digest).await.map(|()| None);
        }
        Ok(Some(Document { digest: digest.clone(), media_type, bytes, signatures: link.signatures }))
    }

    /// Adds verified content unless it is there. Writing its link anew is what marks it as used.
    pub(crate) async fn publish(&self, digest: &Digest, link: Link, file: &OpenFile) -> io::Result<()> {
        let size = file.size();
        if size <= self.limit && self.client.size(&data(digest)).await? != Some(size) {
            self.client.upload(&data(digest), file).await?;
            self.added.fetch_add(size, Relaxed);
        }
        self.client
            .put(
                &link_path(digest, &link.repo, link.role),
                serde_json::to_vec(&SizedLink { link, size })?.into(),
            )
            .await
            .map(drop)
    }

    pub(crate) async fn unlink(&self, digest: &Digest, repo: &RepoKey, role: Role) -> io::Result<bool> {
        let path = link_path(digest, repo, role);
        Ok(self.client.size(&path).await?.is_some() && self.client.delete(&path).await.map(|()| true)?)
    }

    /// For content that has failed its digest.
    pub(crate) async fn discard(&self, digest: &Digest) -> io::Result<()> {
        self.client.delete(&data(digest)).await
    }

    pub(crate) async fn pointer(&self, repo: &RepoKey, label: &str) -> io::Result<Option<Pointer>> {
        Ok(self.client.get(&pointer_path(repo, label)).await?.and_then(|(bytes, _)| Pointer::decode(&bytes)))
    }

    pub(crate) async fn set_pointer(
        &self,
        repo: &RepoKey,
        label: &str,
        to: Option<&Pointer>,
    ) -> io::Result<()> {
        match to {
            Some(pointer) => {
                self.client.put(&pointer_path(repo, label), pointer.encode().into()).await.map(drop)
            }
            None => self.client.delete(&pointer_path(repo, label)).await,
        }
    }

    /// Decides who fetches a blob. `dead` is the ETag of a holder that has not answered.
    pub(crate) async fn elect(
        &self,
        digest: &Digest,
        own_url: &str,
        dead: Option<&str>,
    ) -> io::Result<Attempt> {
        let attempt =
            Lease::attempt(&self.client, &format!("leases/downloads/{digest}"), own_url, dead).await?;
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
        self.prune(&all).await
    }

    /// Deletes the pointers to what is gone, and the leases that dead replicas have left.
    async fn prune(&self, kept: &HashMap<Digest, (SystemTime, u64)>) -> io::Result<()> {
        // A pointer that is newer than all that is kept cannot have lost its content to eviction.
        let oldest = kept.values().map(|(used, _)| *used).min().unwrap_or_else(SystemTime::now);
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
