//! Mirrored content that replicas share, under a size cap. Losing any of it costs only a fetch.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::breaker::Breaker;
use super::link_writes::{LinkWrite, LinkWrites};
use crate::cache::{CachedRef, Link, Role};
use crate::fs::{OpenFile, StorageResult};
use crate::support::has_digest;

use crate::oci::{Algorithm, Digest, Document, MANIFEST_LIMIT, RepoKey};
use crate::s3::{Attempt, Bucket, Catalog, Client, Lease, ObjectRange, SMALL_OBJECT};

/// The most objects that `any_holder` reads. Beyond that, fetching the blob again is quicker.
const HOLDERS_READ: usize = 32;
/// How often a replica tells the bucket that something is still in use.
pub(super) const MARK_EVERY: Duration = Duration::from_secs(3600);
const CHANGE_ATTEMPTS: usize = 5;

/// The kinds of small JSON object that replicas share beside content.
#[derive(Clone, Copy)]
pub(crate) enum Note {
    /// By tag, the digests that it has named. It is kept while any of them is.
    History,
    /// By client, the manifests that it has lately fetched.
    Pulls,
    /// What upstream has lately failed to send of a repository.
    Failures,
    /// The logins that have been proved in a private repository.
    Proofs,
}

impl Note {
    pub(super) fn folder(self) -> &'static str {
        match self {
            Self::History => "histories",
            Self::Pulls => "pulls",
            Self::Failures => "failures",
            Self::Proofs => "proofs",
        }
    }

    fn path(self, repo: &RepoKey, label: &str) -> String {
        format!("{}/{}", self.folder(), hashed(&[repo.as_str(), label]))
    }
}

pub(crate) struct SharedCache {
    pub(super) client: Arc<Client>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) limit: u64,
    /// The bytes that this replica has added since it last evicted.
    pub(super) added: AtomicU64,
    /// The bytes that this replica has added since its marks were last renewed.
    turnover: AtomicU64,
    /// The circuit breaker for the short calls that a pull may be waiting on.
    pub(super) breaker: Breaker,
    link_writes: LinkWrites,
}

#[derive(Serialize, Deserialize)]
struct SizedLink {
    link: Link,
    size: u64,
}

fn data(digest: &Digest) -> String {
    format!("cache/{digest}/data")
}

/// An object name for `parts`. It is a hash, because names and labels may hold characters that S3 handles badly.
fn hashed(parts: &[&str]) -> String {
    Digest::of(Algorithm::Sha256, parts.join(" ").as_bytes()).with_hex(str::to_owned)
}

fn link_name(repo: &RepoKey, role: Role) -> String {
    let role = match role {
        Role::Blob => "blob",
        Role::Manifest => "manifest",
        Role::Listing => "listing",
    };
    hashed(&[repo.as_str(), role])
}

fn link_path(digest: &Digest, repo: &RepoKey, role: Role) -> String {
    format!("cache/{digest}/{}", link_name(repo, role))
}

fn pointer_path(repo: &RepoKey, label: &str) -> String {
    format!("pointers/{}", hashed(&[repo.as_str(), label]))
}

impl SharedCache {
    pub(crate) fn new(Bucket { client, catalog, .. }: Bucket, limit: u64) -> Self {
        Self {
            client,
            catalog,
            limit,
            added: AtomicU64::new(0),
            turnover: AtomicU64::new(0),
            breaker: Breaker::default(),
            link_writes: LinkWrites::new(),
        }
    }

    pub(crate) fn is_down(&self) -> bool {
        self.client.check_up().is_err()
    }

    /// Whether it is neither down nor slow.
    pub(crate) fn is_up(&self) -> bool {
        self.client.check_up().and(self.breaker.check()).is_ok()
    }

    /// The size of a blob that this repository is known to hold.
    pub(crate) async fn linked_size(&self, digest: &Digest, repo: &RepoKey) -> StorageResult<Option<u64>> {
        Ok(self.link(digest, repo, Role::Blob).await?.map(|link| link.size))
    }

    /// Whether any repository that is linked to the digest passes `test`. Only the first few links are read.
    pub(crate) async fn any_holder(
        &self,
        digest: &Digest,
        test: impl Fn(&RepoKey) -> bool,
    ) -> StorageResult<bool> {
        let folder = format!("cache/{digest}");
        let objects = self.client.list(&folder, "").take(HOLDERS_READ).try_collect::<Vec<_>>();
        for object in self.breaker.ask(objects).await?.iter().filter(|object| object.name != "data") {
            let found = self
                .breaker
                .ask(self.client.get_json::<SizedLink>(&format!("{folder}/{}", object.name)))
                .await?;
            if found.is_some_and(|(found, _)| test(&found.link.repo)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn link(&self, digest: &Digest, repo: &RepoKey, role: Role) -> StorageResult<Option<SizedLink>> {
        Ok(self
            .breaker
            .ask(self.client.get_json(&link_path(digest, repo, role)))
            .await?
            .map(|(link, _)| link))
    }

    /// The size of content that the bucket has for this repository in this role.
    pub(crate) async fn held_size(
        &self,
        digest: &Digest,
        repo: &RepoKey,
        role: Role,
    ) -> StorageResult<Option<u64>> {
        match self.link(digest, repo, role).await? {
            Some(_) => self.size(digest).await,
            None => Ok(None),
        }
    }

    /// Reads small content whole, verified against its digest. The caller has found its size with `held_size`.
    pub(crate) async fn read_small(&self, digest: &Digest) -> StorageResult<Option<Bytes>> {
        let Some((bytes, _)) = self.breaker.ask(self.client.get(&data(digest))).await? else {
            return Ok(None);
        };
        if !has_digest(&bytes, digest).await {
            return self.discard(digest).await.map(|()| None);
        }
        Ok(Some(bytes))
    }

    pub(crate) async fn note<T: DeserializeOwned>(
        &self,
        kind: Note,
        repo: &RepoKey,
        label: &str,
    ) -> StorageResult<Option<T>> {
        Ok(self.breaker.ask(self.client.get_json(&kind.path(repo, label))).await?.map(|(note, _)| note))
    }

    /// Applies `change` to the latest state of a note, and again if another replica came between.
    pub(crate) async fn change_note<T: Default + Serialize + DeserializeOwned>(
        &self,
        kind: Note,
        repo: &RepoKey,
        label: &str,
        change: impl Fn(&mut T),
    ) -> StorageResult<()> {
        let path = kind.path(repo, label);
        for _ in 0..CHANGE_ATTEMPTS {
            let (text, etag) = self.breaker.ask(self.client.get(&path)).await?.unzip();
            let mut note = text.and_then(|text| serde_json::from_slice(&text).ok()).unwrap_or_default();
            change(&mut note);
            let put = self.client.put_if(&path, serde_json::to_vec(&note)?.into(), etag.as_deref());
            if self.breaker.ask(put).await?.is_some() {
                break;
            }
        }
        Ok(())
    }

    async fn size(&self, digest: &Digest) -> StorageResult<Option<u64>> {
        self.breaker.ask(self.client.size(&data(digest))).await
    }

    pub(crate) async fn has(&self, digest: &Digest) -> StorageResult<bool> {
        Ok(self.size(digest).await?.is_some())
    }

    pub(crate) async fn get_range(
        &self,
        digest: &Digest,
        span: Range<u64>,
    ) -> StorageResult<Option<ObjectRange>> {
        let found = self.breaker.ask(self.client.get_range(&data(digest), span)).await?;
        Ok(found.map(|found| {
            let chunks =
                stream::try_unfold((found.chunks, self.breaker.clone()), async |(mut chunks, breaker)| {
                    let chunk = breaker.wait(chunks.try_next()).await?;
                    Ok(chunk.map(|chunk| (chunk, (chunks, breaker))))
                });
            ObjectRange { chunks: chunks.boxed(), ..found }
        }))
    }

    pub(crate) async fn signed_url(&self, digest: &Digest) -> StorageResult<String> {
        self.client.signed_url(&data(digest)).await
    }

    /// A manifest or listing that this repository is known to hold, verified against its digest.
    pub(crate) async fn document(
        &self,
        digest: &Digest,
        repo: &RepoKey,
        role: Role,
    ) -> StorageResult<Option<Document>> {
        let found = self.link(digest, repo, role).await?;
        let Some(SizedLink { link, .. }) = found.filter(|found| found.size <= 8 * MANIFEST_LIMIT as u64)
        else {
            return Ok(None);
        };
        let Some((bytes, media_type)) = self.read_small(digest).await?.zip(link.media_type) else {
            return Ok(None);
        };
        Ok(Some(Document { digest: digest.clone(), media_type, bytes, signatures: link.signatures }))
    }

    /// Adds verified content unless it is there, and marks it.
    pub(crate) async fn publish(&self, digest: &Digest, link: Link, file: &OpenFile) -> StorageResult<()> {
        let (size, path) = (file.size(), data(digest));
        let write = self.link_writes.begin(link_path(digest, &link.repo, link.role));
        if size <= self.limit && self.size(digest).await? != Some(size) {
            let upload = self.client.upload(&path, file, None);
            if size <= SMALL_OBJECT { self.breaker.ask(upload).await } else { upload.await }?;
            self.added.fetch_add(size, Relaxed);
            self.turnover.fetch_add(size, Relaxed);
        }
        self.write_link(write, SizedLink { link, size }).await
    }

    async fn write_link(&self, write: LinkWrite, link: SizedLink) -> StorageResult<()> {
        let put = write.finish(&self.client, serde_json::to_vec(&link)?.into());
        match link.link.role {
            // Replicas that share a download write its link at the same moment, and some stores then take seconds.
            Role::Blob => self.breaker.ask_leniently(put).await,
            Role::Manifest | Role::Listing => self.breaker.ask(put).await,
        }
    }

    /// Marks content as used by rewriting its link, since eviction goes by the objects' modification times.
    pub(crate) async fn mark(&self, digest: &Digest, link: Link, size: u64) -> StorageResult<()> {
        let write = self.link_writes.begin(link_path(digest, &link.repo, link.role));
        self.write_link(write, SizedLink { link, size }).await
    }

    /// Like [`Self::mark`], for a link that is in the bucket already. Says whether there is one.
    pub(super) async fn mark_again(
        &self,
        digest: &Digest,
        repo: &RepoKey,
        role: Role,
    ) -> StorageResult<bool> {
        let write = self.link_writes.begin(link_path(digest, repo, role));
        match self.link(digest, repo, role).await? {
            Some(link) => self.write_link(write, link).await.map(|()| true),
            None => Ok(false),
        }
    }

    /// All that is linked to a repository. It lists the whole cache.
    pub(crate) async fn links_of(&self, repo: &RepoKey) -> StorageResult<Vec<(Digest, Role)>> {
        let names = Role::ALL.map(|role| (link_name(repo, role), role));
        let (mut objects, mut links) = (self.client.list("cache", ""), Vec::new());
        while let Some(object) = objects.try_next().await? {
            let (digest, name) = object.name.split_once('/').unwrap_or_default();
            let role = names.iter().find(|(wanted, _)| wanted == name).map(|(_, role)| *role);
            links.extend(role.and_then(|role| Some((digest.parse().ok()?, role))));
        }
        Ok(links)
    }

    pub(crate) async fn unlink(&self, digest: &Digest, repo: &RepoKey, role: Role) -> StorageResult<bool> {
        let path = link_path(digest, repo, role);
        self.link_writes.call_off(&path).await;
        Ok(self.client.size(&path).await?.is_some() && self.client.delete(&path).await.map(|()| true)?)
    }

    /// Deletes a link that another replica has removed, if this one may have written it since.
    pub(crate) async fn unlink_again(
        &self,
        digest: &Digest,
        repo: &RepoKey,
        role: Role,
    ) -> StorageResult<()> {
        let path = link_path(digest, repo, role);
        if self.link_writes.call_off(&path).await { self.client.delete(&path).await } else { Ok(()) }
    }

    /// Deletes content that has failed its digest.
    pub(crate) async fn discard(&self, digest: &Digest) -> StorageResult<()> {
        self.breaker.wait(self.client.delete(&data(digest))).await
    }

    pub(crate) async fn pointer(&self, repo: &RepoKey, label: &str) -> StorageResult<Option<CachedRef>> {
        let found = self.breaker.ask(self.client.get(&pointer_path(repo, label))).await?;
        Ok(found.and_then(|(bytes, _)| CachedRef::decode(&bytes)))
    }

    /// Like [`Self::pointer`], for a tag that may have moved. That matters enough to try even a slow bucket.
    pub(crate) async fn moved_pointer(&self, repo: &RepoKey, tag: &str) -> StorageResult<Option<CachedRef>> {
        let found = self.breaker.wait(self.client.get(&pointer_path(repo, tag))).await?;
        Ok(found.and_then(|(bytes, _)| CachedRef::decode(&bytes)))
    }

    /// The same for [`Self::set_pointer`].
    pub(crate) async fn move_pointer(
        &self,
        repo: &RepoKey,
        tag: &str,
        to: Option<&CachedRef>,
    ) -> StorageResult<()> {
        match to {
            Some(to) => self
                .breaker
                .wait(self.client.put(&pointer_path(repo, tag), to.encode().into()))
                .await
                .map(drop),
            None => self.set_pointer(repo, tag, None).await,
        }
    }

    pub(crate) async fn set_pointer(
        &self,
        repo: &RepoKey,
        label: &str,
        to: Option<&CachedRef>,
    ) -> StorageResult<()> {
        let path = pointer_path(repo, label);
        match to {
            Some(pointer) => {
                self.breaker.ask(self.client.put(&path, pointer.encode().into())).await.map(drop)
            }
            None => self.breaker.wait(self.client.delete(&path)).await,
        }
    }

    /// Decides who fetches a blob. `dead` is the ETag of a holder that has not answered.
    pub(super) async fn elect(
        &self,
        digest: &Digest,
        own_url: &str,
        dead: Option<&str>,
    ) -> StorageResult<Attempt> {
        let path = format!("leases/downloads/{digest}");
        let attempt = self.breaker.ask(Lease::attempt(&self.client, &path, own_url, dead)).await?;
        if let Attempt::Taken(lease) = &attempt {
            lease.delete_on_release();
        }
        Ok(attempt)
    }

    /// Whether an eighth of the cap has been added since this last said so. Older marks are then at risk.
    pub(super) fn has_turned_over(&self) -> bool {
        self.turnover.load(Relaxed) > self.limit / 8 && self.turnover.swap(0, Relaxed) > 0
    }
}
