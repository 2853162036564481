//! A V1 image's id and JSON, and their translation to and from a V2 config.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use serde_json::{Value, json};

use crate::oci::digest::{Algorithm, Digest};
use crate::oci::error::{Code, Error, Result};

/// A V1 image's id. The client chooses it, so it says nothing about the content. It is safe in a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct ImageId(String);

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Code::ManifestInvalid, message)
}

impl ImageId {
    /// The id of a V2 image's layer. `top` is the digest of what holds the settings, for the last layer.
    pub(crate) fn derived(parent: Option<&Self>, layer: &Digest, top: Option<&Digest>) -> Self {
        let text = format!(
            "{} {layer} {}",
            parent.map_or("", |parent| &parent.0),
            top.map(Digest::to_string).unwrap_or_default()
        );
        Digest::of(Algorithm::Sha256, text.as_bytes()).with_hex(|hex| Self::marked(&hex[..56]))
    }

    /// Appends a hash of `start`, which tells a derived id from one that a client chose at random.
    fn marked(start: &str) -> Self {
        Digest::of(Algorithm::Sha256, start.as_bytes()).with_hex(|hex| Self([start, &hex[..8]].concat()))
    }

    pub(crate) fn looks_derived(&self) -> bool {
        self.0.get(..56).is_some_and(|start| Self::marked(start) == *self)
    }
}

impl FromStr for ImageId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        // Docker's first ids had 16 digits.
        if matches!(text.len(), 16 | 64) && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        {
            return Ok(Self(text.into()));
        }
        Err(Error::quoting(
            Code::ManifestInvalid,
            text,
            "is not an image id: expected 64 lower-case hex digits",
        ))
    }
}

impl TryFrom<String> for ImageId {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for ImageId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// A JSON object whose values stay as they were written.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Fields(BTreeMap<String, Box<RawValue>>);

impl Fields {
    pub(crate) fn parse(json: &[u8]) -> Result<Self> {
        let not_an_object = |error: serde_json::Error| {
            invalid(format!("the image's JSON is not a valid object: {:.300}", error.to_string()))
        };
        serde_json::from_slice(json).map_err(not_an_object)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_str(self.0.get(name)?.get()).ok()
    }

    fn set(&mut self, name: &str, value: Value) {
        self.0.extend(to_raw_value(&value).ok().map(|value| (name.into(), value)));
    }

    /// Keeps the fields that V1 JSON and a V2 config share, which describe the image and not its layers.
    fn into_settings(mut self) -> Self {
        let of_layers =
            ["id", "parent", "parent_id", "layer_id", "Size", "checksum", "throwaway", "rootfs", "history"];
        self.0.retain(|name, _| !of_layers.contains(&&**name));
        self
    }

    fn into_text(self) -> String {
        serde_json::to_string(&self).unwrap_or_default()
    }
}

/// An image's JSON, byte for byte, since its checksum covers it.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct ImageJson {
    pub(crate) id: ImageId,
    pub(crate) parent: Option<ImageId>,
    pub(crate) text: String,
}

impl ImageJson {
    pub(crate) const LIMIT: usize = 256 << 10;

    pub(crate) fn parse(id: &ImageId, bytes: &[u8]) -> Result<Self> {
        let fields = Fields::parse(bytes)?;
        if fields.get::<ImageId>("id").as_ref() != Some(id) {
            return Err(invalid("the JSON's `id` must be that of the URL"));
        }
        let stated = fields.0.get("parent").map_or(Some(None), |_| fields.get::<Option<String>>("parent"));
        let stated = stated.ok_or_else(|| invalid("the JSON's `parent` must be an image id"))?;
        let parent = stated.filter(|parent| !parent.is_empty()).map(ImageId::try_from).transpose()?;
        if parent.as_ref() == Some(id) {
            return Err(invalid("an image cannot be its own parent, which would be a cycle"));
        }
        Ok(Self { id: id.clone(), parent, text: String::from_utf8_lossy(bytes).into() })
    }

    /// The V1 JSON for a layer of a V2 image. Only the top layer has settings.
    pub(crate) fn derived(id: ImageId, parent: Option<ImageId>, settings: Fields) -> Self {
        let mut fields = settings.into_settings();
        fields.set("id", json!(id));
        parent.iter().for_each(|parent| fields.set("parent", json!(parent)));
        if !fields.0.contains_key("created") {
            fields.set("created", json!("1970-01-01T00:00:00Z"));
        }
        Self { id, parent, text: fields.into_text() }
    }
}

/// The config of the V2 image with these layers, from the bottom up, and their uncompressed digests.
pub(crate) fn v2_config(layers: &[(&ImageJson, Digest)]) -> Result<String> {
    let (mut top, mut history) = (Fields::default(), Vec::new());
    for (json, _) in layers {
        top = Fields::parse(json.text.as_bytes())?;
        let command =
            top.get::<Fields>("container_config").and_then(|config| config.get::<Vec<String>>("Cmd"));
        let mut step = BTreeMap::from_iter(command.map(|words| ("created_by", words.join(" "))));
        step.extend(
            ["created", "author", "comment"].into_iter().filter_map(|name| Some((name, top.get(name)?))),
        );
        history.push(step);
    }
    let mut config = top.into_settings();
    for (name, usual) in [("os", "linux"), ("architecture", "amd64")] {
        let stated = config.get::<String>(name).filter(|stated| !stated.is_empty() && stated != "x86_64");
        config.set(name, json!(stated.as_deref().unwrap_or(usual)));
    }
    let diff_ids: Vec<_> = layers.iter().map(|(_, diff_id)| diff_id).collect();
    config.set("rootfs", json!({ "type": "layers", "diff_ids": diff_ids }));
    config.set("history", json!(history));
    Ok(config.into_text())
}
