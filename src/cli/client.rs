//! The commands' connection to a running layby.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, bail};
use base64::prelude::*;
use serde_json::Value;
use ureq::tls::{Certificate, TlsConfig};

use crate::config::pem;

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
    agent: ureq::Agent,
    pub(super) base: String,
    login: Option<String>,
    pub(super) json: bool,
}

pub(super) type Response = http::Response<ureq::Body>;

impl Server {
    pub(super) fn is_given(&self) -> bool {
        self.admin != USUAL_ADMIN
    }

    pub(super) fn connect(&self) -> anyhow::Result<Client> {
        anyhow::ensure!(
            !self.admin.contains('@'),
            "give a login with --user and LAYBY_PASSWORD, not in --admin"
        );
        let base =
            if self.admin.contains("://") { self.admin.clone() } else { format!("http://{}", self.admin) };
        let mut roots = if base.starts_with("https") {
            rustls_native_certs::load_native_certs().certs
        } else {
            Vec::new()
        };
        roots.extend(self.ca_file.as_deref().map(pem::certificates).transpose()?.into_iter().flatten());
        let roots: Vec<_> = roots.iter().map(|root| Certificate::from_der(root).to_owned()).collect();
        let config = ureq::Agent::config_builder()
            .tls_config(TlsConfig::builder().root_certs(roots.into()).build())
            .timeout_connect(Some(Duration::from_secs(10)))
            .http_status_as_error(false)
            .proxy(None);
        let login = |user| {
            let password = std::env::var("LAYBY_PASSWORD")
                .ok()
                .context("--user needs the password in LAYBY_PASSWORD")?;
            anyhow::Ok(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
        };
        let login = self.user.as_ref().map(login).transpose()?;
        Ok(Client {
            agent: config.build().into(),
            base: base.trim_end_matches('/').into(),
            login,
            json: self.json,
        })
    }
}

impl Client {
    /// A status of 400 or more becomes an error with the server's message.
    pub(super) fn send(
        &self,
        method: &str,
        path: &str,
        content_type: &str,
        body: impl ureq::AsSendBody,
    ) -> anyhow::Result<Response> {
        let mut request = http::Request::builder().method(method).uri(format!("{}{path}", self.base));
        for (name, value) in
            [("authorization", self.login.as_deref().unwrap_or_default()), ("content-type", content_type)]
        {
            if !value.is_empty() {
                request = request.header(name, value);
            }
        }
        let mut response = self
            .agent
            .run(request.body(body)?)
            .with_context(|| format!("cannot reach layby at {} (see --admin)", self.base))?;
        if response.status().as_u16() >= 400 {
            let body: Value = serde_json::from_reader(response.body_mut().as_reader()).unwrap_or_default();
            bail!(
                "{}",
                body["errors"][0]["message"].as_str().unwrap_or(&format!(
                    "{} answered {}",
                    self.base,
                    response.status()
                ))
            );
        }
        Ok(response)
    }

    pub(super) fn get(&self, call: &str, query: &[(&str, &str)]) -> anyhow::Result<Value> {
        let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(query).finish();
        Ok(serde_json::from_slice(&read(self.send("GET", &format!("/api/v1/{call}?{query}"), "", ())?)?)?)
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
    Ok(response.into_body().with_config().limit(256 << 20).read_to_vec()?)
}
