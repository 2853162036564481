//! Manifests as layby passes them on: exact bytes, with a digest and a media type.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::legacy::Signatures;
use super::outline::invalid;
use super::{Algorithm, Code, Descriptor, Digest, Error, Result};

/// The largest manifest, in bytes. The OCI specification asks for at least 4 MiB.
pub(crate) const MANIFEST_LIMIT: usize = 8 << 20;

/// A `type/subtype` in the grammar of RFC 6838, so safe in a header.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct MediaType(Arc<str>);

impl MediaType {
    pub(crate) const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
    pub(crate) const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";
    pub(crate) const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
    pub(crate) const DOCKER_LIST: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
    pub(crate) const SCHEMA1: &str = "application/vnd.docker.distribution.manifest.v1+json";
    pub(crate) const SCHEMA1_SIGNED: &str = "application/vnd.docker.distribution.manifest.v1+prettyjws";
    pub(crate) const OCI_CONFIG: &str = "application/vnd.oci.image.config.v1+json";
    pub(crate) const DOCKER_CONFIG: &str = "application/vnd.docker.container.image.v1+json";

    /// Whether it is one of the four types whose fields are specified.
    pub(crate) fn is_known(text: &str) -> bool {
        matches!(text, Self::OCI_MANIFEST | Self::OCI_INDEX | Self::DOCKER_MANIFEST | Self::DOCKER_LIST)
    }

    pub(crate) fn is_schema1(text: &str) -> bool {
        matches!(text, Self::SCHEMA1 | Self::SCHEMA1_SIGNED)
    }

    /// Reads a Content-Type, dropping its parameters.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let essence = text.split(';').next()?.trim();
        let is_token = |part: &str| {
            (1..=127).contains(&part.len())
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$&^_.+-".contains(&byte))
        };
        let (kind, subtype) = essence.split_once('/')?;
        (is_token(kind) && is_token(subtype)).then(|| Self(essence.into()))
    }

    pub(crate) fn known(text: &'static str) -> Self {
        Self(text.into())
    }

    /// The type of a manifest: its Content-Type if that says anything, else what the body says or shows.
    /// `None` means that the body is no manifest at all, such as a proxy's login page.
    pub(crate) fn of_manifest(content_type: Option<&str>, body: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase")]
        struct Outline {
            schema_version: Option<Box<RawValue>>,
            signatures: Option<serde::de::IgnoredAny>,
            media_type: Option<String>,
            manifests: Option<serde::de::IgnoredAny>,
        }
        if body.trim_ascii_start().first() != Some(&b'{') {
            return None;
        }
        let outline: Outline = serde_json::from_slice(body).ok()?;
        let vague = [
            "text/plain",
            "application/json",
            "application/octet-stream",
            "application/x-www-form-urlencoded",
        ];
        let shown = match outline.schema_version.as_ref().map(|version| version.get()) {
            Some("1") if outline.signatures.is_some() => Self::SCHEMA1_SIGNED,
            Some("1") => Self::SCHEMA1,
            _ if outline.manifests.is_some() => Self::OCI_INDEX,
            _ => Self::OCI_MANIFEST,
        };
        (content_type.and_then(Self::parse))
            .filter(|stated| !vague.contains(&stated.as_str()))
            .or_else(|| Self::parse(outline.media_type.as_deref()?))
            .or_else(|| outline.schema_version.map(|_| Self::known(shown)))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for MediaType {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("not a media type")
    }
}

/// Content that is small enough to be handled whole: a manifest, or a listing that upstream gave.
#[derive(Clone, Debug)]
pub(crate) struct Document {
    pub(crate) digest: Digest,
    pub(crate) media_type: MediaType,
    /// What the digest is of.
    pub(crate) bytes: Bytes,
    /// Those of a schema 1 manifest, which go back in when it is served.
    pub(crate) signatures: Option<Signatures>,
}

/// In a stored descriptor, the manifest's [`Signatures`].
const SIGNATURES_ANNOTATION: &str = "layby.signatures";

impl Document {
    pub(crate) fn new(digest: Digest, media_type: MediaType, bytes: Bytes) -> Self {
        Self { digest, media_type, bytes, signatures: None }
    }

    /// A manifest as it arrived. Its digest has the algorithm of `expected`, and the caller compares the two.
    pub(crate) fn received(bytes: Bytes, media_type: MediaType, expected: Option<&Digest>) -> Result<Self> {
        #[derive(Deserialize)]
        struct Signed {
            signatures: Option<Vec<serde::de::IgnoredAny>>,
        }
        let is_signed = MediaType::is_schema1(media_type.as_str())
            && !serde_json::from_slice(&bytes)
                .is_ok_and(|Signed { signatures }| signatures.is_none_or(|all| all.is_empty()));
        let (bytes, signatures) = if is_signed {
            Signatures::split(&bytes).map(|(payload, rest)| (payload, Some(rest)))?
        } else {
            (bytes, None)
        };
        let digest = Digest::of(expected.map_or(Algorithm::Sha256, Digest::algorithm), &bytes);
        Ok(Self { digest, media_type, bytes, signatures })
    }

    /// A manifest from a client, which named `expected` as its digest or else gave a tag.
    pub(crate) fn pushed_manifest(
        bytes: Bytes,
        content_type: Option<&str>,
        expected: Option<Digest>,
    ) -> Result<Self> {
        serde_json::from_slice::<serde::de::IgnoredAny>(&bytes).map_err(invalid)?;
        let media_type = MediaType::of_manifest(content_type, &bytes)
            .ok_or_else(|| invalid("it must be a JSON object with a media type"))?;
        let manifest = Self::received(bytes, media_type, expected.as_ref())?;
        match expected.filter(|expected| *expected != manifest.digest) {
            Some(expected) => Err(Error::new(
                Code::DigestInvalid,
                format!("the manifest has the digest {}, not {expected}", manifest.digest),
            )),
            None => Ok(manifest),
        }
    }

    /// The inverse of [`Self::descriptor`].
    pub(crate) fn described(content: &Descriptor, bytes: Bytes) -> Option<Self> {
        let signatures = content
            .annotations
            .as_ref()
            .and_then(|notes| notes.get(SIGNATURES_ANNOTATION))
            .map(|text| Signatures(text.as_str().into()));
        Some(Self {
            digest: content.digest.clone(),
            media_type: MediaType::parse(&content.media_type)?,
            bytes,
            signatures,
        })
    }

    pub(crate) fn descriptor(&self) -> Descriptor {
        let mut content =
            Descriptor::new(self.media_type.as_str(), self.digest.clone(), self.bytes.len() as u64);
        content.annotations = self
            .signatures
            .as_ref()
            .map(|signatures| [(SIGNATURES_ANNOTATION.into(), signatures.0.to_string())].into());
        content
    }

    /// The bytes that clients get.
    pub(crate) fn served(&self) -> Bytes {
        self.signatures
            .as_ref()
            .and_then(|signatures| signatures.join(&self.bytes))
            .unwrap_or_else(|| self.bytes.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_media_type_comes_from_the_header_then_the_body() {
        let of =
            |header, body: &str| MediaType::of_manifest(header, body.as_bytes()).map(|t| t.0.to_string());
        assert_eq!(of(Some("a/b; charset=utf-8"), r#"{"mediaType":"c/d"}"#).unwrap(), "a/b");
        assert_eq!(of(Some("text/plain"), r#"{"mediaType":"c/d"}"#).unwrap(), "c/d");
        assert_eq!(of(None, r#"{"schemaVersion":2,"manifests":[]}"#).unwrap(), MediaType::OCI_INDEX);
        assert_eq!(of(Some("text/html"), "<html>"), None);
        assert_eq!(of(Some("application/json"), r#"{"error":"log in"}"#), None);
        assert_eq!(of(None, r#"{"mediaType":"a/b\r\nX: y"}"#), None);
    }
}
