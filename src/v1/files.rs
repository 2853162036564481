//! What is in a V1 image's layer, and how that differs from its ancestors.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;
use serde::ser::SerializeSeq;

use super::state::{FoundImage, V1};
use crate::fs::blocking;
use crate::oci::Result;
use crate::oci::legacy::layer;
use crate::oci::legacy::layer::Member;

const NAME_BYTES_LIMIT: usize = 32 << 20;
const OPAQUE: &str = ".wh..wh..opq";

/// What a tar says of one file.
#[derive(Clone, Copy)]
struct Facts {
    kind: char,
    is_deleted: bool,
    size: u64,
    mtime: u64,
    mode: u64,
    uid: u64,
    gid: u64,
}

/// V1 sends a file's facts as one JSON array, which in a list of files begins with the path.
struct Row<'a> {
    path: Option<&'a str>,
    facts: Facts,
}

impl Serialize for Row<'_> {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let (Facts { kind, is_deleted, size, mtime, mode, uid, gid }, mut row) =
            (self.facts, output.serialize_seq(None)?);
        self.path.iter().try_for_each(|path| row.serialize_element(path))?;
        row.serialize_element(&kind)?;
        row.serialize_element(&is_deleted)?;
        [size, mtime, mode, uid, gid].iter().try_for_each(|number| row.serialize_element(number))?;
        row.end()
    }
}

impl Serialize for Facts {
    fn serialize<S: serde::Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        Row { path: None, facts: *self }.serialize(output)
    }
}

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
        let facts = |is_deleted| {
            let Member { size, mtime, mode, uid, gid, .. } = *member;
            Facts { kind, is_deleted, size, mtime, mode, uid, gid }
        };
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
    /// Sorts into changed and created those of the `open` files that an ancestor has, or hides.
    fn compare_with(&mut self, open: &mut BTreeMap<String, Facts>, ancestor: &Listing) {
        let present = ancestor.files.iter().filter(|(_, facts)| !facts.is_deleted);
        self.changed.extend(present.filter_map(|(path, _)| open.remove_entry(path)));
        let deleted = ancestor.files.iter().filter(|(_, facts)| facts.is_deleted).map(|(path, _)| path);
        self.created.extend(deleted.clone().filter_map(|path| open.remove_entry(path)));
        for folder in deleted.chain(&ancestor.opaque) {
            // `0` is the character after `/`.
            self.created.extend(open.extract_if(format!("{folder}/")..format!("{folder}0"), |_, _| true));
        }
    }
}

impl V1 {
    async fn listing(&self, image: &FoundImage) -> Result<Listing> {
        self.registry
            .hosted()
            .layers
            .read(self.registry.blob_file(&image.repo, &image.layer).await?, |file, limit| {
                let mut listing = Listing::default();
                layer::walk(file, limit, |member, _| listing.add(member)).map(|_| listing)
            })
            .await
    }

    /// The files in an image's layer. They are returned as JSON, which is far smaller than the listing.
    pub(crate) async fn image_files(&self, image: &FoundImage) -> Result<Vec<u8>> {
        let _turn = self.listing_turn.lock().await;
        let files = self.listing(image).await?.files;
        let to_json = move || {
            let rows: Vec<_> =
                files.iter().map(|(path, facts)| Row { path: Some(path), facts: *facts }).collect();
            Ok(serde_json::to_vec(&rows)?)
        };
        Ok(blocking(to_json).await?)
    }

    /// How an image's layer differs from its ancestors, as JSON.
    pub(crate) async fn image_diff(&self, image: FoundImage) -> Result<Vec<u8>> {
        let _turn = self.listing_turn.lock().await;
        let own = self.listing(&image).await?;
        let (deleted, mut open): (BTreeMap<_, _>, _) =
            own.files.into_iter().partition(|(_, facts)| facts.is_deleted);
        let mut diff = Diff { deleted, ..Diff::default() };
        diff.compare_with(&mut open, &Listing { opaque: own.opaque, ..Listing::default() });
        for ancestor in &self.ancestry(image).await?[1..] {
            if !open.is_empty() {
                let listing = self.listing(ancestor).await?;
                (diff, open) = blocking(move || {
                    diff.compare_with(&mut open, &listing);
                    Ok((diff, open))
                })
                .await?;
            }
        }
        diff.created.append(&mut open);
        Ok(blocking(move || Ok(serde_json::to_vec(&diff)?)).await?)
    }
}
