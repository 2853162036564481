//! The commands' connection to a running layby.

use std::io::Read;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use base64::prelude::*;
use reqwest::blocking::{Body, ClientBuilder, Response};
use serde_json::Value;

use super::output::note;
use crate::config::{Config, pem};

const ANSWER_LIMIT: u64 = 256 << 20;
const USUAL_ADMIN: &str = "http://127.0.0.1:5001";

#[derive(clap::Args)]
pub(super) struct Server {
    /// The running layby's admin listener
    #[arg(
        long,
        env = "LAYBY_ADMIN",
        value_name = "URL",
        default_value = USUAL_ADMIN,
        hide_env_values = true
    )]
    admin: String,
    /// Log in as this user, with the password in LAYBY_PASSWORD
    #[arg(long, env = "LAYBY_USER", value_name = "NAME")]
    user: Option<String>,
    /// A PEM authority to trust beside the system's
    #[arg(long, env = "LAYBY_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// Print JSON and not a table
    #[arg(long)]
    json: bool,
}

pub(super) struct Client {
    agent: reqwest::blocking::Client,
    pub(super) base: String,
    login: Option<String>,
    pub(super) json: bool,
}

/// An answer with a status of 400 or more.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(super) struct Refusal {
    pub(super) status: http::StatusCode,
    pub(super) message: String,
}

pub(super) fn query(parameters: &[(&str, &str)]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish()
}

/// An HTTP client that trusts `ca_file`, and the system's authorities if asked to.
pub(super) fn agent(trusts_system: bool, ca_file: Option<&Path>) -> anyhow::Result<ClientBuilder> {
    let mut roots = if trusts_system { rustls_native_certs::load_native_certs().certs } else { Vec::new() };
    roots.extend(ca_file.map(pem::certificates).transpose()?.into_iter().flatten());
    let mut trusted = rustls::RootCertStore::empty();
    trusted.add_parsable_certificates(roots);
    let tls = rustls::ClientConfig::builder_with_provider(pem::provider()?)
        .with_safe_default_protocol_versions()?;
    Ok(reqwest::blocking::Client::builder()
        .tls_backend_preconfigured(tls.with_root_certificates(trusted).with_no_client_auth())
        .connect_timeout(Duration::from_secs(10))
        .no_proxy())
}

/// The Authorization header for `--user`.
pub(super) fn login(user: &str) -> anyhow::Result<String> {
    let password =
        std::env::var("LAYBY_PASSWORD").ok().context("--user needs the password in LAYBY_PASSWORD")?;
    Ok(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
}

/// The URL of a listener, for a program on the same machine.
pub(super) fn local_url(mut address: SocketAddr, is_tls: bool) -> String {
    if address.ip().is_unspecified() {
        address.set_ip(Ipv4Addr::LOCALHOST.into());
    }
    format!("{}://{address}", if is_tls { "https" } else { "http" })
}

/// The URL of the admin listener that these settings give.
pub(super) fn admin_of(config: &Config) -> String {
    let address = config.admin_listen.0;
    local_url(address, config.tls_cert.is_some() && !address.ip().is_loopback())
}

impl Server {
    pub(super) fn is_given(&self) -> bool {
        self.admin != USUAL_ADMIN
    }

    pub(super) fn connect(&self) -> anyhow::Result<Client> {
        self.connect_to(&self.admin)
    }

    pub(super) fn connect_to(&self, admin: &str) -> anyhow::Result<Client> {
        anyhow::ensure!(!admin.contains('@'), "give a login with --user and LAYBY_PASSWORD, not in --admin");
        let base = if admin.contains("://") { admin.into() } else { format!("http://{admin}") };
        if self.ca_file.is_some() && !base.starts_with("https") {
            note("--ca-file has no effect, since --admin does not begin with https://");
        }
        // A call returns when its work is done, however long that takes.
        let agent = agent(base.starts_with("https"), self.ca_file.as_deref())?.timeout(None);
        let login = self.user.as_deref().map(login).transpose()?;
        Ok(Client { agent: agent.build()?, base: base.trim_end_matches('/').into(), login, json: self.json })
    }
}

impl Client {
    /// A status of 400 or more becomes a [`Refusal`].
    pub(super) fn send(
        &self,
        method: &str,
        path: &str,
        content_type: &str,
        body: impl Into<Body>,
    ) -> anyhow::Result<Response> {
        let mut request = self.agent.request(method.parse()?, format!("{}{path}", self.base));
        for (name, value) in
            [("authorization", self.login.as_deref().unwrap_or_default()), ("content-type", content_type)]
        {
            if !value.is_empty() {
                request = request.header(name, value);
            }
        }
        let mut response = request
            .body(body)
            .send()
            .map_err(reqwest::Error::without_url)
            .with_context(|| format!("cannot reach layby at {} (see --admin)", self.base))?;
        if response.status().as_u16() >= 400 {
            let body: Value =
                serde_json::from_reader(response.by_ref().take(ANSWER_LIMIT)).unwrap_or_default();
            let (status, told) = (response.status(), body["errors"][0]["message"].as_str());
            bail!(Refusal {
                status,
                message: told.map_or_else(|| format!("{} answered {status}", self.base), String::from)
            });
        }
        Ok(response)
    }

    pub(super) fn get(&self, call: &str, parameters: &[(&str, &str)]) -> anyhow::Result<Value> {
        let query = query(parameters);
        Ok(serde_json::from_slice(&read(self.send("GET", &format!("/api/v1/{call}?{query}"), "", "")?)?)?)
    }

    pub(super) fn post(&self, call: &str, order: &Value) -> anyhow::Result<Value> {
        Ok(serde_json::from_slice(&read(self.send(
            "POST",
            &format!("/api/v1/{call}"),
            "application/json",
            order.to_string(),
        )?)?)?)
    }
}

pub(super) fn read(response: Response) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    response.take(ANSWER_LIMIT + 1).read_to_end(&mut bytes)?;
    anyhow::ensure!(bytes.len() as u64 <= ANSWER_LIMIT, "layby's answer has over {ANSWER_LIMIT} bytes");
    Ok(bytes)
}
