//! Which V1 images outlive a collection.

use std::collections::{HashMap, HashSet};

use super::{ANNOUNCED_MARK, CONFIG_ANNOTATION, ID_ANNOTATION, Image};
use crate::oci::legacy::ImageId;
use crate::oci::{Digest, Outline, Result};
use crate::registry::{Registry, Repo};
use crate::store::Shelf;

impl Registry {
    /// The image that a manifest was made from.
    pub(in crate::registry) fn v1_source(outline: &Outline) -> Option<ImageId> {
        let notes = outline.annotations.as_ref()?;
        let is_unchanged = *notes.get(CONFIG_ANNOTATION)? == outline.config.as_ref()?.digest.to_string();
        notes.get(ID_ANNOTATION)?.parse().ok().filter(|_| is_unchanged)
    }

    /// An image stays, with its ancestors, while it is recent or a manifest was made from it. Returns the
    /// notes that go and the layers that stay. The caller holds the repository's lock exclusively.
    pub(in crate::registry) async fn settle_images(
        &self,
        repo: &Repo,
        mut roots: Vec<ImageId>,
        has_manifests: bool,
    ) -> Result<(Vec<(Shelf, String)>, HashSet<Digest>)> {
        let mut going = HashMap::new();
        for (key, record) in self.vault.scan(&repo.name, Shelf::Images).await? {
            if let Some(Image { json, layer, .. }) = self.note(&repo.name, Shelf::Images, &key).await? {
                let is_relied_on = layer.as_ref().is_some_and(|layer| self.promises.holds(repo, layer));
                roots.extend(
                    (is_relied_on || self.is_recent(repo, &record, self.gc.grace.0)).then(|| json.id.clone()),
                );
                going.insert(json.id, (json.parent, layer));
            }
        }
        let mut layers = HashSet::new();
        while let Some(id) = roots.pop() {
            let (parent, layer) = going.remove(&id).unwrap_or_default();
            roots.extend(parent);
            layers.extend(layer);
        }
        let mut notes: Vec<_> = going.keys().map(|id| (Shelf::Images, id.to_string())).collect();
        // All that an abandoned push leaves.
        if !has_manifests
            && layers.is_empty()
            && let Some(list) = self.pushed(repo, Shelf::Marks, &ANNOUNCED_MARK).await?
            && !self.is_recent(repo, &list, self.gc.grace.0)
        {
            notes.push((Shelf::Marks, ANNOUNCED_MARK.into()));
        }
        Ok((notes, layers))
    }
}
