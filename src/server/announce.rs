//! Telling the operator and the other replicas where this process is.

use super::listener::Listener;
use crate::config::Config;
use crate::support::lookup_host;

pub(super) fn announce_upstreams(config: &Config) {
    for upstream in config.upstream.all() {
        match upstream.is_by_pattern() {
            true => {
                tracing::info!(name = %upstream.name, hosts = upstream.hosts.texts().join(" "), "upstream")
            }
            false => tracing::info!(name = %upstream.name, url = %upstream.endpoint().url, "upstream"),
        }
        if upstream.client_credentials && config.tls_cert.is_none() && config.trusted_proxies.is_empty() {
            tracing::warn!(
                "upstream {} takes clients' logins only from this machine, since there is no --tls-cert and no `trusted_proxies`",
                upstream.name
            );
        }
        if upstream.may_be_private() {
            let advice = "so clients on other machines need a login and, where rules exist, a rule to read from it; set `public = true` for it to lift that";
            tracing::warn!("upstream {} has credentials, {advice}", upstream.name);
        }
    }
}

pub(super) fn announce(
    config: &Config,
    api: &Listener,
    admin: (&Listener, bool),
    metrics: Option<&Listener>,
) -> anyhow::Result<String> {
    let version = env!("CARGO_PKG_VERSION");
    tracing::info!(data_dir = %config.data_dir()?.display(), cache_size = %config.cache_size, "layby {version}");
    announce_upstreams(config);
    let (scheme, is_tls) = (|is_tls| if is_tls { "https" } else { "http" }, config.tls_cert.is_some());
    for (name, listener, is_tls) in
        [("metrics", metrics, false), ("admin", Some(admin.0), admin.1), ("registry", Some(api), is_tls)]
    {
        if let Some(Listener { address, .. }) = listener {
            tracing::info!(url = %format_args!("{}://{address}", scheme(is_tls)), "{name} listening");
        }
    }
    let host = if api.address.ip().is_unspecified() {
        format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), api.address.port())
    } else {
        api.address.to_string()
    };
    let url = format!("{}://{host}", scheme(is_tls));
    let url = config
        .external_url
        .as_ref()
        .map_or(url, |external| external.url.as_str().trim_end_matches('/').into());
    tracing::info!(r#"for /etc/docker/daemon.json: {{"registry-mirrors": ["{url}"]}}"#);
    Ok(url)
}

/// The URL at which other replicas reach this one. An IP address is preferred to the host name, which in a
/// container only the container itself can resolve.
pub(super) async fn peer_url(config: &Config, mut address: std::net::SocketAddr) -> String {
    if let Some(given) = &config.peer_url {
        return given.url.as_str().trim_end_matches('/').into();
    }
    let (scheme, name) = (
        if config.tls_cert.is_some() { "https" } else { "http" },
        rustix::system::uname().nodename().to_string_lossy().into_owned(),
    );
    if address.ip().is_unspecified() {
        let found = lookup_host(&name).await;
        match found.into_iter().flatten().find(|found| !found.is_loopback() && found.is_ipv4()) {
            Some(found) => address.set_ip(found),
            None => return format!("{scheme}://{name}:{}", address.port()),
        }
    }
    format!("{scheme}://{address}")
}
