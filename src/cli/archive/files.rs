//! The files of a folder or a tar. Nothing is ever unpacked by name, so an archive cannot reach a path outside itself.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read, Seek};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use crate::fs::{FileSpan, OpenFile};
use crate::oci::{Compression, MANIFEST_LIMIT};

const MEMBER_LIMIT: usize = 1_000_000;
const LINK_LIMIT: usize = 8;
const BLOCK: u64 = 512;

enum Member {
    File(std::ops::Range<u64>),
    Link(String),
}

pub(super) struct Tar {
    file: OpenFile,
    members: HashMap<String, Member>,
}

pub(super) enum Files {
    Folder(PathBuf),
    Tar(Tar),
}

/// Says what to do with a format that is not read here.
fn refuse_other_formats(start: &[u8]) -> anyhow::Result<()> {
    match start {
        [0xfd, b'7', b'z', b'X', b'Z', ..] => bail!("it is compressed with xz; pipe it through `xz -dc`"),
        [b'B', b'Z', b'h', b'1'..=b'9', b'1', ..] => {
            bail!("it is compressed with bzip2; pipe it through `bzip2 -dc`")
        }
        [b'P', b'K', 3, 4, ..] => bail!("it is a zip file; unpack it first"),
        _ => Ok(()),
    }
}

/// A reader of the plain bytes, and how they were compressed.
pub(super) fn decompress<'a>(
    mut input: impl Read + 'a,
) -> anyhow::Result<(Box<dyn Read + 'a>, Option<Compression>)> {
    let mut start = Vec::new();
    input.by_ref().take(8).read_to_end(&mut start)?;
    refuse_other_formats(&start)?;
    let compression = Compression::of(&start);
    let input = BufReader::with_capacity(256 << 10, io::Cursor::new(start).chain(input));
    let plain = match compression {
        // A command can afford the largest window that `zstd --long` may ask for.
        Some(compression) => compression.decoder(input, 31)?,
        None => Box::new(input),
    };
    Ok((plain, compression))
}

/// Copies a stream to a file with no name, since an archive's index can come after its blobs.
fn spool(mut plain: impl Read) -> anyhow::Result<File> {
    // /tmp is often memory.
    let given = std::env::var_os("TMPDIR").map(PathBuf::from);
    let dir = given
        .or_else(|| tempfile::tempfile_in("/var/tmp").ok().map(|_| "/var/tmp".into()))
        .unwrap_or_else(std::env::temp_dir);
    let no_room =
        || format!("cannot keep a copy in {}; set TMPDIR to a folder with room for it", dir.display());
    let (mut file, mut buffer) = (tempfile::tempfile_in(&dir).with_context(no_room)?, vec![0; 256 << 10]);
    loop {
        match plain.read(&mut buffer).context("it is damaged or cut short")? {
            0 => return Ok(file),
            length => io::Write::write_all(&mut file, &buffer[..length]).with_context(no_room)?,
        }
    }
}

/// A path with no `.`, `..` or spare slash. `None` if it leads out of the archive.
fn normal(path: &str) -> Option<String> {
    let mut parts = Vec::new();
    for part in path.split('/') {
        match part {
            "" | "." => {}
            ".." => drop(parts.pop()?),
            part => parts.push(part),
        }
    }
    Some(parts.join("/"))
}

impl Tar {
    fn index(mut file: File) -> anyhow::Result<Self> {
        let (length, mut members, mut end) = (file.metadata()?.len(), HashMap::new(), 0);
        ensure!(length > 0, "it is empty");
        file.rewind()?;
        for entry in tar::Archive::new(&file).entries_with_seek()? {
            let entry = match entry {
                Ok(entry) => entry,
                Err(_) if end == 0 => bail!("it is not a tar archive"),
                Err(_) => bail!("it is damaged or cut short at byte {end}"),
            };
            let (name, start) =
                (String::from_utf8_lossy(&entry.path_bytes()).into_owned(), entry.raw_file_position());
            let span = start..start.saturating_add(entry.size());
            ensure!(span.end <= length, "it is cut short, in {name:.200}");
            ensure!(members.len() < MEMBER_LIMIT, "it has over {MEMBER_LIMIT} files");
            end = span.end.next_multiple_of(BLOCK);
            let (kind, target) = (entry.header().entry_type(), entry.link_name_bytes().unwrap_or_default());
            let target = String::from_utf8_lossy(&target);
            let member = match kind {
                _ if kind.is_symlink() => normal(&format!("{name}/../{target}")).map(Member::Link),
                _ if kind.is_hard_link() => normal(&target).map(Member::Link),
                _ => kind.is_file().then_some(Member::File(span)),
            };
            members.extend(normal(&name).zip(member));
        }
        // A tar ends in empty blocks. Without them, whole files may be missing.
        ensure!(length >= end + BLOCK, "it is cut short after {length} bytes");
        Ok(Self { file: OpenFile::new(file)?, members })
    }

    fn find(&self, name: &str) -> Option<FileSpan> {
        let mut member = self.members.get(name)?;
        for _ in 0..LINK_LIMIT {
            match member {
                Member::File(span) => return Some(self.file.span(span.clone())),
                Member::Link(target) => member = self.members.get(target)?,
            }
        }
        None
    }
}

impl Files {
    /// `-` is standard input.
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        if path == Path::new("-") {
            ensure!(!io::stdin().is_terminal(), "it is a terminal");
            return Ok(Self::Tar(Tar::index(spool(decompress(io::stdin())?.0)?)?));
        }
        if path.is_dir() {
            return Ok(Self::Folder(path.into()));
        }
        let file = File::open(path)?;
        let (plain, compression) = decompress(&file)?;
        let is_usable = compression.is_none() && file.metadata()?.is_file();
        Ok(Self::Tar(Tar::index(if is_usable { file.try_clone()? } else { spool(plain)? })?))
    }

    /// `None` if there is no such file.
    pub(super) fn find(&self, name: &str) -> anyhow::Result<Option<FileSpan>> {
        match self {
            Self::Tar(tar) => Ok(normal(name).and_then(|name| tar.find(&name))),
            Self::Folder(root) => {
                let Some(path) = normal(name).map(|name| root.join(name)).filter(|path| path.is_file())
                else {
                    return Ok(None);
                };
                let file = File::open(&path)
                    .and_then(OpenFile::new)
                    .with_context(|| format!("cannot read {}", path.display()))?;
                Ok(Some(file.span(0..file.size())))
            }
        }
    }

    /// Reads a manifest, a config or an index whole.
    pub(super) fn read_small(&self, name: &str) -> anyhow::Result<Option<Vec<u8>>> {
        let Some(mut file) = self.find(name)? else { return Ok(None) };
        ensure!(file.len() <= MANIFEST_LIMIT as u64, "{name} has over {MANIFEST_LIMIT} bytes");
        let mut bytes = Vec::new();
        file.read_to_end(&mut bytes)?;
        Ok(Some(bytes))
    }
}
