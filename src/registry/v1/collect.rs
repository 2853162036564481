//! Which V1 images outlive a collection.

use std::collections::{HashMap, HashSet};

use super::{ID_ANNOTATION, Image};
use crate::oci::legacy::ImageId;
use crate::oci::{Digest, Outline, Result};
use crate::registry::{Registry, Repo};
use crate::store::Shelf;

impl Registry {
    /// The image that a manifest was made from.
    pub(in crate::registry) fn v1_source(outline: &Outline) -> Option<ImageId> {
        outline.annotations.as_ref()?.get(ID_ANNOTATION)?.parse().ok()
    }

    /// An image stays, with its ancestors, while it is recent or a manifest was made from it. Returns the
    /// ids that go and the layers that stay. The caller holds the repository's lock exclusively.
    pub(in crate::registry) async fn settle_images(
        &self,
        repo: &Repo,
        mut roots: Vec<ImageId>,
    ) -> Result<(Vec<String>, HashSet<Digest>)> {
        let mut going = HashMap::new();
        for (key, record) in self.vault.scan(&repo.name, Shelf::Images).await? {
            if let Some(Image { json, layer, .. }) = self.note(&repo.name, Shelf::Images, &key).await? {
                roots.extend(self.is_recent(repo, &record, self.gc.grace.0).then(|| json.id.clone()));
                going.insert(json.id, (json.parent, layer));
            }
        }
        let mut layers = HashSet::new();
        while let Some(id) = roots.pop() {
            let (parent, layer) = going.remove(&id).unwrap_or_default();
            roots.extend(parent);
            layers.extend(layer);
        }
        Ok((going.keys().map(ImageId::to_string).collect(), layers))
    }
}
