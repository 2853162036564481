//! Docker's first manifest format. Its digest is that of the payload, without the signatures.

use serde::Deserialize;

use super::jws::{Signatures, unverified};
use super::tarsum::BlobName;
use crate::oci::document::Document;
use crate::oci::error::{Code, Error, Result, invalid_manifest};
use crate::oci::media_type::MediaType;
use crate::oci::name::Tag;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Schema1 {
    schema_version: u64,
    name: String,
    tag: String,
    /// The layers from the top down, like `history`.
    fs_layers: Vec<Layer>,
    #[serde(default)]
    history: Vec<History>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Layer {
    blob_sum: BlobName,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct History {
    v1_compatibility: String,
}

impl Schema1 {
    pub(crate) fn parse(payload: &[u8]) -> Result<Self> {
        let manifest: Self =
            serde_json::from_slice(payload).map_err(|error| invalid_manifest(error.to_string()))?;
        if manifest.schema_version != 1 {
            return Err(invalid_manifest("its schemaVersion must be 1"));
        }
        if !manifest.history.is_empty() && manifest.history.len() != manifest.fs_layers.len() {
            return Err(invalid_manifest("its history and fsLayers differ in length"));
        }
        Ok(manifest)
    }

    /// The layers from the bottom up.
    pub(crate) fn layers(&self) -> Vec<BlobName> {
        self.fs_layers.iter().rev().map(|layer| layer.blob_sum.clone()).collect()
    }

    /// The V1 JSON of the top layer, which holds the image's settings.
    pub(crate) fn settings(&self) -> &str {
        self.history.first().map_or("{}", |top| &top.v1_compatibility)
    }

    /// Checks a manifest that is pushed to a repository with these aliases, under these tags.
    pub(crate) fn check(manifest: &Document, aliases: &[String], tags: &[Tag]) -> Result<()> {
        let Self { name, tag, .. } = Self::parse(&manifest.bytes)?;
        if !aliases.contains(&name) {
            return Err(Error::quoting(
                Code::NameInvalid,
                &name,
                "is the manifest's name, and not the URL's",
            ));
        }
        if tags.iter().any(|wanted| wanted.as_str() != tag) {
            return Err(Error::quoting(Code::TagInvalid, &tag, "is the manifest's tag, and not the URL's"));
        }
        match &manifest.signatures {
            Some(signatures) => Signatures::verify(signatures, &manifest.bytes),
            None if manifest.media_type.as_str() == MediaType::SCHEMA1_SIGNED => {
                Err(unverified("it has none"))
            }
            None => Ok(()),
        }
    }
}
