//! Maintenance that one replica does for them all.

use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::client::Client;
use super::lease::Lease;
use crate::fs::{StorageResult, blocking};
use crate::support::{Start, micros, wall_clock};

/// How long an operator's run waits for another replica's.
const LONGEST_WAIT: Duration = Duration::from_secs(600);

#[derive(Default, Serialize, Deserialize)]
struct LastRun<T> {
    /// When the last full run ended, in microseconds since 1970.
    ended: u64,
    findings: T,
}

impl<T> LastRun<T> {
    fn is_due(&self, start: Start) -> bool {
        // The margin lets the replica that ran last run again, whatever its clock has drifted by.
        let age = Duration::from_micros(micros(wall_clock()).abs_diff(self.ended));
        !matches!(start, Start::Every(interval) if age < interval - interval / 20)
    }
}

/// What comes of asking to run a job.
pub(crate) enum Begun<T> {
    Running(Job<T>),
    /// It is not due, or another replica is at it. These are the last run's findings.
    Skipped(T),
}

/// One run of a job. `T` is what a run leaves for the next.
pub(crate) struct Job<T> {
    client: Arc<Client>,
    path: String,
    pub(crate) lease: Lease,
    last: LastRun<T>,
}

impl<T: Default + Serialize + DeserializeOwned + Send + 'static> Job<T> {
    /// Takes the job's lease, if the job is this replica's to do.
    pub(crate) async fn begin(client: &Arc<Client>, name: &str, start: Start) -> StorageResult<Begun<T>> {
        let (path, lease_path) = (format!("jobs/{name}"), format!("leases/{name}"));
        let read = async || {
            let (text, _) = client.get(&path).await?.unwrap_or_default();
            StorageResult::Ok(
                blocking(move || Ok(serde_json::from_slice::<LastRun<T>>(&text).unwrap_or_default())).await?,
            )
        };
        let lease = match start {
            Start::Asked => Lease::acquire(client, &lease_path, LONGEST_WAIT).await?,
            Start::Every(_) => {
                let last = read().await?;
                let lease = if last.is_due(start) {
                    Lease::acquire_unless_busy(client, &lease_path).await?
                } else {
                    None
                };
                let Some(lease) = lease else { return Ok(Begun::Skipped(last.findings)) };
                lease
            }
        };
        let last = read().await?;
        Ok(if last.is_due(start) {
            Begun::Running(Self { client: Arc::clone(client), path, lease, last })
        } else {
            Begun::Skipped(last.findings)
        })
    }

    pub(crate) fn last_findings(&self) -> &T {
        &self.last.findings
    }

    /// Stores the findings. Only a run that `is_full` spares the other replicas theirs.
    pub(crate) async fn finish(self, findings: T, is_full: bool) -> StorageResult<()> {
        let run = LastRun { ended: if is_full { micros(wall_clock()) } else { self.last.ended }, findings };
        let text = blocking(move || Ok(serde_json::to_vec(&run)?)).await?;
        self.lease.check().await?;
        self.client.put(&self.path, text.into()).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_job_runs_once_an_interval_whoever_asks() {
        let (objects, hour) = (Arc::default(), Duration::from_secs(3600));
        let [first, second] = [(); 2].map(|()| Client::in_memory(&objects));
        let begin = async |client, start| match Job::<u8>::begin(client, "job", start).await.unwrap() {
            Begun::Running(job) => Ok(job),
            Begun::Skipped(findings) => Err(findings),
        };
        let running = begin(&first, Start::Every(hour)).await.ok().unwrap();
        assert_eq!(begin(&second, Start::Every(hour)).await.err(), Some(0));
        running.finish(1, true).await.unwrap();
        tokio::time::sleep(hour / 2).await;
        assert_eq!(begin(&second, Start::Every(hour)).await.err(), Some(1));
        begin(&second, Start::Asked).await.ok().unwrap().finish(2, false).await.unwrap();
        tokio::time::sleep(hour / 2).await;
        assert_eq!(*begin(&second, Start::Every(hour)).await.ok().unwrap().last_findings(), 2);
    }
}
