//! One image in both protocols. A V1 tag is stored as a V2 manifest, and V1 ids are derived from manifests.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::{CONFIG_ANNOTATION, DEPTH_LIMIT, Found, ID_ANNOTATION};
use crate::oci::legacy::{Fields, ImageId, ImageJson, Schema1, layer, v2_config};
use crate::oci::{Code, Descriptor, Digest, Document, Error, MANIFEST_LIMIT, MediaType, Reference, Result};
use crate::offload::compute;
use crate::registry::push::parse;
use crate::registry::{Asker, Chunk, Registry, Repo};

/// The repositories remembered for one id.
const PLACE_LIMIT: usize = 16;

/// A V2 image as V1 sees it.
pub(super) struct Derived {
    manifest: Document,
    config: Option<Descriptor>,
    /// Ids and their layers, from the bottom up. Never empty.
    pub(super) layers: Vec<(ImageId, Digest)>,
}

fn not_an_image() -> Error {
    Error::new(Code::ManifestUnknown, "it is not an image with layers, so V1 has no form for it")
}

impl Registry {
    /// V1 has no platforms, so an index stands for its linux/amd64 image, or else for its first.
    async fn single_image(&self, repo: &Repo, manifest: Document) -> Result<Document> {
        let outline = parse(&manifest).await?;
        let is_usual =
            |child: &&Descriptor| child.platform.as_ref().is_some_and(|platform| platform.is("linux/amd64"));
        match outline.children().iter().find(is_usual).or(outline.children().first()) {
            Some(child) => {
                Ok(self.manifest(repo, &Reference::Digest(child.digest.clone()), Asker::Reader).await?.0)
            }
            None => Ok(manifest),
        }
    }

    /// Also remembers where the ids came from, for the requests that follow.
    pub(super) async fn derive(&self, repo: &Repo, manifest: Document) -> Result<Derived> {
        let manifest = self.single_image(repo, manifest).await?;
        let outline = parse(&manifest).await?;
        let mut digests: Vec<_> = outline.stacked_layers().map(|layer| layer.digest.clone()).collect();
        if outline.config.is_some() && !outline.legacy.is_empty()
            || digests.len() + outline.legacy.len() > DEPTH_LIMIT
        {
            return Err(not_an_image());
        }
        for name in &outline.legacy {
            digests.push(self.blob_digest(repo, name.clone()).await?);
        }
        let settings = outline.config.as_ref().map_or(&manifest.digest, |config| &config.digest);
        let mut layers = Vec::<(ImageId, Digest)>::new();
        for (index, layer) in digests.iter().enumerate() {
            let top = (index + 1 == digests.len()).then_some(settings);
            layers.push((ImageId::derived(layers.last().map(|(id, _)| id), layer, top), layer.clone()));
        }
        // One that was pushed through V1 keeps the ids that its client chose.
        let stated = Self::v1_source(&outline);
        if let Some(id) = stated {
            let chain = self.stored_ancestry(repo, id).await?.into_iter().rev();
            let chosen: Vec<_> = chain.map(|image| (image.json.id, image.layer)).collect();
            if !chosen.is_empty() && chosen.iter().map(|(_, layer)| layer).eq(&digests) {
                return Ok(Derived { manifest, config: outline.config, layers: chosen });
            }
        }
        for (id, _) in &layers {
            self.v1.derived.entry_by_ref(id).and_upsert_with(|known| {
                let mut places = known.map(|known| known.into_value()).unwrap_or_default();
                places.retain(|(name, _)| *name != repo.name);
                places.insert(0, (repo.name.clone(), manifest.digest.clone()));
                places.truncate(PLACE_LIMIT);
                places
            });
        }
        if layers.is_empty() {
            Err(not_an_image())
        } else {
            Ok(Derived { manifest, config: outline.config, layers })
        }
    }

    pub(super) async fn derived_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<Found>> {
        let remembered = async || {
            let place = self.v1.derived.get(id).into_iter().flatten().find(|(name, _)| *name == repo.name);
            let Some((_, digest)) = place else { return Ok(None) };
            match self.manifest(repo, &Reference::Digest(digest), Asker::Reader).await {
                Err(error) if error.code == Code::Unknown => Err(error),
                found => Ok(found.ok()),
            }
        };
        let mut found = remembered().await?;
        if found.is_none() {
            Box::pin(self.derive_held(repo)).await?;
            found = remembered().await?;
        }
        let Some((manifest, _)) = found else { return Ok(None) };
        let derived = self.derive(repo, manifest).await?;
        let Some(index) = derived.layers.iter().position(|(other, _)| other == id) else { return Ok(None) };
        let settings = if index + 1 == derived.layers.len() {
            self.settings(repo, &derived).await?
        } else {
            Fields::default()
        };
        let parent = index.checked_sub(1).map(|below| derived.layers[below].0.clone());
        let (json, layer) =
            (ImageJson::derived(id.clone(), parent, settings), derived.layers[index].1.clone());
        Ok(Some(Found { repo: repo.clone(), json, checksum: layer.clone(), layer }))
    }

    pub(super) async fn settings(&self, repo: &Repo, image: &Derived) -> Result<Fields> {
        let Some(config) = &image.config else {
            let bytes = image.manifest.bytes.clone();
            return compute(bytes.len(), move || {
                Fields::parse(Schema1::parse(&bytes)?.settings().as_bytes())
            })
            .await;
        };
        let (mut chunks, mut bytes) =
            (self.blob(repo, &config.digest, None).await?.0.into_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            bytes.extend(chunk?);
            if bytes.len() > MANIFEST_LIMIT {
                return Err(not_an_image());
            }
        }
        compute(bytes.len(), move || Fields::parse(&bytes)).await
    }

    /// Stores an ancestry in `repo`, with a config, and gives the manifest that lists them.
    pub(super) async fn to_manifest(&self, repo: &Repo, chain: &[Found]) -> Result<Document> {
        let (mut layers, mut steps) = (Vec::new(), Vec::new());
        for image in chain.iter().rev() {
            let file = self.blob_file(&image.repo, &image.layer).await?;
            let size = file.size();
            let walked = match self.v1.walked.get(&image.layer) {
                Some(walked) => walked,
                None => self.read_layer(file, |file, limit| layer::walk(file, limit, |_, _| Ok(()))).await?,
            };
            self.v1.walked.insert(image.layer.clone(), walked.clone());
            layers.push(Descriptor::new(walked.media_type, image.layer.clone(), size));
            steps.push((image.json.clone(), walked.diff_id));
        }
        let size = steps.iter().map(|(json, _)| json.text.len()).sum();
        let config = move || {
            v2_config(&steps.iter().map(|(json, diff_id)| (json, diff_id.clone())).collect::<Vec<_>>())
        };
        let text = Bytes::from(compute(size, config).await?);
        self.adopt(repo, chain).await?;
        let size = text.len() as u64;
        let whole = Chunk { span: None, length: None, bytes: stream::iter([Ok(text)]).boxed() };
        let config = Descriptor::new(MediaType::OCI_CONFIG, self.put_blob(repo, whole, &[]).await?, size);
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MediaType::OCI_MANIFEST,
            "config": config,
            "layers": layers,
            "annotations": { ID_ANNOTATION: chain.first().map(|top| &top.json.id), CONFIG_ANNOTATION: config.digest },
        });
        Document::pushed_manifest(manifest.to_string().into(), None, None)
    }
}
