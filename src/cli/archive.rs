//! What `layby import` reads: OCI layouts and distribution's data directory. Nothing is ever unpacked,
//! and files are found only by parsed digests, so an archive cannot name a path.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom, Take};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use super::export::{FULL_NAME, REF_NAME};
use crate::oci::{Descriptor, Digest, ImageName, MANIFEST_LIMIT, Name, Reference};

pub(super) enum Archive {
    Folder(PathBuf),
    /// A tar file, with each member's offset and size by name.
    Tar(PathBuf, HashMap<String, (u64, u64)>),
    Distribution(PathBuf),
}

/// A manifest to push: its repository, its tag or digest, and what is known of it.
pub(super) type Item = (String, Reference, Descriptor);

impl Archive {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        if !path.is_dir() {
            let (mut tar, mut members) = (tar::Archive::new(File::open(path)?), HashMap::new());
            for entry in tar.entries_with_seek()? {
                let entry = entry.ok().context("it is not an uncompressed tar")?;
                let name = entry.path()?.to_string_lossy().trim_start_matches("./").to_owned();
                members.insert(name, (entry.raw_file_position(), entry.size()));
            }
            return Ok(Self::Tar(path.into(), members));
        }
        let registry = ["docker/registry/v2", ""]
            .map(|below| path.join(below))
            .into_iter()
            .find(|root| root.join("repositories").is_dir());
        Ok(registry.map_or_else(|| Self::Folder(path.into()), Self::Distribution))
    }

    fn file(&self, name: &str) -> anyhow::Result<Take<File>> {
        let missing = || format!("it has no {name}");
        let (mut file, (start, size)) = match self {
            Self::Tar(path, members) => (File::open(path)?, *members.get(name).with_context(missing)?),
            Self::Folder(root) | Self::Distribution(root) => {
                let file = File::open(root.join(name)).with_context(missing)?;
                let size = file.metadata()?.len();
                (file, (0, size))
            }
        };
        file.seek(SeekFrom::Start(start))?;
        Ok(file.take(size))
    }

    pub(super) fn blob(&self, digest: &Digest) -> anyhow::Result<Take<File>> {
        let algorithm = digest.algorithm().name();
        self.file(&digest.with_hex(|hex| match self {
            Self::Distribution(_) => format!("blobs/{algorithm}/{}/{hex}/data", &hex[..2]),
            _ => format!("blobs/{algorithm}/{hex}"),
        }))
    }

    pub(super) fn items(&self, repository: Option<&Name>) -> anyhow::Result<Vec<Item>> {
        #[derive(serde::Deserialize)]
        struct Index {
            manifests: Vec<Descriptor>,
        }
        if let Self::Distribution(root) = self {
            return repository_items(&root.join("repositories"), "");
        }
        let index: Index = serde_json::from_slice(&read_small(self.file("index.json")?)?)
            .context("index.json is not valid")?;
        let place = |content: Descriptor| {
            let stated = |key: &str| content.annotations.as_ref()?.get(key).map(String::as_str);
            let by_digest = Reference::Digest(content.digest.clone());
            let (repo, reference) = match stated(FULL_NAME).or(stated(REF_NAME)) {
                Some(name) if name.contains([':', '/']) => {
                    let image: ImageName = name.parse()?;
                    (image.path(), image.reference.unwrap_or(by_digest))
                }
                tag => {
                    let repo = repository.with_context(|| {
                        format!("it names no repository for {}; pass --repository", content.digest)
                    })?;
                    (repo.to_string(), tag.map_or(Ok(by_digest), str::parse)?)
                }
            };
            Ok((repo, reference, content))
        };
        index.manifests.into_iter().map(place).collect()
    }
}

pub(super) fn read_small(mut file: Take<File>) -> anyhow::Result<Vec<u8>> {
    ensure!(file.limit() <= MANIFEST_LIMIT as u64, "a manifest has over {MANIFEST_LIMIT} bytes");
    let mut bytes = Vec::new();
    file.read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn folders(dir: &Path) -> anyhow::Result<Vec<(String, PathBuf)>> {
    let mut found = Vec::new();
    for entry in if dir.exists() {
        fs::read_dir(dir).with_context(|| dir.display().to_string())?.collect()
    } else {
        Vec::new()
    } {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            found.push((entry.file_name().to_string_lossy().into_owned(), entry.path()));
        }
    }
    found.sort_unstable();
    Ok(found)
}

/// The manifests and then the tags of the repository `name`, and of all that are nested in it.
fn repository_items(dir: &Path, name: &str) -> anyhow::Result<Vec<Item>> {
    let revisions = folders(&dir.join("_manifests/revisions/sha256"))?
        .into_iter()
        .map(|(_, path)| (None, path.join("link")));
    let tags = folders(&dir.join("_manifests/tags"))?
        .into_iter()
        .map(|(tag, path)| (Some(tag), path.join("current/link")));
    let mut items = Vec::new();
    // A delete leaves the folder and removes only the link.
    for (tag, link) in revisions.chain(tags).filter(|(_, link)| link.exists()) {
        let digest: Digest =
            fs::read_to_string(&link)?.trim().parse().with_context(|| link.display().to_string())?;
        let reference =
            tag.map_or(Ok(Reference::Digest(digest.clone())), |tag| tag.parse().map(Reference::Tag))?;
        items.push((name.parse::<Name>()?.to_string(), reference, Descriptor::new("", digest, 0)));
    }
    for (part, path) in folders(dir)?.iter().filter(|(part, _)| !part.starts_with('_')) {
        items.extend(repository_items(path, format!("{name}/{part}").trim_start_matches('/'))?);
    }
    Ok(items)
}
