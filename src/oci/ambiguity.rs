//! Manifests that two clients could read as different things.

use std::collections::HashSet;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::document::Document;
use super::error::{Result, invalid_manifest};
use super::media_type::MediaType;

/// The fields that say what a manifest is, and what it needs.
const STRUCTURE: [&str; 8] =
    ["schemaVersion", "mediaType", "config", "layers", "manifests", "fsLayers", "blobs", "subject"];

/// Finds the fields of [`STRUCTURE`] that are not null.
struct Fields {
    /// Whether the type is one that clients know, so that these names must be written exactly and once.
    is_strict: bool,
}

impl<'de> Visitor<'de> for Fields {
    type Value = HashSet<&'static str>;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a JSON object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let (mut seen, mut present) = (HashSet::new(), HashSet::new());
        while let Some((key, value)) = map.next_entry::<String, &RawValue>()? {
            // Go's parser ignores case, and takes the last of two keys. Upper case also folds Unicode's long s.
            let folded = key.to_uppercase();
            let Some(field) = STRUCTURE.into_iter().find(|field| field.eq_ignore_ascii_case(&folded)) else {
                continue;
            };
            if self.is_strict && (key != field || !seen.insert(field)) {
                return Err(serde::de::Error::custom(format!(
                    "it is ambiguous: some clients would read {key:?} as its {field}"
                )));
            }
            present.extend((value.get() != "null").then_some(field));
        }
        Ok(present)
    }
}

/// Refuses a manifest whose fields belong to more than one kind, or to another than its media type states. The
/// digest does not cover that type, so such a document could be served as two different images.
pub(crate) fn check_unambiguous(manifest: &Document) -> Result<()> {
    let media_type = manifest.media_type.as_str();
    let is_strict = MediaType::is_known(media_type) || MediaType::is_schema1(media_type);
    let fields = serde_json::Deserializer::from_slice(&manifest.bytes).deserialize_map(Fields { is_strict });
    let fields = fields.map_err(|error| invalid_manifest(error.to_string()))?;
    let foreign: &[&str] = match media_type {
        MediaType::OCI_MANIFEST | MediaType::DOCKER_MANIFEST => &["manifests", "fsLayers"],
        MediaType::OCI_INDEX | MediaType::DOCKER_LIST => &["layers", "config", "fsLayers"],
        MediaType::SCHEMA1 | MediaType::SCHEMA1_SIGNED => &["layers", "config", "manifests"],
        _ if fields.contains("manifests") => &["layers"],
        _ => &[],
    };
    match foreign.iter().find(|field| fields.contains(*field)) {
        Some(field) => Err(invalid_manifest(format!(
            "it is ambiguous: `{field}` belongs to another kind of manifest than this {media_type}"
        ))),
        None => Ok(()),
    }
}
