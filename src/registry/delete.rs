//! Deletes. They take away links and cached copies, and collection frees pushed files later.

use super::attachments::Attachment;
use super::locks::Lock;
use super::{Registry, Repo};
use crate::oci::{Code, Descriptor, Digest, Error, Reference, Result};
use crate::store::{Key, Record, Role, Shelf};

fn deleted(any: bool, code: Code, repo: &Repo, what: &dyn std::fmt::Display) -> Result<()> {
    if any {
        Ok(())
    } else {
        Err(Error::new(code, format!("{what} is neither pushed to {} nor cached for it", repo.name)))
    }
}

/// For bookkeeping that goes with a delete, which must work on a full disk because it is how one is freed.
pub(super) fn unless_full(written: Result<()>) -> Result<()> {
    written.or_else(
        |error| if error.status == http::StatusCode::INSUFFICIENT_STORAGE { Ok(()) } else { Err(error) },
    )
}

impl Registry {
    /// Gives the lock back, and returns when every replica has forgotten the pushed digests that went.
    async fn spread(&self, lock: Lock<'_>, any_went: bool) {
        drop(lock);
        if let Some(bucket) = self.vault.bucket().filter(|_| any_went) {
            bucket.spread_removals().await;
        }
    }

    pub(crate) async fn delete_blob(&self, repo: &Repo, digest: &Digest) -> Result<()> {
        let lock = self.exclusive(&repo.name).await?;
        let key = Key::new(&repo.name, Shelf::Blobs, digest);
        if self.vault.text(key.clone()).await?.is_some() {
            self.check_deletable(repo, digest).await?;
        }
        let pushed = self.vault.remove(key).await?;
        let cached = match repo.remote() {
            Some(remote) => self.mirror.forget(remote, digest, Role::Blob).await?,
            None => false,
        };
        self.spread(lock, pushed).await;
        deleted(pushed || cached, Code::BlobUnknown, repo, digest)
    }

    /// Deleting a tag leaves its manifest. Deleting a manifest takes its tags with it.
    pub(crate) async fn delete_manifest(&self, repo: &Repo, reference: &Reference) -> Result<()> {
        let lock = self.exclusive(&repo.name).await?;
        let pushed = match reference {
            Reference::Tag(tag) => {
                self.check_movable(repo, tag.as_str(), None).await?;
                self.remove_tag(repo, tag).await?
            }
            Reference::Digest(digest) => {
                self.check_deletable(repo, digest).await?;
                let mut tags = self.vault.scan(&repo.name, Shelf::Tags).await?;
                self.release_attachments(repo, digest, &tags).await?;
                tags.retain(|(_, record)| record.content.digest == *digest);
                for (tag, _) in &tags {
                    self.vault.remove(Key::new(&repo.name, Shelf::Tags, tag)).await?;
                }
                self.remove_manifest(repo, digest).await?
            }
        };
        let cached = match (repo.remote(), reference) {
            (Some(remote), Reference::Tag(tag)) => self.mirror.forget_tag(remote, tag).await?,
            (Some(remote), Reference::Digest(digest)) => {
                self.mirror.forget(remote, digest, Role::Manifest).await?
            }
            (None, _) => false,
        };
        self.spread(lock, pushed && matches!(reference, Reference::Digest(_))).await;
        deleted(pushed || cached, Code::ManifestUnknown, repo, reference)
    }

    /// Tells the attachments of a manifest that it is going, if it is pushed.
    async fn release_attachments(
        &self,
        repo: &Repo,
        subject: &Digest,
        tags: &[(String, Record)],
    ) -> Result<()> {
        let manifest =
            |digest: &str| self.vault.sound_record(Key::new(&repo.name, Shelf::Manifests, &digest));
        if manifest(&subject.to_string()).await?.is_none() {
            return Ok(());
        }
        for referrer in self.vault.keys(&repo.name, Shelf::Referrers(subject.clone())).await? {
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

    /// Everything that is pushed to it or cached for it, unless it has an immutable tag.
    pub(crate) async fn delete_repository(&self, repo: &Repo) -> Result<()> {
        let (lock, name) = (self.exclusive(&repo.name).await?, &repo.name);
        let (was_pushed, tags) = (self.vault.holds(name), self.vault.keys(name, Shelf::Tags).await?);
        for tag in &tags {
            self.check_movable(repo, tag, None).await?;
        }
        for tag in &tags {
            self.vault.remove(Key::new(name, Shelf::Tags, tag)).await?;
        }
        for digest in self.vault.keys(name, Shelf::Manifests).await? {
            self.remove_manifest(repo, &digest.parse()?).await?;
        }
        // The marks go last, so that what a crash leaves of a private repository is still private.
        for shelf in [Shelf::TagNotes, Shelf::Images, Shelf::Tarsums, Shelf::Blobs, Shelf::Marks] {
            for key in self.vault.keys(name, shelf.clone()).await? {
                self.vault.remove(Key::new(name, shelf.clone(), &key)).await?;
            }
        }
        self.vault.tidy(name).await?;
        let was_cached = match self.evict(repo, None).await {
            Err(error) if error.is_not_found() => false,
            evicted => evicted.map(|_| true)?,
        };
        self.spread(lock, was_pushed).await;
        (was_pushed || was_cached)
            .then_some(())
            .ok_or_else(|| Error::new(Code::NameUnknown, format!("the repository {name} is not found")))
    }

    /// The caller holds the repository's lock exclusively.
    pub(super) async fn remove_tag(&self, repo: &Repo, tag: &(impl ToString + Sync)) -> Result<bool> {
        unless_full(self.release_tag(repo, tag).await.map(drop))?;
        Ok(self.vault.remove(Key::new(&repo.name, Shelf::Tags, tag)).await?)
    }

    /// The caller holds the repository's lock exclusively, and has removed the manifest's tags.
    pub(super) async fn remove_manifest(&self, repo: &Repo, digest: &Digest) -> Result<bool> {
        let key = Key::new(&repo.name, Shelf::Manifests, digest);
        // An earlier attempt may have removed a tag and failed to sync that.
        self.vault.sync(&repo.name, Shelf::Tags).await?;
        if let Some(record) = self.vault.record(key.clone()).await? {
            for subject in self.possible_subjects(repo, &record.content).await? {
                self.vault.remove(Key::new(&repo.name, Shelf::Referrers(subject), digest)).await?;
            }
        }
        self.pulled.invalidate(&(repo.name.clone(), digest.clone()));
        Ok(self.vault.remove(key).await?)
    }

    /// A damaged manifest must still be deletable, and may have referred to anything.
    async fn possible_subjects(&self, repo: &Repo, manifest: &Descriptor) -> Result<Vec<Digest>> {
        match self.outline(manifest).await {
            Ok(outline) => Ok(outline.subject.into_iter().map(|subject| subject.digest).collect()),
            Err(_) => Ok(self.vault.subjects(&repo.name).await?),
        }
    }
}
