//! Sending a checked image: as a push, which the server checks like any other, or into the cache.

use std::collections::HashSet;

use anyhow::Context;
use indicatif::ProgressBar;
use reqwest::blocking::Body;
use serde_json::Value;

use super::plan::{Plan, Step};
use crate::cli::archive::Archive;
use crate::cli::client::{Client, query, read};
use crate::cli::output::bar;
use crate::oci::{Digest, Document, ImageName, Tag};

pub(super) struct Sender<'a> {
    client: &'a Client,
    archive: &'a Archive,
    is_to_cache: bool,
    /// The upstream of names that have no registry.
    upstream: Option<&'a str>,
    /// The blobs that each repository has been sent.
    sent: HashSet<(String, Digest)>,
    pub(super) bar: ProgressBar,
}

impl<'a> Sender<'a> {
    pub(super) fn new(
        client: &'a Client,
        archive: &'a Archive,
        is_to_cache: bool,
        upstream: Option<&'a str>,
    ) -> Self {
        Self { client, archive, is_to_cache, upstream, sent: HashSet::new(), bar: bar(&"importing") }
    }

    /// Returns a warning if the tag was not set.
    pub(super) fn send(&mut self, plan: &Plan) -> anyhow::Result<Option<String>> {
        let (repo, mut tagged) = (&plan.repo, None);
        for step in &plan.steps {
            match step {
                Step::Blob(digest) if self.sent.contains(&(repo.path(), digest.clone())) => {}
                Step::Blob(digest) => {
                    if self.is_to_cache {
                        self.cache_blob(repo, digest)
                    } else {
                        self.push_blob(repo, digest)
                    }?;
                    self.sent.insert((repo.path(), digest.clone()));
                }
                Step::Manifest { content, without } => {
                    let manifest = self.archive.manifest(content)?.context("the archive has changed")?;
                    let tag = plan.tag.as_ref().filter(|_| content.digest == plan.top);
                    if self.is_to_cache {
                        tagged = self.cache_manifest(repo, &manifest, tag)?;
                    } else {
                        self.push_manifest(repo, &manifest, tag, without)?;
                    }
                }
            }
        }
        Ok(tagged
            .filter(|tagged| *tagged != plan.top)
            .map(|tagged| format!("the tag stays at {tagged}, which is cached already")))
    }

    fn body(&self, digest: &Digest) -> anyhow::Result<Body> {
        let content = self.archive.blob(digest)?.context("the archive has changed")?;
        let size = content.len();
        self.bar.inc_length(size);
        Ok(Body::sized(self.bar.wrap_read(content), size))
    }

    fn push_blob(&self, repo: &ImageName, digest: &Digest) -> anyhow::Result<()> {
        // A mount tests for the blob, since a HEAD would ask upstream. A declined mount opens the upload.
        let begun = self.client.send(
            "POST",
            &format!("/v2/{}/blobs/uploads/?mount={digest}", repo.path()),
            "",
            "",
        )?;
        if begun.status() != http::StatusCode::CREATED {
            let location = begun.headers().get("location").context("the upload has no location")?.to_str()?;
            self.client.send("PUT", &format!("{location}?digest={digest}"), "", self.body(digest)?)?;
        }
        Ok(())
    }

    fn push_manifest(
        &self,
        repo: &ImageName,
        manifest: &Document,
        tag: Option<&Tag>,
        without: &[Digest],
    ) -> anyhow::Result<()> {
        // The PUT is by digest even with a tag, so that the manifest keeps its digest algorithm.
        let tags = tag.iter().map(|tag| format!("tag={tag}"));
        let parameters: Vec<_> = tags.chain(without.iter().map(|child| format!("without={child}"))).collect();
        let path = format!("/v2/{}/manifests/{}?{}", repo.path(), manifest.digest, parameters.join("&"));
        self.client.send("PUT", &path, manifest.media_type.as_str(), manifest.served()).map(drop)
    }

    fn cache_path(&self, kind: &str, repo: &ImageName, digest: &Digest, tag: Option<&Tag>) -> String {
        let digest = digest.to_string();
        let mut parameters = vec![("repository", repo.name.as_str()), ("digest", &digest)];
        parameters.extend(repo.host.as_deref().or(self.upstream).map(|upstream| ("ns", upstream)));
        parameters.extend(tag.map(|tag| ("tag", tag.as_str())));
        format!("/api/v1/cache/{kind}?{}", query(&parameters))
    }

    fn cache_blob(&self, repo: &ImageName, digest: &Digest) -> anyhow::Result<()> {
        let path = self.cache_path("blob", repo, digest, None);
        if serde_json::from_slice::<Value>(&read(self.client.send("GET", &path, "", "")?)?)?["cached"] != true
        {
            self.client.send("PUT", &path, "", self.body(digest)?)?;
        }
        Ok(())
    }

    /// Returns the digest that the tag then names.
    fn cache_manifest(
        &self,
        repo: &ImageName,
        manifest: &Document,
        tag: Option<&Tag>,
    ) -> anyhow::Result<Option<Digest>> {
        let path = self.cache_path("manifest", repo, &manifest.digest, tag);
        let answer =
            read(self.client.send("PUT", &path, manifest.media_type.as_str(), manifest.served())?)?;
        Ok(serde_json::from_value(serde_json::from_slice::<Value>(&answer)?["tagged"].take())?)
    }
}
