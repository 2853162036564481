//! Reading a layer as a tar, in bounded time and memory. Nothing is ever unpacked.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read};

use http::StatusCode;

use crate::oci::compression::Compression;
use crate::oci::digest::{Algorithm, Digest, Hasher};
use crate::oci::error::{Code, Error, Result};

const MEMBER_LIMIT: usize = 500_000;
/// A zstd layer may need 128 MiB of memory, which is what `zstd --long` asks for.
const WINDOW_LOG: u32 = 27;
/// The most bytes of headers for one tar member, since the tar library holds them all in memory.
const HEADER_LIMIT: usize = 1 << 20;

pub(crate) struct Member {
    pub(crate) name: Vec<u8>,
    pub(crate) kind: u8,
    pub(crate) mode: u64,
    pub(crate) uid: u64,
    pub(crate) gid: u64,
    pub(crate) size: u64,
    pub(crate) mtime: u64,
    pub(crate) link: Vec<u8>,
    pub(crate) user: Vec<u8>,
    pub(crate) group: Vec<u8>,
    pub(crate) device: (u32, u32),
    pub(crate) attributes: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// The PAX records in a member's header blocks. layby parses them because the tar library cuts a value at a newline.
fn pax_records(headers: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let (mut blocks, mut records) = (&headers[headers.len() % 512..], &[][..]);
    while let Some((header, rest)) = blocks.split_at_checked(512) {
        let header = tar::Header::from_byte_slice(header);
        let size = header.entry_size().map_or(0, |size| size.min(rest.len() as u64) as usize);
        if header.entry_type().is_pax_local_extensions() {
            records = &rest[..size];
        }
        blocks = &rest[size.next_multiple_of(512)..];
    }
    std::iter::from_fn(move || {
        let space = memchr::memchr(b' ', records)?;
        let (record, rest) =
            records.split_at_checked(str::from_utf8(&records[..space]).ok()?.parse().ok()?)?;
        records = rest;
        let pair = record.get(space + 1..)?.strip_suffix(b"\n")?;
        memchr::memchr(b'=', pair).map(|at| (&pair[..at], &pair[at + 1..]))
    })
}

impl Member {
    fn of(entry: &tar::Entry<'_, impl Read>, headers: &[u8]) -> Self {
        let header = entry.header();
        let device = |number: io::Result<Option<u32>>| number.ok().flatten().unwrap_or(0);
        let mut member = Self {
            name: entry.path_bytes().into(),
            kind: header.as_old().linkflag[0],
            // A number that is left blank counts as zero.
            mode: header.mode().unwrap_or(0).into(),
            uid: header.uid().unwrap_or(0),
            gid: header.gid().unwrap_or(0),
            size: entry.size(),
            mtime: header.mtime().unwrap_or(0),
            link: entry.link_name_bytes().unwrap_or_default().into(),
            user: header.username_bytes().unwrap_or_default().into(),
            group: header.groupname_bytes().unwrap_or_default().into(),
            device: (device(header.device_major()), device(header.device_minor())),
            attributes: BTreeMap::new(),
        };
        for (key, value) in pax_records(headers) {
            let number = str::from_utf8(value).ok().and_then(|text| text.parse().ok());
            match key {
                b"path" => member.name = value.into(),
                b"linkpath" => member.link = value.into(),
                b"uid" => member.uid = number.unwrap_or(member.uid),
                b"gid" => member.gid = number.unwrap_or(member.gid),
                b"uname" => member.user = value.into(),
                b"gname" => member.group = value.into(),
                _ => member
                    .attributes
                    .extend(key.strip_prefix(b"SCHILY.xattr.").map(|key| (key.into(), value.into()))),
            }
        }
        member
    }

    /// The member's absolute path, with no `.`, `..` or spare slash.
    pub(crate) fn path(&self) -> String {
        let (name, mut parts) = (String::from_utf8_lossy(&self.name), Vec::new());
        for part in name.split('/') {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop()),
                part => parts.push(part),
            }
        }
        format!("/{}", parts.join("/"))
    }
}

/// A layer that has been read to its end.
#[derive(Clone)]
pub(crate) struct Walked {
    pub(crate) media_type: &'static str,
    /// The digest of the uncompressed tar.
    pub(crate) diff_id: Digest,
}

/// A reader that hashes the uncompressed tar and enforces the size limits.
struct Metered<'a> {
    tar: Box<dyn Read + 'a>,
    hasher: Hasher,
    /// What has been read since the last member's content. `None` within content.
    headers: &'a RefCell<Option<Vec<u8>>>,
    read: u64,
    limit: u64,
}

pub(crate) fn too_large(message: String) -> io::Error {
    io::Error::other(Error::new(Code::SizeInvalid, message).with_status(StatusCode::PAYLOAD_TOO_LARGE))
}

fn expands_past(limit: u64) -> io::Error {
    too_large(format!("the layer expands past {limit} bytes (`limits.expanded_size`)"))
}

impl Read for Metered<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.tar.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        self.read += count as u64;
        if self.read > self.limit {
            return Err(expands_past(self.limit));
        }
        if let Some(headers) = &mut *self.headers.borrow_mut() {
            headers.extend(&buffer[..count]);
            if headers.len() > HEADER_LIMIT {
                return Err(too_large(format!(
                    "a member of the layer has headers of over {HEADER_LIMIT} bytes"
                )));
            }
        }
        Ok(count)
    }
}

/// Calls `visit` with each member and its content. The layer may be plain, gzip or zstd.
pub(crate) fn walk(
    layer: impl Read,
    limit: u64,
    visit: impl FnMut(&Member, &mut dyn Read) -> io::Result<()>,
) -> Result<Walked> {
    read(layer, limit, visit).map_err(|error| match error.downcast::<Error>() {
        Ok(error) => error,
        Err(error) if error.raw_os_error().is_some() => error.into(),
        Err(error) => Error::quoting(
            Code::Unsupported,
            &error.to_string(),
            "shows that the layer is not a plain, gzip or zstd tar",
        )
        .with_status(StatusCode::BAD_REQUEST),
    })
}

fn read(
    layer: impl Read,
    limit: u64,
    mut visit: impl FnMut(&Member, &mut dyn Read) -> io::Result<()>,
) -> io::Result<Walked> {
    let (mut layer, headers) = (BufReader::with_capacity(128 << 10, layer), RefCell::new(Some(Vec::new())));
    let compression = Compression::of(layer.fill_buf()?);
    let tar = match compression {
        Some(compression) => compression.decoder(layer, WINDOW_LOG)?,
        None => Box::new(layer),
    };
    let mut archive = tar::Archive::new(Metered {
        tar,
        hasher: Hasher::new(Algorithm::Sha256),
        headers: &headers,
        read: 0,
        limit,
    });
    let mut stated = 0u64;
    for (count, entry) in archive.entries()?.enumerate() {
        let entry = entry?;
        // The stated sizes are limited too, since a sparse file expands without being read.
        stated = stated.saturating_add(entry.size());
        if stated > limit {
            return Err(expands_past(limit));
        }
        if count == MEMBER_LIMIT {
            return Err(too_large(format!("the layer has over {MEMBER_LIMIT} members")));
        }
        let member = Member::of(&entry, &headers.take().unwrap_or_default());
        let mut content = entry.take(member.size);
        visit(&member, &mut content)?;
        io::copy(&mut content, &mut io::sink())?;
        if content.limit() > 0 {
            return Err(io::Error::other("a member is cut short"));
        }
        headers.replace(Some(Vec::new()));
    }
    headers.take();
    let mut rest = archive.into_inner();
    io::copy(&mut rest, &mut io::sink())?;
    Ok(Walked { media_type: Compression::layer_type(compression), diff_id: rest.hasher.finish() })
}
