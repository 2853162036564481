//! The data directory as a whole: its format version and its lock.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::Write;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use rustix::process::Pid;

use super::ops::{if_found, sync_dir};

/// The format of a new directory. It becomes `LEGACY_FORMAT` with the first tarsum or V1 content.
const FIRST_FORMAT: u32 = 1;
const LEGACY_FORMAT: u32 = 2;

/// A data directory that this process has to itself for as long as the value lives.
pub(crate) struct DataDir {
    path: PathBuf,
    lock: File,
}

impl DataDir {
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        Self::try_open(path).with_context(|| format!("cannot use the data directory {}", path.display()))
    }

    fn try_open(path: &Path) -> anyhow::Result<Self> {
        // Private, because cached images may be.
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let is_new = check_format(path)?;
        let mut lock = File::options().create(true).truncate(false).write(true).open(path.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                let holder = fs::read_to_string(path.join("lock")).unwrap_or_default();
                bail!(
                    "it is in use by another layby (process {}); stop that one, or pass another --data-dir",
                    holder.trim()
                )
            }
            Err(TryLockError::Error(error)) => return Err(error).context("cannot lock it"),
        }
        // The process id only improves the message above, so a full disk must not stop the start.
        let _ = lock.set_len(0).and_then(|()| writeln!(lock, "{}", std::process::id()));
        if is_new {
            // Sync the parents, which may be new too. Errors are ignored, since one that cannot be read was not made
            // here.
            std::path::absolute(path)?.ancestors().skip(1).for_each(|parent| _ = sync_dir(parent));
            write_whole(path, "format", format!("{FIRST_FORMAT}\n").as_bytes())?;
        }
        Ok(Self { path: path.to_owned(), lock })
    }

    /// Fails where opening the directory would, except that it may be in use, which it says. It changes nothing.
    pub(crate) fn inspect(path: &Path) -> anyhow::Result<bool> {
        let absolute = std::path::absolute(path)?;
        let nearest = absolute.ancestors().find(|dir| dir.symlink_metadata().is_ok()).unwrap_or(&absolute);
        anyhow::ensure!(nearest.is_dir(), "{} is not a folder", nearest.display());
        tempfile::tempfile_in(nearest).with_context(|| format!("cannot write in {}", nearest.display()))?;
        if check_format(path)? {
            return Ok(false);
        }
        for part in ["lock", "cache", "cache/index.redb", "cache/tmp", "cache/blobs", "pushed", "pushed/tmp"]
            .map(|part| path.join(part))
        {
            let allowed =
                rustix::fs::access(&part, rustix::fs::Access::READ_OK | rustix::fs::Access::WRITE_OK);
            if_found(allowed.map_err(Into::into))
                .with_context(|| format!("cannot write {}", part.display()))?;
        }
        anyhow::ensure!(!path.join("lock").is_dir(), "its `lock` is a folder");
        stored_key(path)?;
        Ok(if_found(File::open(path.join("lock")))?.is_some_and(|lock| lock.try_lock_shared().is_err()))
    }

    /// Fails unless this user owns the data directory, since files of another user would lock the service out.
    pub(crate) fn check_own(path: &Path) -> anyhow::Result<()> {
        let shown = path.display();
        let format = if_found(fs::metadata(path.join("format")))?
            .with_context(|| format!("{shown} is not a data directory of layby's (see --data-dir)"))?;
        let owner = format.uid();
        anyhow::ensure!(
            owner == rustix::process::geteuid().as_raw(),
            "{shown} belongs to user {owner}; run this as that user"
        );
        Ok(())
    }

    /// The process that has the directory, if any has.
    pub(crate) fn holder(path: &Path) -> anyhow::Result<Option<Pid>> {
        let Some(lock) = if_found(File::open(path.join("lock")))? else { return Ok(None) };
        if lock.try_lock_shared().is_ok() {
            return Ok(None);
        }
        let id = std::io::read_to_string(lock)?
            .trim()
            .parse()
            .ok()
            .filter(|id| *id > 0 && *id as u32 != std::process::id());
        id.and_then(Pid::from_raw)
            .map(Some)
            .context("the data directory is in use, by a process that cannot be signalled from here")
    }

    /// Lets another process have the directory. Nothing may be written to it after this.
    pub(crate) fn release(&self) -> std::io::Result<()> {
        self.lock.unlock()
    }

    /// The key that signs tokens, made on first use and kept so that tokens outlive a restart.
    pub(crate) fn signing_key(&self) -> anyhow::Result<[u8; 32]> {
        if let Some(stored) = stored_key(&self.path)? {
            return Ok(stored);
        }
        let mut key = [0; 32];
        getrandom::fill(&mut key).map_err(|error| anyhow::anyhow!("cannot make a signing key: {error}"))?;
        write_whole(&self.path, "token.key", &key).context("cannot store the signing key")?;
        Ok(key)
    }

    /// The bucket that its pushed content has been copied to, if nothing can have been pushed here since.
    pub(crate) fn migrated(path: &Path) -> std::io::Result<Option<String>> {
        if_found(fs::read_to_string(path.join("migrated")))
    }

    pub(crate) fn set_migrated(&self, to: Option<&str>) -> std::io::Result<()> {
        match to {
            Some(storage) => write_whole(&self.path, "migrated", storage.as_bytes()),
            None if Self::migrated(&self.path)?.is_none() => Ok(()),
            None => fs::remove_file(self.path.join("migrated")).and_then(|()| sync_dir(&self.path)),
        }
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

fn stored_key(dir: &Path) -> anyhow::Result<Option<[u8; 32]>> {
    let path = dir.join("token.key");
    let parse = |stored: Vec<u8>| {
        stored
            .try_into()
            .ok()
            .with_context(|| format!("{} is damaged; delete it to get a new key", path.display()))
    };
    if_found(fs::read(&path))?.map(parse).transpose()
}

/// Raises the format to 2, which keeps out the versions that would collect tarsums and V1 content as garbage.
pub(crate) fn raise_format(dir: &Path) -> std::io::Result<()> {
    write_whole(dir, "format", format!("{LEGACY_FORMAT}\n").as_bytes())
}

/// Replaces a file atomically and durably. The caller ensures that it has one writer at a time.
pub(crate) fn write_whole(dir: &Path, name: &str, bytes: &[u8]) -> std::io::Result<()> {
    let draft = dir.join(format!("{name}.new"));
    let mut file = File::options().create(true).truncate(true).write(true).mode(0o600).open(&draft)?;
    file.write_all(bytes)?;
    file.sync_all()?;
    fs::rename(draft, dir.join(name))?;
    sync_dir(dir)
}

/// Says whether the directory is new. One that this version cannot use is refused before it is touched.
fn check_format(path: &Path) -> anyhow::Result<bool> {
    let Some(text) = if_found(fs::read_to_string(path.join("format")))? else {
        // Start-up deletes strays under these names, so they must not be someone else's.
        if let Some(name) = ["cache", "pushed"].into_iter().find(|name| path.join(name).exists()) {
            bail!("it has a `{name}` folder but no `format` file, so it may not be layby's; choose another");
        }
        return Ok(true);
    };
    match text.trim().parse::<u32>() {
        Ok(FIRST_FORMAT | LEGACY_FORMAT) => Ok(false),
        Ok(other) => bail!(
            "it has format {other}, and this layby reads formats {FIRST_FORMAT} and {LEGACY_FORMAT}; upgrade layby"
        ),
        Err(_) => bail!("its `format` file should hold a version number, such as {FIRST_FORMAT}"),
    }
}
