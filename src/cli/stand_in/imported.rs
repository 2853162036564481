//! Which of distribution's tags and manifests have been imported. None is imported twice, so what is deleted or pushed
//! over in layby stays so. Times would not do for this, since copying a volume resets them.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use crate::config::Config;
use crate::fs::{if_found, write_whole};
use crate::oci::{Algorithm, Digest, ImageName, Tag};
use crate::s3::Client;

pub(super) struct Imported {
    /// `None` before the first import.
    marks: Option<BTreeSet<String>>,
    name: &'static str,
    folder: PathBuf,
    bucket: Option<Arc<Client>>,
}

/// A short hash of a manifest in a repository, or of a tag that names it.
pub(super) fn mark(repo: &ImageName, tag: Option<&Tag>, digest: &Digest) -> String {
    let text = format!("{}:{}@{digest}", repo.path(), tag.map_or("", Tag::as_str));
    Digest::of(Algorithm::Sha256, text.as_bytes()).with_hex(|hex| hex[..20].into())
}

impl Imported {
    pub(super) async fn load(config: &Config, is_to_cache: bool) -> anyhow::Result<Self> {
        let (name, folder) = (if is_to_cache { "imported-cache" } else { "imported" }, config.data_dir()?);
        let bucket = config.storage.as_ref().map(Client::new).transpose()?;
        let text = match &bucket {
            Some(bucket) => bucket.get(name).await?.map(|(text, _)| text.to_vec()),
            None => if_found(std::fs::read(folder.join(name)))?,
        };
        let marks = text.map(|text| String::from_utf8_lossy(&text).lines().map(String::from).collect());
        Ok(Self { marks, name, folder, bucket })
    }

    pub(super) fn has_run(&self) -> bool {
        self.marks.is_some()
    }

    pub(super) fn has(&self, mark: &str) -> bool {
        self.marks.as_ref().is_some_and(|marks| marks.contains(mark))
    }

    pub(super) async fn add(&mut self, new: Vec<String>) -> anyhow::Result<()> {
        let marks = self.marks.get_or_insert_default();
        marks.extend(new);
        let text: String = marks.iter().flat_map(|mark| [mark, "\n"]).collect();
        match &self.bucket {
            Some(bucket) => drop(bucket.put(self.name, text.into()).await?),
            None => write_whole(&self.folder, self.name, text.as_bytes())?,
        }
        Ok(())
    }
}
