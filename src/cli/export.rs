//! `layby export`: images as an OCI layout with their digests unchanged, which `docker load` takes too.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::archive::{FULL_NAME, Hashing, REF_NAME, SUBJECT, Writer};
use super::client::{Client, Refusal, Server, read};
use super::lists::{Aim, Images};
use super::output::{bar, outcome, report, table};
use crate::mirror::COSIGN_SUFFIXES;
use crate::oci::{
    Descriptor, Digest, Document, ImageName, MANIFEST_LIMIT, Manifest, MediaType, Platform, Reference,
};

const NESTING_LIMIT: usize = 8;
/// An SBOM is attached to an image, and may be signed itself.
const ATTACHMENT_DEPTH: usize = 3;
const ATTACHMENT_LIMIT: usize = 10_000;
/// After this many failures for an image, upstream is taken to be down, and no more attachments are looked for.
const FAILURE_LIMIT: usize = 12;
/// The annotation by which BuildKit's attestations name their platform's manifest.
const ATTESTED: &str = "vnd.docker.reference.digest";

#[derive(clap::Args)]
pub(super) struct Export {
    #[command(flatten)]
    images: Images,
    /// A new folder, a file that ends in .tar, .tar.gz or .tar.zst, or - for a tar on standard output
    #[arg(long, short)]
    output: PathBuf,
    /// Only this platform, such as linux/amd64; repeatable [default: all]
    #[arg(long, value_delimiter = ',')]
    platform: Vec<String>,
    /// Leave out signatures and other referrers
    #[arg(long)]
    no_referrers: bool,
    #[command(flatten)]
    server: Server,
}

/// What has been written of one image.
#[derive(Default)]
struct Written {
    manifests: Vec<Digest>,
    /// Each platform's name, with its entry for `docker load`.
    platforms: Vec<(String, Value)>,
    warnings: Vec<String>,
}

struct Layout<'a> {
    client: &'a Client,
    writer: Writer,
    blobs: HashSet<Digest>,
    index: Vec<Descriptor>,
    for_docker: Vec<Value>,
    /// Set while a file is half written. A failure then spoils the whole archive.
    is_writing: bool,
    bar: ProgressBar,
}

fn path_of(digest: &Digest) -> String {
    format!("blobs/{}", digest.to_string().replace(':', "/"))
}

fn is_absence(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status == http::StatusCode::NOT_FOUND)
}

/// This machine's platform, by OCI's names.
fn own_platform() -> String {
    let names = [("x86_64", "amd64"), ("aarch64", "arm64"), ("x86", "386"), ("powerpc64", "ppc64le")];
    let own = std::env::consts::ARCH;
    format!("linux/{}", names.iter().find(|(name, _)| *name == own).map_or(own, |(_, name)| name))
}

/// The children of these platforms, with their attestations. No platforms means all.
fn chosen<'a>(children: &'a [Descriptor], platforms: &[String]) -> Vec<&'a Descriptor> {
    let is_wanted = |child: &Descriptor| {
        let is_covered = |name: String| platforms.iter().any(|wanted| Platform::covers(wanted, &name));
        platforms.is_empty() || child.platform.as_ref().map(ToString::to_string).is_none_or(is_covered)
    };
    let is_attestation_of = |child: &Descriptor, other: &Descriptor| {
        child.annotations.as_ref().and_then(|notes| notes.get(ATTESTED)) == Some(&other.digest.to_string())
    };
    let goes = |child: &&Descriptor| {
        is_wanted(child) || children.iter().any(|other| is_wanted(other) && is_attestation_of(child, other))
    };
    children.iter().filter(|child| child.is_manifest()).filter(goes).collect()
}

impl Layout<'_> {
    fn get(&self, repo: &str, rest: std::fmt::Arguments<'_>) -> anyhow::Result<reqwest::blocking::Response> {
        self.client.send("GET", &format!("/v2/{repo}/{rest}"), "", "")
    }

    fn add_blob(
        &mut self,
        Descriptor { digest, size, .. }: &Descriptor,
        content: &mut dyn Read,
    ) -> anyhow::Result<()> {
        if self.blobs.insert(digest.clone()) {
            self.is_writing = true;
            self.bar.inc_length(*size);
            let mut content = Hashing::new(self.bar.wrap_read(content), digest.algorithm());
            self.writer
                .add(&path_of(digest), *size, &mut content)
                .with_context(|| format!("cannot copy {digest}"))?;
            ensure!(
                content.read_all()? == (digest.clone(), *size),
                "{digest} does not match its digest and size; run `layby verify`"
            );
            self.is_writing = false;
        }
        Ok(())
    }

    /// Writes a manifest after all that it needs for these platforms.
    fn add_manifest(
        &mut self,
        repo: &str,
        reference: &Reference,
        platforms: &[String],
        depth: usize,
        written: &mut Written,
    ) -> anyhow::Result<Descriptor> {
        ensure!(depth <= NESTING_LIMIT, "its indexes nest more than {NESTING_LIMIT} deep");
        let response = self.get(repo, format_args!("manifests/{reference}"))?;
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
        self.add_blobs(repo, &parsed, written)?;
        for child in chosen(parsed.children(), platforms) {
            if written.manifests.contains(&child.digest) {
                continue;
            }
            let platform =
                child.platform.as_ref().map_or_else(|| child.digest.to_string(), ToString::to_string);
            match self.add_manifest(
                repo,
                &Reference::Digest(child.digest.clone()),
                platforms,
                depth + 1,
                written,
            ) {
                // A pull leaves attestations alone, so the cache often lacks them.
                Err(error) if platform == "unknown/unknown" && !self.is_writing => {
                    written.warnings.push(format!("an attestation is left out: {error:#}"))
                }
                added => drop(added.with_context(|| format!("cannot get {platform} (see --platform)"))?),
            }
        }
        self.add_blob(&content, &mut &manifest.bytes[..])?;
        written.manifests.push(manifest.digest);
        Ok(content)
    }

    /// Writes a manifest's blobs and, if it is a container image, notes its platform.
    fn add_blobs(&mut self, repo: &str, parsed: &Manifest, written: &mut Written) -> anyhow::Result<()> {
        let is_image = |config: &&Descriptor| {
            matches!(&*config.media_type, MediaType::OCI_CONFIG | MediaType::DOCKER_CONFIG)
                && config.size <= MANIFEST_LIMIT as u64
        };
        let mut platform = None;
        if let Some(config) = parsed.config.as_ref().filter(is_image) {
            let text = read(self.get(repo, format_args!("blobs/{}", config.digest))?)?;
            self.add_blob(config, &mut &text[..])?;
            let layers: Vec<_> = parsed.stacked_layers().map(|layer| path_of(&layer.digest)).collect();
            let entry = json!({ "Config": path_of(&config.digest), "Layers": layers });
            let name = serde_json::from_slice::<Platform>(&text).ok().map(|platform| platform.to_string());
            platform = name.filter(|name| name != "unknown/unknown").map(|name| (name, entry));
        }
        for blob in parsed.held_blobs() {
            if !self.blobs.contains(&blob.digest) {
                self.add_blob(blob, &mut self.get(repo, format_args!("blobs/{}", blob.digest))?)?;
            }
        }
        written.platforms.extend(platform);
        Ok(())
    }

    fn list(&mut self, mut content: Descriptor, annotations: &[(&str, String)]) {
        content.annotations =
            Some(annotations.iter().map(|(key, value)| (key.to_string(), value.clone())).collect());
        if !self
            .index
            .iter()
            .any(|other| other.digest == content.digest && other.annotations == content.annotations)
        {
            self.index.push(content);
        }
    }

    fn list_as(&mut self, content: Descriptor, name: &ImageName) {
        self.list(content, &[(REF_NAME, name.to_string()), (FULL_NAME, name.qualified())]);
    }

    fn referrers(&self, repo: &str, subject: &Digest) -> anyhow::Result<Vec<Reference>> {
        let (mut all, mut last) = (Vec::new(), String::new());
        loop {
            let response = self.get(repo, format_args!("referrers/{subject}?last={last}"))?;
            let has_more = response.headers().contains_key("link");
            let page: Manifest = serde_json::from_slice(&read(response)?)?;
            all.extend(page.children().iter().map(|referrer| Reference::Digest(referrer.digest.clone())));
            match all
                .last()
                .filter(|_| has_more && !page.children().is_empty() && all.len() < ATTACHMENT_LIMIT)
            {
                Some(reference) => last = reference.to_string(),
                None => return Ok(all),
            }
        }
    }

    /// Writes what is attached to these manifests: referrers, and cosign's tags. Returns why some may be missing.
    fn add_attachments(
        &mut self,
        image: &ImageName,
        mut subjects: Vec<Digest>,
    ) -> anyhow::Result<Vec<anyhow::Error>> {
        let (repo, mut failures, mut attached) = (image.path(), Vec::new(), Written::default());
        for _ in 0..ATTACHMENT_DEPTH {
            let known = attached.manifests.len();
            // The top manifest comes last, and is the one that is most often signed.
            for subject in subjects.iter().rev() {
                let listed = self.referrers(&repo, subject).unwrap_or_else(|error| {
                    failures.extend(Some(error).filter(|error| !is_absence(error)));
                    Vec::new()
                });
                let tags =
                    COSIGN_SUFFIXES.iter().filter_map(|suffix| subject.attachment_tag(suffix).parse().ok());
                for reference in listed.into_iter().chain(tags.map(Reference::Tag)) {
                    match (self.add_manifest(&repo, &reference, &[], 0, &mut attached), reference) {
                        (Ok(content), Reference::Digest(_)) => {
                            self.list(content, &[(SUBJECT, subject.to_string())])
                        }
                        (Ok(content), tag) => {
                            self.list_as(content, &ImageName { reference: Some(tag), ..image.clone() })
                        }
                        (Err(error), _) if self.is_writing => return Err(error),
                        (Err(error), Reference::Tag(_)) if is_absence(&error) => {}
                        (Err(error), _) => failures.push(error),
                    }
                }
                if failures.len() > FAILURE_LIMIT {
                    return Ok(failures);
                }
            }
            subjects = attached.manifests[known..].iter().take(ATTACHMENT_LIMIT).cloned().collect();
        }
        Ok(failures)
    }

    fn finish(mut self) -> anyhow::Result<()> {
        let index = json!({ "schemaVersion": 2, "mediaType": MediaType::OCI_INDEX, "manifests": self.index });
        let version = json!({ "imageLayoutVersion": "1.0.0" });
        for (name, content) in
            [("oci-layout", version), ("index.json", index), ("manifest.json", self.for_docker.into())]
        {
            let text = content.to_string();
            self.writer.add(name, text.len() as u64, &mut text.as_bytes())?;
        }
        self.bar.finish_and_clear();
        Ok(self.writer.finish()?)
    }
}

impl Export {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        let client = self.server.connect()?;
        self.images.apply(&client, Aim::Export, &|images| self.write(&client, images))
    }

    fn write(&self, client: &Client, images: &[ImageName]) -> anyhow::Result<()> {
        let (writer, (blobs, index, for_docker)) = (Writer::create(&self.output)?, Default::default());
        let is_piped = writer.is_standard_output();
        let mut layout =
            Layout { client, writer, blobs, index, for_docker, is_writing: false, bar: bar(&"exporting") };
        let mut rows = Vec::new();
        for image in images {
            let image = ImageName { reference: Some(image.reference_or_latest()), ..image.clone() };
            rows.push(outcome(
                &image,
                Ok(self.add_image(&mut layout, &image).with_context(|| image.to_string())?),
            ));
        }
        layout.finish()?;
        let columns = ["image", "digest", "attachments", "missing_platforms", "warning"];
        match (is_piped, client.json) {
            (false, _) => report(client.json, rows, &columns),
            (true, true) => Ok(writeln!(std::io::stderr(), "{:#}", Value::from(rows))?),
            (true, false) => Ok(write!(std::io::stderr(), "{}", table(&rows.into(), &columns))?),
        }
    }

    /// Returns its row of the report.
    fn add_image(&self, layout: &mut Layout<'_>, image: &ImageName) -> anyhow::Result<Value> {
        let mut written = Written::default();
        let content = layout.add_manifest(
            &image.path(),
            &image.reference_or_latest(),
            &self.platform,
            0,
            &mut written,
        )?;
        let find = |wanted: &str| written.platforms.iter().find(|(name, _)| Platform::covers(wanted, name));
        let missing: Vec<_> = self.platform.iter().filter(|wanted| find(wanted).is_none()).collect();
        let is_index = matches!(&*content.media_type, MediaType::OCI_INDEX | MediaType::DOCKER_LIST);
        let has_any = if is_index {
            written.manifests.len() > 1
        } else {
            written.platforms.is_empty() || missing.len() < self.platform.len()
        };
        ensure!(self.platform.is_empty() || has_any, "it has no platform {}", self.platform.join(" or "));
        // Docker without containerd's store holds one platform of an image.
        if let Some((_, entry)) = find(&own_platform()).or(written.platforms.first()) {
            let mut entry = entry.clone();
            entry["RepoTags"] = image.tag().iter().map(|_| image.to_string()).collect();
            layout.for_docker.push(entry);
        }
        let mut row = json!({ "digest": content.digest });
        layout.list_as(content, image);
        if !self.no_referrers {
            let before = layout.index.len();
            let failures = layout.add_attachments(image, written.manifests)?;
            written.warnings.extend(
                failures.first().map(|error| format!("signatures and referrers may be missing: {error:#}")),
            );
            row["attachments"] = (layout.index.len() - before).into();
        }
        if !missing.is_empty() {
            row["missing_platforms"] = json!(missing);
        }
        if !written.warnings.is_empty() {
            row["warning"] = written.warnings.join("; ").into();
        }
        Ok(row)
    }
}
