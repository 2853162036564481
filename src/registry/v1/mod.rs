//! The V1 registry over the same store. An image id means something only within one repository.

mod bridge;
mod collect;
mod files;
mod images;
mod repositories;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(crate) use self::images::Reach;
pub(crate) use self::repositories::TagFacts;
use super::{Registry, Repo};
use crate::oci::legacy::layer::Walked;
use crate::oci::legacy::{ImageId, ImageJson};
use crate::oci::{Algorithm, Code, Descriptor, Digest, Error, Name, Result};
use crate::store::{Key, Origin, Shelf, lru_map};

/// More than the 127 layers that Docker allows.
const DEPTH_LIMIT: usize = 256;
/// In a manifest made from a V1 image, that image's id.
const ID_ANNOTATION: &str = "layby.v1.id";

/// And the digest of its config then, since tools that change a config keep the annotations.
const CONFIG_ANNOTATION: &str = "layby.v1.config";
const ANNOUNCED_MARK: &str = "images";

/// What saves work, and can be worked out again.
pub(super) struct Memory {
    /// The repositories and manifests that an id was last derived from.
    derived: moka::sync::Cache<ImageId, Vec<(Name, Digest)>>,
    walked: moka::sync::Cache<Digest, Walked>,
    /// A turn at `files` or `diff`, which hold whole listings in memory.
    listing: tokio::sync::Mutex<()>,
}

impl Memory {
    pub(super) fn new() -> Self {
        Self {
            derived: lru_map(200_000, Vec::len),
            walked: lru_map(10_000, |_| 1),
            listing: Default::default(),
        }
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Image {
    pub(crate) json: ImageJson,
    layer: Option<Digest>,
    checksum: Option<Digest>,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum State {
    /// It has no layer yet, or has failed a checksum. Nothing serves it, and it may be sent again.
    Open,
    /// It is served, and a wrong checksum can still open it again.
    Uploaded,
    /// A checksum, a child or a tag relies on it, so it can no longer change.
    Sealed,
}

/// A whole image, and the repository that it was found in.
pub(crate) struct Found {
    pub(crate) repo: Repo,
    pub(crate) json: ImageJson,
    pub(crate) layer: Digest,
    pub(crate) checksum: Digest,
}

impl Found {
    /// No client can make this true, since the checksum of what it sends covers the JSON too.
    fn is_derived(&self) -> bool {
        self.checksum == self.layer
    }
}

impl Image {
    fn found_in(self, repo: &Repo) -> Option<Found> {
        let (layer, checksum) = self.layer.zip(self.checksum).filter(|_| self.state != State::Open)?;
        Some(Found { repo: repo.clone(), json: self.json, layer, checksum })
    }
}

fn unknown_image(id: &ImageId) -> Error {
    Error::new(Code::ManifestUnknown, format!("the image {id} is not found"))
}

impl Registry {
    /// A note is a small JSON document in the vault.
    async fn note<T: DeserializeOwned + Send + 'static>(
        &self,
        repo: &Name,
        shelf: Shelf,
        key: &impl ToString,
    ) -> Result<Option<T>> {
        let Some(record) = self.vault.record(Key::new(repo, shelf, key)).await? else { return Ok(None) };
        // One whose file is damaged counts as absent, so that pushing again repairs it.
        let Some(bytes) = self.vault.read_small(&record.content).await? else { return Ok(None) };
        let note = crate::offload::compute(bytes.len(), move || serde_json::from_slice(&bytes)).await;
        Ok(Some(note.map_err(std::io::Error::other)?))
    }

    /// The caller holds the repository's lock.
    pub(in crate::registry) async fn write_note(
        &self,
        repo: &Repo,
        shelf: Shelf,
        key: &impl ToString,
        note: &impl Serialize,
    ) -> Result<()> {
        let bytes = serde_json::to_vec(note).map_err(std::io::Error::other)?;
        let (digest, bytes) =
            crate::offload::compute(bytes.len(), move || (Digest::of(Algorithm::Sha256, &bytes), bytes))
                .await;
        let content = Descriptor::new("application/json", digest, bytes.len() as u64);
        self.vault.link(Key::new(&repo.name, shelf, key), content, Origin::Memory(bytes.into())).await?;
        Ok(())
    }
}
