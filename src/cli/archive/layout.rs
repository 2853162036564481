//! The index of an OCI layout.

use anyhow::Context;

use super::files::Files;
use crate::oci::{Descriptor, ImageName, Tag};

pub(in crate::cli) const REF_NAME: &str = "org.opencontainers.image.ref.name";
pub(in crate::cli) const FULL_NAME: &str = "io.containerd.image.name";
/// Marks a referrer, so that containerd does not take it for an image with no name.
pub(in crate::cli) const SUBJECT: &str = "io.containerd.manifest.subject";

pub(super) struct Entry {
    pub(super) repo: Option<ImageName>,
    pub(super) tag: Option<Tag>,
    pub(super) content: Result<Descriptor, String>,
}

/// Tools put a whole name or only a tag into `REF_NAME`, and in the latter case some add `FULL_NAME`.
fn name_of(content: &Descriptor) -> crate::oci::Result<(Option<ImageName>, Option<Tag>)> {
    let stated = |key: &str| {
        content.annotations.as_ref()?.get(key).map(String::as_str).filter(|name| !name.is_empty())
    };
    let is_whole = |name: &&str| name.contains([':', '/']);
    match stated(REF_NAME).filter(is_whole).or(stated(FULL_NAME).filter(is_whole)) {
        Some(name) => {
            let image: ImageName = name.parse()?;
            Ok((Some(ImageName { reference: None, ..image.clone() }), image.tag().cloned()))
        }
        None => Ok((None, stated(FULL_NAME).or(stated(REF_NAME)).map(str::parse).transpose()?)),
    }
}

/// `None` if it is no layout.
pub(super) fn entries(files: &Files) -> anyhow::Result<Option<Vec<Entry>>> {
    #[derive(serde::Deserialize)]
    struct Index {
        manifests: Option<Vec<Descriptor>>,
    }
    let Some(text) = files.read_small("index.json")? else { return Ok(None) };
    let index: Index = serde_json::from_slice(&text).context("index.json is not valid")?;
    let entry = |content: Descriptor| match name_of(&content) {
        Ok((repo, tag)) => Entry { repo, tag, content: Ok(content) },
        Err(error) => {
            Entry { repo: None, tag: None, content: Err(format!("{}: {}", content.digest, error.message)) }
        }
    };
    Ok(Some(index.manifests.into_iter().flatten().map(entry).collect()))
}
