//! What an image is made of, in the small form that the mirror keeps in memory.

use crate::oci::{Digest, Document, Manifest};
use crate::support::compute;
use crate::upstream::Place;

/// Runtimes take at most 127 layers.
pub(super) const LAYERS_RANKED: usize = 128;

const TOC_ANNOTATION: &str = "containerd.io/snapshot/stargz/toc.digest";

/// An entry of an index.
pub(crate) struct Child {
    pub(super) digest: Digest,
    pub(super) platform: Option<String>,
}

impl Child {
    /// BuildKit lists an image's attestations under a platform of their own.
    pub(super) fn is_attestation(&self) -> bool {
        self.platform.as_deref() == Some("unknown/unknown")
    }
}

#[derive(Clone)]
pub(crate) struct Part {
    pub(crate) digest: Digest,
    /// Schema 1 states no sizes.
    pub(crate) size: Option<u64>,
    /// Whether the manifest has the digest of the layer's table of contents, by which a stargz client checks each range.
    pub(super) has_toc: bool,
}

/// What is known of a blob before it is fetched.
#[derive(Clone)]
pub(super) struct BlobHints {
    pub(super) likely_size: Option<u64>,
    pub(super) place: Place,
}

impl BlobHints {
    pub(super) fn alone(likely_size: Option<u64>) -> Self {
        Self { likely_size, place: Place::first() }
    }
}

/// What one manifest names. A manifest that does not parse names nothing.
#[derive(Default)]
pub(crate) struct Parts {
    pub(super) children: Vec<Child>,
    pub(crate) config: Option<Digest>,
    /// Every blob that a registry must hold for it. The first `stacked` are the layers of a container image, from
    /// the bottom up.
    pub(crate) blobs: Vec<Part>,
    pub(super) stacked: usize,
}

impl Parts {
    pub(crate) async fn of(manifest: Document) -> Self {
        compute(manifest.bytes.len(), move || Manifest::parse(&manifest).map(Self::new).unwrap_or_default())
            .await
    }

    fn new(manifest: Manifest) -> Self {
        let unsized_layers = manifest
            .legacy
            .iter()
            .filter_map(|name| Some(Part { digest: name.digest()?.clone(), size: None, has_toc: false }));
        let part = |blob: &crate::oci::Descriptor| Part {
            digest: blob.digest.clone(),
            size: Some(blob.size),
            has_toc: blob.annotations.as_ref().is_some_and(|all| all.contains_key(TOC_ANNOTATION)),
        };
        let layers = manifest.stacked_layers().filter(|layer| !layer.is_foreign()).map(part);
        let mut blobs: Vec<_> = layers.chain(unsized_layers).collect();
        let (stacked, listed) = (
            blobs.len(),
            blobs.iter().map(|blob| blob.digest.clone()).collect::<std::collections::HashSet<_>>(),
        );
        blobs.extend(manifest.held_blobs().filter(|blob| !listed.contains(&blob.digest)).map(part));
        let children = manifest.children().iter().filter(|child| child.is_manifest()).map(|child| Child {
            digest: child.digest.clone(),
            platform: child.platform.as_ref().map(ToString::to_string),
        });
        let config = manifest.config.as_ref().map(|config| config.digest.clone());
        Self { children: children.collect(), config, blobs, stacked }
    }

    /// The platforms of those of its children that pass.
    pub(crate) fn platforms(&self, test: impl Fn(&Digest) -> bool) -> Vec<String> {
        self.children
            .iter()
            .filter(|child| test(&child.digest))
            .filter_map(|child| child.platform.clone())
            .collect()
    }

    pub(super) fn position(&self, blob: &Digest) -> Option<usize> {
        self.blobs.iter().position(|part| part.digest == *blob)
    }

    /// The blob at `index`, with the layers that a client unpacks before it.
    pub(super) fn wanted(&self, index: usize) -> BlobHints {
        let below =
            if index < self.stacked { &self.blobs[index.saturating_sub(LAYERS_RANKED)..index] } else { &[] };
        let own = &self.blobs[index];
        let below = below.iter().map(|layer| &layer.digest).filter(|digest| **digest != own.digest);
        BlobHints { likely_size: own.size, place: Place::After(below.cloned().collect()) }
    }

    /// Whether a blob is one of its layers, or of its files if it is an artifact.
    pub(super) fn has_layer(&self, blob: &Digest) -> bool {
        self.config.as_ref() != Some(blob) && self.position(blob).is_some()
    }

    pub(crate) fn children(&self) -> impl Iterator<Item = &Digest> {
        self.children.iter().map(|child| &child.digest)
    }

    pub(crate) fn has_child(&self, manifest: &Digest) -> bool {
        self.children.iter().any(|child| child.digest == *manifest)
    }

    pub(super) fn weight(&self) -> usize {
        self.blobs.len() + self.children.len() + 4
    }
}
