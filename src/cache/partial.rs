//! Downloads that stopped part of the way, kept so that the next can go on from there.
//!
//! A large blob is downloaded into `cache/partial`. Past the blob's end, the file has a line of JSON that says which
//! spans are written. It is only a hint: the whole blob is hashed again before anything trusts it.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::fs::if_found;
use crate::metrics::METRICS;
use crate::oci::{Algorithm, Digest};

/// A smaller blob is fetched again from its start.
pub(crate) const RESUMABLE_FROM: u64 = 4 << 20;
const NOTE_SIZE: usize = 4096;
/// As many as fit in the note, whatever their numbers.
const SPANS_NOTED: usize = 60;
const KEPT_LIMIT: usize = 1000;

static BOOT: LazyLock<String> =
    LazyLock::new(|| fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default().trim().into());

#[derive(Serialize, Deserialize)]
struct Note {
    written: Vec<Range<u64>>,
    /// The boot during which it was written, unless the file has been synced. A power cut may have lost its bytes.
    boot: Option<String>,
}

fn write_note(file: &File, size: u64, note: &Note) -> io::Result<()> {
    let mut line = serde_json::to_vec(note)?;
    line.push(b'\n');
    file.write_all_at(&line, size)
}

/// The spans of a file that can be gone on from, in order. None of them has the blob's last byte, so that upstream
/// still has to show that it has the blob.
fn read_note(file: &File, size: u64) -> Vec<Range<u64>> {
    let mut text = [0; NOTE_SIZE];
    let length = file.read_at(&mut text, size).unwrap_or(0);
    let note = text[..length]
        .split(|byte| *byte == b'\n')
        .next()
        .and_then(|line| serde_json::from_slice::<Note>(line).ok());
    let Some(note) = note.filter(|note| note.boot.as_ref().is_none_or(|boot| *boot == *BOOT)) else {
        return Vec::new();
    };
    let spans = note.written.into_iter().map(|span| span.start..span.end.min(size.saturating_sub(1)));
    let spans: Vec<_> = spans.filter(|span| !span.is_empty()).collect();
    if spans.is_sorted_by(|a, b| a.end <= b.start) { spans } else { Vec::new() }
}

/// Names a download. Bytes from one upstream are never continued from another, which could then claim them.
#[derive(Clone, PartialEq)]
pub(crate) struct PartialKey(String);

impl PartialKey {
    pub(crate) fn new(digest: &Digest, upstream: &str) -> Self {
        Self(Digest::of(Algorithm::Sha256, upstream.as_bytes()).with_hex(|hex| format!("{digest}.{hex:.16}")))
    }
}

/// The file of a large download.
pub(crate) struct PartialFile {
    key: PartialKey,
    pub(super) path: PathBuf,
    pub(super) file: File,
    pub(crate) size: u64,
    /// What an earlier download has written.
    pub(crate) written: Vec<Range<u64>>,
    /// Whether the process that this one has replaced still writes to it, for its own clients.
    pub(crate) is_borrowed: bool,
}

impl PartialFile {
    /// Reads how far the other process has got, and takes the file over if that has let go of it.
    pub(super) fn catch_up(&mut self) {
        self.is_borrowed = self.file.try_lock().is_err();
        // Spans are only added, so that bytes which clients have been sent are verified and never replaced.
        let written = read_note(&self.file, self.size);
        let is_kept =
            |old: &Range<u64>| written.iter().any(|new| new.start <= old.start && old.end <= new.end);
        if self.written.iter().all(is_kept) {
            self.written = written;
        }
    }

    pub(crate) fn written_bytes(&self) -> u64 {
        self.written.iter().map(|span| span.end - span.start).sum()
    }

    pub(super) fn note(&self, mut written: Vec<Range<u64>>) -> io::Result<()> {
        written.truncate(SPANS_NOTED);
        write_note(&self.file, self.size, &Note { written, boot: Some(BOOT.clone()) })
    }
}

struct Kept {
    key: PartialKey,
    size: u64,
    /// What it takes on the disk, where it has holes.
    bytes: u64,
}

/// The partial downloads that no fill is using, the oldest first. All but `has` blocks.
pub(crate) struct Partials {
    dir: PathBuf,
    kept: Mutex<VecDeque<Kept>>,
}

fn open(path: &Path, is_new: bool) -> io::Result<File> {
    File::options().read(true).write(true).create_new(is_new).mode(0o600).open(path)
}

impl Partials {
    pub(super) fn open(dir: PathBuf) -> io::Result<Self> {
        let mut found = Vec::new();
        for entry in if_found(fs::read_dir(&dir))?.into_iter().flatten() {
            let (entry, mut size) = (entry?, None);
            let (name, Ok(metadata)) = (entry.file_name().to_string_lossy().into_owned(), entry.metadata())
            else {
                continue;
            };
            let key = name
                .rsplit_once('.')
                .inspect(|(_, number)| size = number.parse().ok())
                .map(|(key, _)| PartialKey(key.into()));
            match key.zip(size) {
                Some((key, size)) => {
                    found.push((metadata.mtime(), Kept { key, size, bytes: metadata.blocks() * 512 }))
                }
                None => drop(fs::remove_file(entry.path())),
            }
        }
        found.sort_unstable_by_key(|(time, _)| *time);
        Ok(Self { dir, kept: Mutex::new(found.into_iter().map(|(_, kept)| kept).collect()) })
    }

    fn path(&self, key: &PartialKey, size: u64) -> PathBuf {
        self.dir.join(format!("{}.{size}", key.0))
    }

    pub(crate) fn has(&self, key: &PartialKey) -> bool {
        self.kept.lock().iter().any(|kept| kept.key == *key)
    }

    /// A new, empty file, in place of any of that name.
    pub(super) fn create(&self, key: PartialKey, size: u64) -> io::Result<PartialFile> {
        let path = self.path(&key, size);
        fs::create_dir_all(&self.dir)?;
        if_found(fs::remove_file(&path))?;
        let file = open(&path, true)?;
        file.lock()?;
        Ok(PartialFile { key, path, file, size, written: Vec::new(), is_borrowed: false })
    }

    /// Takes a kept file out of this list, to go on with it.
    pub(super) fn take(&self, key: &PartialKey) -> io::Result<Option<PartialFile>> {
        let mut kept = self.kept.lock();
        let Some(Kept { key, size, .. }) =
            kept.iter().position(|kept| kept.key == *key).and_then(|at| kept.remove(at))
        else {
            return Ok(None);
        };
        drop(kept);
        let path = self.path(&key, size);
        let Some(file) = if_found(open(&path, false))? else { return Ok(None) };
        let mut partial = PartialFile { key, path, file, size, written: Vec::new(), is_borrowed: true };
        partial.catch_up();
        Ok(Some(partial))
    }

    /// Replaces a borrowed file with a copy of what it has so far.
    pub(super) fn copy(&self, borrowed: &PartialFile) -> io::Result<PartialFile> {
        let (mut file, mut copy) = (&borrowed.file, self.create(borrowed.key.clone(), borrowed.size)?);
        for span in &borrowed.written {
            file.seek(SeekFrom::Start(span.start))?;
            copy.file.seek(SeekFrom::Start(span.start))?;
            io::copy(&mut file.take(span.end - span.start), &mut copy.file)?;
        }
        copy.note(borrowed.written.clone())?;
        Ok(PartialFile { written: borrowed.written.clone(), ..copy })
    }

    /// Keeps the file of a download that has stopped, unless it has nothing to go on from.
    pub(super) fn keep(&self, partial: &PartialFile) {
        match partial.file.metadata().ok().filter(|_| !read_note(&partial.file, partial.size).is_empty()) {
            Some(metadata) => self.kept.lock().push_back(Kept {
                key: partial.key.clone(),
                size: partial.size,
                bytes: metadata.blocks() * 512,
            }),
            None => drop(fs::remove_file(&partial.path)),
        }
    }

    /// Deletes the oldest until the rest take at most `room` bytes. Returns what they take.
    pub(super) fn shrink_to(&self, room: u64) -> u64 {
        loop {
            let mut kept = self.kept.lock();
            let (bytes, count) = (kept.iter().map(|kept| kept.bytes).sum(), kept.len());
            let Some(oldest) = kept.pop_front_if(|_| bytes > room || count > KEPT_LIMIT) else {
                return bytes;
            };
            drop(kept);
            if let Err(error) = if_found(fs::remove_file(self.path(&oldest.key, oldest.size))) {
                METRICS.storage_failed("delete a partial download", &error);
            }
        }
    }

    /// Syncs every file, running or kept, so that it can be gone on from after a reboot too.
    pub(super) fn seal(&self) -> io::Result<()> {
        for Kept { key, size, .. } in Self::open(self.dir.clone())?.kept.into_inner() {
            let Some(file) = if_found(open(&self.path(&key, size), false))? else { continue };
            let written = read_note(&file, size);
            file.sync_data()?;
            // A download may have been finished since, and a cached blob must not grow.
            if !written.is_empty() && file.metadata()?.len() > size {
                write_note(&file, size, &Note { written, boot: None })?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_note_is_trusted_after_a_reboot_only_if_its_file_was_synced() {
        let file = tempfile::tempfile().unwrap();
        for (boot, is_trusted) in [(Some(BOOT.clone()), true), (Some("earlier".into()), false), (None, true)]
        {
            write_note(&file, 100, &Note { written: vec![0..10, 50..100], boot }).unwrap();
            assert_eq!(read_note(&file, 100) == [0..10, 50..99], is_trusted);
        }
        write_note(&file, 100, &Note { written: vec![0..10, 5..20], boot: None }).unwrap();
        assert_eq!(read_note(&file, 100), []);
    }
}
