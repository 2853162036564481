//! Writing damaged and missing records of pushed content again, from what is left and from the files.

use std::collections::BTreeSet;

use super::{Purview, Registry, Repo};
use crate::oci::legacy::Tarsum;
use crate::oci::{Descriptor, Digest, Document, MANIFEST_LIMIT, Result};
use crate::store::{Key, PRIVATE_MARK, Record, Shelf};

#[derive(Default, serde::Serialize)]
pub(super) struct Repairs {
    rewritten: Vec<String>,
    /// Records that nothing was left to work out from, and that have been removed.
    lost: Vec<String>,
}

/// Every digest that is still legible in a damaged record.
pub(super) fn digests_in(remains: &[u8]) -> Vec<Digest> {
    String::from_utf8_lossy(remains).split('"').filter_map(|word| word.parse().ok()).collect()
}

/// Half of a digest is enough, since damage cannot turn it into half of another.
fn is_named_in(remains: &[u8], digest: &Digest) -> bool {
    digest.with_hex(|hex| {
        hex.as_bytes().chunks(hex.len() / 2).any(|half| memchr::memmem::find(remains, half).is_some())
    })
}

impl Registry {
    pub(super) async fn repair(&self, purview: Purview<'_>) -> Result<Repairs> {
        let (_change, mut repairs) = (self.begin_change()?, Repairs::default());
        if self.cache.mend_index().await? {
            repairs.rewritten.push("the cache's index".into());
        }
        if self.vault.mend_catalog().await? {
            repairs.rewritten.push("the catalog of repositories".into());
        }
        for digest in self.local.restore_intact().await? {
            if self.is_pushed_within(&digest, purview).await {
                repairs.rewritten.push(format!("{digest}, which is intact after all"));
            }
        }
        for name in self.vault.repositories() {
            let mut repo = self.resolve_pushed(&name);
            if purview.may_change(&repo) {
                let done =
                    self.repair_repository(&repo).await.map_err(|error| purview.conceal(&repo, error))?;
                if purview.may_read(&mut repo) {
                    repairs.rewritten.extend(done.rewritten);
                    repairs.lost.extend(done.lost);
                }
            }
        }
        Ok(repairs)
    }

    async fn repair_repository(&self, repo: &Repo) -> Result<Repairs> {
        let (_lock, mut repairs) = (self.exclusive(&repo.name).await?, Repairs::default());
        self.restore_tagged(repo, &mut repairs).await?;
        // Each is worked out from those before it.
        let shelves = [Shelf::Blobs, Shelf::Manifests, Shelf::Tags, Shelf::Tarsums];
        for shelf in shelves.into_iter().chain(Shelf::NOTES) {
            for item in self.vault.keys(&repo.name, shelf.clone()).await? {
                self.mend(repo, &shelf, &item, &mut repairs).await?;
            }
            if shelf == Shelf::Tags {
                self.restore_needed(repo, &mut repairs).await?;
            }
        }
        Ok(repairs)
    }

    /// What is stored, and not what memory has of it.
    async fn stored(&self, key: &Key) -> Result<Option<Descriptor>> {
        let text = self.vault.text(key.clone()).await?;
        Ok(text.and_then(|text| Record::parse(key, &text).ok()).map(|record| record.content))
    }

    /// A tag's record repeats its manifest's, with the type and the signatures that the file may lack.
    async fn restore_tagged(&self, repo: &Repo, repairs: &mut Repairs) -> Result<()> {
        for tag in self.vault.keys(&repo.name, Shelf::Tags).await? {
            let Some(content) = self.stored(&Key::new(&repo.name, Shelf::Tags, &tag)).await? else {
                continue;
            };
            let key = Key::new(&repo.name, Shelf::Manifests, &content.digest);
            if self.stored(&key).await?.is_none_or(|own| own.size != content.size)
                && self.vault.has(&content).await?
            {
                repairs.rewritten.push(format!("{}@{}", repo.name, content.digest));
                self.vault.write(key, content).await?;
            }
        }
        Ok(())
    }

    /// The records that manifests call for: their blobs', and their own as referrers.
    async fn restore_needed(&self, repo: &Repo, repairs: &mut Repairs) -> Result<()> {
        let name = &repo.name;
        for (digest, record) in self.vault.scan(name, Shelf::Manifests).await? {
            let Ok(manifest) = self.read_manifest(&record.content).await else { continue };
            let Ok(outline) = super::push::parse(&manifest).await else { continue };
            let blobs = outline.held_blobs().map(|blob| &blob.digest);
            for blob in blobs.chain(outline.legacy.iter().filter_map(|name| name.digest())) {
                let key = Key::new(name, Shelf::Blobs, blob);
                if self.stored(&key).await?.is_none()
                    && let Some(content) = self.file_of(blob.clone()).await?
                    && self.vault.link(key, content, crate::store::Origin::Held).await?
                {
                    repairs.rewritten.push(format!("{name}@{blob}"));
                }
            }
            let Some(subject) = &outline.subject else { continue };
            let key = Key::new(name, Shelf::Referrers(subject.digest.clone()), &digest);
            if self.stored(&key).await?.is_none() {
                self.vault.write(key, outline.as_referrer(&manifest)).await?;
                repairs.rewritten.push(format!("{name}@{digest} as a referrer"));
            }
        }
        Ok(())
    }

    async fn mend(&self, repo: &Repo, shelf: &Shelf, item: &str, repairs: &mut Repairs) -> Result<()> {
        let key = Key::new(&repo.name, shelf.clone(), &item);
        let Some(text) = self.vault.text(key.clone()).await? else { return Ok(()) };
        let stored = Record::parse(&key, &text).ok().map(|record| record.content);
        if let Some(content) = &stored
            && self.is_sound(repo, shelf, content).await?
        {
            return Ok(());
        }
        let what = format!("{}{}{item}", repo.name, if *shelf == Shelf::Tags { ':' } else { '@' });
        // A running layby may have read it before the damage.
        let content = match self.vault.record(key.clone()).await {
            Ok(Some(known)) if self.is_sound(repo, shelf, &known.content).await? => {
                Some(known.content.clone())
            }
            _ => self.work_out(repo, shelf, item, &text).await?,
        };
        match content {
            Some(content) => self.vault.write(key, content).await?,
            // Removing it would open the repository.
            None if *shelf == Shelf::Marks && item == PRIVATE_MARK => {
                self.write_note(repo, shelf.clone(), &item, &true).await?
            }
            // It is the file that is damaged, which `verify` reports.
            None if stored.is_some() && *shelf != Shelf::Tags => return Ok(()),
            None => {
                if *shelf == Shelf::Tags {
                    // One of them has just lost its tag, and retention must leave time to set it again.
                    for digest in self.vault.keys(&repo.name, Shelf::Manifests).await? {
                        self.vault.touch(Key::new(&repo.name, Shelf::Manifests, &digest)).await?;
                    }
                }
                self.vault.remove(key).await?;
                repairs.lost.push(what);
                return Ok(());
            }
        }
        repairs.rewritten.push(what);
        Ok(())
    }

    /// Whether it agrees with the record or the file that it names.
    async fn is_sound(&self, repo: &Repo, shelf: &Shelf, content: &Descriptor) -> Result<bool> {
        let Some(named) = shelf.names() else { return Ok(self.vault.has(content).await?) };
        let named = self.stored(&Key::new(&repo.name, named, &content.digest)).await?;
        Ok(named.is_some_and(|named| named.size == content.size))
    }

    async fn file_of(&self, digest: Digest) -> Result<Option<Descriptor>> {
        let Some(size) = self.vault.size(&digest).await? else { return Ok(None) };
        let content = Descriptor::new("", digest, size);
        Ok(self.vault.check(&content, None).await?.then_some(content))
    }

    async fn work_out(
        &self,
        repo: &Repo,
        shelf: &Shelf,
        item: &str,
        remains: &[u8],
    ) -> Result<Option<Descriptor>> {
        if let Some(named) = shelf.names() {
            let all = self.vault.scan(&repo.name, named).await?;
            return match all.iter().find(|(_, record)| is_named_in(remains, &record.content.digest)) {
                None if *shelf == Shelf::Tarsums => self.with_tarsum(repo, item, all).await,
                found => Ok(found.map(|(_, record)| record.content.clone())),
            };
        }
        let digest = if Shelf::NOTES.contains(shelf) { digests_in(remains).pop() } else { item.parse().ok() };
        let Some(digest) = digest else { return Ok(None) };
        let Some(content) = self.file_of(digest).await? else { return Ok(None) };
        if *shelf != Shelf::Manifests {
            return Ok(Some(content));
        }
        let is_small = content.size <= MANIFEST_LIMIT as u64;
        let bytes = if is_small { self.vault.read_small(&content).await? } else { None };
        let parse =
            move || Some(Document::pushed_manifest(bytes?, None, Some(content.digest)).ok()?.descriptor());
        Ok(crate::offload::compute(content.size as usize, parse).await)
    }

    /// Reads the blobs that have no tarsum, until one has this.
    async fn with_tarsum(
        &self,
        repo: &Repo,
        wanted: &str,
        blobs: Vec<(String, Record)>,
    ) -> Result<Option<Descriptor>> {
        let mut named = BTreeSet::new();
        for sum in self.vault.keys(&repo.name, Shelf::Tarsums).await? {
            named.extend(
                self.stored(&Key::new(&repo.name, Shelf::Tarsums, &sum)).await?.map(|blob| blob.digest),
            );
        }
        for (_, Record { content, .. }) in
            blobs.into_iter().filter(|(_, blob)| !named.contains(&blob.content.digest))
        {
            if let Ok(file) = self.blob_file(repo, &content.digest).await
                && let Ok(sum) = self.read_layer(file, |layer, limit| Tarsum::of(layer, limit)).await
                && sum.to_string() == wanted
            {
                return Ok(Some(content));
            }
        }
        Ok(None)
    }
}
