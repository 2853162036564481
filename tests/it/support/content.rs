//! Blobs, manifests and whole images that are the same on every run.

use std::io::Write;
use std::sync::Arc;

use serde_json::{Value, json};
use sha2::{Digest, Sha256, Sha512};

pub const OCI_MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
pub const OCI_INDEX: &str = "application/vnd.oci.image.index.v1+json";
pub const DOCKER_MANIFEST: &str = "application/vnd.docker.distribution.manifest.v2+json";
pub const DOCKER_LIST: &str = "application/vnd.docker.distribution.manifest.list.v2+json";
pub const OCI_LAYER: &str = "application/vnd.oci.image.layer.v1.tar+gzip";
pub const OCI_CONFIG: &str = "application/vnd.oci.image.config.v1+json";

pub fn sha256(bytes: &[u8]) -> String {
    format!("sha256:{}", hex::encode(Sha256::digest(bytes)))
}

pub fn sha512(bytes: &[u8]) -> String {
    format!("sha512:{}", hex::encode(Sha512::digest(bytes)))
}

#[derive(Clone)]
pub struct Blob {
    pub digest: String,
    pub bytes: Arc<Vec<u8>>,
}

impl Blob {
    pub fn new(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = Arc::new(bytes.into());
        Self { digest: sha256(&bytes), bytes }
    }

    pub fn random(seed: u64, size: usize) -> Self {
        let mut bytes = vec![0; size];
        fastrand::Rng::with_seed(seed).fill(&mut bytes);
        Self::new(bytes)
    }

    pub fn by_sha512(self) -> Self {
        Self { digest: sha512(&self.bytes), ..self }
    }

    pub fn hex(&self) -> &str {
        &self.digest[7..]
    }

    pub fn path(&self, repo: &str) -> String {
        format!("/v2/{repo}/blobs/{}", self.digest)
    }

    pub fn descriptor(&self, media_type: &str) -> Value {
        json!({ "mediaType": media_type, "digest": self.digest, "size": self.bytes.len() })
    }
}

#[derive(Clone)]
pub struct Manifest {
    pub media_type: String,
    pub blob: Blob,
}

impl Manifest {
    /// Indented, so that a registry that parsed and rewrote it would change the digest.
    pub fn new(media_type: &str, mut fields: Value) -> Self {
        fields["schemaVersion"] = 2.into();
        fields["mediaType"] = media_type.into();
        Self { media_type: media_type.into(), blob: Blob::new(format!("{fields:#}\n")) }
    }

    /// An index of nothing, which differs from others by its note.
    pub fn noted(note: &str) -> Self {
        Self::new(OCI_INDEX, json!({ "manifests": [], "annotations": { "note": note } }))
    }

    pub fn referrer(subject: &Self, artifact_type: &str) -> Self {
        let (subject, annotations) = (subject.descriptor(), json!({ "note": "referrer" }));
        Self::new(
            OCI_INDEX,
            json!({ "manifests": [], "subject": subject, "artifactType": artifact_type, "annotations": annotations }),
        )
    }

    pub fn digest(&self) -> &str {
        &self.blob.digest
    }

    pub fn path(&self, repo: &str) -> String {
        format!("/v2/{repo}/manifests/{}", self.blob.digest)
    }

    pub fn descriptor(&self) -> Value {
        self.blob.descriptor(&self.media_type)
    }
}

/// An image that real clients can unpack.
#[derive(Clone)]
pub struct Image {
    pub blobs: Vec<Blob>,
    /// Children first; the last is the one to tag.
    pub manifests: Vec<Manifest>,
}

impl Image {
    /// One platform, with a layer of each size. The config is the last blob.
    pub fn single(seed: u64, architecture: &str, sizes: &[usize]) -> Self {
        let tars = sizes.iter().enumerate().map(|(index, &size)| {
            let file = Blob::random(seed * 1000 + index as u64, size);
            super::tars::tar(&[(&format!("file-{index}"), &file.bytes)])
        });
        Self::of_archives(architecture, tars, flate2::Compression::none())
    }

    /// One platform, with a layer of each tar archive.
    pub fn of_archives(
        architecture: &str,
        tars: impl Iterator<Item = Vec<u8>>,
        level: flate2::Compression,
    ) -> Self {
        let (mut blobs, mut diff_ids) = (Vec::new(), Vec::new());
        for tar in tars {
            let mut gzip = flate2::write::GzEncoder::new(Vec::new(), level);
            gzip.write_all(&tar).unwrap();
            diff_ids.push(sha256(&tar));
            blobs.push(Blob::new(gzip.finish().unwrap()));
        }
        let layers: Vec<_> = blobs.iter().map(|layer| layer.descriptor(OCI_LAYER)).collect();
        let config = json!({
            "architecture": architecture,
            "os": "linux",
            "config": { "Cmd": ["/file-0"] },
            "rootfs": { "type": "layers", "diff_ids": diff_ids },
            "history": vec![json!({ "created": "2020-01-01T00:00:00Z" }); layers.len()],
        });
        let config = Blob::new(config.to_string());
        let manifest =
            Manifest::new(OCI_MANIFEST, json!({ "config": config.descriptor(OCI_CONFIG), "layers": layers }));
        blobs.push(config);
        Self { blobs, manifests: vec![manifest] }
    }

    /// An index over amd64 and arm64, each with three layers.
    pub fn multi_platform(seed: u64) -> Self {
        Self::for_both_platforms(seed, &[3 << 20, 1000, 200_000])
    }

    /// An index over amd64 and arm64, each with layers of these sizes.
    pub fn for_both_platforms(seed: u64, sizes: &[usize]) -> Self {
        let (mut image, mut children) = (Self { blobs: Vec::new(), manifests: Vec::new() }, Vec::new());
        for (offset, architecture) in [(0, "amd64"), (500, "arm64")] {
            let child = Self::single(seed + offset, architecture, sizes);
            let mut descriptor = child.top().descriptor();
            descriptor["platform"] = json!({ "architecture": architecture, "os": "linux" });
            children.push(descriptor);
            image.blobs.extend(child.blobs);
            image.manifests.extend(child.manifests);
        }
        image.manifests.push(Manifest::new(OCI_INDEX, json!({ "manifests": children })));
        image
    }

    pub fn top(&self) -> &Manifest {
        self.manifests.last().unwrap()
    }
}
