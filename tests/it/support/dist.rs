//! The release files, made by `scripts/dist` from the binary under test.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use super::daemons::{Dockerd, Process, run};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("dist");
    let _ = std::fs::remove_dir_all(&folder);
    let mut dist = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/dist"));
    run(dist.arg(&folder).env("LAYBY_BINARY", super::layby::command().get_program()));
    folder
});

/// The one file whose name begins and ends so.
pub fn file(start: &str, end: &str) -> String {
    let paths = super::files(&FOLDER).into_iter().map(|path| path.to_str().unwrap().to_owned());
    let found: Vec<_> =
        paths.filter(|path| path.contains(&format!("/dist/{start}")) && path.ends_with(end)).collect();
    assert_eq!(found.len(), 1, "{found:?}");
    found[0].clone()
}

impl Dockerd {
    /// Loads `layby` or `layby-registry`, and returns the image's name.
    pub fn load(&self, name: &str) -> String {
        run(&mut self.docker(&["load", "--input", &file(&format!("{name}-{VERSION}-image"), ".tar")]));
        format!("{name}:{VERSION}")
    }

    /// Runs a container in the test's own network. A signal to the returned client is passed on to it.
    pub fn run(&self, args: &[&str]) -> Process {
        let mut process = Process::spawn(self.docker(&["run", "--rm", "--network=host"]).args(args));
        process.farewell = rustix::process::Signal::TERM;
        process
    }
}
