//! The notes on V1 images, and which of them outlive a collection. This holds even without `--v1-api`.

use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use super::contents::Contents;
use super::front::Hosted;
use super::record::{RecordKey, RecordKind};
use crate::oci::legacy::{ImageId, ImageJson};
use crate::oci::{Digest, Manifest, Name, Result};

/// In a manifest that was made from a V1 image, the annotation with that image's id.
pub(crate) const ID_ANNOTATION: &str = "layby.v1.id";
/// The annotation with the config's digest at conversion. It exposes a later edit, since tools that change a config
/// keep the annotations.
pub(crate) const CONFIG_ANNOTATION: &str = "layby.v1.config";
/// The mark that holds the list of images that clients have announced.
pub(crate) const ANNOUNCED_MARK: &str = "images";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ImageNote {
    pub(crate) json: ImageJson,
    pub(crate) layer: Option<Digest>,
    pub(crate) checksum: Option<Digest>,
    pub(crate) state: ImageState,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ImageState {
    /// It has no layer yet, or has failed a checksum. Nothing serves it, and it may be sent again.
    Open,
    /// It is served, and a wrong checksum can still open it again.
    Uploaded,
    /// A checksum, a child or a tag relies on it, so it can no longer change.
    Sealed,
}

/// What a collection does about a repository's V1 images.
pub(crate) struct V1Plan {
    pub(crate) dropped_notes: Vec<(RecordKind, String)>,
    pub(crate) kept_layers: HashSet<Digest>,
    /// Whether more may go as time passes.
    pub(crate) waits: bool,
}

/// The V1 image that a manifest was made from.
pub(crate) fn v1_source(manifest: &Manifest) -> Option<ImageId> {
    let notes = manifest.annotations.as_ref()?;
    let is_unchanged = *notes.get(CONFIG_ANNOTATION)? == manifest.config.as_ref()?.digest.to_string();
    notes.get(ID_ANNOTATION)?.parse().ok().filter(|_| is_unchanged)
}

impl Hosted {
    /// Decides which V1 images a collection keeps: the recent ones, the `roots` that manifests were made from, and
    /// their ancestors.
    pub(crate) async fn plan_v1_images(
        &self,
        repo: &Name,
        contents: &Contents,
        mut roots: Vec<ImageId>,
        has_manifests: bool,
    ) -> Result<V1Plan> {
        let (grace, mut going) = (&self.grace, HashMap::new());
        for (_, record) in
            self.store().scan_listed(repo, RecordKind::Images, contents.of(&RecordKind::Images)).await?
        {
            if let Some(ImageNote { json, layer, .. }) = self.read_note(&record.content).await? {
                let is_relied_on = layer.as_ref().is_some_and(|layer| grace.is_running(repo, layer));
                if is_relied_on || grace.is_recent(repo, &record, grace.length) {
                    roots.push(json.id.clone());
                }
                going.insert(json.id, (json.parent, layer));
            }
        }
        let mut kept_layers = HashSet::new();
        while let Some(id) = roots.pop() {
            let (parent, layer) = going.remove(&id).unwrap_or_default();
            roots.extend(parent);
            kept_layers.extend(layer);
        }
        let mut dropped_notes: Vec<_> = going.keys().map(|id| (RecordKind::Images, id.to_string())).collect();
        // An abandoned push leaves only its list of images, which would keep the repository alive.
        let is_only_announced = !has_manifests && contents.has(&RecordKind::Marks, &ANNOUNCED_MARK);
        if is_only_announced
            && kept_layers.is_empty()
            && let Some(list) =
                self.store().record(RecordKey::new(repo, RecordKind::Marks, &ANNOUNCED_MARK)).await?
            && !grace.is_recent(repo, &list, grace.length)
        {
            dropped_notes.push((RecordKind::Marks, ANNOUNCED_MARK.into()));
        }
        let waits = is_only_announced || !contents.of(&RecordKind::Images).is_empty();
        Ok(V1Plan { dropped_notes, kept_layers, waits })
    }
}
