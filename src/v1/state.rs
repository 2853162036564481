//! What the V1 registry keeps in memory, and the images that it finds.

use std::sync::Arc;

use crate::hosted::{ImageNote, ImageState};
use crate::oci::legacy::layer::Walked;
use crate::oci::legacy::{ImageId, ImageJson};
use crate::oci::{Code, Digest, Error, Name};
use crate::registry::{Registry, Repo};
use crate::support::LruMap;

/// The most layers in an image. Docker allows 127.
pub(crate) const DEPTH_LIMIT: usize = 256;

/// Its maps only save work, which can be done again.
pub(crate) struct V1 {
    pub(crate) registry: Arc<Registry>,
    /// The repositories and manifests that an id was last derived from.
    pub(crate) derived: LruMap<ImageId, Vec<(Name, Digest)>>,
    /// What reading each layer as a tar has shown.
    pub(super) walked: LruMap<Digest, Walked>,
    /// A turn at `files` or `diff`, which hold whole listings in memory.
    pub(super) listing_turn: tokio::sync::Mutex<()>,
}

impl V1 {
    pub(crate) fn new(registry: Arc<Registry>) -> Self {
        Self {
            registry,
            derived: LruMap::weighed(200_000, Vec::len),
            walked: LruMap::new(10_000),
            listing_turn: Default::default(),
        }
    }
}

/// A whole image, and the repository that it was found in.
pub(crate) struct FoundImage {
    pub(crate) repo: Repo,
    pub(crate) json: ImageJson,
    pub(crate) layer: Digest,
    pub(crate) checksum: Digest,
}

impl FoundImage {
    /// `None` for an image that is not whole.
    pub(crate) fn of(note: ImageNote, repo: &Repo) -> Option<Self> {
        let (layer, checksum) = note.layer.zip(note.checksum).filter(|_| note.state != ImageState::Open)?;
        Some(Self { repo: repo.clone(), json: note.json, layer, checksum })
    }

    /// Whether it stands for a V2 image. No client can make this true, since the checksum of what it sends covers the JSON too.
    pub(super) fn is_derived(&self) -> bool {
        self.checksum == self.layer
    }
}

pub(super) fn unknown_image(id: &ImageId) -> Error {
    Error::new(Code::ManifestUnknown, format!("the image {id} is not found"))
}
