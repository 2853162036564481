//! Who is asking, and what they may do. docs/security.md states the model.

mod accounts;
mod audit;
mod caller;
mod grant;
mod htpasswd;
mod issuing;
mod logins;
mod oidc;
mod peer;
mod tokens;
mod v1;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use http::header::AUTHORIZATION;
use http::request::Parts;

pub(crate) use self::accounts::Accounts;
pub(crate) use self::caller::Caller;

use self::logins::Logins;
use self::peer::Locality;
pub(crate) use self::peer::{Certificate, Peer};
pub(crate) use self::v1::V1Token;
use crate::config::{Anonymous, Config, Network, Rule};
use crate::oci::Result;

pub(crate) const TOKEN_PATH: &str = "/auth/token";

/// The policy in force. A reload replaces it whole, with all that it had cached.
pub(crate) type Access = arc_swap::ArcSwap<Policy>;

pub(crate) struct Policy {
    anonymous: Anonymous,
    has_logins: bool,
    takes_signups: bool,
    logins: Logins,
    rules: Vec<Rule>,
    groups: BTreeMap<String, Vec<String>>,
    trusted_proxies: Vec<Network>,
    locality: Locality,
    external_url: Option<String>,
    token_ttl: Duration,
    audit_log: Option<PathBuf>,
}

impl Policy {
    pub(crate) fn new(config: &Config, signing_key: &[u8], accounts: Accounts) -> anyhow::Result<Self> {
        if let Some(path) = &config.audit_log {
            audit::open(path).with_context(|| format!("cannot write the audit log {}", path.display()))?;
        }
        Ok(Self {
            anonymous: config.anonymous,
            has_logins: config.has_logins(),
            logins: Logins::new(config, signing_key, accounts)?,
            takes_signups: config.v1_signups,
            rules: config.rule.clone(),
            groups: config.groups.clone(),
            trusted_proxies: config.trusted_proxies.clone(),
            locality: Locality::new(config),
            external_url: config
                .external_url
                .as_ref()
                .map(|url| url.url.as_str().trim_end_matches('/').into()),
            token_ttl: config.token_ttl.0,
            audit_log: config.audit_log.clone(),
        })
    }

    fn serves_strangers(&self) -> bool {
        self.anonymous != Anonymous::None || self.rules.iter().any(|rule| rule.anonymous)
    }

    /// Credentials are looked at only where logins are configured. A certificate counts if there are none.
    pub(crate) async fn identify<'a>(self: Arc<Self>, peer: &'a Peer, head: &'a Parts) -> Caller<'a> {
        let mut caller = Caller { policy: self, peer, head, grant: None, refusal: None };
        if !caller.policy.has_logins {
            return caller;
        }
        let header =
            head.headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()).unwrap_or_default();
        let checked = match header.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                Some(caller.policy.logins.token(token.trim()).await)
            }
            _ => match logins::basic(header) {
                Some((user, password)) => {
                    Some(caller.policy.logins.password(&user, &password, || caller.client()).await)
                }
                None => None,
            },
        };
        let certified = || Some(caller.policy.logins.certified(peer.certificate.as_ref()?));
        match checked.transpose() {
            Ok(grant) => caller.grant = grant.or_else(certified),
            Err(refusal) => caller.refusal = Some(refusal),
        }
        caller
    }
}

impl Caller<'_> {
    /// A bad token is refused outright, so that its holder fetches a new one.
    pub(crate) fn check_token(&self) -> Result<()> {
        let is_token = |value: &http::HeaderValue| {
            value.as_bytes().get(..6).is_some_and(|scheme| scheme.eq_ignore_ascii_case(b"bearer"))
        };
        self.refusal
            .clone()
            .filter(|_| self.head.headers.get(AUTHORIZATION).is_some_and(is_token))
            .map_or(Ok(()), Err)
    }
}
