//! Accepting manifests. One is acknowledged only when all that it needs is held as pushed content.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use std::sync::{Arc, OnceLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::Instant;

use super::attachments::{expected_home, kept_home};
use super::front::Registry;
use super::pull::{LONGEST_SILENCE, with_deadline};
use super::repo::Repo;
use crate::fs::blocking;
use crate::hosted::{Origin, Record, RecordKey, RecordKind, SubjectHome};
use crate::metrics::METRICS;
use crate::oci::legacy::Schema1;
use crate::oci::{
    Code, Descriptor, Digest, Document, Error, Manifest, MediaType, Reference, Result, Tag,
    check_unambiguous, subject_of_tag,
};
use crate::support::{compute, try_each};

/// How deeply indexes that only upstream has may nest below a pushed one.
const NESTING_LIMIT: usize = 8;
const COPIES_AT_ONCE: usize = 4;

/// Something that a manifest cannot do without.
#[derive(Clone)]
struct Need {
    content: Descriptor,
    /// Whether it is an entry of an index, which a manifest can satisfy.
    is_child: bool,
    /// Whether the manifest states its size.
    is_sized: bool,
}

/// How far a push has gone in copying, from upstream, the manifests and blobs below its own.
#[derive(Clone, Copy)]
struct Descent<'a> {
    /// The children that are not needed.
    without: &'a HashSet<Digest>,
    depth: usize,
    deadline: Instant,
}

impl Need {
    fn takes_a_blob(&self) -> bool {
        !(self.is_child
            && (MediaType::is_known(&self.content.media_type)
                || MediaType::is_schema1(&self.content.media_type)))
    }
}

fn needs(parsed: &Manifest, legacy: BTreeSet<Digest>) -> Vec<Need> {
    let unsized_needs = legacy.into_iter().map(|digest| Need {
        content: Descriptor::new("", digest, 0),
        is_child: false,
        is_sized: false,
    });
    let blobs = parsed.blobs().filter(|blob| !blob.is_foreign()).map(|blob| (blob, false));
    let all = blobs.chain(parsed.children().iter().map(|child| (child, true)));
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
    /// Validates and stores a pushed manifest, and points `tags` at it. Returns its subject, if it has one.
    pub(crate) async fn put_manifest(
        &self,
        repo: &Repo,
        manifest: Document,
        tags: &[Tag],
    ) -> Result<Option<Digest>> {
        self.put_partial(repo, manifest, tags, &HashSet::new()).await
    }

    /// Like [`Self::put_manifest`], for an index that is to be kept without some of its children.
    pub(crate) async fn put_partial(
        &self,
        repo: &Repo,
        manifest: Document,
        tags: &[Tag],
        without: &HashSet<Digest>,
    ) -> Result<Option<Digest>> {
        if MediaType::is_schema1(manifest.media_type.as_str()) {
            let (manifest, aliases, tags) = (manifest.clone(), repo.aliases(), tags.to_vec());
            blocking(move || Ok(Schema1::check(&manifest, &aliases, &tags))).await??;
        }
        let subject = self
            .store_manifest(
                repo,
                manifest,
                tags,
                Descent { without, depth: 0, deadline: Instant::now() + LONGEST_SILENCE },
            )
            .await?;
        METRICS.pushes.with_label_values(&["manifest"]).inc();
        Ok(subject)
    }

    fn store_manifest<'a>(
        &'a self,
        repo: &'a Repo,
        manifest: Document,
        tags: &'a [Tag],
        descent: Descent<'a>,
    ) -> BoxFuture<'a, Result<Option<Digest>>> {
        async move {
            self.holds().admit(&manifest.digest)?;
            let checked = manifest.clone();
            let parsed = compute(manifest.bytes.len(), move || {
                check_unambiguous(&checked).and_then(|()| Manifest::parse(&checked))
            })
            .await?;
            let (mut legacy, mut unknown) = (BTreeSet::new(), BTreeSet::new());
            for name in &parsed.legacy {
                match self.hosted().blob_digest(&repo.name, name.clone()).await {
                    Err(error) if error.is_not_found() => unknown.insert(name.to_string()),
                    digest => legacy.insert(digest?),
                };
            }
            let mut needs = needs(&parsed, legacy);
            needs.retain(|need| !(need.is_child && descent.without.contains(&need.content.digest)));
            needs.iter().try_for_each(|need| self.holds().admit(&need.content.digest))?;
            let homes = self.find_homes(repo, &parsed, tags).await?;

            // The lock is exclusive for an immutable tag, so that only one of two racing pushes can set it.
            let is_exclusive = tags.iter().any(|tag| self.is_immutable(repo, tag.as_str(), None));
            let mut _lock = self.hosted().lock(&repo.name, is_exclusive).await?;
            let (mut missing, mut failure) = (self.missing(repo, &needs).await?, None);
            if !missing.is_empty() && repo.remote().is_some() {
                // Copying can take long, so it is done without the lock and everything is checked again under it.
                drop(_lock);
                failure = self.copy_all_mirrored(repo, missing, descent).await?;
                _lock = self.hosted().lock(&repo.name, is_exclusive).await?;
                missing = self.missing(repo, &needs).await?;
            }
            let mut moving = Vec::new();
            for tag in tags {
                if !self.check_movable(repo, tag.as_str(), Some(&manifest.digest)).await? {
                    moving.push(tag);
                }
            }
            if !missing.is_empty() || !unknown.is_empty() {
                if failure.is_some() {
                    missing
                        .iter()
                        .for_each(|need| self.hosted().failed_copies.note(&repo.name, &need.content.digest));
                }
                // Clients try a 503 again by themselves, and the download goes on meanwhile.
                if let Some(slow) =
                    failure.as_ref().filter(|failure| failure.status == http::StatusCode::SERVICE_UNAVAILABLE)
                {
                    return Err(slow.clone());
                }
                let cause = failure.map(|cause| format!(" ({cause})")).unwrap_or_default();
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
                self.store().sync(&repo.name, RecordKind::Blobs).await?;
            }
            if parsed.legacy.iter().any(|name| name.tarsum().is_some()) {
                self.store().sync(&repo.name, RecordKind::Tarsums).await?;
            }
            if moving.len() < tags.len() {
                // An immutable tag that is set is not written again, and its writer may have failed before the sync.
                self.store().sync(&repo.name, RecordKind::Tags).await?;
            }
            self.write_manifest(repo, &manifest, &parsed, &moving, &homes).await?;
            Ok(parsed.subject.map(|subject| subject.digest))
        }
        .boxed()
    }

    /// Copies what is `missing` from the mirror. Returns upstream's first failure, and fails only with layby's own.
    async fn copy_all_mirrored(
        &self,
        repo: &Repo,
        missing: Vec<Need>,
        descent: Descent<'_>,
    ) -> Result<Option<Error>> {
        let own_failure = &OnceLock::new();
        let copy = |need| async move {
            let copied = self.copy_mirrored(repo, need, descent).await;
            copied.inspect_err(|error| _ = error.is_storage().then(|| own_failure.set(error.clone())))
        };
        let failure = try_each(COPIES_AT_ONCE, missing, copy).await.err();
        own_failure.get().cloned().map_or(Ok(failure), Err)
    }

    /// The homes that can be found for the subjects of a manifest and of its tags.
    async fn find_homes(
        &self,
        repo: &Repo,
        parsed: &Manifest,
        tags: &[Tag],
    ) -> Result<HashMap<Digest, SubjectHome>> {
        let mut subjects: BTreeSet<_> = tags.iter().filter_map(|tag| subject_of_tag(tag.as_str())).collect();
        subjects.extend(parsed.subject.as_ref().map(|subject| subject.digest.clone()));
        let find = |subject: Digest| {
            async move { Result::<_>::Ok(self.find_home(repo, &subject).await?.map(|home| (subject, home))) }
                .boxed()
        };
        Ok(futures_util::future::try_join_all(subjects.into_iter().map(find))
            .await?
            .into_iter()
            .flatten()
            .collect())
    }

    /// Writes the records of a manifest that has passed every check. The caller holds the repository's lock.
    async fn write_manifest(
        &self,
        repo: &Repo,
        manifest: &Document,
        parsed: &Manifest,
        tags: &[&Tag],
        homes: &HashMap<Digest, SubjectHome>,
    ) -> Result<()> {
        let (name, key) = (&repo.name, RecordKey::new(&repo.name, RecordKind::Manifests, &manifest.digest));
        let held = self.store().sound_record(key.clone()).await?;
        let content = match &held {
            Some(held) => self.lasting_form(repo, &held.content, manifest.descriptor()).await?,
            None => manifest.descriptor(),
        };
        let mut record = Record::from(content.clone());
        if let Some(subject) = &parsed.subject {
            let home = kept_home(homes.get(&subject.digest), held.as_deref());
            // A referrer that an older layby stored may be of a subject anywhere.
            record.subject_home = home.or_else(|| held.is_none().then(|| expected_home(repo)));
        }
        let names: Vec<_> = tags.iter().map(ToString::to_string).collect();
        let mut tag_records = Vec::new();
        for (tag, old) in tags.iter().zip(self.release_tags(repo, &names, Some(&manifest.digest)).await?) {
            let mut record = Record::from(content.clone());
            if let Some(subject) = subject_of_tag(tag.as_str()) {
                record.subject_home = kept_home(homes.get(&subject), old.as_deref());
            }
            let alias = self.immutable_as(repo, tag.as_str(), None).filter(|alias| alias != name.as_str());
            record.immutable_as = alias.map(Into::into);
            tag_records.push((RecordKey::new(name, RecordKind::Tags, tag), record));
        }
        // The manifest is written first, so that a crash leaves no tag or referrer without it.
        self.store().link(key, record, Origin::Memory(manifest.bytes.clone())).await?;
        if let Some(subject) = &parsed.subject {
            let key = RecordKey::new(name, RecordKind::Referrers(subject.digest.clone()), &manifest.digest);
            self.store().write(key, parsed.as_referrer(manifest)).await?;
        }

        let write = |(key, record): (RecordKey, Record)| self.store().write(key, record.renewed());
        try_each(self.store().parallelism(), tag_records, write).await?;
        Ok(())
    }

    /// Restarts the clocks of the manifests that tags are about to leave, since retention counts from then. `next` is
    /// the manifest that they move to. Returns the tags' records.
    pub(super) async fn release_tags(
        &self,
        repo: &Repo,
        tags: &[String],
        next: Option<&Digest>,
    ) -> Result<Vec<Option<Arc<Record>>>> {
        let store = self.store();
        let read = |tag| store.record(RecordKey::new(&repo.name, RecordKind::Tags, tag));
        let old = try_each(store.parallelism(), tags, read).await?;
        let left =
            old.iter().flatten().map(|old| &old.content).filter(|content| Some(&content.digest) != next);
        self.restart_clocks(repo, left.collect()).await.map(|()| old)
    }

    /// Sets the time of these manifests to now, once each.
    pub(crate) async fn restart_clocks(&self, repo: &Repo, mut manifests: Vec<&Descriptor>) -> Result<()> {
        manifests.sort_by(|a, b| a.digest.cmp(&b.digest));
        manifests.dedup_by(|a, b| a.digest == b.digest);
        let restart = |content: &Descriptor| {
            let (key, content) =
                (RecordKey::new(&repo.name, RecordKind::Manifests, &content.digest), content.clone());
            async move {
                if !self.store().touch(key.clone()).await? {
                    self.store().write(key, content).await?;
                }
                Ok(())
            }
        };
        try_each(self.store().parallelism(), manifests, restart).await.map(drop)
    }

    async fn missing(&self, repo: &Repo, needs: &[Need]) -> Result<Vec<Need>> {
        let met = try_each(self.store().parallelism(), needs, |need| self.is_met(repo, need)).await?;
        Ok(needs.iter().zip(met).filter(|(_, is_met)| !is_met).map(|(need, _)| need.clone()).collect())
    }

    async fn is_met(&self, repo: &Repo, need: &Need) -> Result<bool> {
        let (store, Descriptor { digest, size, .. }) = (self.store(), &need.content);
        let mut record = None;
        if need.takes_a_blob() {
            record = store.record(RecordKey::new(&repo.name, RecordKind::Blobs, digest)).await?;
        }
        if record.is_none() && need.is_child {
            record = store.record(RecordKey::new(&repo.name, RecordKind::Manifests, digest)).await?;
        }
        let Some(record) = record else { return Ok(false) };
        if need.is_sized && record.content.size != *size {
            let message = format!(
                "the manifest gives {digest} a size of {size}, but it has {} bytes",
                record.content.size
            );
            return Err(Error::new(Code::SizeInvalid, message));
        }
        Ok(store.take_just_stored(digest) || store.has(&record.content).await?)
    }

    /// Copies what the client skipped because the mirror had it. What upstream lacks is no failure.
    async fn copy_mirrored(&self, repo: &Repo, need: Need, descent: Descent<'_>) -> Result<()> {
        let (Some(remote), digest) = (repo.remote(), &need.content.digest) else { return Ok(()) };
        let copy = async {
            if need.is_child
                && descent.depth < NESTING_LIMIT
                && !(need.takes_a_blob() && self.mirror().has_blob(remote, digest))
            {
                match with_deadline(
                    remote,
                    self.mirror().manifest(remote, &Reference::Digest(digest.clone())),
                )
                .await
                {
                    Ok((child, _)) => {
                        return self
                            .store_manifest(repo, child, &[], Descent { depth: descent.depth + 1, ..descent })
                            .await
                            .map(drop);
                    }
                    Err(error) if !error.is_not_found() => return Err(error),
                    Err(_) => {}
                }
            }
            if !need.takes_a_blob() {
                return Ok(());
            }
            // A HEAD with a deadline comes first, so that a silent upstream holds nothing up.
            with_deadline(remote, self.mirror().blobs.size(remote, digest)).await?;
            self.keep_copy(repo, remote, digest, descent.deadline).await
        };
        copy.await.or_else(|error| if error.is_not_found() { Ok(()) } else { Err(error) })
    }
}
