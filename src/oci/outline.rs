//! What a manifest refers to. Parsed for validation and collection; the stored bytes are never rewritten.

use std::collections::{BTreeMap, HashMap};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::legacy::{BlobName, Schema1, Tarsum};
use super::{Code, Digest, Document, Error, MediaType, Result};

const DEPTH_LIMIT: usize = 64;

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
    urls: Option<Vec<String>>,
    #[serde(default, skip_serializing, deserialize_with = "if_valid")]
    pub(crate) platform: Option<Platform>,
}

/// What only describes must not make a manifest invalid.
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
    /// `linux/arm64` covers its variants.
    pub(crate) fn is(&self, wanted: &str) -> bool {
        format!("{self}/").starts_with(&format!("{}/", wanted.trim()))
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

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Outline {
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

pub(super) fn invalid(problem: impl std::fmt::Display) -> Error {
    Error::new(Code::ManifestInvalid, format!("the manifest is not valid: {problem:.300}"))
}

/// serde_json limits the depth only of the parts that it keeps.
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

impl Outline {
    /// An unknown type may use the usual field names for other things, so only what fits is taken.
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

    /// A descriptor holds a digest, so tarsums are read as the digests that they look like, and then set apart.
    fn with_tarsums(bytes: &[u8]) -> Option<Self> {
        let tarsums: HashMap<_, _> = quoted::<Tarsum>(bytes, Tarsum::PREFIX)
            .into_iter()
            .map(|sum| (sum.lookalike().clone(), sum))
            .collect();
        let text = str::from_utf8(bytes).ok()?.replace(&format!("\"{}", Tarsum::PREFIX), "\"");
        let mut outline: Self = serde_json::from_str(&text).ok()?;
        let layers = outline.layers.as_mut()?.extract_if(.., |layer| tarsums.contains_key(&layer.digest));
        outline.legacy =
            layers.filter_map(|layer| tarsums.get(&layer.digest).cloned().map(BlobName::Tarsum)).collect();
        let is_elsewhere = outline
            .blobs()
            .chain(outline.children())
            .chain(&outline.subject)
            .any(|other| tarsums.contains_key(&other.digest));
        (!is_elsewhere).then_some(outline)
    }

    pub(crate) fn parse(manifest: &Document) -> Result<Self> {
        let media_type = manifest.media_type.as_str();
        let is_image = matches!(media_type, MediaType::OCI_MANIFEST | MediaType::DOCKER_MANIFEST);
        let is_known = MediaType::is_known(media_type);
        if is_too_deep(&manifest.bytes) {
            return Err(invalid(format_args!("it nests more than {DEPTH_LIMIT} levels deep")));
        }
        if MediaType::is_schema1(media_type) {
            return Ok(Self { legacy: Schema1::parse(&manifest.bytes)?.layers(), ..Self::default() });
        }
        let outline = if is_known {
            serde_json::from_slice(&manifest.bytes)
                .or_else(|error| Self::with_tarsums(&manifest.bytes).ok_or(error))
        } else {
            Self::of_unknown_type(&manifest.bytes)
        };
        let outline = outline.map_err(|error| invalid(error.to_string()))?;
        if outline.schema_version == Some(1) {
            return Err(invalid(format!("it is of schema 1, but its Content-Type is {media_type}")));
        }
        if let Some(stated) =
            outline.media_type.as_ref().filter(|stated| !stated.is_empty() && *stated != media_type)
        {
            return Err(invalid(format!("its Content-Type is {media_type} but its mediaType is {stated:?}")));
        }
        if is_known && outline.schema_version != Some(2) {
            return Err(invalid("its schemaVersion must be 2"));
        }
        if is_image && outline.config.is_none() {
            return Err(invalid("it has no config"));
        }
        Ok(outline)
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
