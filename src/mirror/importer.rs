//! Caching content that an operator brings, as if upstream had sent it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;

use super::cached_repo::CachedRepo;
use super::missing_attachments::MissingAttachments;
use super::pointers::{Key, Pointers};
use super::ref_name::RefName;
use super::store::MirrorStore;
use super::tags::listing;
use super::whole::Holdings;
use crate::cache::{CacheWriter, CachedRef, Entry, Lending, Link, Role};
use crate::fs::{Pumped, Sink, Stopped, blocking, pump};
use crate::oci::{
    Code, Descriptor, Digest, Document, Error, Hasher, MANIFEST_LIMIT, Manifest, MediaType, Result, Tag,
};
use crate::support::{compute, wall_clock};
use crate::upstream::UpstreamRepo;

pub(crate) struct Importer<'a> {
    pub(super) store: &'a Arc<MirrorStore>,
    pub(super) pointers: &'a Pointers,
}

struct HashingWriter {
    writer: CacheWriter,
    hasher: Hasher,
    size: u64,
}

impl Sink for HashingWriter {
    fn position(&self) -> u64 {
        self.size
    }

    fn write(&mut self, batch: &[Bytes]) -> io::Result<()> {
        self.size = self.writer.write_at(self.size, batch)?;
        batch.iter().for_each(|chunk| self.hasher.update(chunk));
        Ok(())
    }
}

fn cache_error(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::FileTooLarge => Error::new(Code::Unavailable, error.to_string())
            .with_status(http::StatusCode::INSUFFICIENT_STORAGE),
        _ => error.into(),
    }
}

impl Importer<'_> {
    /// Links the files of an image that have no links. A manifest can name any digest, so blobs must be fit to lend.
    pub(super) async fn reclaim(&self, remote: &UpstreamRepo, top: &Digest, lending: &Lending) {
        let (cache, mut manifests) = (&self.store.cache, vec![top.clone()]);
        let is_unlinked = |entry: &Arc<Entry>| entry.any_holder(|_| true).is_none();
        let lendable = |digest: &Digest| {
            cache.get(digest).filter(|entry| is_unlinked(entry) && lending.allows_entry(entry, &remote.key))
        };
        while let Some(digest) = manifests.pop() {
            let Some(entry) =
                cache.get(&digest).filter(|entry| is_unlinked(entry) && entry.size <= MANIFEST_LIMIT as u64)
            else {
                continue;
            };
            let Ok(Some(bytes)) = cache.read_small(&entry).await else { continue };
            let Some(media_type) = MediaType::of_manifest(None, &bytes) else { continue };
            cache.link(
                &entry,
                Link::of(
                    remote.key.clone(),
                    Role::Manifest,
                    &Document::new(digest.clone(), media_type, bytes),
                ),
            );
            let Some(parts) = CachedRepo::here(self.store, &remote.key).parts(&digest).await else {
                continue;
            };
            manifests.extend(parts.children().filter(|child| lendable(child).is_some()).cloned());
            for entry in parts.blobs.iter().filter_map(|blob| lendable(&blob.digest)) {
                cache.link(&entry, Link::blob(remote.key.clone()));
            }
        }
    }

    pub(crate) async fn blob(
        &self,
        remote: &UpstreamRepo,
        digest: &Digest,
        size: Option<u64>,
        bytes: BoxStream<'_, Result<Bytes>>,
    ) -> Result<()> {
        let (cache, link) = (Arc::clone(&self.store.cache), Link::blob(remote.key.clone()));
        let writer = blocking(move || CacheWriter::new(cache, size)).await.map_err(cache_error)?;
        let sink = HashingWriter { writer, hasher: Hasher::new(digest.algorithm()), size: 0 };
        let (Pumped { sink, stopped }, expected, own_link) =
            (pump(bytes, sink).await?, digest.clone(), link.clone());
        // Dropping the writer blocks too.
        let commit = move || match (stopped, sink.hasher.finish()) {
            (Some(Stopped::Source(error)), _) => Err(error),
            (Some(Stopped::Sink(error)), _) => Err(cache_error(error)),
            (None, actual) if actual != expected => Err(Error::new(
                Code::DigestInvalid,
                format!("the bytes have the digest {actual}, not {expected}"),
            )),
            (None, _) => sink.writer.commit(&expected, sink.size, own_link).map(drop).map_err(cache_error),
        };
        blocking(move || Ok(commit())).await??;
        match &self.store.cluster {
            Some(cluster) => Ok(cluster.publish(digest, link).await?),
            None => Ok(()),
        }
    }

    /// Caches a manifest, and lists it among its subject's referrers. Returns the digest that `tag` then names: a tag
    /// that is cached already stays as upstream gave it.
    pub(crate) async fn manifest(
        &self,
        remote: &UpstreamRepo,
        manifest: &Document,
        tag: Option<&Tag>,
    ) -> Result<Option<Digest>> {
        let copy = manifest.clone();
        let parsed = compute(manifest.bytes.len(), move || Manifest::parse(&copy)).await?;
        self.keep(remote, manifest, Role::Manifest).await?;
        if let Some(subject) = &parsed.subject {
            self.add_referrer(remote, &subject.digest, parsed.as_referrer(manifest)).await?;
        }
        let Some(tag) = tag else { return Ok(None) };
        let key = (remote.key.clone(), RefName::Tag(tag.clone()));
        if let Some(known) = self.known(remote, &key).await {
            return Ok(Some(known.digest));
        }
        self.point(remote, key, &manifest.digest).await;
        Ok(Some(manifest.digest.clone()))
    }

    async fn keep(&self, remote: &UpstreamRepo, document: &Document, role: Role) -> Result<()> {
        let link = Link::of(remote.key.clone(), role, document);
        self.store
            .cache
            .put_small(document.digest.clone(), document.bytes.clone(), link.clone())
            .await
            .map_err(cache_error)?;
        match &self.store.cluster {
            Some(cluster) => Ok(cluster.publish(&document.digest, link).await?),
            None => Ok(()),
        }
    }

    /// What a tag or listing points at, on any replica.
    async fn known(&self, remote: &UpstreamRepo, key: &Key) -> Option<Document> {
        if self.pointers.get(key).await.is_none() {
            self.pointers.adopt(remote, key).await;
        }
        self.store.held_document(remote, &self.pointers.get(key).await?.digest, key.1.role()).await
    }

    /// The pointer has had its time already, so its first use asks upstream.
    async fn point(&self, remote: &UpstreamRepo, key: Key, digest: &Digest) {
        let tag = if let RefName::Tag(tag) = &key.1 { Some(tag.as_str()) } else { None };
        let age = remote.upstream.config.ttl(tag) + Duration::from_secs(1);
        let checked =
            wall_clock().checked_sub(age).unwrap_or(std::time::UNIX_EPOCH).max(std::time::UNIX_EPOCH);
        MissingAttachments(Arc::clone(self.store)).clear(&key.0, &key.1).await;
        self.pointers.record(remote, key, Some(CachedRef { digest: digest.clone(), checked })).await;
    }

    async fn add_referrer(
        &self,
        remote: &UpstreamRepo,
        subject: &Digest,
        referrer: Descriptor,
    ) -> Result<()> {
        let key = (remote.key.clone(), RefName::Referrers(subject.clone()));
        let known = self.known(remote, &key).await.map(|listing| listing.bytes).unwrap_or_default();
        let extended = compute(known.len(), move || {
            let mut referrers: Vec<Descriptor> = serde_json::from_slice(&known).unwrap_or_default();
            referrers.iter().all(|other| other.digest != referrer.digest).then(|| {
                referrers.push(referrer);
                serde_json::json!(referrers).to_string()
            })
        });
        if let Some(text) = extended.await {
            let document = listing("application/json", text.into()).await;
            self.keep(remote, &document, Role::Listing).await?;
            self.point(remote, key, &document.digest).await;
        }
        Ok(())
    }
}
