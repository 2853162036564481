//! Uploads and manifest PUT.

use std::ops::Range;

use http::StatusCode;
use http::header::{CONTENT_RANGE, CONTENT_TYPE};

use super::service::{Call, V2};
use crate::api::reply::Reply;
use crate::config::EventKind;
use crate::hosted::{Chunk, Closing, RecordKey, RecordKind, Upload};
use crate::oci::legacy::BlobName;
use crate::oci::{Algorithm, Code, Digest, Document, Error, MANIFEST_LIMIT, Reference, Result, Tag};
use crate::registry::LONGEST_SILENCE;
use crate::support::compute;

const DIGESTS_AT_ONCE: usize = 16;
const TAGS_AT_ONCE: usize = 100;

impl<'a> Call<'_, 'a> {
    /// The Location header. It is a path and not a URL, so that it stays correct behind any proxy.
    fn location(&self, rest: std::fmt::Arguments<'_>) -> String {
        let ns = self
            .request
            .query("ns")
            .map(|ns| format!("?ns={}", form_urlencoded::byte_serialize(ns.as_bytes()).collect::<String>()));
        format!("/v2/{}/{rest}{}", self.name, ns.unwrap_or_default())
    }

    fn progress(&self, reply: Reply, id: &str, size: u64) -> Reply {
        // An empty upload reports the Range `0-0`. The Range has no `bytes=` unit, which dockerd cannot parse.
        reply
            .header("Location", self.location(format_args!("blobs/uploads/{id}")))
            .header("Range", format!("0-{}", size.saturating_sub(1)))
            .header("Docker-Upload-UUID", id)
    }

    /// The 201 for a blob or manifest. `named` is the client's name for it, which may be a tarsum.
    fn created(&self, kind: &str, named: &dyn std::fmt::Display, digest: &Digest) -> Reply {
        Reply::new(StatusCode::CREATED)
            .header("Location", self.location(format_args!("{kind}/{named}")))
            .header("Docker-Content-Digest", digest.to_string())
    }

    /// All of the `digest` parameters.
    fn expected_digests(&self) -> Result<Vec<BlobName>> {
        let expected_digests: Vec<_> =
            self.request.queries("digest").map(|digest| digest.parse()).collect::<Result<_>>()?;
        let refusal = || {
            Error::new(
                Code::DigestInvalid,
                format!("an upload ends with a `digest` parameter, or up to {DIGESTS_AT_ONCE}"),
            )
        };
        Some(expected_digests)
            .filter(|expected_digests| (1..=DIGESTS_AT_ONCE).contains(&expected_digests.len()))
            .ok_or_else(refusal)
    }

    fn chunk(&self) -> Result<Chunk<'a>> {
        let span = self.request.header(CONTENT_RANGE).map(chunk_span).transpose()?;
        if let Some((span, length)) = span.as_ref().zip(self.request.content_length())
            && span.end - span.start != length
        {
            let message = format!(
                "this chunk has {length} bytes, but its Content-Range states {}",
                span.end - span.start
            );
            return Err(Error::new(Code::SizeInvalid, message));
        }
        Ok(Chunk { span, length: self.request.content_length(), bytes: self.request.take_body() })
    }
}

/// Parses a chunk's Content-Range: `first-last`, or HTTP's `bytes first-last/total`, which some clients send.
pub(in crate::api) fn chunk_span(header: &str) -> Result<Range<u64>> {
    let parse = || {
        let (first, last) = header
            .trim_start_matches("bytes")
            .trim_start_matches([' ', '='])
            .split('/')
            .next()?
            .split_once('-')?;
        Some(first.parse().ok()?..last.parse::<u64>().ok()?.checked_add(1)?)
            .filter(|span| span.start <= span.end)
    };
    let invalid =
        || Error::quoting(Code::BlobUploadInvalid, header, "is not a Content-Range: expected first-last");
    parse().ok_or_else(|| invalid().with_status(StatusCode::RANGE_NOT_SATISFIABLE))
}

impl V2 {
    /// The 201 for a blob that has been pushed or mounted.
    async fn blob_stored(
        &self,
        call: &Call<'_, '_>,
        kind: EventKind,
        named: &BlobName,
        digest: &Digest,
    ) -> Reply {
        if let Some(announcer) = self.announcer(kind, call) {
            let record = self
                .registry
                .store()
                .record(RecordKey::new(call.repo.name(), RecordKind::Blobs, digest))
                .await;
            let from = call.request.query("from").filter(|from| kind == EventKind::Mount && !from.is_empty());
            announcer.blob(
                digest,
                record.ok().flatten().map(|record| record.content.size),
                from.map(Into::into),
            );
        }
        call.created("blobs", named, digest)
    }

    /// All of the `digest` parameters, none of which may be blocked.
    fn expected_digests(&self, call: &Call<'_, '_>) -> Result<Vec<BlobName>> {
        let expected = call.expected_digests()?;
        expected
            .iter()
            .filter_map(BlobName::digest)
            .try_for_each(|digest| self.registry.holds().admit(digest))?;
        Ok(expected)
    }

    pub(super) async fn post_upload(&self, call: &Call<'_, '_>) -> Result<Reply> {
        let mut algorithm =
            call.request.query("digest-algorithm").map_or(Ok(Algorithm::Sha256), |name| name.parse())?;
        if let Some(digest) = call.request.query("mount").filter(|digest| !digest.is_empty())
            && let BlobName::Digest(digest) = digest.parse()?
        {
            self.registry.holds().admit(&digest)?;
            algorithm = digest.algorithm();
            let from = call.request.query("from").filter(|from| !from.is_empty());
            // A source that is no valid name only means that the client has to upload.
            if let Ok(from) = from
                .map(|from| self.registry.router().resolve(&from, call.request.query("ns").as_deref()))
                .transpose()
                && self
                    .registry
                    .mount(&call.repo, &digest, from, |source| call.caller.may_read(source))
                    .await?
            {
                return Ok(self
                    .blob_stored(call, EventKind::Mount, &BlobName::Digest(digest.clone()), &digest)
                    .await);
            }
        } else if call.request.query("digest").is_some() {
            let expected_digests = self.expected_digests(call)?;
            if let Some((size, length)) = call.request.query("size").zip(call.request.content_length())
                && size.parse() != Ok(length)
            {
                return Err(Error::quoting(
                    Code::SizeInvalid,
                    &size,
                    &format!("is not the size of the {length} bytes sent"),
                ));
            }
            let digest = self
                .registry
                .hosted()
                .put_blob(call.repo.name(), call.chunk()?, &expected_digests, None)
                .await?;
            return Ok(self.blob_stored(call, EventKind::Push, &expected_digests[0], &digest).await);
        }
        let id = self.registry.hosted().begin_upload(call.repo.name(), algorithm).await?.to_string();
        Ok(call.progress(Reply::new(StatusCode::ACCEPTED), &id, 0))
    }

    pub(super) async fn find_upload(&self, call: &Call<'_, '_>, id: &str) -> Result<Box<dyn Upload>> {
        self.registry.hosted().find_upload(id, |name| call.repo.is_called(name)).await
    }

    pub(super) async fn upload_status(&self, call: &Call<'_, '_>, id: &str, reply: Reply) -> Result<Reply> {
        Ok(call.progress(reply, id, self.find_upload(call, id).await?.size().await?))
    }

    /// Writes a chunk to an upload: a PATCH or, with `closes`, the final PUT.
    pub(super) async fn write_upload(&self, call: &Call<'_, '_>, id: &str, closes: bool) -> Result<Reply> {
        let written: Result<Reply> = async {
            let (chunk, is_own) = (call.chunk()?, |name: &str| call.repo.is_called(name));
            if !closes {
                let size = self.registry.hosted().append_upload(id, is_own, chunk).await?;
                return Ok(call.progress(Reply::new(StatusCode::ACCEPTED), id, size));
            }
            let expected = self.expected_digests(call)?;
            let closing =
                Closing { repo: call.repo.name().clone(), upload: id.into(), expected: expected.clone() };
            // Other clients wait as long as it takes, and some would not try again.
            let wait_limit = call.request.is_from_containerd().then_some(LONGEST_SILENCE);
            let digest = self.registry.hosted().finish_upload(closing, is_own, chunk, wait_limit).await?;
            Ok(self.blob_stored(call, EventKind::Push, &expected[0], &digest).await)
        }
        .await;
        match written {
            Err(error) if error.status == StatusCode::RANGE_NOT_SATISFIABLE => {
                self.upload_status(call, id, error.into()).await
            }
            other => other,
        }
    }

    pub(super) async fn put_manifest(&self, call: &Call<'_, '_>, reference: Reference) -> Result<Reply> {
        let extra: Vec<Tag> = call.request.queries("tag").map(|tag| tag.parse()).collect::<Result<_>>()?;
        if extra.len() > TAGS_AT_ONCE {
            let error = Error::new(Code::TagInvalid, format!("a push may set at most {TAGS_AT_ONCE} tags"));
            return Err(error.with_status(StatusCode::URI_TOO_LONG));
        }
        let (mut tags, expected) = match reference {
            Reference::Tag(tag) => (vec![tag], None),
            Reference::Digest(digest) => (Vec::new(), Some(digest)),
        };
        tags.extend(extra.iter().cloned());
        let (bytes, content_type) = (
            call.request.read_body(MANIFEST_LIMIT, Code::ManifestInvalid, "a manifest").await?,
            call.request.header(CONTENT_TYPE).map(String::from),
        );
        let size = bytes.len();
        let manifest =
            compute(size, move || Document::pushed_manifest(bytes, content_type.as_deref(), expected))
                .await?;

        let mut reply = call.created("manifests", &manifest.digest, &manifest.digest);
        let without = call.request.queries("without").map(|digest| digest.parse()).collect::<Result<_>>()?;
        if let Some(subject) =
            self.registry.put_partial(&call.repo, manifest.clone(), &tags, &without).await?
        {
            reply = reply.header("OCI-Subject", subject.to_string());
        }
        if let Some(announcer) = self.announcer(EventKind::Push, call) {
            let named = tags.iter().map(|tag| Some(tag.to_string()));
            named.chain(tags.is_empty().then_some(None)).for_each(|tag| announcer.manifest(&manifest, tag));
        }
        Ok(extra.iter().fold(reply, |reply, tag| reply.header("OCI-Tag", tag.as_str())))
    }
}
