//! `layby export`: images as an OCI layout, with their digests unchanged.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::client::{Client, read};
use super::output::{bar, outcome, report};
use crate::oci::{Descriptor, Digest, Document, Hasher, ImageName, Manifest, MediaType, Reference};

pub(super) const REF_NAME: &str = "org.opencontainers.image.ref.name";
pub(super) const FULL_NAME: &str = "io.containerd.image.name";

struct Layout<'a> {
    client: &'a Client,
    /// The folder, or the archive that is written instead.
    dir: &'a Path,
    tar: Option<tar::Builder<File>>,
    written: HashSet<Digest>,
    bar: ProgressBar,
}

struct Hashing<R>(R, Hasher, u64);

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.update(&buffer[..count]);
        self.2 += count as u64;
        Ok(count)
    }
}

impl Layout<'_> {
    fn add_file(&mut self, name: &str, size: u64, mut content: impl Read) -> io::Result<()> {
        let Some(tar) = &mut self.tar else {
            let path = self.dir.join(name);
            path.parent().map(fs::create_dir_all).transpose()?;
            return io::copy(&mut content, &mut File::create(path)?).map(drop);
        };
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        tar.append_data(&mut header, name, content)
    }

    fn add_blob(
        &mut self,
        Descriptor { digest, size, .. }: &Descriptor,
        content: impl Read,
    ) -> anyhow::Result<()> {
        let mut content = Hashing(self.bar.wrap_read(content), Hasher::new(digest.algorithm()), 0);
        self.add_file(&format!("blobs/{}", digest.to_string().replace(':', "/")), *size, &mut content)?;
        ensure!(
            content.1.finish() == *digest && content.2 == *size,
            "{digest} does not match its digest and size; run `layby verify`"
        );
        Ok(())
    }

    fn add_manifest(&mut self, repo: &str, reference: &Reference) -> anyhow::Result<Descriptor> {
        let response = self.client.send("GET", &format!("/v2/{repo}/manifests/{reference}"), "", "")?;
        let header = |name: &str| {
            response.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
        };
        let (digest, media_type) =
            (header("docker-content-digest").parse()?, MediaType::parse(header("content-type")));
        let manifest =
            Document::new(digest, media_type.context("a manifest has no type")?, read(response)?.into());
        let (parsed, content) = (Manifest::parse(&manifest)?, manifest.descriptor());
        ensure!(
            parsed.legacy.is_empty(),
            "an OCI layout cannot hold schema 1 or tarsums; convert it with `skopeo copy`"
        );
        let blobs: Vec<_> =
            parsed.held_blobs().filter(|blob| self.written.insert(blob.digest.clone())).collect();
        self.bar.inc_length(blobs.iter().fold(content.size, |sum, blob| sum.saturating_add(blob.size)));
        for blob in blobs {
            let response = self.client.send("GET", &format!("/v2/{repo}/blobs/{}", blob.digest), "", "")?;
            self.add_blob(blob, response)?;
        }
        for child in parsed.children() {
            if !self.written.contains(&child.digest) {
                self.add_manifest(repo, &Reference::Digest(child.digest.clone()))?;
            }
        }
        if self.written.insert(manifest.digest) {
            self.add_blob(&content, &manifest.bytes[..])?;
        }
        Ok(content)
    }
}

pub(super) fn run(client: &Client, images: &[ImageName], output: &Path) -> anyhow::Result<()> {
    ensure!(
        !output.exists() || fs::read_dir(output).is_ok_and(|mut files| files.next().is_none()),
        "{} exists already",
        output.display()
    );
    // The layout is built beside `output` and then renamed, so that a failure leaves nothing that looks complete.
    let parent = output.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let scratch =
        tempfile::tempdir_in(parent).with_context(|| format!("cannot write in {}", parent.display()))?;
    let draft = scratch.path().join("layout");
    let tar = output
        .extension()
        .is_some_and(|ending| ending == "tar")
        .then(|| File::create(&draft).map(tar::Builder::new))
        .transpose()?;
    let mut layout = Layout { client, dir: &draft, tar, written: HashSet::new(), bar: bar(&"exporting") };
    let (mut manifests, mut rows) = (Vec::<Value>::new(), Vec::new());
    for image in images {
        let reference = image.reference_or_latest();
        let mut content =
            layout.add_manifest(&image.path(), &reference).with_context(|| image.to_string())?;
        let name = ImageName { reference: Some(reference), ..image.clone() }.to_string();
        rows.push(outcome(&name, Ok(json!({ "digest": content.digest }))));
        content.annotations = Some([REF_NAME, FULL_NAME].map(|key| (key.into(), name.clone())).into());
        manifests.push(json!(content));
    }
    let index =
        json!({ "schemaVersion": 2, "mediaType": MediaType::OCI_INDEX, "manifests": manifests }).to_string();
    for (name, text) in [("oci-layout", r#"{"imageLayoutVersion":"1.0.0"}"#), ("index.json", &index)] {
        layout.add_file(name, text.len() as u64, text.as_bytes())?;
    }
    layout.tar.map(|tar| tar.into_inner()?.sync_all()).transpose()?;
    layout.bar.finish_and_clear();
    fs::rename(draft, output)?;
    report(client.json, rows, &["image", "digest"])
}
