//! The Kubernetes API, as a pod reaches it with its service account.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use serde_json::Value;

use super::client::{Refusal, agent, read};
use crate::config::text;

const ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

pub(super) struct Cluster {
    agent: reqwest::blocking::Client,
    base: String,
    account: PathBuf,
}

impl Cluster {
    pub(super) fn connect() -> anyhow::Result<Self> {
        let variable =
            |name| std::env::var(name).with_context(|| format!("this is not a pod: {name} is not set"));
        let (host, port) = (variable("KUBERNETES_SERVICE_HOST")?, variable("KUBERNETES_SERVICE_PORT")?);
        let host = if host.contains(':') { format!("[{host}]") } else { host };
        let account = PathBuf::from(ACCOUNT);
        let agent = agent(false, Some(&account.join("ca.crt")))?.timeout(Duration::from_secs(20)).build()?;
        Ok(Self { agent, base: format!("https://{host}:{port}"), account })
    }

    pub(super) fn namespace(&self) -> anyhow::Result<String> {
        Ok(text::read(&self.account.join("namespace"))?.trim().into())
    }

    /// A status of 400 or more becomes a [`Refusal`].
    pub(super) fn get(&self, path: &str) -> anyhow::Result<Value> {
        // The kubelet replaces the token while the pod runs.
        let token = text::read(&self.account.join("token"))?;
        let request = self.agent.get(format!("{}{path}", self.base)).bearer_auth(token.trim());
        let response = request.send().context("cannot reach the Kubernetes API")?;
        let (status, body) = (response.status(), read(response)?);
        let body = serde_json::from_slice::<Value>(&body);
        if !status.is_success() {
            let told =
                body.ok().and_then(|body| body["message"].as_str().map(String::from)).unwrap_or_default();
            return Err(Refusal {
                status,
                message: format!("the Kubernetes API answered {status}: {told:.300}"),
            }
            .into());
        }
        body.context("the Kubernetes API's answer is not JSON")
    }
}
