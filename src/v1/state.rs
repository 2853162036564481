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

/// The V1 registry. Its maps are only caches, whose entries can be computed again.
pub(crate) struct V1 {
    pub(crate) registry: Arc<Registry>,
    /// The repositories and manifests that an id was last derived from.
    pub(crate) derived: LruMap<ImageId, Vec<(Name, Digest)>>,
    /// What reading each layer as a tar has shown.
    pub(super) walked: LruMap<Digest, Walked>,
    /// Lets one `files` or `diff` request run at a time, since each holds whole listings in memory.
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
    /// The image that a stored note describes, or `None` if its upload is not complete.
    pub(crate) fn of(note: ImageNote, repo: &Repo) -> Option<Self> {
        let (layer, checksum) = note.layer.zip(note.checksum).filter(|_| note.state != ImageState::Open)?;
        Some(Self { repo: repo.clone(), json: note.json, layer, checksum })
    }

    /// Whether the image was derived from a V2 image. No client can fake this, since the checksum of an uploaded
    /// image covers its JSON too.
    pub(super) fn is_derived(&self) -> bool {
        self.checksum == self.layer
    }
}

pub(super) fn unknown_image(id: &ImageId) -> Error {
    Error::new(Code::ManifestUnknown, format!("the image {id} is not found"))
}
