//! The record of who changed what.

use std::io::Write;

use super::caller::Caller;
use super::policy::open_audit_log;
use crate::fs::blocking;
use crate::metrics::METRICS;
use crate::support::wall_clock;

impl Caller<'_> {
    /// Records a change. It waits for the write to the audit log, since the general log may drop lines.
    pub(crate) async fn audit(&self, action: &str, repository: &str, target: &str) {
        let (user, client) = (self.user().unwrap_or("anonymous"), self.client());
        tracing::info!(user, %client, action, repository, target, "audit");
        let Some(path) = self.policy.audit_log.clone() else { return };
        let time = humantime::format_rfc3339_millis(wall_clock()).to_string();
        let line = serde_json::json!({ "time": time, "user": self.user(), "client": client, "action": action, "repository": repository, "target": target });
        if let Err(error) =
            blocking(move || open_audit_log(&path)?.write_all(format!("{line}\n").as_bytes())).await
        {
            METRICS.storage_failed("write the audit log", &error);
        }
    }
}
