//! `layby setup` as the pod of a DaemonSet.

use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};

use crate::cli::client::Refusal;
use crate::cli::cluster::Cluster;
use crate::cli::output::note;
use crate::support::block_on;

const RETRY_AFTER: Duration = Duration::from_secs(2);
const CHECK_EVERY: Duration = Duration::from_secs(60);

/// Whether the DaemonSet has been deleted. An uninstall takes its service account along, so a refusal counts too.
fn is_deleted(cluster: &Cluster, name: &str) -> anyhow::Result<bool> {
    match cluster.get(&format!("/apis/apps/v1/namespaces/{}/daemonsets/{name}", cluster.namespace()?)) {
        Ok(set) => Ok(!set["metadata"]["deletionTimestamp"].is_null()),
        Err(error) => match error.downcast_ref::<Refusal>().map(|refusal| refusal.status.as_u16()) {
            Some(401 | 403 | 404) => Ok(true),
            _ => Err(error),
        },
    }
}

/// Runs `apply(false)` again and again until SIGTERM, and then `apply(true)` to undo it if the DaemonSet is gone. A
/// reboot or a rolling update undoes nothing, since some clients read their files only at start.
pub(super) fn run(name: &str, apply: &dyn Fn(bool) -> anyhow::Result<()>) -> anyhow::Result<()> {
    let cluster = Cluster::connect()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut terminate = block_on(&runtime, async { signal(SignalKind::terminate()) })?;
    let mut last_failure = None;
    loop {
        let failure = apply(false).err().map(|error| format!("{error:#}"));
        failure.iter().filter(|_| failure != last_failure).for_each(|failure| note(failure));
        let pause = if failure.is_some() { RETRY_AFTER } else { CHECK_EVERY };
        last_failure = failure;
        if block_on(&runtime, async { tokio::time::timeout(pause, terminate.recv()).await.is_ok() }) {
            return if is_deleted(&cluster, name)? { apply(true) } else { Ok(()) };
        }
    }
}
