//! `layby setup`, which points a machine's container clients at a mirror.

mod clients;
mod containerd;
mod daemon_set;
mod entry;
mod journal;
mod json_file;
mod mirror;
mod podman;
mod toml_file;
mod yaml_file;

use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde_json::json;

use self::clients::Kind;
use self::journal::{Change, Draft};
use self::mirror::Mirror;
use super::output::{note, print};
use crate::config::Span;

#[derive(clap::Args)]
pub(super) struct Setup {
    /// The client to set up; `podman` covers CRI-O, skopeo and buildah too
    #[arg(ignore_case = true)]
    client: Kind,
    /// Where this machine reaches layby, such as http://mirror.example:5000
    // Parsed later, because clap would echo a bad URL with the password in it.
    #[arg(long, value_name = "URL", required_unless_present = "undo")]
    mirror: Option<String>,
    /// Only this registry; repeatable [default: every upstream of the mirror]
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    registry: Vec<String>,
    /// The PEM authority of the mirror's certificate, which the client is given too
    #[arg(long, env = "LAYBY_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Ask the mirror for its upstreams as this user, with the password in LAYBY_PASSWORD
    #[arg(long, env = "LAYBY_USER", value_name = "NAME")]
    user: Option<String>,
    /// How long containerd tries to connect to the mirror before it goes to the origin
    #[arg(long, value_name = "DURATION", default_value = "1s")]
    dial_timeout: Span,
    /// The folder that stands for /
    #[arg(long, value_name = "DIR", default_value = "/")]
    root: PathBuf,
    /// Only print the lines that would be added and removed
    #[arg(long)]
    dry_run: bool,
    /// Take out what an earlier run has added
    #[arg(long)]
    undo: bool,
    /// Run as a pod of this Kubernetes DaemonSet: follow the mirror's upstreams, and undo when it is deleted
    #[arg(long, value_name = "NAME", conflicts_with_all = ["undo", "dry_run"])]
    daemon_set: Option<String>,
    /// Print JSON and not text
    #[arg(long)]
    json: bool,
}

/// What a run has done, or would do.
struct Outcome {
    changes: Vec<Change>,
    advice: Vec<String>,
}

impl Setup {
    pub(super) fn run(&self) -> anyhow::Result<()> {
        ensure!(self.root.is_dir(), "--root: {} is not a folder", self.root.display());
        let Some(name) = &self.daemon_set else { return self.report(&self.apply(self.undo)?) };
        daemon_set::run(name, &|undoes| {
            let outcome = self.apply(undoes)?;
            if outcome.changes.is_empty() { Ok(()) } else { self.report(&outcome) }
        })
    }

    /// Works every file out before it writes any. A run begins by undoing the last, so it leaves no older mirror behind.
    fn apply(&self, undoes: bool) -> anyhow::Result<Outcome> {
        let mirror = if undoes { None } else { Some(self.ask_mirror()?) };
        let mut draft = Draft::undone(&self.root, &self.client.journal())?;
        let mut advice = match &mirror {
            Some(mirror) => self.client.configure(mirror, &mut draft)?,
            None => Vec::new(),
        };
        let changes = draft.changes();
        if !self.dry_run {
            draft.commit()?;
        }
        advice.extend(self.client.restart(&changes).map(String::from));
        Ok(Outcome { changes, advice })
    }

    fn ask_mirror(&self) -> anyhow::Result<Mirror> {
        let url = self.mirror.as_deref().context("pass --mirror")?;
        let mut mirror = Mirror::new(url, self.ca_file.as_deref(), self.dial_timeout.0)?;
        mirror.ask(&self.registry, self.user.as_deref())?;
        Ok(mirror)
    }

    fn report(&self, Outcome { changes, advice }: &Outcome) -> anyhow::Result<()> {
        let (mut text, mut files) = (String::new(), Vec::new());
        for change in changes {
            let (path, action) = (self.root.join(&change.file), change.action());
            let verb = match (self.dry_run, action) {
                (true, _) => format!("Would {action}"),
                (false, "create") => "Created".into(),
                (false, "remove") => "Removed".into(),
                (false, _) => "Changed".into(),
            };
            text += &format!("{verb} {}\n", path.display());
            files.push(json!({ "path": path.to_string_lossy(), "action": action, "lines": change.lines() }));
            if self.dry_run {
                text.extend(change.lines().iter().map(|line| format!("  {line}\n")));
            }
        }
        if changes.is_empty() {
            text +=
                if self.undo { "There is nothing to undo.\n" } else { "The files are as they should be.\n" };
        }
        if self.undo && !self.registry.is_empty() {
            note("--registry has no effect beside --undo, which undoes all");
        }
        text.extend(advice.iter().map(|line| format!("{line}\n")));
        print(self.json, &json!({ "files": files, "advice": advice }), &text)
    }
}
