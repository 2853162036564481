//! Archives with only a `manifest.json`: those of `docker save` before Docker 25, and of podman, skopeo and crane. They
//! have no registry manifests, so one is made for each image from its files as they are.

use std::collections::HashMap;
use std::io;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::json;

use super::files::{Files, decompress};
use super::writer::Hashing;
use crate::oci::{Algorithm, Compression, Descriptor, Digest, ImageName, MediaType};

/// The tag that crane gives an image that it has pulled by digest.
const CRANE_UNTAGGED: &str = ":i-was-a-digest";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Option<Vec<String>>,
}

#[derive(Deserialize)]
struct Config {
    rootfs: RootFs,
}

#[derive(Deserialize)]
struct RootFs {
    diff_ids: Option<Vec<Digest>>,
}

#[derive(Default)]
pub(super) struct Saved {
    pub(super) images: Vec<(Option<ImageName>, Result<Descriptor, String>)>,
    /// The manifests that have been made.
    pub(super) made: HashMap<Digest, Vec<u8>>,
    /// The file of each config and layer.
    pub(super) names: HashMap<Digest, String>,
}

/// A layer's descriptor, and the digest of its plain tar.
fn read_layer(files: &Files, name: &str) -> anyhow::Result<(Descriptor, Digest)> {
    let mut stored = Hashing::new(files.find(name)?.context("the archive lacks it")?, Algorithm::Sha256);
    let (mut plain, compression) = decompress(&mut stored)?;
    let diff_id = match compression {
        Some(_) => Some(Hashing::new(&mut plain, Algorithm::Sha256).read_all()?.0),
        None => io::copy(&mut plain, &mut io::sink()).map(|_| None)?,
    };
    drop(plain);
    let (digest, size) = stored.read_all()?;
    let layer = Descriptor::new(Compression::layer_type(compression), digest.clone(), size);
    Ok((layer, diff_id.unwrap_or(digest)))
}

/// The name as Docker shows it. podman and skopeo spell Docker Hub out, and the same image must not land elsewhere.
fn familiar(name: &str) -> &str {
    let rest = name.strip_prefix("docker.io/");
    rest.map_or(name, |rest| {
        rest.strip_prefix("library/").filter(|short| !short.contains('/')).unwrap_or(rest)
    })
}

impl Saved {
    fn make_manifest(
        &mut self,
        files: &Files,
        listed: &Listed,
        known: &mut HashMap<String, (Descriptor, Digest)>,
    ) -> anyhow::Result<Descriptor> {
        let name = &listed.config;
        let text = files.read_small(name)?.with_context(|| format!("the archive lacks {name}"))?;
        let config =
            Descriptor::new(MediaType::OCI_CONFIG, Digest::of(Algorithm::Sha256, &text), text.len() as u64);
        // Every tool names this file after its digest.
        let stated = name
            .trim_end_matches(".json")
            .rsplit(['/', ':'])
            .next()
            .and_then(|hex| format!("sha256:{hex}").parse::<Digest>().ok());
        ensure!(stated.is_none_or(|stated| stated == config.digest), "{name} is damaged");
        let parsed: Config =
            serde_json::from_slice(&text).with_context(|| format!("{name} is not an image's config"))?;
        let (diff_ids, names) =
            (parsed.rootfs.diff_ids.unwrap_or_default(), listed.layers.as_deref().unwrap_or_default());
        ensure!(
            diff_ids.len() == names.len(),
            "it has {} layers, and its config {}",
            names.len(),
            diff_ids.len()
        );
        self.names.insert(config.digest.clone(), name.clone());
        let mut layers = Vec::new();
        for (name, expected) in names.iter().zip(diff_ids) {
            let (layer, diff_id) = match known.get(name) {
                Some(known) => known.clone(),
                None => read_layer(files, name).with_context(|| format!("cannot read the layer {name}"))?,
            };
            ensure!(
                diff_id == expected,
                "the layer {name} is damaged: its files have the digest {diff_id}, not {expected}"
            );
            known.insert(name.clone(), (layer.clone(), diff_id));
            self.names.insert(layer.digest.clone(), name.clone());
            layers.push(layer);
        }
        let text = json!({ "schemaVersion": 2, "mediaType": MediaType::OCI_MANIFEST, "config": config, "layers": layers }).to_string();
        let content = Descriptor::new(
            MediaType::OCI_MANIFEST,
            Digest::of(Algorithm::Sha256, text.as_bytes()),
            text.len() as u64,
        );
        self.made.insert(content.digest.clone(), text.into());
        Ok(content)
    }
}

/// `None` if it is no such archive.
pub(super) fn read(files: &Files) -> anyhow::Result<Option<Saved>> {
    let Some(text) = files.read_small("manifest.json")? else { return Ok(None) };
    ensure!(
        !text.trim_ascii_start().starts_with(b"{"),
        "it is in skopeo's dir format; copy it to oci:FOLDER with skopeo"
    );
    let listed: Vec<Listed> = serde_json::from_slice(&text).context("manifest.json is not valid")?;
    let (mut saved, mut known) = (Saved::default(), HashMap::new());
    for image in &listed {
        let content = saved.make_manifest(files, image, &mut known).map_err(|error| format!("{error:#}"));
        let tags = image.repo_tags.as_deref().unwrap_or_default();
        saved.images.extend(tags.is_empty().then(|| (None, content.clone())));
        saved.images.extend(tags.iter().map(
            |tag| match familiar(tag.trim_end_matches(CRANE_UNTAGGED)).parse() {
                Ok(name) => (Some(name), content.clone()),
                Err(crate::oci::Error { message, .. }) => (None, Err(message)),
            },
        ));
    }
    Ok(Some(saved))
}
