//! Reading manifests and blobs.

use std::sync::Arc;

use std::time::Duration;

use futures_util::FutureExt;
use http::StatusCode;

use super::front::Registry;
use super::repo::Repo;
use crate::fill::Content;
use crate::fs::{OpenFile, missing_file, unavailable};
use crate::holds::Answer;
use crate::hosted::{Record, RecordKey, RecordKind};
use crate::metrics::Source;
use crate::mirror::{PrefetchHint, STALE_AFTER};
use crate::oci::{Code, Digest, Document, Error, Reference, Result, Tag, subject_of_tag};
use crate::upstream::UpstreamRepo;

/// How long a pusher's request waits for upstream. containerd and Docker 29 wait 30 s for a reply's headers.
pub(crate) const LONGEST_SILENCE: Duration = Duration::from_secs(24);

/// Why a HEAD may have been sent. A client that gets a 200 does not push that content.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HeadIntent {
    Pull,
    /// The caller may push, and its HEAD looks like a pull's.
    PullOrPush,
    /// The caller is known to be pushing, and so is told only of pushed content.
    Push,
    /// The caller is pushing, and may skip a blob that is cached. It can send any other sooner than upstream can.
    PushOfBlob,
}

/// Waits at most `STALE_AFTER` for upstream. The look-up itself goes on, and its result is cached.
pub(super) async fn with_deadline<T>(
    remote: &UpstreamRepo,
    call: impl Future<Output = Result<T>>,
) -> Result<T> {
    let slow = || format!("upstream {} did not answer within {STALE_AFTER:?}", remote.upstream.name());
    let slow = |_| Error::new(Code::Unavailable, slow()).with_status(StatusCode::GATEWAY_TIMEOUT);
    tokio::time::timeout(STALE_AFTER, call).await.map_err(slow)?
}

/// Turns an error into a 404, unless storage failed. A pusher sends the content after a 404, and otherwise gives up.
fn as_unknown(code: Code, error: Error) -> Error {
    if error.is_storage() {
        return error;
    }
    let mut unknown = Error::new(code, error.message);
    unknown.fault = error.fault;
    unknown
}

impl Registry {
    /// A record of a repository, if anything has been pushed to it.
    pub(crate) async fn pushed(
        &self,
        repo: &Repo,
        kind: RecordKind,
        item: &impl ToString,
    ) -> Result<Option<Arc<Record>>> {
        if !repo.is_pushed {
            return Ok(None);
        }
        Ok(self.store().record(RecordKey::new(&repo.name, kind, item)).await?)
    }

    /// Like [`Self::pushed`], for a pull, which goes on through an outage of the bucket with what was last known. The
    /// mirror can stand in for a digest then, but never for a tag that may have been pushed.
    async fn pushed_for_pull(
        &self,
        repo: &Repo,
        kind: RecordKind,
        item: &impl ToString,
    ) -> Result<Option<Arc<Record>>> {
        if !repo.is_pushed {
            return Ok(None);
        }
        match self.pushed(repo, kind.clone(), item).await {
            Err(error) if error.is_outage() => {
                match self.store().last_known(&RecordKey::new(&repo.name, kind.clone(), item)) {
                    None if kind == RecordKind::Tags || repo.remote().is_none() => Err(error),
                    known => Ok(known),
                }
            }
            found => found,
        }
    }

    /// Turns the mirror's not-found into the outage while the bucket is down, since the content may have been pushed.
    fn outage_or(&self, repo: &Repo, error: Error) -> Error {
        match self.store().health() {
            Err(outage) if (repo.is_pushed || self.store().is_outdated()) && error.is_not_found() => {
                outage.into()
            }
            _ => error,
        }
    }

    /// Where the client can fetch a blob from the bucket, if that is turned on.
    pub(crate) async fn blob_url(&self, repo: &Repo, digest: &Digest) -> Option<String> {
        if !self.store().redirects_blobs() || self.holds().is_blocked(digest) {
            return None;
        }
        Box::pin(async {
            match self.pushed(repo, RecordKind::Blobs, digest).await.ok()? {
                Some(_) => self.store().signed_url(digest).await,
                None => self.mirror().blobs.signed_url(repo.remote()?, digest).await,
            }
        })
        .await
    }

    /// Whether an answer from the mirror would make a push skip what layby then fails to copy.
    fn must_be_sent(&self, repo: &Repo, digest: &Digest, intent: HeadIntent) -> bool {
        intent == HeadIntent::Push
            || (intent != HeadIntent::Pull && self.hosted().failed_copies.contains(&repo.name, digest))
    }

    /// Like [`Self::pushed_for_pull`], and restarts the content's grace period for a HEAD that a push may rely on.
    async fn pushed_by_digest(
        &self,
        repo: &Repo,
        kind: RecordKind,
        digest: &Digest,
        intent: HeadIntent,
    ) -> Result<Option<Arc<Record>>> {
        let record = self.pushed_for_pull(repo, kind.clone(), digest).await?;
        if record.is_none() || intent == HeadIntent::Pull {
            return Ok(record);
        }
        Box::pin(async {
            self.hosted().restart_grace(RecordKey::new(&repo.name, kind.clone(), digest), digest).await;
            self.pushed_for_pull(repo, kind, digest).await
        })
        .await
    }

    /// Fails for a tag that may have been pushed while this replica was stopped, for as long as the store cannot say.
    async fn check_not_pushed(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<()> {
        if self.mirror().tags.is_cached(remote, tag).await? {
            return Ok(());
        }
        Err(unavailable("it has not answered since this replica started, so this tag may have been pushed")
            .into())
    }

    pub(crate) async fn manifest(
        &self,
        repo: &Repo,
        reference: &Reference,
        intent: HeadIntent,
    ) -> Result<(Document, Source)> {
        self.answer(repo, reference, intent).boxed().await.map(|answer| (answer.manifest, answer.source))
    }

    /// The mirror's manifest, or for a tag that is held back the one in its place.
    async fn mirrored(&self, remote: &UpstreamRepo, reference: &Reference) -> Result<Answer> {
        let review = |tag, asked| async move { self.tagged(remote, tag).answer(asked).await }.boxed();
        if let Reference::Tag(tag) = reference
            && !self.holds().is_likely_clear(remote, tag)
        {
            return review(tag, None).await;
        }
        match (reference, self.mirror().manifest(remote, reference).await) {
            (Reference::Tag(tag), Ok(found)) if !self.holds().is_clear(remote, tag, &found.0.digest) => {
                review(tag, Some(Ok(found))).await
            }
            (Reference::Digest(digest), Ok(found)) if found.1 == Source::Miss => {
                self.holds().note_arrival(&self.mirror().held(&remote.key), digest).boxed().await;
                Ok(found.into())
            }
            (_, found) => found.map(Answer::from),
        }
    }

    /// Like [`Self::manifest`], and says whether a tag is held back.
    pub(crate) async fn answer(
        &self,
        repo: &Repo,
        reference: &Reference,
        intent: HeadIntent,
    ) -> Result<Answer> {
        let pushed = match reference {
            Reference::Tag(tag) => self.pushed_for_pull(repo, RecordKind::Tags, tag).await?,
            Reference::Digest(digest) => {
                self.holds().admit(digest)?;
                self.pushed_by_digest(repo, RecordKind::Manifests, digest, intent).await?
            }
        };
        if let Some(record) = pushed {
            self.holds().admit(&record.content.digest)?;
            self.hosted().last_pulls.note(&repo.name, &record.content.digest);
            return match self.store().read_manifest(&record.content).await {
                Ok(manifest) => Ok((manifest, Source::Pushed).into()),
                // A pusher is told that it is absent, so that pushing it again repairs it.
                Err(error) if intent == HeadIntent::Push => {
                    Err(Error::new(Code::ManifestUnknown, error.message))
                }
                Err(error) => Err(error),
            };
        }

        if self.store().is_outdated()
            && let (Reference::Tag(tag), Some(remote)) = (reference, repo.remote())
        {
            Box::pin(self.check_not_pushed(remote, tag)).await?;
        }

        // Some clients ask for an image's signature in each pull, and a pushed image must not depend on upstream.
        let subject = match reference {
            Reference::Tag(tag) if repo.is_pushed => subject_of_tag(tag.as_str()),
            _ => None,
        };
        let is_of_pushed = match subject {
            Some(subject) => self.pushed_for_pull(repo, RecordKind::Manifests, &subject).await?.is_some(),
            None => false,
        };
        match repo.remote().filter(|_| intent != HeadIntent::Push) {
            None if intent == HeadIntent::Pull => {
                Err(self.outage_or(repo, repo.lacks(Code::ManifestUnknown, reference)))
            }
            None => Err(as_unknown(Code::ManifestUnknown, repo.lacks(Code::ManifestUnknown, reference))),
            Some(remote) if is_of_pushed || intent == HeadIntent::PullOrPush => {
                // The mirror gives a stale answer only after its own wait, so this waits twice as long.
                let wait = if repo.is_pushed { 2 * STALE_AFTER } else { LONGEST_SILENCE };
                let found = Box::pin(tokio::time::timeout(wait, self.mirrored(remote, reference))).await;
                let found = found.map_err(|_| repo.lacks(Code::ManifestUnknown, reference))?;
                found.map_err(|error| as_unknown(Code::ManifestUnknown, error))
            }
            Some(remote) => {
                self.mirrored(remote, reference).await.map_err(|error| self.outage_or(repo, error))
            }
        }
    }

    pub(crate) async fn blob(
        &self,
        repo: &Repo,
        digest: &Digest,
        hint: Option<PrefetchHint>,
    ) -> Result<(Content, Source)> {
        self.holds().admit(digest)?;
        if let Some(record) = self.pushed_for_pull(repo, RecordKind::Blobs, digest).await? {
            let content = self.store().open_blob(&record.content).await?;
            return Ok((content.ok_or_else(|| missing_file(digest))?, Source::Pushed));
        }
        self.mirror()
            .blobs
            .get(
                repo.remote().ok_or_else(|| self.outage_or(repo, repo.lacks(Code::BlobUnknown, digest)))?,
                digest,
                hint,
            )
            .await
            .map_err(|error| self.outage_or(repo, error))
    }

    /// The layer as a whole, verified file. One that is not on this disk is fetched first.
    pub(crate) async fn blob_file(&self, repo: &Repo, layer: &Digest) -> Result<OpenFile> {
        for _ in 0..2 {
            match self.blob(repo, layer, None).await?.0 {
                Content::File(file) => return Ok(file),
                content => content.await_end().await?,
            }
        }
        Err(Error::new(Code::Unavailable, "the layer does not fit in --cache-size")
            .with_status(http::StatusCode::INSUFFICIENT_STORAGE))
    }

    /// Answers a HEAD. The size is `None` if upstream does not state it.
    pub(crate) async fn blob_size(
        &self,
        repo: &Repo,
        digest: &Digest,
        intent: HeadIntent,
    ) -> Result<(Option<u64>, Source)> {
        self.holds().admit(digest)?;
        // A damaged file counts as absent, so that pushing it again repairs it.
        if let Some(record) = self.pushed_by_digest(repo, RecordKind::Blobs, digest, intent).await?
            && self.store().is_present(&record.content, intent != HeadIntent::Pull).await?
        {
            return Ok((Some(record.content.size), Source::Pushed));
        }
        let remote = repo
            .remote()
            .filter(|_| !self.must_be_sent(repo, digest, intent))
            .ok_or_else(|| as_unknown(Code::BlobUnknown, repo.lacks(Code::BlobUnknown, digest)))?;
        if let Some(size) = self.mirror().cached_size(remote, digest) {
            return Ok((Some(size), Source::Hit));
        }
        let size = Box::pin(self.mirror().blobs.size(remote, digest));
        match intent {
            HeadIntent::Pull => size.await,
            HeadIntent::PushOfBlob => {
                Err(as_unknown(Code::BlobUnknown, repo.lacks(Code::BlobUnknown, digest)))
            }
            _ => with_deadline(remote, size).await.map_err(|error| as_unknown(Code::BlobUnknown, error)),
        }
    }
}
