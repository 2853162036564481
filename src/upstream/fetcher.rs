//! An OIDC issuer's small JSON documents, fetched by the same route as upstream's content.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use http::header::ACCEPT;
use url::Url;

use super::auth::secret_header;
use super::limits::Limits;
use super::request::Request;
use super::response::Response;
use super::transport::Transport;
use crate::config::{Oidc, UpstreamConfig, text};
use crate::support::{compute, run_blocking};

const DOCUMENT_LIMIT: usize = 1 << 20;
/// Where Kubernetes gives a pod the token and the authority for its API server.
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

pub(crate) struct Fetcher {
    transport: Transport,
    is_tls: bool,
    token_file: Option<PathBuf>,
}

fn is_own_cluster(url: &Url) -> bool {
    url.scheme() == "https"
        && matches!(url.host_str(), Some("kubernetes.default.svc" | "kubernetes.default.svc.cluster.local"))
}

/// Parses JSON. Some servers compress it although they were asked not to, and some write a byte-order mark.
fn parse_document(body: &[u8], is_packed: bool) -> anyhow::Result<serde_json::Value> {
    let mut unpacked = Vec::new();
    if is_packed {
        flate2::read::GzDecoder::new(body).take(DOCUMENT_LIMIT as u64).read_to_end(&mut unpacked)?;
    }
    let text = if is_packed { &unpacked } else { body };
    Ok(serde_json::from_slice(text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text))?)
}

impl Fetcher {
    /// Servers other than the configured one are subject to the address guards.
    pub(crate) fn new(issuer: &Oidc) -> anyhow::Result<Self> {
        let home: Url =
            issuer.jwks_url.as_ref().unwrap_or(&issuer.issuer).parse().context("its URL is not valid")?;
        let of_pod = |name| {
            Some(Path::new(SERVICE_ACCOUNT).join(name)).filter(|path| is_own_cluster(&home) && path.exists())
        };
        let mut config = UpstreamConfig::default();
        config.label = format!("oidc:{}", issuer.name);
        config.ca_file = issuer.ca_file.clone().or_else(|| of_pod("ca.crt"));
        config.redirect_networks = issuer.redirect_networks.clone();
        issuer.token_file.as_deref().map(text::read).transpose()?;
        Ok(Self {
            transport: Transport::new(&config, Some(&home), Arc::new(Limits::new(&config)))?,
            is_tls: home.scheme() == "https",
            token_file: issuer.token_file.clone().or_else(|| of_pod("token")),
        })
    }

    /// Fetches a JSON document. The token is sent only to the origin of `url`, and not to others that it redirects to.
    pub(crate) async fn json(&self, url: Url) -> anyhow::Result<serde_json::Value> {
        let downgrade = "it points from HTTPS to plain HTTP";
        ensure!(!self.is_tls || url.scheme() == "https", downgrade);
        // Read each time, because Kubernetes renews it.
        let login = match self.token_file.clone() {
            Some(path) => {
                let token = run_blocking(move || text::read(&path)).await??;
                Some(secret_header(format!("Bearer {}", token.trim()))?)
            }
            None => None,
        };
        let (origin, was_plain) = (url.origin(), std::sync::OnceLock::new());
        let request = Request::get().with(ACCEPT, "application/json, application/jwk-set+json, */*");
        let observe = |reply: &Response| {
            if reply.url.scheme() != "https" {
                let _ = was_plain.set(());
            }
        };
        let mut response =
            self.transport.follow(request, url, login.as_ref().zip(Some(&origin)), observe).await?;
        ensure!(!self.is_tls || was_plain.get().is_none(), downgrade);
        let advice = if matches!(response.status.as_u16(), 401 | 403) {
            "; give it a login with `token_file`"
        } else {
            ""
        };
        ensure!(response.status.is_success(), "{} answered {}{advice}", response.host(), response.status);
        let body = response.bytes(DOCUMENT_LIMIT, "a document").await?;
        let is_packed = response.header(http::header::CONTENT_ENCODING) == Some("gzip");
        compute(if is_packed { DOCUMENT_LIMIT } else { body.len() }, move || parse_document(&body, is_packed))
            .await
    }
}
