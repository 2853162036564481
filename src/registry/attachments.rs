//! Signatures and other attachments, and where their subjects live. An attachment is a manifest with a `subject`,
//! or a tag such as cosign's `sha256-<hex>.sig`. Its record names the subject's home, because the settings of a
//! later day cannot tell which registry that was.

use std::sync::Arc;

use super::pull::promptly;
use super::{Registry, Repo};
use crate::mirror::Remote;
use crate::oci::{Digest, Reference, Result};
use crate::store::{Key, Location, Record, Shelf, SubjectHome};
use crate::upstream::Upstream;

/// The record that ties a manifest to its subject.
pub(super) struct Attachment<'a> {
    pub(super) subject: Digest,
    /// `None` for a manifest that names its subject itself.
    pub(super) tag: Option<&'a str>,
    pub(super) record: &'a Record,
}

impl<'a> Attachment<'a> {
    pub(super) fn by_tag(tag: &'a str, record: &'a Record) -> Option<Self> {
        let subject = subject_of_tag(tag).filter(|subject| *subject != record.content.digest)?;
        Some(Self { subject, tag: Some(tag), record })
    }
}

pub(super) fn subject_of_tag(tag: &str) -> Option<Digest> {
    tag.split('.').next()?.replacen('-', ":", 1).parse().ok()
}

fn url_of(upstream: &Upstream) -> String {
    let endpoint = upstream.config.endpoint();
    format!("{}v2/{}", endpoint.url, endpoint.name_prefix)
}

fn location(remote: &Remote) -> Arc<Location> {
    let with_login = remote.upstream.config.has_credentials();
    Arc::new(Location { url: url_of(&remote.upstream), repository: remote.name.to_string(), with_login })
}

/// The home of a referrer's subject that layby has not seen. A tag gets none, because cosign can keep signatures in
/// a repository of their own, which never has their subjects.
pub(super) fn expected_home(repo: &Repo) -> SubjectHome {
    repo.upstream().map_or(SubjectHome::Here, |remote| SubjectHome::Expected(location(remote)))
}

impl Registry {
    fn mirrored_home(&self, repo: &Repo, subject: &Digest) -> Option<SubjectHome> {
        let remote = repo.upstream().filter(|remote| self.mirror.has_manifest(remote, subject))?;
        Some(SubjectHome::Upstream(location(remote)))
    }

    /// The home of a subject for an attachment that is being pushed. `old` is the record that this one replaces.
    pub(super) async fn subject_home(
        &self,
        repo: &Repo,
        subject: &Digest,
        old: Option<&Record>,
    ) -> Result<Option<SubjectHome>> {
        let old = old.and_then(|old| old.subject_home.clone());
        if let Some(mirrored) = self.mirrored_home(repo, subject) {
            return Ok(Some(mirrored));
        }
        if matches!(old, Some(SubjectHome::Upstream(_))) {
            return Ok(old);
        }
        let pushed = self.vault.sound_record(Key::new(&repo.name, Shelf::Manifests, subject)).await?;
        Ok(pushed.map(|_| SubjectHome::Here).or(old))
    }

    /// Comes before the removal of a pushed subject. An attachment that came before it, or that an older layby
    /// stored, learns its home now. The caller holds the repository's lock exclusively.
    pub(super) async fn note_subject_going(&self, repo: &Repo, attachment: &Attachment<'_>) -> Result<()> {
        if !matches!(attachment.record.subject_home, None | Some(SubjectHome::Expected(_))) {
            return Ok(());
        }
        let mut record = attachment.record.clone();
        record.subject_home =
            Some(self.mirrored_home(repo, &attachment.subject).unwrap_or(SubjectHome::Here));
        let key = match attachment.tag {
            Some(tag) => Key::new(&repo.name, Shelf::Tags, &tag),
            None => Key::new(&repo.name, Shelf::Manifests, &record.content.digest),
        };
        super::delete::unless_full(self.vault.write(key, record).await.map_err(Into::into))
    }

    /// Whether a subject that is not pushed here is gone. What its home cannot rule out is not.
    pub(super) async fn is_lost(&self, repo: &Repo, subject: &Digest, home: &SubjectHome) -> bool {
        let reference = Reference::Digest(subject.clone());
        let ask = async |remote: &Remote| promptly(remote, self.mirror.manifest(remote, &reference)).await;
        match home {
            // Clients may still get the same image through the mirror.
            SubjectHome::Here => match repo.remote() {
                Some(remote) => ask(remote).await.is_err(),
                None => true,
            },
            SubjectHome::Upstream(home) | SubjectHome::Expected(home) => match self.remote_at(home) {
                Some(remote) => ask(&remote).await.is_err_and(|error| error.is_proof_of_absence()),
                None => false,
            },
        }
    }

    /// The repository at this location, if it is still mirrored, and as well as it was.
    fn remote_at(&self, location: &Location) -> Option<Remote> {
        let is_same = |upstream: &&Arc<Upstream>| {
            url_of(upstream) == location.url && (upstream.config.has_credentials() || !location.with_login)
        };
        let upstreams = self.upstreams();
        let repo = self.resolve(&location.repository, Some(upstreams.iter().find(is_same)?.name())).ok()?;
        repo.remote().filter(|remote| remote.name.as_str() == location.repository).cloned()
    }
}
