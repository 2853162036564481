//! Answers that can change upstream, which are tags and listings, and how they are kept fresh.

use std::sync::Arc;
use std::time::SystemTime;

use super::absences::Wanted;
use super::{Mirror, PATIENCE, Remote, Source};
use crate::metrics::METRICS;
use crate::oci::{Algorithm, Code, Descriptor, Digest, Document, MediaType, Reference, Result, Tag, TagList};
use crate::offload::compute;
use crate::store::{Link, Pointer, Role};
use crate::upstream::{Cause, Failure};

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Label {
    Tag(Tag),
    TagList,
    Referrers(Digest),
}

impl Label {
    /// The name in the index. No tag has a slash, so the kinds cannot meet.
    fn stored(&self) -> String {
        match self {
            Self::Tag(tag) => tag.to_string(),
            Self::TagList => "/tags".into(),
            Self::Referrers(subject) => format!("/referrers/{subject}"),
        }
    }

    fn role(&self) -> Role {
        if matches!(self, Self::Tag(_)) { Role::Manifest } else { Role::Listing }
    }

    fn unknown(&self) -> Code {
        if matches!(self, Self::Tag(_)) { Code::ManifestUnknown } else { Code::NameUnknown }
    }
}

pub(super) type Checked = (Document, Source);

impl Mirror {
    pub(crate) async fn tags(self: &Arc<Self>, remote: &Remote) -> Result<(TagList, Source)> {
        let (document, source) = self.current(remote, Label::TagList).await?;
        Ok((TagList(document.bytes), source))
    }

    pub(crate) async fn referrers(
        self: &Arc<Self>,
        remote: &Remote,
        subject: &Digest,
    ) -> Result<(Vec<Descriptor>, Source)> {
        let (document, source) = self.current(remote, Label::Referrers(subject.clone())).await?;
        let referrers = compute(document.bytes.len(), move || serde_json::from_slice(&document.bytes)).await;
        Ok((referrers.map_err(std::io::Error::from)?, source))
    }

    /// Drops a cached tag, and says whether there was one.
    pub(crate) async fn forget_tag(&self, remote: &Remote, tag: &Tag) -> Result<bool> {
        let key = (remote.key.clone(), Label::Tag(tag.clone()));
        let was_cached = self.last_answer(remote, &key).await?.is_some();
        if was_cached {
            self.point(key, None).await;
        }
        Ok(was_cached)
    }

    pub(super) async fn current(self: &Arc<Self>, remote: &Remote, label: Label) -> Result<Checked> {
        let key = (remote.key.clone(), label);
        let old = match self.last_answer(remote, &key).await? {
            Some((document, true)) => {
                self.note_use(
                    &document.digest,
                    || Link::of(remote.key.clone(), key.1.role(), &document),
                    &remote.key,
                );
                return Ok((document, Source::Hit));
            }
            Some((document, false)) => Some(document),
            None => self.absences.check(remote, Wanted::Label(key.1.clone())).map(|()| None)?,
        };
        let (mirror, upstream, owned) = (Arc::clone(self), &remote.upstream, remote.clone());
        let flight = self.checks.join(
            (key.clone(), upstream.recoveries()),
            Box::pin(async move { mirror.check(&owned, key).await }),
        );
        let Some(old) = old else { return flight.wait().await };
        // With an answer in hand, the check gets a short time from its start and then goes on unwatched.
        if !upstream.is_silent() {
            let started = flight.started;
            match tokio::time::timeout_at((started + PATIENCE).into(), flight.wait()).await {
                Ok(Err(error)) if !error.is_not_found() => {}
                Ok(result) => return result,
                Err(_) => upstream.suspect(&remote.name, started),
            }
        }
        Ok((old, Source::Stale))
    }

    /// The cached answer, and whether it is still trusted.
    async fn last_answer(&self, remote: &Remote, key: &Key) -> Result<Option<(Document, bool)>> {
        let known = match self.hot_tags.get(key) {
            Some(known) => known,
            None => match self.cache.pointer(remote.key.clone(), key.1.stored()).await {
                Ok(Some(pointer)) => self.hot_tags.entry_by_ref(key).or_insert(pointer).into_value(),
                Ok(None) => return Ok(None),
                Err(error) => {
                    METRICS.storage_failed("read the cache index", &error);
                    return Ok(None);
                }
            },
        };
        let tag = if let Label::Tag(tag) = &key.1 { Some(tag.as_str()) } else { None };
        let fresh = known.checked.elapsed().is_ok_and(|age| age < remote.upstream.config.ttl(tag));
        Ok(self.cached_document(remote, &known.digest, key.1.role()).await?.map(|document| (document, fresh)))
    }

    async fn check(&self, remote: &Remote, key: Key) -> Result<Checked> {
        if self.fleet().is_some()
            && self.last_answer(remote, &key).await?.is_none()
            && let Some(pointer) = self.shared_pointer(remote, &key.1.stored(), key.1.role()).await
        {
            self.point_here(key.clone(), Some(pointer)).await;
        }
        let old = match self.last_answer(remote, &key).await? {
            // Another flight landed since the caller looked.
            Some((document, true)) => return Ok((document, Source::Hit)),
            stale => stale.map(|(document, _)| document),
        };
        let (checked, started) = (SystemTime::now(), std::time::Instant::now());
        match (self.ask(remote, &key.1, old.as_ref()).await, old) {
            (Ok(new), Some(old)) if new.digest == old.digest => {
                // Not written down, because losing it costs only one more HEAD after a restart.
                self.hot_tags.insert(key, Pointer { digest: new.digest, checked });
                Ok((old, Source::Hit))
            }
            (Ok(new), old) => {
                self.keep_document(remote, &new, key.1.role()).await;
                let pointer = Pointer { digest: new.digest.clone(), checked };
                // Any digest has no referrers, so writing that down would let clients grow the index at will.
                if old.is_none() && new.bytes == "[]" {
                    self.hot_tags.insert(key, pointer);
                } else {
                    self.point(key, Some(pointer)).await;
                }
                Ok((new, Source::Miss))
            }
            (Err(failure), Some(old)) if failure.cause != Cause::NotFound => {
                if failure.cause == Cause::Timeout {
                    remote.upstream.suspect(&remote.name, started);
                }
                Ok((old, Source::Stale))
            }
            (Err(_), Some(old)) if remote.upstream.config.keep_deleted_tags => {
                self.hot_tags.insert(key, Pointer { digest: old.digest.clone(), checked });
                Ok((old, Source::Stale))
            }
            (Err(failure), old) => {
                let error = remote.error(failure, key.1.unknown());
                self.absences.note(remote, Wanted::Label(key.1.clone()), &error);
                if old.is_some() {
                    self.point(key, None).await;
                }
                Err(error)
            }
        }
    }

    async fn ask(&self, remote: &Remote, label: &Label, old: Option<&Document>) -> Result<Document, Failure> {
        let Remote { upstream, name, .. } = remote;
        let listing = |media_type, bytes: bytes::Bytes| {
            compute(bytes.len(), move || {
                Document::new(Digest::of(Algorithm::Sha256, &bytes), MediaType::known(media_type), bytes)
            })
        };
        match label {
            Label::TagList => Ok(listing("text/plain", upstream.tags(name).await?.0).await),
            Label::Referrers(subject) => {
                let referrers = upstream.referrers(name, subject).await?;
                let text = compute(referrers.iter().map(Descriptor::weight).sum(), move || {
                    serde_json::json!(referrers).to_string()
                });
                Ok(listing("application/json", text.await.into()).await)
            }
            Label::Tag(tag) => {
                // Docker Hub counts GETs and not HEADs, and the tag may now name something that is cached.
                if old.is_some()
                    && let Some(digest) = upstream.tag_digest(name, tag).await?
                {
                    let held = match self.cached_document(remote, &digest, Role::Manifest).await {
                        Ok(Some(document)) => Some(document),
                        _ => self.shared_document(remote, &digest, Role::Manifest).await,
                    };
                    if let Some(document) = held {
                        return Ok(document);
                    }
                }
                upstream.manifest(name, &Reference::Tag(tag.clone())).await
            }
        }
    }

    /// What the index forgets must leave memory too, or an unchanged tag would never be written down again.
    pub(super) async fn prune_tags(&self) {
        let (dropped, hot) = (self.cache.prune().await, self.hot_tags.clone());
        let forget = move || {
            hot.iter()
                .filter(|(_, to)| dropped.contains(&to.digest))
                .for_each(|(key, _)| hot.invalidate(&*key))
        };
        let _ = tokio::task::spawn_blocking(forget).await;
    }

    async fn point(&self, key: Key, to: Option<Pointer>) {
        let _ = self.share_pointer(&key.0, &key.1.stored(), to.as_ref()).await;
        self.point_here(key, to).await;
    }

    async fn point_here(&self, key: Key, to: Option<Pointer>) {
        if let Err(error) = self.cache.set_pointer(key.0.clone(), key.1.stored(), to.clone()).await {
            METRICS.storage_failed("write the cache index", &error);
        }
        match to {
            Some(pointer) => self.hot_tags.insert(key, pointer),
            None => self.hot_tags.invalidate(&key),
        }
    }
}

type Key = (crate::store::RepoKey, Label);
