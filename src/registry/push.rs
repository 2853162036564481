//! Accepting manifests. One is acknowledged only when all that it needs is held as pushed content.

use std::collections::{BTreeMap, BTreeSet};
use std::future::ready;
use std::sync::{Arc, OnceLock};

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};

use super::attachments::{expected_home, subject_of_tag};
use super::{Registry, Repo};
use crate::metrics::METRICS;
use crate::oci::legacy::Schema1;
use crate::oci::{
    Code, Descriptor, Digest, Document, Error, MediaType, Outline, Reference, Result, Tag, check_unambiguous,
};
use crate::offload::compute;
use crate::store::{Key, Origin, Record, Shelf};

/// How deeply indexes that only upstream has may nest below a pushed one.
const NESTING_LIMIT: usize = 8;
const COPIES_AT_ONCE: usize = 4;

/// Something that a manifest cannot do without.
#[derive(Clone)]
struct Need {
    content: Descriptor,
    /// Whether a manifest will do as well as a blob.
    is_child: bool,
    /// Whether the manifest states its size.
    is_sized: bool,
}

impl Need {
    fn takes_a_blob(&self) -> bool {
        !(self.is_child
            && (MediaType::is_known(&self.content.media_type)
                || MediaType::is_schema1(&self.content.media_type)))
    }
}

fn needs(outline: &Outline, legacy: BTreeSet<Digest>) -> Vec<Need> {
    let unsized_needs = legacy.into_iter().map(|digest| Need {
        content: Descriptor::new("", digest, 0),
        is_child: false,
        is_sized: false,
    });
    let blobs = outline.blobs().filter(|blob| !blob.is_foreign()).map(|blob| (blob, false));
    let all = blobs.chain(outline.children().iter().map(|child| (child, true)));
    let distinct: BTreeMap<_, _> =
        all.map(|(content, is_child)| ((&content.digest, content.size, is_child), content)).collect();
    distinct
        .into_iter()
        .map(|((.., is_child), content)| Need {
            content: content.clone(),
            is_child,
            is_sized: !MediaType::is_schema1(&content.media_type),
        })
        .chain(unsized_needs)
        .collect()
}

impl Registry {
    /// Returns the manifest's subject, if it has one.
    pub(crate) async fn put_manifest(
        &self,
        repo: &Repo,
        manifest: Document,
        tags: &[Tag],
    ) -> Result<Option<Digest>> {
        if MediaType::is_schema1(manifest.media_type.as_str()) {
            let (manifest, spellings, tags) = (manifest.clone(), repo.spellings(), tags.to_vec());
            crate::store::blocking(move || Ok(Schema1::check(&manifest, &spellings, &tags))).await??;
        }
        let subject = self.store_manifest(repo, manifest, tags, 0).await?;
        METRICS.pushes.with_label_values(&["manifest"]).inc();
        Ok(subject)
    }

    fn store_manifest<'a>(
        &'a self,
        repo: &'a Repo,
        manifest: Document,
        tags: &'a [Tag],
        depth: usize,
    ) -> BoxFuture<'a, Result<Option<Digest>>> {
        async move {
            let checked = manifest.clone();
            let outline = compute(manifest.bytes.len(), move || {
                check_unambiguous(&checked).and_then(|()| Outline::parse(&checked))
            })
            .await?;
            let (mut legacy, mut unknown) = (BTreeSet::new(), BTreeSet::new());
            for name in &outline.legacy {
                match self.blob_digest(repo, name.clone()).await {
                    Err(error) if error.is_not_found() => unknown.insert(name.to_string()),
                    digest => legacy.insert(digest?),
                };
            }
            let needs = needs(&outline, legacy);
            // Copying can take long, so it is done without the lock and everything is checked again under it.
            // After one failure the manifest is refused anyway, so no further copy is begun.
            // Those that have begun run to their end, or they would leave their uploads behind.
            let (failure, mut own_failure) = (OnceLock::new(), None);
            let mut copies = stream::iter(self.missing(repo, &needs).await?)
                .take_while(|_| ready(failure.get().is_none()))
                .map(|need| self.copy_mirrored(repo, need, depth).boxed())
                .buffer_unordered(COPIES_AT_ONCE);
            while let Some(copied) = copies.next().await {
                let Err(error) = copied else { continue };
                if error.code == Code::Unknown {
                    own_failure = Some(error.clone());
                }
                let _ = failure.set(error);
            }
            own_failure.map_or(Ok(()), Err)?;

            // Exclusive for an immutable tag, so that only one of two racing pushes can set it.
            let _lock = self
                .lock(&repo.name, tags.iter().any(|tag| self.is_immutable(repo, tag.as_str(), None)))
                .await?;
            let mut moving = Vec::new();
            for tag in tags {
                if !self.check_movable(repo, tag.as_str(), Some(&manifest.digest)).await? {
                    moving.push(tag);
                }
            }
            let missing = self.missing(repo, &needs).await?;
            if !missing.is_empty() || !unknown.is_empty() {
                if failure.get().is_some() {
                    missing.iter().for_each(|need| self.promises.note_broken(repo, &need.content.digest));
                }
                let cause = failure.get().map(|cause| format!(" ({cause})")).unwrap_or_default();
                let error = Error::new(
                    Code::ManifestBlobUnknown,
                    format!("is needed by the manifest, and is not in {}{cause}", repo.name),
                );
                return Err(error.about(
                    missing.into_iter().map(|need| need.content.digest.to_string()).chain(unknown).collect(),
                ));
            }
            // A client skips a blob whose record it sees, which may be before that record is durable.
            if !needs.is_empty() {
                self.vault.sync(&repo.name, Shelf::Blobs).await?;
            }
            if outline.legacy.iter().any(|name| name.tarsum().is_some()) {
                self.vault.sync(&repo.name, Shelf::Tarsums).await?;
            }
            if moving.len() < tags.len() {
                // An immutable tag that is set is not written again, and its writer may have failed before the sync.
                self.vault.sync(&repo.name, Shelf::Tags).await?;
            }
            self.write_manifest(repo, &manifest, &outline, &moving).await?;
            Ok(outline.subject.map(|subject| subject.digest))
        }
        .boxed()
    }

    /// Writes the records of a manifest that has passed every check. The caller holds the repository's lock.
    async fn write_manifest(
        &self,
        repo: &Repo,
        manifest: &Document,
        outline: &Outline,
        tags: &[&Tag],
    ) -> Result<()> {
        let (name, key) = (&repo.name, Key::new(&repo.name, Shelf::Manifests, &manifest.digest));
        let held = self.vault.sound_record(key.clone()).await?;
        let content = match &held {
            Some(held) => self.lasting_form(repo, &held.content, manifest.descriptor()).await?,
            None => manifest.descriptor(),
        };
        let mut record = Record::from(content.clone());
        if let Some(subject) = &outline.subject {
            let home = self.subject_home(repo, &subject.digest, held.as_deref()).await?;
            // A referrer that an older layby stored may be of a subject anywhere.
            record.subject_home = home.or_else(|| held.is_none().then(|| expected_home(repo)));
        }
        let mut tag_records = Vec::new();
        for tag in tags {
            let (old, mut record) = (self.release_tag(repo, tag).await?, Record::from(content.clone()));
            if let Some(subject) = subject_of_tag(tag.as_str()) {
                record.subject_home = self.subject_home(repo, &subject, old.as_deref()).await?;
            }
            let alias = self.immutable_as(repo, tag.as_str(), None).filter(|alias| alias != name.as_str());
            record.immutable_as = alias.map(Into::into);
            tag_records.push(record);
        }
        // In this order, so that a crash leaves no tag or referrer without its manifest.
        self.vault.link(key, record, Origin::Memory(manifest.bytes.clone())).await?;
        if let Some(subject) = &outline.subject {
            let key = Key::new(name, Shelf::Referrers(subject.digest.clone()), &manifest.digest);
            self.vault.write(key, outline.as_referrer(manifest)).await?;
        }
        for (tag, record) in tags.iter().zip(tag_records) {
            self.vault.write(Key::new(name, Shelf::Tags, tag), record.renewed()).await?;
        }
        Ok(())
    }

    /// Restarts the clock of the manifest that a tag is about to leave, since retention counts from then. Returns the
    /// tag's record.
    pub(super) async fn release_tag(&self, repo: &Repo, tag: &impl ToString) -> Result<Option<Arc<Record>>> {
        let old = self.vault.record(Key::new(&repo.name, Shelf::Tags, tag)).await?;
        if let Some(old) = &old {
            let key = Key::new(&repo.name, Shelf::Manifests, &old.content.digest);
            if !self.vault.touch(key.clone()).await? {
                self.vault.write(key, old.content.clone()).await?;
            }
        }
        Ok(old)
    }

    async fn missing(&self, repo: &Repo, needs: &[Need]) -> Result<Vec<Need>> {
        let mut missing = Vec::new();
        for need in needs {
            let Descriptor { digest, size, .. } = &need.content;
            let mut record = None;
            if need.takes_a_blob() {
                record = self.vault.record(Key::new(&repo.name, Shelf::Blobs, digest)).await?;
            }
            if record.is_none() && need.is_child {
                record = self.vault.record(Key::new(&repo.name, Shelf::Manifests, digest)).await?;
            }
            match record {
                Some(record) if need.is_sized && record.content.size != *size => {
                    let message = format!(
                        "the manifest gives {digest} a size of {size}, but it has {} bytes",
                        record.content.size
                    );
                    return Err(Error::new(Code::SizeInvalid, message));
                }
                Some(record) if self.vault.has(&record.content).await? => {}
                _ => missing.push(need.clone()),
            }
        }
        Ok(missing)
    }

    /// Copies what the client skipped because the mirror had it. What upstream lacks is no failure.
    async fn copy_mirrored(&self, repo: &Repo, need: Need, depth: usize) -> Result<()> {
        let (Some(remote), digest) = (repo.remote(), &need.content.digest) else { return Ok(()) };
        let copy = async {
            if need.is_child
                && depth < NESTING_LIMIT
                && !(need.takes_a_blob() && self.mirror.has_blob(remote, digest))
            {
                match super::pull::promptly(
                    remote,
                    self.mirror.manifest(remote, &Reference::Digest(digest.clone())),
                )
                .await
                {
                    Ok((child, _)) => {
                        return self.store_manifest(repo, child, &[], depth + 1).await.map(drop);
                    }
                    Err(error) if !error.is_not_found() => return Err(error),
                    Err(_) => {}
                }
            }
            if !need.takes_a_blob() {
                return Ok(());
            }
            // The same prompt question as the client's HEAD, so that a silent upstream holds nothing up.
            super::pull::promptly(remote, self.mirror.blob_size(remote, digest)).await?;
            self.keep_copy(repo, remote, digest).await
        };
        copy.await.or_else(|error| if error.is_not_found() { Ok(()) } else { Err(error) })
    }
}

/// Off the event loop, since a manifest may have megabytes.
pub(super) async fn parse(manifest: &Document) -> Result<Outline> {
    let manifest = manifest.clone();
    compute(manifest.bytes.len(), move || Outline::parse(&manifest)).await
}
