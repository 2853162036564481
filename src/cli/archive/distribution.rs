//! The data directory of the distribution registry.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;

use crate::oci::{Descriptor, Digest, ImageName, Name, Reference};

type Image = (ImageName, Result<Descriptor, String>);

/// The folder with `repositories` and `blobs`, if `path` is that or a folder above it.
pub(super) fn find_root(path: &Path) -> Option<PathBuf> {
    let roots = ["docker/registry/v2", "registry/v2", "v2", ""].map(|below| path.join(below));
    roots.into_iter().find(|root| root.join("repositories").is_dir())
}

/// Only a proxy keeps a schedule of when its content expires.
pub(super) fn was_proxy(root: &Path) -> bool {
    root.join("../../../scheduler-state.json").is_file()
}

fn folders(dir: &Path) -> anyhow::Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    let entries = crate::fs::if_found(fs::read_dir(dir)).with_context(|| dir.display().to_string())?;
    for entry in entries.into_iter().flatten() {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            found.push((entry.file_name().to_string_lossy().into_owned(), entry.path()));
        }
    }
    found.sort_unstable();
    Ok(found)
}

/// The manifests and then the tags of each repository.
pub(super) fn images(root: &Path) -> anyhow::Result<Vec<Image>> {
    images_below(&root.join("repositories"), "")
}

fn images_below(dir: &Path, name: &str) -> anyhow::Result<Vec<Image>> {
    let revisions = folders(&dir.join("_manifests/revisions/sha256"))?
        .into_iter()
        .map(|(_, path)| (None, path.join("link")));
    let tags = folders(&dir.join("_manifests/tags"))?
        .into_iter()
        .map(|(tag, path)| (Some(tag), path.join("current/link")));
    let mut images = Vec::new();
    // A delete leaves the folder and removes only the link.
    for (tag, link) in revisions.chain(tags).filter(|(_, link)| link.exists()) {
        let read = || anyhow::Ok(fs::read_to_string(&link)?.trim().parse::<Digest>()?);
        let content = read()
            .map(|digest| Descriptor::new("", digest, 0))
            .map_err(|error| format!("{}: {error}", link.display()));
        let reference = tag.map(|tag| tag.parse().map(Reference::Tag)).transpose()?;
        images.push((ImageName { host: None, name: name.parse::<Name>()?, reference }, content));
    }
    for (part, path) in folders(dir)?.iter().filter(|(part, _)| !part.starts_with('_')) {
        images.extend(images_below(path, format!("{name}/{part}").trim_start_matches('/'))?);
    }
    Ok(images)
}
