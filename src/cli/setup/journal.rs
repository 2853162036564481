//! A client's files as they will be, and the journal and backups by which a run is undone.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Component, Path, PathBuf};

use anyhow::{Context, ensure};
use serde_json::{Value, json};

use super::entry::{Entry, Format};
use super::json_file::Json;
use super::toml_file::{Toml, parse};
use super::yaml_file::Yaml;
use crate::cli::commands::items;
use crate::config::text;
use crate::fs::if_found;
use crate::oci::{Algorithm, Digest};

const BACKUP_SUFFIX: &str = ".before-layby";
const LINK_LIMIT: usize = 40;

/// A file's bytes, or `None` if there is no such file.
type Content = Option<Vec<u8>>;

#[derive(Default)]
struct File {
    on_disk: Content,
    /// What it has without layby's additions.
    own: Content,
    wanted: Content,
    entries: Vec<Entry>,
}

pub(super) struct Change {
    /// Below the root.
    pub(super) file: String,
    before: Content,
    after: Content,
}

impl Change {
    pub(super) fn action(&self) -> &'static str {
        match (&self.before, &self.after) {
            (None, _) => "create",
            (_, None) => "remove",
            _ => "change",
        }
    }

    /// The lines that go, each after a `-`, and those that come, after a `+`.
    pub(super) fn lines(&self) -> Vec<String> {
        let [before, after] = [&self.before, &self.after]
            .map(|content| String::from_utf8_lossy(content.as_deref().unwrap_or_default()));
        let only_in = |text: &str, other: &str, sign: char| {
            let mut unmatched: Vec<_> = other.lines().collect();
            let is_new = |line: &&str| {
                unmatched.iter().position(|same| same == line).map(|at| unmatched.remove(at)).is_none()
            };
            text.lines().filter(is_new).map(|line| format!("{sign} {line}")).collect::<Vec<_>>()
        };
        [only_in(&before, &after, '-'), only_in(&after, &before, '+')].concat()
    }
}

pub(super) struct Draft {
    root: PathBuf,
    journal: String,
    /// By their paths below the root.
    files: BTreeMap<String, File>,
    /// The folders that runs have made, which go again when they are empty.
    folders: Vec<String>,
}

fn format_of(file: &str) -> &'static dyn Format {
    match file.rsplit('.').next() {
        Some("json") => &Json,
        Some("yaml") => &Yaml,
        _ => &Toml,
    }
}

fn fingerprint(content: &Content) -> Value {
    content.as_ref().map(|bytes| Digest::of(Algorithm::Sha256, bytes).to_string()).into()
}

/// Replaces a file atomically. The new one gets the mode and the owner of `like`, if that exists.
fn write(path: &Path, content: &Content, like: &Path) -> std::io::Result<()> {
    let Some(bytes) = content else { return if_found(fs::remove_file(path)).map(drop) };
    let mut new = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    let old = if_found(fs::metadata(like))?;
    new.as_file()
        .set_permissions(old.as_ref().map_or(fs::Permissions::from_mode(0o644), fs::Metadata::permissions))?;
    if let Some(old) = old {
        // Only root may give a file away, and only root needs to.
        let _ = std::os::unix::fs::fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
    }
    new.write_all(bytes)?;
    new.as_file().sync_all()?;
    new.persist(path).map(drop).map_err(|failure| failure.error)
}

impl Draft {
    /// The files as they are without the last run's additions.
    pub(super) fn undone(root: &Path, journal: &str) -> anyhow::Result<Self> {
        let mut draft =
            Self { root: root.into(), journal: journal.into(), files: BTreeMap::new(), folders: Vec::new() };
        let Some(notes) = draft.read(journal)? else { return Ok(draft) };
        let damaged = || {
            format!(
                "{} is damaged; restore the {BACKUP_SUFFIX} files by hand, and delete it",
                root.join(journal).display()
            )
        };
        let notes: Value = serde_json::from_slice(&notes).with_context(damaged)?;
        draft.folders = items(&notes["folders"]).filter_map(Value::as_str).map(Into::into).collect();
        for (name, note) in notes["files"].as_object().with_context(damaged)? {
            let entries: Vec<_> =
                items(&note["entries"]).map(Entry::from_json).collect::<Option<_>>().with_context(damaged)?;
            let (on_disk, backup) = (draft.read(name)?, draft.read(&format!("{name}{BACKUP_SUFFIX}"))?);
            let own = match &on_disk {
                _ if fingerprint(&on_disk) == note["written"] && note["own"].is_null() => None,
                _ if fingerprint(&on_disk) == note["written"] && fingerprint(&backup) == note["own"] => {
                    backup
                }
                // Someone has changed it since, and that change must stay.
                Some(bytes) if !entries.is_empty() => {
                    let without = |text: String| {
                        entries
                            .iter()
                            .rev()
                            .try_fold(text, |text, entry| format_of(name).remove(&text, entry))
                    };
                    Some(
                        text::decode(bytes)
                            .and_then(without)
                            .with_context(|| draft.untouched(name))?
                            .into_bytes(),
                    )
                }
                _ => on_disk.clone(),
            };
            draft.files.insert(name.clone(), File { on_disk, wanted: own.clone(), own, entries: Vec::new() });
        }
        Ok(draft)
    }

    /// The file as TOML, which is empty if there is none.
    pub(super) fn toml(&mut self, file: &str) -> anyhow::Result<toml_edit::DocumentMut> {
        parse(&self.text(file)?.unwrap_or_default()).with_context(|| self.untouched(file))
    }

    pub(super) fn untouched(&self, file: &str) -> String {
        format!("nothing was changed, because of {}", self.root.join(file).display())
    }

    /// Follows links as the machine under `--root` would, so that none leads out of it.
    fn locate(&self, file: &str) -> anyhow::Result<PathBuf> {
        let (mut found, mut left) = (PathBuf::new(), PathBuf::from(file));
        let mut links = 0;
        while let Some(part) = left.components().next() {
            let mut rest: PathBuf = left.components().skip(1).collect();
            match part {
                Component::RootDir => found.clear(),
                Component::ParentDir => drop(found.pop()),
                Component::Normal(name) => match fs::read_link(self.root.join(&found).join(name)) {
                    Ok(target) => (rest, links) = (target.join(rest), links + 1),
                    Err(_) => found.push(name),
                },
                _ => {}
            }
            ensure!(links < LINK_LIMIT, "{file} is a loop of links");
            left = rest;
        }
        Ok(self.root.join(found))
    }

    fn read(&self, file: &str) -> anyhow::Result<Content> {
        if_found(fs::read(self.locate(file)?)).with_context(|| self.untouched(file))
    }

    fn file(&mut self, name: &str) -> anyhow::Result<&mut File> {
        let on_disk = self.read(name)?;
        let unchanged =
            || File { own: on_disk.clone(), wanted: on_disk.clone(), on_disk, entries: Vec::new() };
        Ok(self.files.entry(name.into()).or_insert_with(unchanged))
    }

    /// `None` if there is no such file.
    pub(super) fn text(&mut self, name: &str) -> anyhow::Result<Option<String>> {
        let untouched = self.untouched(name);
        self.file(name)?.wanted.as_deref().map(text::decode).transpose().context(untouched)
    }

    /// The names in a folder, in order.
    pub(super) fn list(&self, folder: &str) -> Vec<String> {
        let entries =
            self.locate(folder).ok().and_then(|path| fs::read_dir(path).ok()).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort_unstable();
        names
    }

    pub(super) fn put(&mut self, name: &str, text: String) -> anyhow::Result<()> {
        let file = self.file(name)?;
        let has_returns = file.own.as_ref().is_some_and(|own| own.contains(&b'\r'));
        file.wanted = Some(if has_returns { text.replace('\n', "\r\n") } else { text }.into_bytes());
        Ok(())
    }

    pub(super) fn add(&mut self, name: &str, entry: Entry) -> anyhow::Result<()> {
        let text = self.text(name)?.unwrap_or_default();
        if let Some(new) = format_of(name).add(&text, &entry).with_context(|| self.untouched(name))? {
            self.put(name, new)?;
            self.file(name)?.entries.push(entry);
        }
        Ok(())
    }

    pub(super) fn changes(&self) -> Vec<Change> {
        let changed = self.files.iter().filter(|(_, file)| file.wanted != file.on_disk);
        changed
            .map(|(name, file)| Change {
                file: name.clone(),
                before: file.on_disk.clone(),
                after: file.wanted.clone(),
            })
            .collect()
    }

    fn store(&self, name: &str, content: &Content, like: &str) -> anyhow::Result<()> {
        if self.read(name)? == *content {
            return Ok(());
        }
        let path = self.locate(name)?;
        write(&path, content, &self.locate(like)?).with_context(|| format!("cannot write {}", path.display()))
    }

    /// The journal lists an addition before its file has it and until its file has lost it, so a run that is cut short
    /// can be undone.
    pub(super) fn commit(mut self) -> anyhow::Result<()> {
        let (added_to, restored): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.files).into_iter().partition(|(_, file)| file.wanted != file.own);
        for (name, file) in restored.iter().filter(|(_, file)| file.wanted != file.on_disk) {
            self.store(name, &file.wanted, name)?;
            self.store(&format!("{name}{BACKUP_SUFFIX}"), &None, name)?;
        }
        let (journal, mut notes) = (self.journal.clone(), serde_json::Map::new());
        for (name, file) in &added_to {
            self.make_folders(name)?;
            self.store(&format!("{name}{BACKUP_SUFFIX}"), &file.own, name)?;
            let entries: Vec<_> = file.entries.iter().map(Entry::to_json).collect();
            notes.insert(name.clone(), json!({ "own": fingerprint(&file.own), "written": fingerprint(&file.wanted), "entries": entries }));
        }
        let notes = if notes.is_empty() {
            None
        } else {
            self.make_folders(&journal)?;
            Some(format!("{:#}\n", json!({ "files": notes, "folders": self.folders })).into_bytes())
        };
        self.store(&journal, &notes, &journal)?;
        added_to.iter().try_for_each(|(name, file)| self.store(name, &file.wanted, name))?;
        for folder in self.folders.iter().rev() {
            // This fails while the folder has anything in it.
            let _ = fs::remove_dir(self.locate(folder)?);
        }
        Ok(())
    }

    fn make_folders(&mut self, file: &str) -> anyhow::Result<()> {
        for (end, _) in file.match_indices('/') {
            let (folder, path) = (&file[..end], self.locate(&file[..end])?);
            if !path.is_dir() {
                // Rootless clients must be able to read it, whatever the umask.
                let made = fs::create_dir(&path)
                    .and_then(|()| fs::set_permissions(&path, fs::Permissions::from_mode(0o755)));
                made.with_context(|| format!("cannot make {}", path.display()))?;
                self.folders.retain(|known| known != folder);
                self.folders.push(folder.into());
            }
        }
        Ok(())
    }
}
