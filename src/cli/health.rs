//! `layby health`, for a container that has no other program to ask with.

use std::time::Duration;

use anyhow::Context;

use super::client::{admin_of, local_url};
use crate::config::{Config, pem};

pub(super) fn run(config: &Config) -> anyhow::Result<()> {
    let base = config.metrics_listen.map_or_else(|| admin_of(config), |address| local_url(address.0, false));
    pem::provider()?;
    // The certificate is for the name that clients use. Nothing secret is sent.
    let agent = reqwest::blocking::Client::builder().tls_danger_accept_invalid_certs(true).no_proxy();
    let answer = agent.timeout(Duration::from_secs(5)).build()?.get(format!("{base}/readyz")).send();
    answer
        .and_then(reqwest::blocking::Response::error_for_status)
        .with_context(|| format!("layby is not ready at {base}"))?;
    Ok(())
}
