//! Media types, and how a manifest's is worked out.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::error::Result;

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
        struct Hints {
            schema_version: Option<Box<RawValue>>,
            signatures: Option<serde::de::IgnoredAny>,
            media_type: Option<String>,
            manifests: Option<serde::de::IgnoredAny>,
        }
        if body.trim_ascii_start().first() != Some(&b'{') {
            return None;
        }
        let hints: Hints = serde_json::from_slice(body).ok()?;
        let vague = [
            "text/plain",
            "application/json",
            "application/octet-stream",
            "application/x-www-form-urlencoded",
        ];
        let shown = match hints.schema_version.as_ref().map(|version| version.get()) {
            Some("1") if hints.signatures.is_some() => Self::SCHEMA1_SIGNED,
            Some("1") => Self::SCHEMA1,
            _ if hints.manifests.is_some() => Self::OCI_INDEX,
            _ => Self::OCI_MANIFEST,
        };
        (content_type.and_then(Self::parse))
            .filter(|stated| !vague.contains(&stated.as_str()))
            .or_else(|| Self::parse(hints.media_type.as_deref()?))
            .or_else(|| hints.schema_version.map(|_| Self::known(shown)))
    }

    pub(crate) fn is_index(&self) -> bool {
        matches!(self.as_str(), Self::OCI_INDEX | Self::DOCKER_LIST)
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
