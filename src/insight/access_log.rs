//! A JSON line for each request. Lines wait in memory for a thread of their own, so a slow file stalls nothing.

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Context;
use parking_lot::{Condvar, Mutex};
use rustix::fs::{Access, access};
use serde::Serialize;

use crate::metrics::METRICS;
use crate::support::wall_clock;

/// Lines past this many unwritten bytes are dropped.
const BACKLOG: usize = 8 << 20;
/// Gathering lines for this long spares most requests a wake-up of the thread.
const GATHER: Duration = Duration::from_millis(20);
const LAST_WAIT: Duration = Duration::from_secs(1);
const STANDARD_OUTPUT: &str = "-";

#[derive(Serialize)]
pub(crate) struct LogLine<'a> {
    pub(crate) id: &'a str,
    pub(crate) client: IpAddr,
    pub(crate) user: Option<&'a str>,
    pub(crate) agent: Option<&'a str>,
    pub(crate) method: &'a str,
    pub(crate) path: &'a str,
    pub(crate) ns: Option<&'a str>,
    pub(crate) repository: Option<&'a str>,
    pub(crate) status: u16,
    pub(crate) cache: Option<&'static str>,
    pub(crate) bytes: u64,
    /// False if the reply broke off.
    pub(crate) complete: bool,
    pub(crate) seconds: f64,
}

#[derive(Default)]
struct Queue {
    lines: Vec<u8>,
    must_reopen: bool,
    is_writing: bool,
}

pub(crate) struct AccessLog {
    queue: Mutex<Queue>,
    changed: Condvar,
    /// The next request's id. It starts at random, so that runs and replicas do not share ids.
    next_id: AtomicU64,
}

fn open(path: &Path) -> io::Result<File> {
    if path == STANDARD_OUTPUT {
        return Ok(io::stdout().as_fd().try_clone_to_owned()?.into());
    }
    File::options().create(true).append(true).mode(0o640).open(path)
}

fn count_dropped(lines: &[u8]) {
    METRICS.dropped_log_lines.inc_by(memchr::memchr_iter(b'\n', lines).count() as u64);
}

impl AccessLog {
    /// Fails if the file could not be written. It is not opened, since a named pipe would wait for its reader.
    pub(crate) fn check(path: &Path) -> anyhow::Result<()> {
        let writable = || {
            anyhow::ensure!(!path.is_dir(), "it is a folder");
            let whole = std::path::absolute(path)?;
            let nearest = if whole.exists() { &whole } else { whole.parent().unwrap_or(&whole) };
            anyhow::ensure!(nearest == whole || nearest.is_dir(), "its folder does not exist");
            Ok(access(nearest, Access::WRITE_OK)?)
        };
        if path == STANDARD_OUTPUT {
            Ok(())
        } else {
            writable().with_context(|| format!("cannot write the access log {}", path.display()))
        }
    }

    pub(crate) fn start(path: &Path) -> anyhow::Result<Arc<Self>> {
        Self::check(path)?;
        let next_id = AtomicU64::new(uuid::Uuid::new_v4().as_u64_pair().0);
        let log = Arc::new(Self { queue: Mutex::default(), changed: Condvar::new(), next_id });
        let (shared, path) = (Arc::clone(&log), path.to_owned());
        std::thread::Builder::new().name("access-log".into()).spawn(move || shared.write_lines(&path))?;
        Ok(log)
    }

    fn write_lines(&self, path: &Path) {
        let (mut file, mut lines, mut has_failed, mut is_torn) = (open(path), Vec::new(), false, false);
        loop {
            let mut queue = self.queue.lock();
            queue.is_writing = false;
            self.changed.notify_all();
            self.changed.wait_while(&mut queue, |queue| queue.lines.is_empty() && !queue.must_reopen);
            lines.clear();
            std::mem::swap(&mut lines, &mut queue.lines);
            queue.is_writing = true;
            let must_reopen = std::mem::take(&mut queue.must_reopen);
            drop(queue);
            if must_reopen || file.is_err() {
                file = open(path);
            }
            let mut rest = &lines[..];
            let written = file.as_mut().map_err(|error| io::Error::from(error.kind())).and_then(|file| {
                // A full disk may have cut the last line, and the next one must not run into it.
                if is_torn {
                    file.write_all(b"\n")?;
                    is_torn = false;
                }
                while !rest.is_empty() {
                    let count = rustix::io::retry_on_intr(|| rustix::io::write(&*file, rest))?;
                    is_torn = !rest[..count].ends_with(b"\n");
                    rest = &rest[count..];
                }
                Ok(())
            });
            count_dropped(rest);
            if let Err(error) = &written
                && !has_failed
            {
                tracing::error!(%error, "cannot write the access log, so its lines are dropped");
            }
            has_failed = written.is_err();
            std::thread::sleep(GATHER);
        }
    }

    pub(crate) fn new_id(&self) -> String {
        hex::encode(self.next_id.fetch_add(1, Relaxed).to_be_bytes())
    }

    pub(crate) fn write(&self, line: &LogLine<'_>) {
        let mut text = Vec::with_capacity(512);
        let _ = write!(text, "{{\"time\":\"{}\"", humantime::format_rfc3339_millis(wall_clock()));
        let brace = text.len();
        if serde_json::to_writer(&mut text, line).is_err() {
            return;
        }
        // The line's other fields go on from the time.
        text[brace] = b',';
        text.push(b'\n');
        let mut queue = self.queue.lock();
        if queue.lines.len() + text.len() > BACKLOG {
            return count_dropped(&text);
        }
        queue.lines.extend_from_slice(&text);
        if !queue.is_writing {
            self.changed.notify_all();
        }
    }

    pub(crate) fn reopen(&self) {
        self.queue.lock().must_reopen = true;
        self.changed.notify_all();
    }

    /// Gives the last lines a moment to be written. Blocks.
    pub(crate) fn finish(&self) {
        self.changed.wait_while_for(
            &mut self.queue.lock(),
            |queue| queue.is_writing || !queue.lines.is_empty(),
            LAST_WAIT,
        );
    }
}
