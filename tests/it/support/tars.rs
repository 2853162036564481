//! Layers with chosen members, and the file tree that layers add up to.

use std::collections::BTreeMap;
use std::io::{Read, Write};

pub fn header(size: usize) -> tar::Header {
    let mut header = tar::Header::new_ustar();
    header.set_size(size as u64);
    header.set_entry_type(tar::EntryType::Regular);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    header.set_mtime(0);
    header
}

pub fn tar(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for (name, content) in files {
        archive.append_data(&mut header(content.len()), name, *content).unwrap();
    }
    archive.into_inner().unwrap()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

/// The regular files of these layers, from the bottom up, with whiteouts applied.
pub fn unpack<'a>(layers: impl IntoIterator<Item = &'a [u8]>) -> BTreeMap<String, Vec<u8>> {
    let mut tree = BTreeMap::new();
    for layer in layers {
        let reader: Box<dyn Read> = if layer.starts_with(&[0x1f, 0x8b]) {
            Box::new(flate2::read::GzDecoder::new(layer))
        } else {
            Box::new(layer)
        };
        for mut entry in tar::Archive::new(reader).entries().unwrap().map(Result::unwrap) {
            let (name, mut content) = (entry.path().unwrap().display().to_string(), Vec::new());
            entry.read_to_end(&mut content).unwrap();
            if name.contains(".wh.") {
                tree.remove(&name.replace(".wh.", ""));
            } else if entry.header().entry_type().is_file() {
                tree.insert(name, content);
            }
        }
    }
    tree
}
