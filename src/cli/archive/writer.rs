//! Writing files into a folder, a tar or standard output. A file or folder gets its name only when it is complete.

use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Read, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use tempfile::TempDir;
use tokio::signal::unix::{SignalKind, signal};

use crate::oci::{Algorithm, Digest, Hasher};
use crate::support::block_on;

/// A reader that hashes and counts what passes.
pub(in crate::cli) struct Hashing<R> {
    inner: R,
    hasher: Hasher,
    size: u64,
}

impl<R: Read> Hashing<R> {
    pub(in crate::cli) fn new(inner: R, algorithm: Algorithm) -> Self {
        Self { inner, hasher: Hasher::new(algorithm), size: 0 }
    }

    /// Reads what is left, and returns the digest and the size of it all.
    pub(in crate::cli) fn read_all(mut self) -> io::Result<(Digest, u64)> {
        io::copy(&mut io::BufReader::with_capacity(256 << 10, &mut self), &mut io::sink())?;
        Ok((self.hasher.finish(), self.size))
    }
}

impl<R: Read> Read for Hashing<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        self.size += count as u64;
        Ok(count)
    }
}

enum Output {
    Folder(PathBuf),
    Plain(BufWriter<File>),
    Gzip(flate2::write::GzEncoder<File>),
    Zstd(zstd::Encoder<'static, File>),
}

pub(in crate::cli) struct Writer {
    output: Output,
    /// The folder beside the target in which it is built, and the target. `None` for standard output.
    draft: Option<(TempDir, PathBuf)>,
}

const DRAFT: &str = "layout";
const BLOCK: u64 = 512;

/// Makes an interrupted command take its draft along.
fn remove_on_signal(draft: PathBuf) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let listen = |kind| block_on(&runtime, async { signal(kind) });
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    std::thread::spawn(move || {
        block_on(&runtime, async {
            tokio::select! { _ = interrupt.recv() => {} _ = terminate.recv() => {} }
        });
        let _ = fs::remove_dir_all(draft);
        std::process::exit(130);
    });
    Ok(())
}

impl Writer {
    /// The name's ending chooses the form.
    pub(in crate::cli) fn create(path: &Path) -> anyhow::Result<Self> {
        let buffered = |file| Output::Plain(BufWriter::with_capacity(256 << 10, file));
        if path == Path::new("-") {
            ensure!(
                !io::stdout().is_terminal(),
                "standard output is a terminal; redirect it, or name a file"
            );
            return Ok(Self {
                output: buffered(io::stdout().as_fd().try_clone_to_owned()?.into()),
                draft: None,
            });
        }
        let ending = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        let is_file = matches!(&*ending, "tar" | "gz" | "tgz" | "zst" | "zstd" | "tzst");
        let is_empty_folder = !is_file && fs::read_dir(path).is_ok_and(|mut files| files.next().is_none());
        ensure!(!path.exists() || is_empty_folder, "{} exists already", path.display());
        // A name such as `.` cannot be the target of a rename.
        let path = &if is_empty_folder { path.canonicalize()? } else { path.into() };
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let scratch =
            tempfile::tempdir_in(parent).with_context(|| format!("cannot write in {}", parent.display()))?;
        remove_on_signal(scratch.path().into())?;
        let draft = scratch.path().join(DRAFT);
        // Layers are mostly compressed already, so effort would buy little.
        let output = match &*ending {
            "tar" => buffered(File::create(draft)?),
            "gz" | "tgz" => {
                Output::Gzip(flate2::write::GzEncoder::new(File::create(draft)?, flate2::Compression::new(2)))
            }
            "zst" | "zstd" | "tzst" => {
                let mut encoder = zstd::Encoder::new(File::create(draft)?, 1)?;
                encoder.include_checksum(true)?;
                Output::Zstd(encoder)
            }
            "xz" | "txz" | "bz2" | "tbz2" | "zip" | "7z" | "lz4" => {
                bail!("layby writes .tar, .tar.gz and .tar.zst, and no .{ending}")
            }
            _ => Output::Folder(draft),
        };
        Ok(Self { output, draft: Some((scratch, path.into())) })
    }

    pub(in crate::cli) fn is_standard_output(&self) -> bool {
        self.draft.is_none()
    }

    /// The stream of the tar, or else the folder.
    fn stream(&mut self) -> Result<&mut dyn Write, &Path> {
        match &mut self.output {
            Output::Folder(dir) => Err(dir),
            Output::Plain(stream) => Ok(stream),
            Output::Gzip(stream) => Ok(stream),
            Output::Zstd(stream) => Ok(stream),
        }
    }

    /// Adds the first `size` bytes of `content`.
    ///
    /// The tar crate's builder is not used, because it ends the archive even when it is dropped after a failure, and a
    /// reader of standard output could then take that for whole.
    pub(in crate::cli) fn add(&mut self, name: &str, size: u64, content: &mut dyn Read) -> io::Result<()> {
        let mut content = io::BufReader::with_capacity(256 << 10, content.take(size));
        let stream = match self.stream() {
            Ok(stream) => stream,
            Err(dir) => {
                let path = dir.join(name);
                path.parent().map(fs::create_dir_all).transpose()?;
                return io::copy(&mut content, &mut File::create(path)?).map(drop);
            }
        };
        let mut head = tar::Builder::new(Vec::new());
        let mut header = tar::Header::new_gnu();
        header.set_size(size);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        head.append_data(&mut header, name, io::empty())?;
        stream.write_all(head.get_ref())?;
        let written = io::copy(&mut content, stream)?;
        stream.write_all(&[0; BLOCK as usize][..(written.next_multiple_of(BLOCK) - written) as usize])
    }

    pub(in crate::cli) fn finish(mut self) -> io::Result<()> {
        if let Ok(stream) = self.stream() {
            stream.write_all(&[0; 2 * BLOCK as usize])?;
        }
        let file = match self.output {
            Output::Folder(_) => None,
            Output::Plain(stream) => Some(stream.into_inner()?),
            Output::Gzip(stream) => Some(stream.finish()?),
            Output::Zstd(stream) => Some(stream.finish()?),
        };
        let Some((scratch, target)) = self.draft else { return Ok(()) };
        file.map(|file| file.sync_all()).transpose()?;
        fs::rename(scratch.path().join(DRAFT), target)
    }
}
