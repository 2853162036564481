//! Replacing a running layby: it hands over its sockets through pingora, and then its data directory.

#![allow(clippy::disallowed_methods, reason = "it runs before there is a runtime")]

use std::fs::File;
use std::net::TcpListener;
use std::os::fd::{AsRawFd, FromRawFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use pingora::server::Fds;
use rustix::process::{Signal, kill_process};

use crate::fs::DataDir;

/// How long the old process waits for running pushes before it calls the upgrade off.
pub(super) const PUSH_WAIT: Duration = Duration::from_secs(30);
const WAIT_LIMIT: Duration = Duration::from_secs(45);

/// The path of the hand-over socket. It goes through `/proc/self/fd`, because a socket's path is limited to 107 bytes.
fn meeting_point(dir: &File) -> String {
    format!("/proc/self/fd/{}/upgrade.sock", dir.as_raw_fd())
}

/// Asks the process that has the data directory for its sockets, and waits until it has let go of the
/// directory. Connections queue on the sockets meanwhile. With no such process there is nothing to take.
pub(super) fn take_over(data_dir: &Path) -> anyhow::Result<Vec<(String, TcpListener)>> {
    let Some(holder) = DataDir::holder(data_dir)? else { return Ok(Vec::new()) };
    let (dir, deadline, mut sockets) = (File::open(data_dir)?, Instant::now() + WAIT_LIMIT, Fds::new());
    kill_process(holder, Signal::QUIT).context("cannot signal the running layby")?;
    while sockets.get_from_sock(meeting_point(&dir).as_str()).is_err() {
        if Instant::now() > deadline {
            bail!("the running layby did not hand over its sockets; its log says why");
        }
    }
    while DataDir::holder(data_dir)?.is_some() && Instant::now() < deadline + WAIT_LIMIT {
        std::thread::sleep(Duration::from_millis(10));
    }
    let (roles, descriptors) = sockets.serialize();
    // SAFETY: these descriptors were just received, and `Fds` never closes them.
    Ok(roles
        .into_iter()
        .zip(descriptors.into_iter().map(|descriptor| unsafe { TcpListener::from_raw_fd(descriptor) }))
        .collect())
}

/// Blocks until the new process has the sockets, or a few seconds have shown that there is none.
pub(super) fn hand_over(data_dir: &Path, listeners: &[(&str, TcpListener)]) -> anyhow::Result<()> {
    let (dir, mut sockets) = (File::open(data_dir)?, Fds::new());
    listeners.iter().for_each(|(role, socket)| sockets.add((*role).into(), socket.as_raw_fd()));
    sockets.send_to_sock(meeting_point(&dir).as_str()).context("no `layby serve --upgrade` is waiting")?;
    Ok(())
}
