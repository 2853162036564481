//! What is in a V1 image's layer, and how that differs from its ancestors.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use super::Found;
use crate::oci::Result;
use crate::oci::legacy::layer::{self, Member};
use crate::registry::Registry;
use crate::store::blocking;

const NAME_BYTES_LIMIT: usize = 32 << 20;
const OPAQUE: &str = ".wh..wh..opq";

/// The kind, whether it is deleted, the size, the time, the mode, the owner and the group.
type Facts = (char, bool, u64, u64, u64, u64, u64);

#[derive(Default, Serialize)]
struct Diff {
    deleted: BTreeMap<String, Facts>,
    changed: BTreeMap<String, Facts>,
    created: BTreeMap<String, Facts>,
}

#[derive(Default)]
struct Listing {
    files: Vec<(String, Facts)>,
    /// Folders whose earlier content is hidden.
    opaque: HashSet<String>,
    name_bytes: usize,
}

impl Listing {
    fn add(&mut self, member: &Member) -> std::io::Result<()> {
        let path = member.path();
        self.name_bytes += path.len();
        if self.name_bytes > NAME_BYTES_LIMIT {
            return Err(layer::too_large(format!(
                "the names in the layer take over {NAME_BYTES_LIMIT} bytes"
            )));
        }
        let kind = match member.kind {
            0 | b'0' => 'f',
            digit @ b'1'..=b'7' => b"lscbdit"[usize::from(digit - b'1')].into(),
            b'S' => 'S',
            b'g' => return Ok(()),
            _ => 'u',
        };
        let facts =
            |is_deleted| (kind, is_deleted, member.size, member.mtime, member.mode, member.uid, member.gid);
        let (folder, name) = path.rsplit_once('/').unwrap_or_default();
        match name.strip_prefix(".wh.") {
            _ if name == OPAQUE => drop(self.opaque.insert(folder.into())),
            // The union file system's own bookkeeping.
            _ if path.contains("/.wh..wh.") => {}
            Some(deleted) => self.files.push((format!("{folder}/{deleted}"), facts(true))),
            None => self.files.push((path, facts(false))),
        }
        Ok(())
    }
}

impl Diff {
    /// Settles the `open` files that an ancestor has, or hides.
    fn settle(&mut self, open: &mut BTreeMap<String, Facts>, ancestor: &Listing) {
        let present = ancestor.files.iter().filter(|(_, facts)| !facts.1);
        self.changed.extend(present.filter_map(|(path, _)| open.remove_entry(path)));
        let deleted = ancestor.files.iter().filter(|(_, facts)| facts.1).map(|(path, _)| path);
        self.created.extend(deleted.clone().filter_map(|path| open.remove_entry(path)));
        for folder in deleted.chain(&ancestor.opaque) {
            // `0` is the character after `/`.
            self.created.extend(open.extract_if(format!("{folder}/")..format!("{folder}0"), |_, _| true));
        }
    }
}

impl Registry {
    async fn listing(&self, image: &Found) -> Result<Listing> {
        self.read_layer(self.blob_file(&image.repo, &image.layer).await?, |file, limit| {
            let mut listing = Listing::default();
            layer::walk(file, limit, |member, _| listing.add(member)).map(|_| listing)
        })
        .await
    }

    /// As JSON, which is far smaller than what it is made from.
    pub(crate) async fn image_files(&self, image: &Found) -> Result<Vec<u8>> {
        let _turn = self.v1.listing.lock().await;
        let files = self.listing(image).await?.files.into_iter();
        let rows = files.map(|(path, (kind, is_deleted, size, time, mode, uid, gid))| {
            (path, kind, is_deleted, size, time, mode, uid, gid)
        });
        Ok(blocking(move || Ok(serde_json::to_vec(&rows.collect::<Vec<_>>())?)).await?)
    }

    /// As JSON too.
    pub(crate) async fn image_diff(&self, image: Found) -> Result<Vec<u8>> {
        let _turn = self.v1.listing.lock().await;
        let own = self.listing(&image).await?;
        let (deleted, mut open): (BTreeMap<_, _>, _) = own.files.into_iter().partition(|(_, facts)| facts.1);
        let mut diff = Diff { deleted, ..Diff::default() };
        diff.settle(&mut open, &Listing { opaque: own.opaque, ..Listing::default() });
        for ancestor in &self.ancestry(image).await?[1..] {
            if !open.is_empty() {
                let listing = self.listing(ancestor).await?;
                (diff, open) = blocking(move || {
                    diff.settle(&mut open, &listing);
                    Ok((diff, open))
                })
                .await?;
            }
        }
        diff.created.append(&mut open);
        Ok(blocking(move || Ok(serde_json::to_vec(&diff)?)).await?)
    }
}
