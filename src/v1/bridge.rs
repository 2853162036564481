//! One image in both protocols. A V1 tag is stored as a V2 manifest, and V1 ids are derived from manifests.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use serde_json::json;

use super::state::{DEPTH_LIMIT, FoundImage, V1};
use crate::hosted::{CONFIG_ANNOTATION, Chunk, ID_ANNOTATION, parse_manifest, v1_source};
use crate::oci::legacy::{Fields, ImageId, ImageJson, Schema1, layer, v2_config};
use crate::oci::{
    Code, Descriptor, Digest, Document, Error, MANIFEST_LIMIT, MediaType, Platform, Reference, Result,
};
use crate::registry::{HeadIntent, Repo};
use crate::support::compute;

/// The repositories remembered for one id.
const PLACE_LIMIT: usize = 16;

/// A V2 image as V1 sees it.
pub(crate) struct Derived {
    manifest: Document,
    config: Option<Descriptor>,
    /// Ids and their layers, from the bottom up. Never empty.
    pub(crate) layers: Vec<(ImageId, Digest)>,
}

fn not_an_image() -> Error {
    Error::new(Code::ManifestUnknown, "it is not an image with layers, so V1 has no form for it")
}

impl V1 {
    /// V1 has no platforms, so an index stands for its linux/amd64 image, or else for its first.
    async fn single_image(&self, repo: &Repo, manifest: Document) -> Result<Document> {
        let parsed = parse_manifest(&manifest).await?;
        let is_usual = |child: &&Descriptor| {
            child
                .platform
                .as_ref()
                .is_some_and(|platform| Platform::covers("linux/amd64", &platform.to_string()))
        };
        match parsed.children().iter().find(is_usual).or(parsed.children().first()) {
            Some(child) => Ok(self
                .registry
                .manifest(repo, &Reference::Digest(child.digest.clone()), HeadIntent::Pull)
                .await?
                .0),
            None => Ok(manifest),
        }
    }

    /// Works out the V1 ids of an image. It remembers where the ids came from, for the requests that follow.
    pub(crate) async fn derive(&self, repo: &Repo, manifest: Document) -> Result<Derived> {
        let manifest = self.single_image(repo, manifest).await?;
        let parsed = parse_manifest(&manifest).await?;
        let mut digests: Vec<_> = parsed.stacked_layers().map(|layer| layer.digest.clone()).collect();
        if parsed.config.is_some() && !parsed.legacy.is_empty()
            || digests.len() + parsed.legacy.len() > DEPTH_LIMIT
        {
            return Err(not_an_image());
        }
        for name in &parsed.legacy {
            digests.push(self.registry.hosted().blob_digest(repo.name(), name.clone()).await?);
        }
        let settings = parsed.config.as_ref().map_or(&manifest.digest, |config| &config.digest);
        let mut layers = Vec::<(ImageId, Digest)>::new();
        for (index, layer) in digests.iter().enumerate() {
            let top = (index + 1 == digests.len()).then_some(settings);
            layers.push((ImageId::derived(layers.last().map(|(id, _)| id), layer, top), layer.clone()));
        }
        // An image that was pushed through V1 keeps the ids that its client chose.
        let stated = v1_source(&parsed);
        if let Some(id) = stated {
            let chain = self.stored_ancestry(repo, id).await?.into_iter().rev();
            let chosen: Vec<_> = chain.map(|image| (image.json.id, image.layer)).collect();
            if !chosen.is_empty() && chosen.iter().map(|(_, layer)| layer).eq(&digests) {
                return Ok(Derived { manifest, config: parsed.config, layers: chosen });
            }
        }
        for (id, _) in &layers {
            self.derived.update(id, |known| {
                let mut places = known.unwrap_or_default();
                places.retain(|(name, _)| name != repo.name());
                places.insert(0, (repo.name().clone(), manifest.digest.clone()));
                places.truncate(PLACE_LIMIT);
                places
            });
        }
        if layers.is_empty() {
            Err(not_an_image())
        } else {
            Ok(Derived { manifest, config: parsed.config, layers })
        }
    }

    pub(super) async fn derived_image(&self, repo: &Repo, id: &ImageId) -> Result<Option<FoundImage>> {
        let remembered = async || {
            let place = self.derived.get(id).into_iter().flatten().find(|(name, _)| name == repo.name());
            let Some((_, digest)) = place else { return Ok(None) };
            match self.registry.manifest(repo, &Reference::Digest(digest), HeadIntent::Pull).await {
                Err(error) if error.is_storage() => Err(error),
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
        Ok(Some(FoundImage { repo: repo.clone(), json, checksum: layer.clone(), layer }))
    }

    pub(crate) async fn settings(&self, repo: &Repo, image: &Derived) -> Result<Fields> {
        let Some(config) = &image.config else {
            let bytes = image.manifest.bytes.clone();
            return compute(bytes.len(), move || {
                Fields::parse(Schema1::parse(&bytes)?.settings().as_bytes())
            })
            .await;
        };
        let (mut chunks, mut bytes) =
            (self.registry.blob(repo, &config.digest, None).await?.0.into_stream(), Vec::new());
        while let Some(chunk) = chunks.next().await {
            bytes.extend(chunk?);
            if bytes.len() > MANIFEST_LIMIT {
                return Err(not_an_image());
            }
        }
        compute(bytes.len(), move || Fields::parse(&bytes)).await
    }

    /// Stores an ancestry in `repo`, with a config, and gives the manifest that lists them.
    pub(super) async fn to_manifest(&self, repo: &Repo, chain: &[FoundImage]) -> Result<Document> {
        let (mut layers, mut steps) = (Vec::new(), Vec::new());
        for image in chain.iter().rev() {
            let file = self.registry.blob_file(&image.repo, &image.layer).await?;
            let size = file.size();
            let walked = match self.walked.get(&image.layer) {
                Some(walked) => walked,
                None => {
                    self.registry
                        .hosted()
                        .layers
                        .read(file, |file, limit| layer::walk(file, limit, |_, _| Ok(())))
                        .await?
                }
            };
            self.walked.insert(image.layer.clone(), walked.clone());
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
        let config = Descriptor::new(
            MediaType::OCI_CONFIG,
            self.registry.hosted().put_blob(repo.name(), whole, &[], None).await?,
            size,
        );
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
