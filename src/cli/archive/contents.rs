//! An archive of any kind, as a list of named manifests and a way to find content by its digest.

use std::collections::HashMap;
use std::path::Path;

use anyhow::{Context, bail};

use super::docker_save::{self, Saved};
use super::files::Files;
use super::{distribution, layout};
use crate::fs::FileSpan;
use crate::oci::{Descriptor, Digest, Document, ImageName, Tag};

#[derive(Clone, Copy, PartialEq)]
pub(in crate::cli) enum Kind {
    Layout,
    DockerSave,
    Distribution,
    /// The data directory of a distribution that was a proxy.
    ProxyCache,
}

/// A manifest that the archive lists.
pub(in crate::cli) struct Item {
    /// Its repository, with no reference.
    pub(in crate::cli) repo: Option<ImageName>,
    pub(in crate::cli) tag: Option<Tag>,
    /// An error says why the manifest could not be worked out.
    pub(in crate::cli) content: Result<Descriptor, String>,
}

pub(in crate::cli) struct Archive {
    pub(in crate::cli) kind: Kind,
    files: Files,
    /// The manifests that have been made for `docker save`'s images, and the names of their files.
    made: HashMap<Digest, Vec<u8>>,
    names: HashMap<Digest, String>,
}

impl Archive {
    pub(in crate::cli) fn open(path: &Path) -> anyhow::Result<(Self, Vec<Item>)> {
        let plain = |kind, files| Self { kind, files, made: HashMap::new(), names: HashMap::new() };
        let item = |(name, content): (Option<ImageName>, _)| {
            let tag = name.as_ref().and_then(|name| name.tag().cloned());
            Item { repo: name.map(|name| ImageName { reference: None, ..name }), tag, content }
        };
        if let Some(root) = distribution::find_root(path) {
            let kind = if distribution::was_proxy(&root) { Kind::ProxyCache } else { Kind::Distribution };
            let items =
                distribution::images(&root)?.into_iter().map(|(name, content)| item((Some(name), content)));
            return Ok((plain(kind, Files::Folder(root)), items.collect()));
        }
        let files = Files::open(path)?;
        let listed = layout::entries(&files)?;
        // Some versions of Docker write an empty index beside their own list.
        let saved = if listed.as_ref().is_none_or(Vec::is_empty) { docker_save::read(&files)? } else { None };
        match (listed, saved) {
            (_, Some(Saved { images, made, names })) => Ok((
                Self { kind: Kind::DockerSave, files, made, names },
                images.into_iter().map(item).collect(),
            )),
            (Some(listed), None) => {
                let items = listed.into_iter().map(|layout::Entry { repo, tag, content }| Item {
                    repo,
                    tag,
                    content,
                });
                Ok((plain(Kind::Layout, files), items.collect()))
            }
            (None, None) if files.find("repositories")?.is_some() => {
                bail!("it was saved by a Docker before 1.10; load it into Docker, and save it again")
            }
            (None, None) => {
                bail!(
                    "it has no index.json and no manifest.json, and is not distribution's data directory, which must be a folder"
                )
            }
        }
    }

    fn name_of(&self, digest: &Digest) -> String {
        let algorithm = digest.algorithm().name();
        digest.with_hex(|hex| match self.kind {
            Kind::Distribution | Kind::ProxyCache => format!("blobs/{algorithm}/{}/{hex}/data", &hex[..2]),
            _ => self.names.get(digest).cloned().unwrap_or_else(|| format!("blobs/{algorithm}/{hex}")),
        })
    }

    /// `None` for a tar.
    pub(in crate::cli) fn root(&self) -> Option<&Path> {
        if let Files::Folder(root) = &self.files { Some(root) } else { None }
    }

    /// Where a folder has a blob's file.
    pub(in crate::cli) fn path_of(&self, digest: &Digest) -> Option<std::path::PathBuf> {
        Some(self.root()?.join(self.name_of(digest)))
    }

    /// `None` if the archive lacks it.
    pub(in crate::cli) fn blob(&self, digest: &Digest) -> anyhow::Result<Option<FileSpan>> {
        self.files.find(&self.name_of(digest))
    }

    /// A manifest, verified against its digest. `None` if the archive lacks it.
    pub(in crate::cli) fn manifest(&self, content: &Descriptor) -> anyhow::Result<Option<Document>> {
        let bytes = match self.made.get(&content.digest) {
            Some(made) => Some(made.clone()),
            None => self.files.read_small(&self.name_of(&content.digest))?,
        };
        let read = |bytes: Vec<u8>| {
            Document::pushed_manifest(bytes.into(), Some(&content.media_type), Some(content.digest.clone()))
        };
        bytes.map(read).transpose().with_context(|| format!("the manifest {} is damaged", content.digest))
    }
}
