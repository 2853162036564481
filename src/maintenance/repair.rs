//! Writing damaged and missing records of pushed content again, from what is left and from the files.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::scope::AdminScope;
use crate::cache::Cache;
use crate::hosted::{Origin, PRIVATE_MARK, Record, RecordKey, RecordKind, parse_manifest};
use crate::oci::legacy::Tarsum;
use crate::oci::{Descriptor, Digest, Document, MANIFEST_LIMIT, Result};
use crate::registry::{Registry, Repo};
use crate::support::compute;

#[derive(Default, serde::Serialize)]
pub(super) struct Repairs {
    rewritten: Vec<String>,
    /// Records that could not be reconstructed, and have been removed.
    lost: Vec<String>,
}

/// Whether a damaged record's bytes name this digest. Half of it is enough: damage cannot produce half of another.
fn is_named_in(remains: &[u8], digest: &Digest) -> bool {
    digest.with_hex(|hex| {
        hex.as_bytes().chunks(hex.len() / 2).any(|half| memchr::memmem::find(remains, half).is_some())
    })
}

pub(super) struct Repairer<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) cache: &'a Arc<Cache>,
}

impl Repairer<'_> {
    pub(crate) fn repair<'a>(&'a self, scope: AdminScope<'a>) -> BoxFuture<'a, Result<Repairs>> {
        Box::pin(async move {
            let (_change, mut repairs) = (self.registry.hosted().begin_change()?, Repairs::default());
            if self.cache.mend_index().await? {
                repairs.rewritten.push("the cache's index".into());
            }
            if self.registry.store().mend_catalog().await? {
                repairs.rewritten.push("the catalog of repositories".into());
            }
            for digest in self.registry.store().restore_intact().await? {
                if scope.shows_pushed(self.registry, &digest).await {
                    repairs.rewritten.push(format!("{digest}, which is intact after all"));
                }
            }
            for name in self.registry.store().repositories() {
                let mut repo = self.registry.router().resolve_pushed(&name);
                if scope.may_change(&repo) {
                    let done =
                        self.repair_repository(&repo).await.map_err(|error| scope.conceal(&repo, error))?;
                    if scope.may_read(&mut repo) {
                        repairs.rewritten.extend(done.rewritten);
                        repairs.lost.extend(done.lost);
                    }
                }
            }
            Ok(repairs)
        })
    }

    async fn repair_repository(&self, repo: &Repo) -> Result<Repairs> {
        let (_lock, mut repairs) = (self.registry.hosted().exclusive(repo.name()).await?, Repairs::default());
        self.restore_tagged(repo, &mut repairs).await?;
        // Each kind of record is worked out from the kinds before it.
        let kinds = [RecordKind::Blobs, RecordKind::Manifests, RecordKind::Tags, RecordKind::Tarsums];
        for kind in kinds.into_iter().chain(RecordKind::NOTES) {
            for item in self.registry.store().keys(repo.name(), kind.clone()).await? {
                self.mend(repo, &kind, &item, &mut repairs).await?;
            }
            if kind == RecordKind::Tags {
                self.restore_needed(repo, &mut repairs).await?;
            }
        }
        Ok(repairs)
    }

    /// Reads a record from storage, bypassing the cache in memory. `None` if it is missing or damaged.
    async fn stored(&self, key: &RecordKey) -> Result<Option<Descriptor>> {
        let text = self.registry.store().text(key.clone()).await?;
        Ok(text.and_then(|text| Record::parse(key, &text).ok()).map(|record| record.content))
    }

    /// Restores manifests' records from their tags' records, which hold the type and signatures that the file may lack.
    async fn restore_tagged(&self, repo: &Repo, repairs: &mut Repairs) -> Result<()> {
        for tag in self.registry.store().keys(repo.name(), RecordKind::Tags).await? {
            let Some(content) = self.stored(&RecordKey::new(repo.name(), RecordKind::Tags, &tag)).await?
            else {
                continue;
            };
            let key = RecordKey::new(repo.name(), RecordKind::Manifests, &content.digest);
            if self.stored(&key).await?.is_none_or(|own| own.size != content.size)
                && self.registry.store().has(&content).await?
            {
                repairs.rewritten.push(format!("{}@{}", repo.name(), content.digest));
                self.registry.store().write(key, content).await?;
            }
        }
        Ok(())
    }

    /// Restores the records that manifests imply: those of their blobs, and their own as referrers.
    async fn restore_needed(&self, repo: &Repo, repairs: &mut Repairs) -> Result<()> {
        let name = repo.name();
        for (digest, record) in self.registry.store().scan(name, RecordKind::Manifests).await? {
            let Ok(manifest) = self.registry.store().read_manifest(&record.content).await else { continue };
            let Ok(parsed) = parse_manifest(&manifest).await else { continue };
            let blobs = parsed.held_blobs().map(|blob| &blob.digest);
            for blob in blobs.chain(parsed.legacy.iter().filter_map(|name| name.digest())) {
                let key = RecordKey::new(name, RecordKind::Blobs, blob);
                if self.stored(&key).await?.is_none()
                    && let Some(content) = self.file_of(blob.clone()).await?
                    && self.registry.store().link(key, content.into(), Origin::Held).await?
                {
                    repairs.rewritten.push(format!("{name}@{blob}"));
                }
            }
            let Some(subject) = &parsed.subject else { continue };
            let key = RecordKey::new(name, RecordKind::Referrers(subject.digest.clone()), &digest);
            if self.stored(&key).await?.is_none() {
                self.registry.store().write(key, parsed.as_referrer(&manifest)).await?;
                repairs.rewritten.push(format!("{name}@{digest} as a referrer"));
            }
        }
        Ok(())
    }

    async fn mend(&self, repo: &Repo, kind: &RecordKind, item: &str, repairs: &mut Repairs) -> Result<()> {
        let key = RecordKey::new(repo.name(), kind.clone(), &item);
        let Some(text) = self.registry.store().text(key.clone()).await? else { return Ok(()) };
        let stored = Record::parse(&key, &text).ok().map(|record| record.content);
        if let Some(content) = &stored
            && self.is_sound(repo, kind, content).await?
        {
            return Ok(());
        }
        let what = format!("{}{}{item}", repo.name(), if *kind == RecordKind::Tags { ':' } else { '@' });
        // A running layby may have cached the record before it was damaged.
        let record = match self.registry.store().record(key.clone()).await {
            Ok(Some(known)) if self.is_sound(repo, kind, &known.content).await? => {
                Some(Record::clone(&known).renewed())
            }
            _ => {
                self.work_out(repo, kind, item, &text).await?.map(|content| Record::salvaged(content, &text))
            }
        };
        match record {
            Some(record) => self.registry.store().write(key, record).await?,
            // Removing the private mark would make the repository public.
            None if *kind == RecordKind::Marks && item == PRIVATE_MARK => {
                self.registry.hosted().write_note(repo.name(), kind.clone(), &item, &true).await?
            }
            // It is the file that is damaged, which `verify` reports.
            None if stored.is_some() && *kind != RecordKind::Tags => return Ok(()),
            None => {
                if *kind == RecordKind::Tags {
                    // One of the manifests has just lost its tag, and retention must leave time to set it again.
                    for digest in self.registry.store().keys(repo.name(), RecordKind::Manifests).await? {
                        self.registry
                            .store()
                            .touch(RecordKey::new(repo.name(), RecordKind::Manifests, &digest))
                            .await?;
                    }
                }
                self.registry.store().remove(key).await?;
                repairs.lost.push(what);
                return Ok(());
            }
        }
        repairs.rewritten.push(what);
        Ok(())
    }

    /// Whether a record's content agrees with the record or the file that it names.
    async fn is_sound(&self, repo: &Repo, kind: &RecordKind, content: &Descriptor) -> Result<bool> {
        let Some(named) = kind.names() else { return Ok(self.registry.store().has(content).await?) };
        let named = self.stored(&RecordKey::new(repo.name(), named, &content.digest)).await?;
        Ok(named.is_some_and(|named| named.size == content.size))
    }

    async fn file_of(&self, digest: Digest) -> Result<Option<Descriptor>> {
        let Some(size) = self.registry.store().size(&digest).await? else { return Ok(None) };
        let content = Descriptor::new("", digest, size);
        Ok(self.registry.store().check(&content, None).await?.then_some(content))
    }

    async fn work_out(
        &self,
        repo: &Repo,
        kind: &RecordKind,
        item: &str,
        remains: &[u8],
    ) -> Result<Option<Descriptor>> {
        if let Some(named) = kind.names() {
            let all = self.registry.store().scan(repo.name(), named).await?;
            return match all.iter().find(|(_, record)| is_named_in(remains, &record.content.digest)) {
                None if *kind == RecordKind::Tarsums => self.with_tarsum(repo, item, all).await,
                found => Ok(found.map(|(_, record)| record.content.clone())),
            };
        }
        let digest =
            if RecordKind::NOTES.contains(kind) { Digest::all_in(remains).pop() } else { item.parse().ok() };
        let Some(digest) = digest else { return Ok(None) };
        let Some(content) = self.file_of(digest).await? else { return Ok(None) };
        if *kind != RecordKind::Manifests {
            return Ok(Some(content));
        }
        let is_small = content.size <= MANIFEST_LIMIT as u64;
        let bytes = if is_small { self.registry.store().read_small(&content).await? } else { None };
        let parse =
            move || Some(Document::pushed_manifest(bytes?, None, Some(content.digest)).ok()?.descriptor());
        Ok(compute(content.size as usize, parse).await)
    }

    /// Finds the blob with the `wanted` tarsum, by hashing those that have no tarsum record.
    async fn with_tarsum(
        &self,
        repo: &Repo,
        wanted: &str,
        blobs: Vec<(String, Record)>,
    ) -> Result<Option<Descriptor>> {
        let mut named = BTreeSet::new();
        for sum in self.registry.store().keys(repo.name(), RecordKind::Tarsums).await? {
            named.extend(
                self.stored(&RecordKey::new(repo.name(), RecordKind::Tarsums, &sum))
                    .await?
                    .map(|blob| blob.digest),
            );
        }
        for (_, Record { content, .. }) in
            blobs.into_iter().filter(|(_, blob)| !named.contains(&blob.content.digest))
        {
            if let Ok(file) = self.registry.blob_file(repo, &content.digest).await
                && let Ok(sum) =
                    self.registry.hosted().layers.read(file, |layer, limit| Tarsum::of(layer, limit)).await
                && sum.to_string() == wanted
            {
                return Ok(Some(content));
            }
        }
        Ok(None)
    }
}
