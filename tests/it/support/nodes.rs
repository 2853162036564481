//! A node that pulls images as containerd does, and keeps their layers.

use std::collections::HashSet;

use serde_json::Value;

use super::{Image, http, verified};

pub struct Node {
    architecture: &'static str,
    /// The digests of the blobs that it has.
    pub blobs: HashSet<String>,
}

impl Node {
    pub fn fresh(architecture: &'static str) -> Self {
        Self { architecture, blobs: HashSet::new() }
    }

    /// Returns the digests of the top manifest and of its own platform's, or the path that failed.
    pub fn pull(
        &mut self,
        client: &http::Client,
        repo: &str,
        reference: &str,
    ) -> Result<[String; 2], String> {
        let get = |kind: &str, name: &str| {
            let path = format!("/v2/{repo}/{kind}/{name}");
            verified(client, &path).ok_or(path)
        };
        let read = |digest: &str| {
            get("manifests", digest).map(|text| serde_json::from_slice::<Value>(&text).unwrap())
        };
        let top = client
            .head(&format!("/v2/{repo}/manifests/{reference}"))
            .header("docker-content-digest")
            .to_owned();
        let (mut own, mut manifest) = (top.clone(), read(&top)?);
        if let Some(children) = manifest["manifests"].as_array() {
            let child = children.iter().find(|child| child["platform"]["architecture"] == self.architecture);
            own = child.ok_or("its platform")?["digest"].as_str().unwrap().into();
            manifest = read(&own)?;
        }
        for blob in [&manifest["config"]].into_iter().chain(manifest["layers"].as_array().unwrap()) {
            let digest = blob["digest"].as_str().unwrap();
            if !self.blobs.contains(digest) {
                get("blobs", digest)?;
                self.blobs.insert(digest.into());
            }
        }
        Ok([top, own])
    }
}

impl Image {
    /// One build of an image. All builds of one `base` have the same first layer, which is the first blob.
    pub fn build(base: u64, number: usize, size: usize) -> Self {
        Self::single(base, "amd64", &[size, size + 1 + number])
    }

    /// The same for amd64 and arm64. The first two manifests are theirs.
    pub fn build_for_both(base: u64, number: usize, size: usize) -> Self {
        Self::for_both_platforms(base, &[size, size + 1 + number])
    }
}
