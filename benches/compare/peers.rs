//! The servers under test, and the cores that they run on.

use std::cell::Cell;
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::sync::LazyLock;

use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;

use crate::support::daemons::{Process, isolate};
use crate::support::eventually;
use crate::support::http::Client;

/// The servers' core, then the load's.
static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).unwrap();
    let cores: Vec<_> = (0..CpuSet::MAX_CPU).filter(|core| allowed.is_set(*core)).collect();
    assert!(cores.len() >= 2, "the benchmarks need two cores");
    vec![cores[0], cores[cores.len() - 1]]
});

thread_local!(static IS_UNPINNED: Cell<bool> = const { Cell::new(false) });

fn use_core(core: usize) {
    let mut set = CpuSet::new();
    set.set(core);
    CORES.iter().filter(|_| IS_UNPINNED.get()).for_each(|core| set.set(*core));
    sched_setaffinity(None, &set).unwrap();
}

pub fn use_load_core() {
    use_core(CORES[1]);
}

/// Until it is dropped, this thread and all that it starts may use both cores.
pub struct BothCores;

impl BothCores {
    pub fn new() -> Self {
        IS_UNPINNED.set(true);
        use_load_core();
        Self
    }
}

impl Drop for BothCores {
    fn drop(&mut self) {
        IS_UNPINNED.set(false);
        use_load_core();
    }
}

/// A process inherits the core of the thread that starts it.
pub fn on_server_core<T>(start: impl FnOnce() -> T) -> T {
    use_core(CORES[0]);
    let server = start();
    use_load_core();
    server
}

/// On loopback layby uses Reno, which the peers cannot choose. So unless the system does too, this runs a benchmark in
/// a network of its own, where all do.
pub fn with_equal_congestion_control(benchmark: fn()) {
    const SETTING: &str = "/proc/sys/net/ipv4/tcp_congestion_control";
    let equalised = move || {
        if !std::fs::read_to_string(SETTING).unwrap().starts_with("reno") {
            assert!(isolate(&[]), "the benchmarks need root, or Reno as the system's congestion control");
            std::fs::write(SETTING, "reno").unwrap();
        }
        benchmark();
    };
    std::thread::spawn(equalised).join().unwrap();
}

pub struct Nginx {
    pub process: Process,
    pub client: Client,
    dir: TempDir,
}

impl Nginx {
    /// Static files, on the servers' core.
    pub fn files() -> Self {
        on_server_core(|| Self::start(include_str!("nginx/files.conf"), "http"))
    }

    /// Static files on the load's core, as the origin of a cache.
    pub fn origin() -> Self {
        Self::start(include_str!("nginx/files.conf"), "http")
    }

    pub fn files_over_tls(certificate: &str, key: &str) -> Self {
        let server =
            include_str!("nginx/tls.conf").replace("{certificate}", certificate).replace("{key}", key);
        on_server_core(|| Self::start(&server, "https"))
    }

    pub fn cache(origin: &str) -> Self {
        let server =
            include_str!("nginx/cache.conf").replace("{origin}", origin.trim_start_matches("http://"));
        on_server_core(|| Self::start(&server, "http"))
    }

    pub fn start(server: &str, scheme: &str) -> Self {
        let dir = TempDir::new().unwrap();
        // nginx cannot listen on port 0.
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let config = include_str!("nginx/main.conf")
            .replace("{server}", server)
            .replace("{dir}", dir.path().to_str().unwrap())
            .replace("{port}", &address.port().to_string());
        let path = dir.path().join("nginx.conf");
        std::fs::write(&path, config).unwrap();
        let process = Process::spawn(Command::new("nginx").args(["-e", "stderr", "-c"]).arg(path));
        eventually("nginx listens", || TcpStream::connect(address).is_ok());
        Self { process, client: Client::new(&format!("{scheme}://{address}")), dir }
    }

    /// Serves `bytes` as a static file at this URL path.
    pub fn add(&self, path: &str, bytes: &[u8]) {
        let file = self.dir.path().join(format!("files{path}"));
        std::fs::create_dir_all(file.parent().unwrap()).unwrap();
        std::fs::write(file, bytes).unwrap();
    }
}
