//! Child processes: any program with its log, and the real registries and clients.

use std::io::{BufRead, BufReader, Write};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Condvar, Mutex};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::http::Client;
use super::{PATIENCE, eventually};

#[derive(Default)]
struct Log {
    lines: Vec<String>,
    ended: bool,
}

/// Killed when dropped. Its log is printed if the test failed.
pub struct Process {
    child: Child,
    log: Arc<(Mutex<Log>, Condvar)>,
    /// What ends it on drop.
    pub farewell: Signal,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let spawned = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn();
        let mut child =
            spawned.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        let (stderr, log) = (child.stderr.take().unwrap(), Arc::<(Mutex<Log>, Condvar)>::default());
        let shared = Arc::clone(&log);
        std::thread::spawn(move || {
            for line in BufReader::new(stderr).lines().map_while(Result::ok) {
                shared.0.lock().unwrap().lines.push(line);
                shared.1.notify_all();
            }
            shared.0.lock().unwrap().ended = true;
            shared.1.notify_all();
        });
        Self { child, log, farewell: Signal::KILL }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn log(&self) -> String {
        self.log.0.lock().unwrap().lines.join("\n")
    }

    #[track_caller]
    pub fn wait_for_line(&self, text: &str) -> String {
        self.find_line(text).unwrap_or_else(|| panic!("{text:?} was never logged"))
    }

    /// A figure of /proc's `status`, such as RssAnon.
    pub fn memory_mib(&self, figure: &str) -> f64 {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<f64>().unwrap() / 1024.0
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    /// Waits for the line, or for the end of the log.
    pub fn find_line(&self, text: &str) -> Option<String> {
        let find = |log: &Log| log.lines.iter().find(|line| line.contains(text)).cloned();
        let waiting = |log: &mut Log| !log.ended && find(log).is_none();
        find(&self.log.1.wait_timeout_while(self.log.0.lock().unwrap(), PATIENCE, waiting).unwrap().0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.id() as i32).unwrap(), signal).unwrap();
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the exit, and for the end of the log.
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || !self.is_running());
        drop(self.log.1.wait_timeout_while(self.log.0.lock().unwrap(), PATIENCE, |log| !log.ended));
        self.child.wait().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.is_running() {
            self.signal(self.farewell);
            let _ = self.child.wait();
        }
        if std::thread::panicking() {
            let lines = &self.log.0.lock().unwrap().lines;
            eprintln!(
                "--- end of the log of {}\n{}",
                self.id(),
                lines[lines.len().saturating_sub(15)..].join("\n")
            );
        }
    }
}

/// Runs a program to its end and returns its output, or both of its outputs as the error.
pub fn attempt(command: &mut Command) -> Result<String, String> {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let stdout = String::from_utf8_lossy(&output.stdout).into_owned();
    if output.status.success() { Ok(stdout) } else { Err(stdout + &String::from_utf8_lossy(&output.stderr)) }
}

#[track_caller]
pub fn run(command: &mut Command) -> String {
    attempt(command).unwrap_or_else(|output| panic!("{command:?} failed:\n{output}"))
}

fn find_program(program: &str) -> Option<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH").unwrap())
        .map(|dir| dir.join(program))
        .find(|path| path.exists())
}

/// Moves this thread, and all that it starts, into a network with only loopback, so that a client
/// cannot fall back to the internet. Says whether the test can run; in CI it must.
pub fn isolate(programs: &[&str]) -> bool {
    let reason = if let Some(program) =
        programs.iter().chain(&["ip"]).find(|program| find_program(program).is_none())
    {
        format!("{program} is not on PATH; scripts/test provides it")
    // SAFETY: only the network namespace is unshared, so every descriptor stays valid on every thread.
    } else if let Err(error) = unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNET) }
    {
        format!("it needs root for a network namespace: {error}")
    } else {
        run(Command::new("ip").args(["link", "set", "lo", "up"]));
        return true;
    };
    let test = std::thread::current().name().unwrap_or_default().to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} cannot run: {reason}");
    // Written past the test harness, which would hide it.
    std::io::stderr().write_all(format!("SKIPPED {test}: {reason}\n").as_bytes()).unwrap();
    false
}

/// The reference registry.
pub struct Distribution {
    pub process: Process,
    pub client: Client,
    pub dir: TempDir,
}

impl Distribution {
    /// `extra` is further top-level YAML.
    pub fn start(extra: &str) -> Self {
        Self::start_with(extra, &[])
    }

    pub fn start_with(extra: &str, variables: &[(&str, &PathBuf)]) -> Self {
        let dir = TempDir::new().unwrap();
        let (config, root) = (dir.path().join("config.yml"), dir.path().display());
        let storage =
            format!("{{filesystem: {{rootdirectory: {root}}}, cache: {{blobdescriptor: inmemory}}}}");
        let http = "{addr: '127.0.0.1:0', secret: test}";
        let log = "{level: info, accesslog: {disabled: true}}";
        std::fs::write(
            &config,
            format!("version: 0.1\nlog: {log}\nstorage: {storage}\nhttp: {http}\n{extra}"),
        )
        .unwrap();
        let process = Process::spawn(
            Command::new("docker-registry").arg("serve").arg(config).envs(variables.iter().copied()),
        );
        let line = process.wait_for_line("listening on ");
        let address = line.split("listening on ").nth(1).unwrap().split('"').next().unwrap();
        Self { client: Client::new(&format!("http://{address}")), process, dir }
    }
}

/// A containerd with its own socket and state.
pub struct Containerd {
    _process: Process,
    pub dir: TempDir,
}

impl Containerd {
    pub fn start() -> Self {
        Self::start_in(TempDir::new().unwrap())
    }

    pub fn start_in(dir: TempDir) -> Self {
        let root = dir.path().display();
        let config = format!(
            "version = 2\nroot = '{root}/root'\nstate = '{root}/state'\n\
             disabled_plugins = ['io.containerd.grpc.v1.cri', 'io.containerd.internal.v1.opt']\n\
             [grpc]\naddress = '{root}/containerd.sock'\n"
        );
        std::fs::write(dir.path().join("config.toml"), config).unwrap();
        let process =
            Process::spawn(Command::new("containerd").arg("--config").arg(dir.path().join("config.toml")));
        process.wait_for_line("containerd successfully booted");
        Self { _process: process, dir }
    }

    fn socket(&self) -> PathBuf {
        self.dir.path().join("containerd.sock")
    }

    pub fn ctr(&self, args: &[&str]) -> Command {
        let mut command = Command::new("ctr");
        command.arg("--address").arg(self.socket()).env("CONTAINERD_SNAPSHOTTER", "native").args(args);
        command
    }
}

/// A dockerd with its own containerd, socket and data root, which leaves the machine's network alone.
pub struct Dockerd {
    _process: Process,
    containerd: Containerd,
}

impl Dockerd {
    /// `settings` is its daemon.json.
    pub fn start(settings: &str) -> Self {
        Self::start_with(Containerd::start(), settings, &[])
    }

    /// Its files go beside those of `containerd`.
    pub fn start_with(containerd: Containerd, settings: &str, variables: &[(&str, &PathBuf)]) -> Self {
        let dir = containerd.dir.path();
        let mut settings: serde_json::Value = serde_json::from_str(settings).unwrap();
        if settings["storage-driver"].is_null() {
            settings["storage-driver"] = "vfs".into();
        }
        settings["deprecated-key-path"] = dir.join("key.json").to_str().into();
        std::fs::write(dir.join("daemon.json"), settings.to_string()).unwrap();
        let mut command = Command::new("dockerd");
        for (flag, name) in [
            ("--config-file", "daemon.json"),
            ("--data-root", "docker"),
            ("--exec-root", "exec"),
            ("--pidfile", "pid"),
        ] {
            command.arg(flag).arg(dir.join(name));
        }
        command
            .arg("--containerd")
            .arg(containerd.socket())
            .arg(format!("--host=unix://{}/docker.sock", dir.display()));
        command.envs(variables.iter().copied());
        command.args(["--iptables=false", "--bridge=none"]);
        let mut process = Process::spawn(command.args(["--ip-forward=false", "--userland-proxy=false"]));
        // It must get the chance to undo its mounts.
        process.farewell = Signal::TERM;
        process.wait_for_line("API listen on");
        Self { _process: process, containerd }
    }

    /// As if the user had logged in to Docker Hub.
    pub fn store_hub_login(&self, auth: &str) {
        let dir = self.containerd.dir.path().join("client");
        std::fs::create_dir_all(&dir).unwrap();
        let config = serde_json::json!({ "auths": { "https://index.docker.io/v1/": { "auth": auth } } });
        std::fs::write(dir.join("config.json"), config.to_string()).unwrap();
    }

    pub fn docker(&self, args: &[&str]) -> Command {
        let (mut command, dir) = (Command::new("docker"), self.containerd.dir.path());
        command.env("DOCKER_HOST", format!("unix://{}/docker.sock", dir.display()));
        command.env("DOCKER_CONFIG", dir.join("client")).args(args);
        command
    }
}

pub fn skopeo(args: &[&str]) -> Command {
    let mut command = Command::new("skopeo");
    command.arg("--insecure-policy").args(args);
    command
}

/// A podman with its own storage.
pub struct Podman(pub TempDir);

impl Podman {
    pub fn new() -> Self {
        let dir = TempDir::new().unwrap();
        std::fs::create_dir_all(dir.path().join(".config/containers")).unwrap();
        std::fs::write(
            dir.path().join(".config/containers/policy.json"),
            r#"{"default":[{"type":"insecureAcceptAnything"}]}"#,
        )
        .unwrap();
        std::fs::write(dir.path().join("auth.json"), r#"{"auths":{}}"#).unwrap();
        // podman looks for these in fixed places, although pulls and pushes run neither.
        let (conmon, runc) = (find_program("conmon").unwrap(), find_program("runc").unwrap());
        let engine = format!(
            "[engine]\nconmon_path = [{conmon:?}]\nruntime = 'runc'\nlock_type = 'file'\nevents_logger = 'none'"
        );
        let settings =
            format!("[network]\nnetwork_backend = 'cni'\n{engine}\n[engine.runtimes]\nrunc = [{runc:?}]");
        std::fs::write(dir.path().join("containers.conf"), settings).unwrap();
        Self(dir)
    }

    pub fn podman(&self, args: &[&str]) -> Command {
        let (mut command, dir) = (Command::new("podman"), self.0.path());
        for (flag, name) in
            [("--root", "root"), ("--runroot", "run"), ("--tmpdir", "tmp"), ("--network-config-dir", "net")]
        {
            command.arg(flag).arg(dir.join(name));
        }
        command
            .env("HOME", dir)
            .env("CONTAINERS_CONF", dir.join("containers.conf"))
            .env("REGISTRY_AUTH_FILE", dir.join("auth.json"));
        command.args(["--storage-driver=vfs", "--cgroup-manager=cgroupfs"]).args(args);
        command
    }
}
