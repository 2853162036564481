//! The settings of access that are in force.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;

use super::accounts::Accounts;
use super::client_logins::ClientLogins;
use super::logins::Logins;
use super::peer::{Locality, Peer};
use crate::config::{Anonymous, Config, Network, Rule};

pub(crate) const TOKEN_PATH: &str = "/auth/token";

/// The policy in force. A reload replaces it whole, with all that it had cached.
pub(crate) type Access = arc_swap::ArcSwap<Policy>;

pub(crate) struct Policy {
    pub(super) anonymous: Anonymous,
    pub(super) has_logins: bool,
    pub(super) takes_signups: bool,
    /// Whether a browser could log in.
    pub(super) takes_passwords: bool,
    pub(super) logins: Logins,
    /// Set if some upstream has `client_credentials`.
    pub(super) client_logins: Option<ClientLogins>,
    pub(super) rules: Vec<Rule>,
    pub(super) groups: BTreeMap<String, Vec<String>>,
    pub(super) trusted_proxies: Vec<Network>,
    pub(super) locality: Locality,
    pub(super) external_url: Option<String>,
    pub(super) basic_realm: Option<String>,
    pub(super) token_ttl: Duration,
    pub(super) audit_log: Option<PathBuf>,
}

/// Opens the audit log. That is done for each line, so that the log can be rotated by renaming it.
pub(super) fn open_audit_log(path: &Path) -> std::io::Result<File> {
    File::options().create(true).append(true).mode(0o640).open(path)
}

impl Policy {
    pub(crate) fn new(config: &Config, signing_key: &[u8], accounts: Accounts) -> anyhow::Result<Self> {
        if let Some(path) = &config.audit_log {
            open_audit_log(path).with_context(|| format!("cannot write the audit log {}", path.display()))?;
        }
        Ok(Self {
            anonymous: config.anonymous,
            has_logins: config.has_logins(),
            logins: Logins::new(config, signing_key, accounts)?,
            client_logins: ClientLogins::new(config, signing_key),
            takes_signups: config.v1_signups,
            takes_passwords: config.htpasswd.is_some() || !config.oidc.is_empty() || config.v1_signups,
            rules: config.rule.clone(),
            groups: config.groups.clone(),
            trusted_proxies: config.trusted_proxies.clone(),
            locality: Locality::new(config),
            external_url: config
                .external_url
                .as_ref()
                .map(|url| url.url.as_str().trim_end_matches('/').into()),
            basic_realm: config.basic_realm.clone(),
            token_ttl: config.token_ttl.0,
            audit_log: config.audit_log.clone(),
        })
    }

    pub(crate) fn client(&self, peer: &Peer, headers: &http::HeaderMap) -> std::net::IpAddr {
        peer.client(headers, &self.trusted_proxies)
    }

    pub(super) fn serves_strangers(&self) -> bool {
        self.anonymous != Anonymous::None || self.rules.iter().any(|rule| rule.anonymous)
    }
}
