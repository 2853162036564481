//! Signatures and other attachments, and where their subjects live. An attachment is a manifest with a `subject`,
//! or a tag such as cosign's `sha256-<hex>.sig`. Its record names the subject's home, because the settings of a
//! later day cannot tell which registry that was.

use std::sync::Arc;

use super::front::Registry;
use super::pull::with_deadline;
use super::repo::Repo;
use crate::hosted::{Location, Record, RecordKey, RecordKind, SubjectHome};
use crate::oci::{Code, Digest, Error, Reference, Result, subject_of_tag};
use crate::upstream::{Upstream, UpstreamRepo};

/// The record that ties a manifest to its subject.
pub(crate) struct Attachment<'a> {
    pub(crate) subject: Digest,
    /// `None` for a manifest that names its subject itself.
    pub(crate) tag: Option<&'a str>,
    pub(crate) record: &'a Record,
}

impl<'a> Attachment<'a> {
    pub(crate) fn by_tag(tag: &'a str, record: &'a Record) -> Option<Self> {
        let subject = subject_of_tag(tag).filter(|subject| *subject != record.content.digest)?;
        Some(Self { subject, tag: Some(tag), record })
    }
}

/// Ignores a full disk in the bookkeeping of a delete, since deleting is how a full disk is freed.
pub(super) fn unless_full(written: Result<()>) -> Result<()> {
    written.or_else(|error| if error.is_full() { Ok(()) } else { Err(error) })
}

fn url_of(upstream: &Upstream) -> String {
    let endpoint = upstream.config.endpoint();
    format!("{}v2/{}", endpoint.url, endpoint.name_prefix)
}

fn location(remote: &UpstreamRepo) -> Arc<Location> {
    let with_login = remote.upstream.config.has_credentials();
    Arc::new(Location { url: url_of(&remote.upstream), repository: remote.name.to_string(), with_login })
}

/// The home of a referrer's subject that layby has not seen. A tag gets none, because cosign can keep signatures in
/// a repository of their own, which never has their subjects.
pub(super) fn expected_home(repo: &Repo) -> SubjectHome {
    repo.upstream().map_or(SubjectHome::Here, |remote| SubjectHome::Expected(location(remote)))
}

/// The home of a subject for a record that replaces `old`. A mirrored home is never forgotten.
pub(super) fn kept_home(seen: Option<&SubjectHome>, old: Option<&Record>) -> Option<SubjectHome> {
    match (seen, old.and_then(|old| old.subject_home.as_ref())) {
        (Some(seen @ SubjectHome::Upstream(_)), _) => Some(seen.clone()),
        (_, Some(old @ SubjectHome::Upstream(_))) => Some(old.clone()),
        (seen, old) => seen.or(old).cloned(),
    }
}

/// Whether upstream itself has said that it will not give something. Docker Hub and ghcr refuse what they lack.
fn is_refusal(remote: &UpstreamRepo, error: &Error) -> bool {
    !remote.upstream.config.offline && (error.is_not_found() || error.code == Code::Denied)
}

impl Registry {
    async fn ask_mirror(&self, remote: &UpstreamRepo, subject: &Digest) -> Result<()> {
        with_deadline(remote, self.mirror().manifest(remote, &Reference::Digest(subject.clone())))
            .await
            .map(drop)
    }

    /// Where the subject of an attachment that is being pushed lives, if it can be found. It may ask upstream, so
    /// it comes before the repository's lock.
    pub(super) async fn find_home(&self, repo: &Repo, subject: &Digest) -> Result<Option<SubjectHome>> {
        let mut is_only_here = repo.upstream().is_none();
        if let Some(remote) = repo.remote() {
            match self.ask_mirror(remote, subject).await {
                Ok(()) => return Ok(Some(SubjectHome::Upstream(location(remote)))),
                Err(error) => is_only_here = is_refusal(remote, &error),
            }
        }
        let pushed =
            self.store().sound_record(RecordKey::new(&repo.name, RecordKind::Manifests, subject)).await?;
        Ok(pushed.map(|_| if is_only_here { SubjectHome::Here } else { expected_home(repo) }))
    }

    /// Records a subject's home in an attachment that lacks a confirmed one, before the pushed subject is removed.
    /// The caller holds the repository's lock exclusively.
    pub(crate) async fn note_subject_going(&self, repo: &Repo, attachment: &Attachment<'_>) -> Result<()> {
        let cached = repo.upstream().filter(|remote| self.mirror().has_manifest(remote, &attachment.subject));
        let home = match (&attachment.record.subject_home, cached) {
            (None | Some(SubjectHome::Expected(_)), Some(remote)) => SubjectHome::Upstream(location(remote)),
            (Some(SubjectHome::Expected(expected)), None) => SubjectHome::Removed(Arc::clone(expected)),
            (None, None) => {
                repo.upstream().map_or(SubjectHome::Here, |remote| SubjectHome::Removed(location(remote)))
            }
            _ => return Ok(()),
        };
        let mut record = attachment.record.clone();
        record.subject_home = Some(home);
        let key = match attachment.tag {
            Some(tag) => RecordKey::new(&repo.name, RecordKind::Tags, &tag),
            None => RecordKey::new(&repo.name, RecordKind::Manifests, &record.content.digest),
        };
        unless_full(self.store().write(key, record).await.map_err(Into::into))
    }

    /// Whether a subject that is not pushed here is known to be gone. If its home cannot confirm that, it is not.
    pub(crate) async fn is_lost(&self, repo: &Repo, subject: &Digest, home: &SubjectHome) -> bool {
        let remote = match home {
            SubjectHome::Here => repo.remote().cloned(),
            SubjectHome::Upstream(at) | SubjectHome::Expected(at) | SubjectHome::Removed(at) => {
                self.remote_at(at)
            }
        };
        let Some(remote) = remote else { return *home == SubjectHome::Here };
        let Err(error) = self.ask_mirror(&remote, subject).await else { return false };
        match home {
            SubjectHome::Here => true,
            SubjectHome::Removed(_) => is_refusal(&remote, &error),
            SubjectHome::Upstream(_) | SubjectHome::Expected(_) => error.is_proof_of_absence(),
        }
    }

    /// The upstream repository at this location, if it is still mirrored, and with credentials if it had them.
    fn remote_at(&self, location: &Location) -> Option<UpstreamRepo> {
        let is_same = |upstream: &&Arc<Upstream>| {
            url_of(upstream) == location.url && (upstream.config.has_credentials() || !location.with_login)
        };
        let upstreams = self.router().upstreams();
        let repo =
            self.router().resolve(&location.repository, Some(upstreams.iter().find(is_same)?.name())).ok()?;
        repo.remote().filter(|remote| remote.name.as_str() == location.repository).cloned()
    }
}
