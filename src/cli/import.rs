//! `layby import`: pushes an archive's images, so that the server checks them like any push.

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, ensure};
use indicatif::ProgressBar;
use serde_json::json;

use super::archive::{Archive, read_small};
use super::client::Client;
use super::output::{bar, outcome, report};
use crate::oci::{Descriptor, Digest, Document, Manifest, Name, Reference};

const NESTING_LIMIT: usize = 8;

struct Importer<'a> {
    client: &'a Client,
    archive: Archive,
    bar: ProgressBar,
}

impl Importer<'_> {
    fn push_blob(&self, repo: &str, digest: &Digest) -> anyhow::Result<()> {
        let content = self.archive.blob(digest)?;
        // A mount tests for the blob, since a HEAD would ask upstream. A declined mount opens the upload.
        let begun = self.client.send("POST", &format!("/v2/{repo}/blobs/uploads/?mount={digest}"), "", "")?;
        if begun.status() != http::StatusCode::CREATED {
            let location = begun.headers().get("location").context("the upload has no location")?.to_str()?;
            self.bar.inc_length(content.limit());
            let content = self.bar.wrap_read(content);
            self.client.send(
                "PUT",
                &format!("{location}?digest={digest}"),
                "",
                reqwest::blocking::Body::new(content),
            )?;
        }
        Ok(())
    }

    fn push_manifest(
        &self,
        repo: &str,
        reference: &Reference,
        content: &Descriptor,
        depth: usize,
        seen: &mut HashSet<Digest>,
    ) -> anyhow::Result<()> {
        ensure!(depth <= NESTING_LIMIT, "its indexes nest more than {NESTING_LIMIT} deep");
        let bytes = read_small(self.archive.blob(&content.digest)?)?.into();
        let manifest =
            Document::pushed_manifest(bytes, Some(&content.media_type), Some(content.digest.clone()))?;
        let parsed = Manifest::parse(&manifest)?;
        for blob in
            parsed.blobs().filter(|blob| !blob.is_foreign() || self.archive.blob(&blob.digest).is_ok())
        {
            self.push_blob(repo, &blob.digest)?;
        }
        for digest in parsed.legacy.iter().filter_map(|name| name.digest()) {
            self.push_blob(repo, digest)?;
        }
        // Each child is pushed once, or an index that repeats its entries at every level would take for ever.
        for child in
            parsed.children().iter().filter(|child| seen.insert(child.digest.clone())).collect::<Vec<_>>()
        {
            if child.is_manifest() {
                self.push_manifest(repo, &Reference::Digest(child.digest.clone()), child, depth + 1, seen)?;
            } else {
                self.push_blob(repo, &child.digest)?;
            }
        }
        // The PUT is by digest even with a tag, so that the manifest keeps its digest algorithm.
        let tag = if let Reference::Tag(tag) = reference { format!("?tag={tag}") } else { String::new() };
        let path = format!("/v2/{repo}/manifests/{}{tag}", manifest.digest);
        self.client.send("PUT", &path, manifest.media_type.as_str(), manifest.served()).map(drop)
    }
}

pub(super) fn run(client: &Client, path: &Path, repository: Option<&Name>) -> anyhow::Result<()> {
    let opened = Archive::open(path).and_then(|archive| Ok((archive.items(repository)?, archive)));
    let (items, archive) = opened.with_context(|| format!("cannot import {}", path.display()))?;
    ensure!(!items.is_empty(), "{} holds no image", path.display());
    let importer = Importer { client, archive, bar: bar(&"importing") };
    let rows = items.iter().map(|(repo, reference, content)| {
        let name =
            format!("{repo}{}{reference}", if matches!(reference, Reference::Tag(_)) { ':' } else { '@' });
        outcome(
            &name,
            importer
                .push_manifest(repo, reference, content, 0, &mut HashSet::new())
                .map(|()| json!({ "digest": content.digest })),
        )
    });
    let rows = rows.collect();
    importer.bar.finish_and_clear();
    report(client.json, rows, &["image", "digest"])
}
