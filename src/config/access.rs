//! The settings of logins, rules and limits.

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{Error as _, MapAccess, Visitor};

use super::patterns::Patterns;
use super::values::{Network, Size, Span};
use crate::oci::Result;

/// Checks a table as it is read, so that the error gets the table's line.
macro_rules! checked {
    ($($type:ty),*) => {$(
        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                struct Table;
                impl<'de> Visitor<'de> for Table {
                    type Value = $type;

                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str("a table")
                    }

                    fn visit_map<A: MapAccess<'de>>(self, keys: A) -> Result<$type, A::Error> {
                        let table = <$type>::deserialize(MapAccessDeserializer::new(keys))?;
                        table.problem().map_or(Ok(table), |problem| Err(A::Error::custom(problem)))
                    }
                }
                input.deserialize_map(Table)
            }
        }
    )*};
}

checked!(Rule, Oidc);

/// What a client with no login may do, in every repository.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Anonymous {
    None,
    Pull,
    Push,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Action {
    Pull,
    Push,
    Delete,
    Admin,
}

impl Action {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Pull => "pull",
            Self::Push => "push",
            Self::Delete => "delete",
            Self::Admin => "admin",
        }
    }
}

/// Grants actions to callers who meet all of the conditions that it states.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub(crate) struct Rule {
    pub(crate) users: Option<Patterns>,
    pub(crate) groups: Option<Patterns>,
    #[serde(default)]
    pub(crate) claims: BTreeMap<String, Patterns>,
    #[serde(default)]
    pub(crate) anonymous: bool,
    #[serde(default)]
    pub(crate) repositories: Patterns,
    pub(crate) allow: Vec<Action>,
}

impl Rule {
    fn problem(&self) -> Option<&'static str> {
        if self.anonymous == (self.users.is_some() || self.groups.is_some() || !self.claims.is_empty()) {
            Some("a rule needs either `users`, `groups` or `claims`, or else `anonymous = true`")
        } else if self.anonymous && self.allow.contains(&Action::Admin) {
            Some("a rule cannot make anonymous clients admins")
        } else if self.repositories.is_empty() && self.allow != [Action::Admin] {
            Some("a rule needs `repositories`")
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Immutable {
    pub(crate) repositories: Patterns,
    pub(crate) tags: Patterns,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields, remote = "Self")]
pub(crate) struct Oidc {
    /// The prefix of this issuer's users and groups, so that no issuer can speak for another's.
    pub(crate) name: String,
    pub(crate) issuer: String,
    pub(crate) audience: String,
    /// The claims that a token must have. They are required, since public issuers give anyone a token for any audience.
    pub(crate) claims: BTreeMap<String, Patterns>,
    pub(crate) groups_claim: Option<String>,
    pub(crate) jwks_url: Option<String>,
    pub(crate) jwks_file: Option<PathBuf>,
    pub(crate) ca_file: Option<PathBuf>,
    /// Holds a bearer token, for an issuer whose documents need a login.
    pub(crate) token_file: Option<PathBuf>,
    #[serde(default)]
    pub(crate) redirect_networks: Vec<Network>,
    pub(crate) refresh_token_ttl: Option<Span>,
}

impl Oidc {
    fn problem(&self) -> Option<&'static str> {
        if self.claims.is_empty() {
            Some("an issuer needs `claims`, or anyone with an account there could log in")
        } else if self.name.is_empty() || self.name == "cert" || self.name.contains(':') {
            Some("an issuer's name is a word other than `cert`")
        } else {
            None
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TokenServer {
    pub(crate) realm: String,
    pub(crate) service: String,
    pub(crate) issuer: String,
    pub(crate) certificates: PathBuf,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Limits {
    pub(crate) header_size: Size,
    pub(crate) header_timeout: Span,
    pub(crate) idle_timeout: Span,
    pub(crate) stall_timeout: Span,
    pub(crate) connections: NonZeroUsize,
    pub(crate) uploads: usize,
    pub(crate) blob_size: Size,
    /// The largest uncompressed size of a layer that layby has to read as a tar.
    pub(crate) expanded_size: Size,
    /// The most failed logins from one address in a minute.
    pub(crate) failed_logins: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            // Room for the most ranges that a request may have.
            header_size: Size(64 << 10),
            header_timeout: Span::seconds(15),
            // Longer than the 90 seconds after which Go's clients close idle connections themselves.
            idle_timeout: Span::seconds(120),
            stall_timeout: Span::seconds(120),
            connections: const { NonZeroUsize::new(20_000).unwrap() },
            uploads: 10_000,
            blob_size: Size(200 << 30),
            expanded_size: Size(16 << 30),
            failed_logins: 20,
        }
    }
}
