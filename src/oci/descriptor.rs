//! Descriptors, by which one document refers to other content.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::digest::Digest;
use super::error::Result;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Descriptor {
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub(crate) media_type: String,
    pub(crate) digest: Digest,
    pub(crate) size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) artifact_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) annotations: Option<BTreeMap<String, String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) urls: Option<Vec<String>>,
    #[serde(default, skip_serializing, deserialize_with = "if_valid")]
    pub(crate) platform: Option<Platform>,
}

/// Reads a malformed platform as `None`, since a descriptive field must not make a manifest invalid.
fn if_valid<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<Platform>, D::Error> {
    Ok(serde_json::from_str(Box::<RawValue>::deserialize(input)?.get()).ok())
}

#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Platform {
    os: String,
    architecture: String,
    variant: Option<String>,
}

impl Platform {
    /// Whether a platform that an operator has asked for covers one of this name. `linux/arm64` covers its variants.
    pub(crate) fn covers(wanted: &str, name: &str) -> bool {
        format!("{name}/").starts_with(&format!("{}/", wanted.trim()))
    }
}

impl std::fmt::Display for Platform {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.os, self.architecture)?;
        self.variant.iter().try_for_each(|variant| write!(f, "/{variant}"))
    }
}

impl Descriptor {
    pub(crate) fn new(media_type: &str, digest: Digest, size: u64) -> Self {
        Self {
            media_type: media_type.into(),
            digest,
            size,
            artifact_type: None,
            annotations: None,
            urls: None,
            platform: None,
        }
    }

    /// About how many bytes it has as JSON.
    pub(crate) fn weight(&self) -> usize {
        let annotations = self.annotations.iter().flatten().flat_map(|(key, value)| [key, value]);
        let texts = annotations
            .chain(self.urls.iter().flatten())
            .chain(&self.artifact_type)
            .chain([&self.media_type]);
        150 + texts.map(|text| text.len() + 3).sum::<usize>()
    }

    /// Whether an entry of an index is a manifest, and not a blob as in BuildKit's cache.
    pub(crate) fn is_manifest(&self) -> bool {
        self.media_type.is_empty()
            || self.media_type.contains("manifest")
            || self.media_type.contains("index")
    }

    /// Whether clients get it from somewhere else, so that the registry need not hold it.
    pub(crate) fn is_foreign(&self) -> bool {
        self.urls.as_ref().is_some_and(|urls| !urls.is_empty())
            || self.media_type.contains(".nondistributable.")
            || self.media_type.contains(".foreign.")
    }
}
