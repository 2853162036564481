//! Settings. The file's shape is this module's types; `cli` lays flags and variables over them.

mod access;
mod endpoint;
mod file;
mod headers;
mod host_name;
mod patterns;
pub(crate) mod pem;
mod storage;
pub(crate) mod text;
mod upkeep;
mod upstream;
mod upstreams;
mod values;
mod webhook;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use anyhow::ensure;
use serde::Deserialize;

pub(crate) use access::{Action, Anonymous, Immutable, Limits, Oidc, Rule, TokenServer};
pub(crate) use endpoint::{Endpoint, HUB_HOST};
pub(crate) use headers::Headers;
pub(crate) use host_name::HostName;
pub(crate) use patterns::Patterns;
pub(crate) use storage::{BucketConfig, Storage};
pub(crate) use upkeep::{Gc, Retention, Scrub, Warm};
pub(crate) use upstream::{LONGEST_PROOF, LoginSource, UnseenTags, UpstreamConfig, path_prefix_of};
pub(crate) use upstreams::Upstreams;
pub(crate) use values::{Address, Network, Secret, Size, Span};
pub(crate) use webhook::{EventKind, Webhook};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub(crate) listen: Address,
    pub(crate) admin_listen: Address,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) cache_size: Size,
    pub(crate) disk_reserve: Option<Size>,
    pub(crate) tag_ttl: Span,
    pub(crate) not_found_ttl: Span,
    pub(crate) offline: bool,
    pub(crate) complete_images: bool,
    pub(crate) serve_last_whole: bool,
    pub(crate) threads: Option<NonZeroUsize>,
    pub(crate) log_format: LogFormat,
    pub(crate) log_level: LogLevel,
    pub(crate) upstream: Upstreams,
    pub(crate) anonymous: Anonymous,
    pub(crate) local_only: Patterns,
    pub(crate) allow_delete: bool,
    pub(crate) read_only: bool,
    pub(crate) ignore_unknown_ns: bool,
    pub(crate) response_headers: Headers,
    pub(crate) basic_realm: Option<String>,
    pub(crate) upload_ttl: Span,
    pub(crate) gc: Gc,
    pub(crate) scrub: Scrub,
    pub(crate) warm: Vec<Warm>,
    pub(crate) retention: Vec<Retention>,
    pub(crate) metrics_listen: Option<Address>,
    pub(crate) tls_cert: Option<PathBuf>,
    pub(crate) tls_key: Option<PathBuf>,
    pub(crate) tls_client_ca: Option<PathBuf>,
    pub(crate) tls_client_required: bool,
    pub(crate) htpasswd: Option<PathBuf>,
    pub(crate) oidc: Vec<Oidc>,
    pub(crate) token_server: Option<TokenServer>,
    pub(crate) token_ttl: Span,
    pub(crate) refresh_token_ttl: Span,
    pub(crate) groups: BTreeMap<String, Vec<String>>,
    pub(crate) rule: Vec<Rule>,
    pub(crate) immutable: Vec<Immutable>,
    pub(crate) audit_log: Option<PathBuf>,
    /// `-` is standard output.
    pub(crate) access_log: Option<PathBuf>,
    pub(crate) trusted_proxies: Vec<Network>,
    pub(crate) trust_loopback: bool,
    pub(crate) local_hosts: Patterns,
    pub(crate) external_url: Option<Endpoint>,
    pub(crate) limits: Limits,
    pub(crate) storage: Option<Storage>,
    pub(crate) peer_url: Option<Endpoint>,
    pub(crate) bucket: BucketConfig,
    pub(crate) v1_api: bool,
    pub(crate) v1_signups: bool,
    pub(crate) webhook: Vec<Webhook>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address(([127, 0, 0, 1], 5000).into()),
            admin_listen: Address(([127, 0, 0, 1], 5001).into()),
            data_dir: None,
            cache_size: Size(20 << 30),
            disk_reserve: None,
            tag_ttl: Span::seconds(60),
            not_found_ttl: Span::seconds(5),
            offline: false,
            complete_images: true,
            serve_last_whole: true,
            threads: None,
            log_format: LogFormat::Text,
            log_level: LogLevel::Info,
            upstream: Upstreams::default(),
            anonymous: Anonymous::Pull,
            local_only: Patterns::default(),
            allow_delete: true,
            read_only: false,
            ignore_unknown_ns: false,
            response_headers: Headers::default(),
            basic_realm: None,
            upload_ttl: Span::seconds(24 * 3600),
            gc: Gc::default(),
            scrub: Scrub::default(),
            warm: Vec::new(),
            retention: Vec::new(),
            metrics_listen: None,
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            tls_client_required: false,
            htpasswd: None,
            oidc: Vec::new(),
            token_server: None,
            token_ttl: Span::seconds(600),
            refresh_token_ttl: Span::seconds(30 * 86_400),
            groups: BTreeMap::new(),
            rule: Vec::new(),
            immutable: Vec::new(),
            audit_log: None,
            access_log: None,
            trusted_proxies: Vec::new(),
            trust_loopback: true,
            local_hosts: Patterns::default(),
            external_url: None,
            limits: Limits::default(),
            storage: None,
            peer_url: None,
            bucket: BucketConfig::default(),
            v1_api: false,
            v1_signups: false,
            webhook: Vec::new(),
        }
    }
}

impl Config {
    pub(crate) fn load(path: &Path) -> anyhow::Result<Self> {
        let mut config: Self = file::parse(path, &text::read(path)?)?;
        let folder = path.parent().unwrap_or(Path::new(""));
        for relative in config.paths() {
            *relative = file::locate(folder, relative);
        }
        Ok(config)
    }

    fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        let own = [
            &mut self.data_dir,
            &mut self.tls_cert,
            &mut self.tls_key,
            &mut self.tls_client_ca,
            &mut self.htpasswd,
            &mut self.audit_log,
        ];
        let issuers = self
            .oidc
            .iter_mut()
            .flat_map(|issuer| [&mut issuer.jwks_file, &mut issuer.ca_file, &mut issuer.token_file]);
        let hooks = self.webhook.iter_mut().flat_map(|hook| [&mut hook.secret_file, &mut hook.ca_file]);
        (own.into_iter().chain(issuers).chain(hooks).flatten())
            .chain(self.access_log.iter_mut().filter(|path| path.as_os_str() != "-"))
            .chain(self.token_server.iter_mut().map(|server| &mut server.certificates))
            .chain(self.upstream.all_mut().flat_map(UpstreamConfig::paths))
    }

    pub(crate) fn has_logins(&self) -> bool {
        self.htpasswd.is_some()
            || !self.oidc.is_empty()
            || self.token_server.is_some()
            || self.tls_client_ca.is_some()
            || self.v1_signups
    }

    /// Refuses settings that contradict each other, once flags and file are together.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        ensure!(self.tls_cert.is_some() == self.tls_key.is_some(), "--tls-cert and --tls-key go together");
        ensure!(
            self.tls_client_ca.is_none() || self.tls_cert.is_some(),
            "tls_client_ca needs --tls-cert and --tls-key"
        );
        ensure!(
            !self.tls_client_required || self.tls_client_ca.is_some(),
            "tls_client_required needs tls_client_ca"
        );
        ensure!(
            self.anonymous != Anonymous::None || self.has_logins(),
            "--anonymous none needs some login, such as --htpasswd"
        );
        ensure!(
            self.token_server.is_none() || (self.htpasswd.is_none() && self.oidc.is_empty()),
            "[token_server] takes the place of htpasswd and [[oidc]]"
        );
        ensure!(
            !self.v1_signups || (self.v1_api && self.token_server.is_none()),
            "v1_signups needs --v1-api, and no [token_server]"
        );
        ensure!(
            self.basic_realm.is_none() || self.token_server.is_none(),
            "basic_realm does not go with [token_server]"
        );
        ensure!(
            self.token_server.is_none() || !self.upstream.take_client_logins(),
            "`client_credentials` does not go with [token_server], to which clients would send their logins"
        );
        ensure!(
            !self.upstream.all().any(|upstream| upstream.client_credentials && upstream.may_be_private()),
            "an upstream with `client_credentials` may have a login of layby's own only with `public = true`, which says that the login opens nothing private"
        );
        Ok(())
    }

    pub(crate) fn data_dir(&self) -> anyhow::Result<PathBuf> {
        let shared = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
        let shared = shared.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
        (self.data_dir.clone().or(shared.map(|path| path.join("layby"))))
            .ok_or_else(|| anyhow::anyhow!("this user has no home directory: pass --data-dir"))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    Info,
    Debug,
}
