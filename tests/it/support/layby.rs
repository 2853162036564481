//! The `layby` binary as a child process.

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::Arc;

use rustix::process::Signal;
use tempfile::TempDir;

use super::daemons::Process;
use super::http::Client;
use super::{Blob, Bucket, eventually, files};

/// The binary, or the one in LAYBY_BINARY, with nothing inherited that could change its settings or send it through a proxy.
pub fn command() -> Command {
    let mut command =
        Command::new(std::env::var_os("LAYBY_BINARY").unwrap_or(env!("CARGO_BIN_EXE_layby").into()));
    command.env_clear().env("RUST_BACKTRACE", "1");
    command
}

/// How to start a layby. Starting it again finds the same data directory.
#[derive(Clone)]
pub struct Setup {
    pub dir: Arc<TempDir>,
    pub bucket: Option<Bucket>,
    /// The folder of the setup that this is a replica of, which has the files that its settings name.
    origin: Option<Arc<TempDir>>,
    args: Vec<String>,
    variables: Vec<(String, String)>,
}

impl Setup {
    pub fn args(mut self, args: &[&str]) -> Self {
        self.args.extend(args.iter().map(|arg| arg.to_string()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.variables.push((name.into(), value.into()));
        self
    }

    /// Writes a file beside the data directory, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.dir.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().into()
    }

    pub fn config(self, text: &str) -> Self {
        let path = self.write("layby.toml", text);
        self.env("LAYBY_CONFIG", &path)
    }

    /// The same data directory, with only this upstream as its settings.
    pub fn with_upstream(&self, upstream: &str) -> Self {
        Self { dir: Arc::clone(&self.dir), bucket: self.bucket.clone(), ..Layby::setup(upstream) }
    }

    /// The same data directory and settings, with these upstreams.
    pub fn with_upstreams(&self, upstreams: &[impl AsRef<str>]) -> Self {
        let (mut setup, mut old) = (Self { args: Vec::new(), ..self.clone() }, self.args.iter());
        while let Some(arg) = old.next() {
            if arg == "--upstream" {
                old.next();
            } else {
                setup.args.push(arg.clone());
            }
        }
        upstreams.iter().fold(setup, |setup, upstream| setup.args(&["--upstream", upstream.as_ref()]))
    }

    pub fn on(self, bucket: &Bucket) -> Self {
        Self { bucket: Some(bucket.clone()), ..self }
    }

    /// The same settings with an empty disk.
    pub fn replica(&self) -> Self {
        let origin = self.origin.clone().or_else(|| Some(Arc::clone(&self.dir)));
        Self { dir: Arc::new(TempDir::new().unwrap()), origin, ..self.clone() }
    }

    /// The sizes of the files in a folder of pushed content, on whichever store.
    pub fn stored(&self, folder: &str) -> Vec<u64> {
        match &self.bucket {
            Some(bucket) => bucket.sizes(folder),
            None => files(&self.data().join("pushed").join(folder))
                .iter()
                .filter_map(|file| Some(file.metadata().ok()?.len()))
                .collect(),
        }
    }

    /// Overwrites or removes a file of pushed content, behind layby's back.
    pub fn tamper(&self, path: &str, content: Option<&[u8]>) {
        let file = self.data().join("pushed").join(path);
        match (&self.bucket, content) {
            (Some(bucket), Some(content)) => drop(bucket.send("PUT", path, content).expect(200)),
            (Some(bucket), None) => drop(bucket.send("DELETE", path, b"").expect(204)),
            (None, Some(content)) => {
                std::fs::create_dir_all(file.parent().unwrap()).unwrap();
                std::fs::write(file, content).unwrap();
            }
            (None, None) => std::fs::remove_file(file).unwrap(),
        }
    }

    /// Overwrites a pushed file with zeros.
    pub fn tamper_with_blob(&self, blob: &Blob) {
        let folder =
            if self.bucket.is_some() { "sha256:".into() } else { format!("sha256/{}/", &blob.hex()[..2]) };
        self.tamper(&format!("blobs/{folder}{}", blob.hex()), Some(&vec![0; blob.bytes.len()]));
    }

    /// Unpacks the sample of a released format beside its settings. Returns the digests that it served, with their paths.
    pub fn unpack_format(&self, format: impl std::fmt::Display) -> Vec<(String, String)> {
        let stored =
            std::fs::File::open(format!("{}/tests/formats/{format}.tar.gz", env!("CARGO_MANIFEST_DIR")))
                .unwrap();
        let mut archive = tar::Archive::new(flate2::read::GzDecoder::new(stored));
        // An open upload expires by its file's time, so the files are dated today.
        archive.set_preserve_mtime(false);
        archive.unpack(self.dir.path()).unwrap();
        let served = std::fs::read_to_string(self.dir.path().join("served.txt")).unwrap();
        assert!(served.lines().count() >= 10);
        served
            .lines()
            .map(|line| line.split_once(' ').unwrap())
            .map(|(digest, path)| (digest.into(), path.into()))
            .collect()
    }

    pub fn data(&self) -> PathBuf {
        self.dir.path().join("data")
    }

    pub fn command(&self) -> Command {
        let mut command = command();
        command.arg("serve").args(&self.args).env("LAYBY_DATA_DIR", self.data());
        command.envs([("LAYBY_LISTEN", "127.0.0.1:0"), ("LAYBY_ADMIN_LISTEN", "127.0.0.1:0")]);
        command.envs(self.bucket.iter().flat_map(Bucket::variables)).envs(self.variables.clone());
        command
    }

    pub fn start(&self) -> Layby {
        self.adopt(Process::spawn(&mut self.command()))
    }

    /// Fails with its log if it exits instead.
    pub fn try_start(&self) -> Result<Layby, String> {
        let process = Process::spawn(&mut self.command());
        if process.find_line("registry listening").is_some() {
            Ok(self.adopt(process))
        } else {
            Err(process.log())
        }
    }

    /// Starts it from a shell that has first run `script`, such as a `ulimit`.
    pub fn start_under(&self, script: &str) -> Layby {
        let (layby, mut shell) = (self.command(), Command::new("/bin/bash"));
        shell.env_clear().envs(layby.get_envs().filter_map(|(name, value)| Some((name, value?))));
        shell
            .arg("-ec")
            .arg(format!("{script}; exec \"$0\" \"$@\""))
            .arg(layby.get_program())
            .args(layby.get_args());
        self.adopt(Process::spawn(&mut shell))
    }

    /// Waits until a process that was started from [`Self::command`] listens.
    pub fn adopt(&self, process: Process) -> Layby {
        let url = |message| {
            let line = process.wait_for_line(message);
            line[line.find("http").unwrap()..].split('"').next().unwrap().to_owned()
        };
        let (admin, client) = (Client::new(&url("admin listening")), Client::new(&url("registry listening")));
        Layby { process, client, admin, setup: self.clone() }
    }

    /// For settings that must be refused. Returns the message.
    pub fn refused(&self) -> String {
        let mut process = Process::spawn(&mut self.command());
        assert!(!process.wait().success(), "{}", process.log());
        process.log()
    }
}

pub struct Layby {
    pub process: Process,
    pub client: Client,
    pub admin: Client,
    pub setup: Setup,
}

impl Deref for Layby {
    type Target = Client;

    fn deref(&self) -> &Client {
        &self.client
    }
}

/// Where a layby keeps pushed content.
#[derive(Clone, Copy, PartialEq)]
pub enum Store {
    Disk,
    Bucket,
}

impl Store {
    /// The upstream is always given, because the default is Docker Hub.
    pub fn setup(self, upstream: &str) -> Setup {
        let setup = Setup {
            bucket: (self == Self::Bucket).then(Bucket::new),
            dir: Arc::new(TempDir::new().unwrap()),
            origin: None,
            args: Vec::new(),
            variables: Vec::new(),
        };
        setup.args(&["--upstream", upstream])
    }

    /// With further keys in the upstream's table of the config file.
    pub fn setup_with(self, upstream: &str, keys: &str) -> Setup {
        self.setup(upstream).config(&format!("[[upstream]]\nurl = \"{upstream}\"\n{keys}"))
    }

    pub fn start(self, upstream: &str) -> Layby {
        self.setup(upstream).start()
    }
}

impl Layby {
    /// This and the next two are for tests to which the store makes no difference.
    pub fn setup(upstream: &str) -> Setup {
        Store::Disk.setup(upstream)
    }

    pub fn setup_with(upstream: &str, keys: &str) -> Setup {
        Store::Disk.setup_with(upstream, keys)
    }

    pub fn start(upstream: &str) -> Self {
        Store::Disk.start(upstream)
    }

    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        self.process.signal(signal);
        self.process.wait()
    }

    pub fn restart(mut self) -> Self {
        assert!(self.stop(Signal::TERM).success());
        self.setup.start()
    }

    pub fn restart_with(mut self, upstreams: &[impl AsRef<str>]) -> Self {
        self.setup = self.setup.with_upstreams(upstreams);
        self.restart()
    }

    /// Puts a new config file in force.
    #[track_caller]
    pub fn reload(&self, config: &str) {
        self.setup.write("layby.toml", config);
        self.admin.send("POST", "/api/v1/reload", b"").expect(204);
    }

    pub fn crash_and_restart(mut self) -> Self {
        self.stop(Signal::KILL);
        self.setup.start()
    }

    /// A subcommand aimed at this layby.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = command();
        command.args(args).args(["--admin", &self.admin.url]);
        command
    }

    /// Runs `layby setup` for a client, aimed at this layby. Returns the folder that stands for `/`.
    #[track_caller]
    pub fn set_up(&self, client: &str, args: &[&str]) -> PathBuf {
        let root = self.setup.dir.path().join(client);
        std::fs::create_dir_all(&root).unwrap();
        super::daemons::run(
            command().args(["setup", client, "--mirror", &self.url, "--root"]).arg(&root).args(args),
        );
        root
    }

    pub fn run(&self, args: &[&str]) -> Result<String, String> {
        super::daemons::attempt(&mut self.command(args))
    }

    #[track_caller]
    pub fn json(&self, args: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.run(&[args, &["--json"]].concat()).unwrap()).unwrap()
    }

    /// The sum of a metric's series whose labels contain `label`.
    #[track_caller]
    pub fn metric(&self, name: &str, label: &str) -> f64 {
        let text = self.admin.get("/metrics").expect(200).text();
        let series = text
            .lines()
            .filter_map(|line| line.strip_prefix(name))
            .filter(|rest| rest.starts_with([' ', '{']));
        let values = series.filter(|rest| rest.contains(label)).map(|rest| rest.rsplit(' ').next().unwrap());
        values.map(|value| value.parse::<f64>().unwrap()).reduce(|a, b| a + b).expect("no such series")
    }

    /// Waits until every download has ended and is in the index.
    pub fn settle(&self) {
        eventually("downloads end", || self.metric("layby_downloads", "") == 0.0);
    }

    /// Waits until every image that has been pulled is whole, or has been given up.
    pub fn settle_images(&self) {
        eventually("pulled images are whole", || self.metric("layby_incomplete_images", "") == 0.0);
        self.settle();
    }

    pub fn cached_path(&self, blob: &Blob) -> PathBuf {
        self.setup.data().join("cache/blobs").join(&blob.digest[..6]).join(&blob.hex()[..2]).join(blob.hex())
    }

    /// Cached files, and those of running downloads.
    pub fn cache_files(&self) -> Vec<PathBuf> {
        ["cache/blobs", "cache/tmp"]
            .iter()
            .flat_map(|dir| files(&self.setup.data().join(Path::new(dir))))
            .collect()
    }
}
