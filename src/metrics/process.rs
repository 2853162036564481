//! The usual `process_*` metrics. prometheus has a collector for them, but its parsers of all of /proc are slow to
//! compile and large.

use prometheus::{Counter, IntGauge, Registry};
use rustix::process::{Resource, getrlimit};
use rustix::time::{ClockId, clock_gettime};

use super::register::register;
use crate::support::unix_seconds;

pub(super) struct ProcessMetrics {
    cpu_seconds: parking_lot::Mutex<Counter>,
    open_files: IntGauge,
    most_files: IntGauge,
    virtual_bytes: IntGauge,
    resident_bytes: IntGauge,
    threads: IntGauge,
}

/// A number of /proc/self/stat, by its place in proc_pid_stat(5).
fn field(stat: &str, place: usize) -> i64 {
    // The second field is the program's name, in brackets, and may hold anything.
    let after_name = stat.rsplit_once(") ").and_then(|(_, rest)| rest.split(' ').nth(place - 3));
    after_name.and_then(|number| number.parse().ok()).unwrap_or(0)
}

fn read_stat() -> String {
    std::fs::read_to_string("/proc/self/stat").unwrap_or_default()
}

impl ProcessMetrics {
    pub(super) fn new(registry: &Registry) -> Self {
        let gauge = |name, help| register(registry, IntGauge::new(name, help));
        let after_boot = field(&read_stat(), 22) / rustix::param::clock_ticks_per_second() as i64;
        let age = clock_gettime(ClockId::Boottime).tv_sec - after_boot;
        gauge("process_start_time_seconds", "When the process started, in seconds since 1970.")
            .set(unix_seconds() as i64 - age);
        let cpu_seconds = Counter::new("process_cpu_seconds_total", "CPU time, in user and system mode.");
        Self {
            cpu_seconds: register(registry, cpu_seconds).into(),
            open_files: gauge("process_open_fds", "Open file descriptors."),
            most_files: gauge("process_max_fds", "The limit on open file descriptors."),
            virtual_bytes: gauge("process_virtual_memory_bytes", "Virtual memory."),
            resident_bytes: gauge("process_resident_memory_bytes", "Resident memory."),
            threads: gauge("process_threads", "Threads."),
        }
    }

    pub(super) fn update(&self) {
        let stat = read_stat();
        self.threads.set(field(&stat, 20));
        self.virtual_bytes.set(field(&stat, 23));
        self.resident_bytes.set(field(&stat, 24) * rustix::param::page_size() as i64);
        // Since Linux 6.2 the folder's size is the count, which saves listing thousands of connections.
        let open =
            std::fs::metadata("/proc/self/fd").map(|folder| folder.len()).ok().filter(|size| *size > 0);
        let listed = || std::fs::read_dir("/proc/self/fd").map_or(0, |files| files.count() as u64);
        self.open_files.set(open.unwrap_or_else(listed) as i64);
        let limit = getrlimit(Resource::Nofile).current;
        self.most_files.set(limit.and_then(|limit| limit.try_into().ok()).unwrap_or(i64::MAX));
        // The lock keeps two scrapes from both adding the same seconds.
        let counted = self.cpu_seconds.lock();
        let used = clock_gettime(ClockId::ProcessCPUTime);
        counted.inc_by((used.tv_sec as f64 + used.tv_nsec as f64 / 1e9 - counted.get()).max(0.0));
    }
}
