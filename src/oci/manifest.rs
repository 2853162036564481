//! What a manifest refers to. Parsed for validation and collection; the stored bytes are never rewritten.

use std::collections::{BTreeMap, HashMap};

use serde::Deserialize;
use serde_json::value::RawValue;

use super::descriptor::Descriptor;
use super::digest::Digest;
use super::document::Document;
use super::error::{Result, invalid_manifest};
use super::media_type::MediaType;
use crate::oci::legacy::{BlobName, Schema1, Tarsum};

const DEPTH_LIMIT: usize = 64;

/// The fields of a manifest or an index that layby acts on.
#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Manifest {
    schema_version: Option<u64>,
    media_type: Option<String>,
    artifact_type: Option<String>,
    pub(crate) config: Option<Descriptor>,
    layers: Option<Vec<Descriptor>>,
    /// The artifact manifest of OCI 1.1's drafts.
    blobs: Option<Vec<Descriptor>>,
    manifests: Option<Vec<Descriptor>>,
    pub(crate) subject: Option<Descriptor>,
    pub(crate) annotations: Option<BTreeMap<String, String>>,
    /// Every digest in a manifest of unknown type, since any of them may be something that it needs.
    #[serde(skip)]
    pub(crate) mentions: Vec<Digest>,
    /// Blobs that no descriptor stands for: those of schema 1, from the bottom up, and those named by tarsum.
    #[serde(skip)]
    pub(crate) legacy: Vec<BlobName>,
}

/// Whether JSON nests deeper than `DEPTH_LIMIT`. serde_json limits the depth only of the parts that it keeps.
fn is_too_deep(json: &[u8]) -> bool {
    let (mut depth, mut in_string, mut bytes) = (0usize, false, json.iter());
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !in_string && depth == DEPTH_LIMIT => return true,
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    false
}

/// The strings in a JSON text that begin with `prefix` and are a `T`.
fn quoted<T: std::str::FromStr>(json: &[u8], prefix: &str) -> Vec<T> {
    let opening = format!("\"{prefix}");
    let strings = memchr::memmem::find_iter(json, &opening)
        .filter_map(|at| json[at + 1..].split(|byte| *byte == b'"').next());
    strings.filter_map(|text| str::from_utf8(text).ok()?.parse().ok()).collect()
}

impl Manifest {
    /// Parses a manifest of unknown type. It may use the usual field names for other things, so only what fits is
    /// taken.
    fn of_unknown_type(bytes: &[u8]) -> serde_json::Result<Self> {
        fn fitting<'a, T: Deserialize<'a>>(value: Option<&&'a RawValue>) -> Option<T> {
            serde_json::from_str(value?.get()).ok()
        }
        let fields: BTreeMap<String, &RawValue> = serde_json::from_slice(bytes)?;
        let list = |name| {
            Some(fitting::<Vec<_>>(fields.get(name))?.iter().filter_map(|item| fitting(Some(item))).collect())
        };
        Ok(Self {
            schema_version: fitting(fields.get("schemaVersion")),
            media_type: fitting(fields.get("mediaType")),
            artifact_type: fitting(fields.get("artifactType")),
            config: fitting(fields.get("config")),
            layers: list("layers"),
            blobs: list("blobs"),
            manifests: list("manifests"),
            subject: fitting(fields.get("subject")),
            annotations: fitting(fields.get("annotations")),
            mentions: quoted(bytes, "sha"),
            legacy: Vec::new(),
        })
    }

    /// Parses a manifest that names layers by tarsum. A descriptor holds only a digest, so tarsums are read as the
    /// digests that they look like, and then moved to `legacy`.
    fn with_tarsums(bytes: &[u8]) -> Option<Self> {
        let tarsums: HashMap<_, _> = quoted::<Tarsum>(bytes, Tarsum::PREFIX)
            .into_iter()
            .map(|sum| (sum.lookalike().clone(), sum))
            .collect();
        let text = str::from_utf8(bytes).ok()?.replace(&format!("\"{}", Tarsum::PREFIX), "\"");
        let mut parsed: Self = serde_json::from_str(&text).ok()?;
        let layers = parsed.layers.as_mut()?.extract_if(.., |layer| tarsums.contains_key(&layer.digest));
        parsed.legacy =
            layers.filter_map(|layer| tarsums.get(&layer.digest).cloned().map(BlobName::Tarsum)).collect();
        let is_elsewhere = parsed
            .blobs()
            .chain(parsed.children())
            .chain(&parsed.subject)
            .any(|other| tarsums.contains_key(&other.digest));
        (!is_elsewhere).then_some(parsed)
    }

    pub(crate) fn parse(manifest: &Document) -> Result<Self> {
        let media_type = manifest.media_type.as_str();
        let is_image = matches!(media_type, MediaType::OCI_MANIFEST | MediaType::DOCKER_MANIFEST);
        let is_known = MediaType::is_known(media_type);
        if is_too_deep(&manifest.bytes) {
            return Err(invalid_manifest(format_args!("it nests more than {DEPTH_LIMIT} levels deep")));
        }
        if MediaType::is_schema1(media_type) {
            return Ok(Self { legacy: Schema1::parse(&manifest.bytes)?.layers(), ..Self::default() });
        }
        let parsed = if is_known {
            serde_json::from_slice(&manifest.bytes)
                .or_else(|error| Self::with_tarsums(&manifest.bytes).ok_or(error))
        } else {
            Self::of_unknown_type(&manifest.bytes)
        };
        let parsed = parsed.map_err(|error| invalid_manifest(error.to_string()))?;
        if parsed.schema_version == Some(1) {
            return Err(invalid_manifest(format!("it is of schema 1, but its Content-Type is {media_type}")));
        }
        if let Some(stated) =
            parsed.media_type.as_ref().filter(|stated| !stated.is_empty() && *stated != media_type)
        {
            return Err(invalid_manifest(format!(
                "its Content-Type is {media_type} but its mediaType is {stated:?}"
            )));
        }
        if is_known && parsed.schema_version != Some(2) {
            return Err(invalid_manifest("its schemaVersion must be 2"));
        }
        if is_image && parsed.config.is_none() {
            return Err(invalid_manifest("it has no config"));
        }
        Ok(parsed)
    }

    pub(crate) fn blobs(&self) -> impl Iterator<Item = &Descriptor> {
        self.config.iter().chain(self.layers.iter().flatten()).chain(self.blobs.iter().flatten())
    }

    /// The blobs that a registry must hold for it, apart from the `legacy` ones.
    pub(crate) fn held_blobs(&self) -> impl Iterator<Item = &Descriptor> {
        let listed = self.children().iter().filter(|child| !child.is_manifest());
        self.blobs().filter(|blob| !blob.is_foreign()).chain(listed)
    }

    /// The layers of a container image, from the bottom up. An artifact's files are not stacked.
    pub(crate) fn stacked_layers(&self) -> impl Iterator<Item = &Descriptor> {
        let is_image = self.config.as_ref().is_some_and(|config| {
            matches!(&*config.media_type, MediaType::OCI_CONFIG | MediaType::DOCKER_CONFIG)
        });
        let is_layer = |layer: &Descriptor| {
            [".image.layer.", ".rootfs."].iter().any(|mark| layer.media_type.contains(mark))
        };
        self.layers.iter().flatten().filter(move |layer| is_image && is_layer(layer))
    }

    /// An index's entries. They are usually manifests, but BuildKit's cache lists blobs here.
    pub(crate) fn children(&self) -> &[Descriptor] {
        self.manifests.as_deref().unwrap_or_default()
    }

    /// How the manifest appears among its subject's referrers.
    pub(crate) fn as_referrer(&self, manifest: &Document) -> Descriptor {
        let stated = self.artifact_type.clone().filter(|stated| !stated.is_empty());
        let artifact_type = stated.or_else(|| Some(self.config.as_ref()?.media_type.clone()));
        Descriptor { artifact_type, annotations: self.annotations.clone(), ..manifest.descriptor() }
    }
}
