//! distribution's `http` section.

use std::net::{Ipv6Addr, TcpListener};

use anyhow::{anyhow, ensure};

use super::keys::{IsOwn, Keys};
use crate::config::{Address, Config, Headers};

/// To Go, an address with no host is every address of both families.
fn address(text: &str) -> Result<Address, String> {
    let takes_both = || {
        let socket = TcpListener::bind((Ipv6Addr::UNSPECIFIED, 0));
        socket.is_ok_and(|socket| rustix::net::sockopt::ipv6_v6only(&socket) == Ok(false))
    };
    if text.starts_with(':') && takes_both() { format!("[::]{text}").parse() } else { text.parse() }
}

/// Takes a table of headers, each with a list of values.
pub(super) fn headers(keys: &mut Keys, section: &str, into: &mut Headers) -> anyhow::Result<()> {
    for name in keys.names(section) {
        for value in keys.list(&format!("{section}.{name}")) {
            into.add(&name, &value).map_err(|cause| anyhow!("{section}: {cause}"))?;
        }
    }
    Ok(())
}

pub(super) fn listeners(keys: &mut Keys, config: &mut Config, is_own: IsOwn<'_>) -> anyhow::Result<()> {
    match keys.read("http.addr", &address)? {
        Some(given) => config.listen = given,
        None if is_own("listen") => {}
        None => config.listen = address(":5000").map_err(anyhow::Error::msg)?,
    }
    config.metrics_listen = keys.read("http.debug.addr", &address)?.or(config.metrics_listen);
    config.external_url = keys.parsed("http.host")?.or(config.external_url.take());
    headers(keys, "http.headers", &mut config.response_headers)?;
    config.tls_cert = keys.text("http.tls.certificate").map(Into::into).or(config.tls_cert.take());
    config.tls_key = keys.text("http.tls.key").map(Into::into).or(config.tls_key.take());
    ensure!(
        config.tls_cert.is_some() == config.tls_key.is_some(),
        "http.tls.certificate and http.tls.key go together"
    );
    let mut authorities = keys.list("http.tls.clientcas");
    ensure!(
        authorities.len() < 2,
        "layby cannot honour several files in http.tls.clientcas; join them into one"
    );
    if let Some(file) = authorities.pop() {
        (config.tls_client_ca, config.tls_client_required) = (Some(file.into()), true);
    }
    keys.allow("http.tls.clientauth", &["require-and-verify-client-cert"]);
    keys.allow("http.tls.minimumtls", &["tls1.0", "tls1.1", "tls1.2"]);
    keys.allow("http.net", &["tcp"]);
    keys.allow("http.prefix", &["/"]);
    keys.allow("http.debug.prometheus.enabled", &["true"]);
    keys.allow("http.debug.prometheus.path", &["/metrics"]);
    keys.allow("http.http2.disabled", &["false"]);
    keys.allow("http.h2c.enabled", &["false"]);
    Ok(())
}
