//! Deletes. They remove records and cached copies, and collection frees pushed files later.

use super::attachments::{Attachment, unless_full};
use super::front::Registry;
use super::repo::Repo;
use crate::cache::Role;
use crate::hosted::{Record, RecordKey, RecordKind, RepoLock};
use crate::mirror::Scope;
use crate::oci::{Code, Descriptor, Digest, Error, Reference, Result};
use crate::support::try_each;

impl Registry {
    /// The answer to a delete, given whether `any` copy was found.
    async fn deleted(&self, any: bool, code: Code, repo: &Repo, what: &Reference) -> Result<()> {
        if any {
            return Ok(());
        }
        if let Some(remote) = repo.remote() {
            self.mirror().removals.remove_elsewhere(remote, Some(what)).await?;
        }
        Err(Error::new(code, format!("{what} is neither pushed to {} nor cached for it", repo.name)))
    }

    /// Releases the lock and, if pushed digests were removed, waits until every replica has forgotten them.
    async fn spread(&self, lock: RepoLock<'_>, any_went: bool) {
        drop(lock);
        if any_went {
            self.store().await_removal().await;
        }
    }

    pub(crate) async fn delete_blob(&self, repo: &Repo, digest: &Digest) -> Result<()> {
        let lock = self.hosted().exclusive(&repo.name).await?;
        let key = RecordKey::new(&repo.name, RecordKind::Blobs, digest);
        let pushed = self.store().text(key.clone()).await?.is_some();
        if pushed {
            self.check_deletable(repo, digest).await?;
            self.store().remove_listed(key).await?;
        }
        self.spread(lock, pushed).await;
        let cached = match repo.remote() {
            Some(remote) => self.mirror().removals.remove(remote, digest, Role::Blob).await?,
            None => false,
        };
        self.deleted(pushed || cached, Code::BlobUnknown, repo, &Reference::Digest(digest.clone())).await
    }

    /// Deleting a tag leaves its manifest. Deleting a manifest takes its tags with it.
    pub(crate) async fn delete_manifest(&self, repo: &Repo, reference: &Reference) -> Result<()> {
        let lock = self.hosted().exclusive(&repo.name).await?;
        let pushed = match reference {
            Reference::Tag(tag) => {
                self.check_movable(repo, tag.as_str(), None).await?;
                self.remove_tag(repo, tag).await?
            }
            Reference::Digest(digest) => {
                self.check_deletable(repo, digest).await?;
                let mut tags = self.store().scan(&repo.name, RecordKind::Tags).await?;
                self.release_attachments(repo, digest, &tags).await?;
                tags.retain(|(_, record)| record.content.digest == *digest);
                self.store()
                    .remove_all(&repo.name, RecordKind::Tags, tags.into_iter().map(|(tag, _)| tag).collect())
                    .await?;
                self.remove_manifest(repo, digest).await?
            }
        };
        self.spread(lock, pushed && matches!(reference, Reference::Digest(_))).await;
        let removals = &self.mirror().removals;
        let cached = match (repo.remote(), reference) {
            (Some(remote), Reference::Tag(tag)) => removals.remove_tag(remote, tag).await?,
            (Some(remote), Reference::Digest(digest)) => {
                removals.remove(remote, digest, Role::Manifest).await?
            }
            (None, _) => false,
        };
        self.deleted(pushed || cached, Code::ManifestUnknown, repo, reference).await
    }

    /// Records the subject's home in each attachment of a pushed manifest that is about to be deleted.
    async fn release_attachments(
        &self,
        repo: &Repo,
        subject: &Digest,
        tags: &[(String, Record)],
    ) -> Result<()> {
        let manifest = |digest: &str| {
            self.store().sound_record(RecordKey::new(&repo.name, RecordKind::Manifests, &digest))
        };
        if manifest(&subject.to_string()).await?.is_none() {
            return Ok(());
        }
        for referrer in self.store().keys(&repo.name, RecordKind::Referrers(subject.clone())).await? {
            if let Some(record) = manifest(&referrer).await? {
                self.note_subject_going(
                    repo,
                    &Attachment { subject: subject.clone(), tag: None, record: &record },
                )
                .await?;
            }
        }
        for (tag, record) in tags {
            if let Some(attachment) =
                Attachment::by_tag(tag, record).filter(|attachment| attachment.subject == *subject)
            {
                self.note_subject_going(repo, &attachment).await?;
            }
        }
        Ok(())
    }

    /// Deletes everything that is pushed to a repository or cached for it, unless it has an immutable tag.
    pub(crate) async fn delete_repository(&self, repo: &Repo) -> Result<()> {
        let (lock, name) = (self.hosted().exclusive(&repo.name).await?, &repo.name);
        let (was_pushed, tags) = (self.store().holds(name), self.store().keys(name, RecordKind::Tags).await?);
        for tag in &tags {
            self.check_movable(repo, tag, None).await?;
        }
        self.store().remove_all(name, RecordKind::Tags, tags.into_iter().collect()).await?;
        let remove = |digest: String| async move { self.remove_manifest(repo, &digest.parse()?).await };
        try_each(self.store().parallelism(), self.store().keys(name, RecordKind::Manifests).await?, remove)
            .await?;
        // The marks go last, so that what a crash leaves of a private repository is still private.
        for kind in [
            RecordKind::TagNotes,
            RecordKind::Images,
            RecordKind::Tarsums,
            RecordKind::Blobs,
            RecordKind::Marks,
        ] {
            let items = self.store().keys(name, kind.clone()).await?;
            self.store().remove_all(name, kind, items.into_iter().collect()).await?;
        }
        self.store().tidy(name).await?;
        self.spread(lock, was_pushed).await;
        let was_cached = match repo.remote() {
            Some(remote) => {
                let cached = self.mirror().removals.digests_of(remote).await?;
                !cached.is_empty()
                    && self.mirror().removals.evict(remote, Scope::Repository, cached).await.map(|_| true)?
            }
            None => false,
        };
        (was_pushed || was_cached)
            .then_some(())
            .ok_or_else(|| Error::new(Code::NameUnknown, format!("the repository {name} is not found")))
    }

    /// Removes a pushed tag, and says whether it existed. The caller holds the repository's lock exclusively.
    async fn remove_tag(&self, repo: &Repo, tag: &(impl ToString + Sync)) -> Result<bool> {
        unless_full(self.release_tags(repo, &[tag.to_string()], None).await.map(drop))?;
        Ok(self.store().remove(RecordKey::new(&repo.name, RecordKind::Tags, tag)).await?)
    }

    /// Like [`Self::remove_tag`], for tags that the caller has read under the same lock.
    pub(crate) async fn remove_tags(&self, repo: &Repo, tags: &[&(String, Record)]) -> Result<()> {
        unless_full(
            self.restart_clocks(repo, tags.iter().map(|(_, record)| &record.content).collect()).await,
        )?;
        let names = tags.iter().map(|(tag, _)| tag.clone()).collect();
        Ok(self.store().remove_all(&repo.name, RecordKind::Tags, names).await?)
    }

    /// Removes a pushed manifest's records, and says whether it existed. The caller holds the repository's lock
    /// exclusively, and has removed the manifest's tags.
    pub(crate) async fn remove_manifest(&self, repo: &Repo, digest: &Digest) -> Result<bool> {
        let key = RecordKey::new(&repo.name, RecordKind::Manifests, digest);
        // An earlier attempt may have removed a tag and failed to sync that.
        self.store().sync(&repo.name, RecordKind::Tags).await?;
        let Some(record) = self.store().record(key.clone()).await? else {
            return Ok(self.store().remove(key).await?);
        };
        for subject in self.possible_subjects(repo, &record.content).await? {
            self.store().remove(RecordKey::new(&repo.name, RecordKind::Referrers(subject), digest)).await?;
        }
        self.hosted().last_pulls.forget(&repo.name, digest);
        Ok(self.store().remove_listed(key).await.map(|()| true)?)
    }

    /// The subjects that may list this manifest as a referrer. For a damaged manifest, that is all of them.
    async fn possible_subjects(&self, repo: &Repo, manifest: &Descriptor) -> Result<Vec<Digest>> {
        match self.store().parsed_manifest(manifest).await {
            Ok(parsed) => Ok(parsed.subject.into_iter().map(|subject| subject.digest).collect()),
            Err(_) => Ok(self.store().subjects(&repo.name).await?),
        }
    }
}
