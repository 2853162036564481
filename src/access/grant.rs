//! What a checked login or token stands for.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::client_logins::Sealed;
use crate::config::{Action, Rule};

/// Who a caller is. With no `user`, the caller is anonymous.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Identity {
    #[serde(rename = "sub", skip_serializing_if = "Option::is_none")]
    pub(super) user: Option<String>,
    pub(super) groups: Vec<String>,
    pub(super) claims: BTreeMap<String, Vec<String>>,
    /// A fingerprint of the password's hash, so that changing the password revokes the token.
    pub(super) stamp: Option<String>,
    /// A fingerprint of the OIDC issuer's settings or of the client CAs, so that changing them revokes the token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) source: Option<String>,
    /// Whether this is a V1 sign-up account. Anyone can make one, so it has only the rights that rules give it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub(super) is_self_made: bool,
    /// The login for an upstream that an anonymous caller has brought.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) login: Option<Sealed>,
}

impl Identity {
    pub(super) fn meets(&self, rule: &Rule, groups: &BTreeMap<String, Vec<String>>) -> bool {
        let Some(user) = self.user.as_ref().filter(|_| !rule.anonymous) else { return rule.anonymous };
        let listed = groups.iter().filter(|(_, members)| members.contains(user)).map(|(group, _)| group);
        rule.users.as_ref().is_none_or(|users| users.matches(user))
            && rule
                .groups
                .as_ref()
                .is_none_or(|wanted| self.groups.iter().chain(listed).any(|group| wanted.matches(group)))
            && rule.claims.iter().all(|(name, wanted)| {
                self.claims.get(name).into_iter().flatten().any(|value| wanted.matches(value))
            })
    }
}

/// One entry of a token's `access` claim, in distribution's format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Scope {
    #[serde(rename = "type")]
    kind: String,
    name: String,
    actions: Option<Vec<String>>,
}

impl Scope {
    /// Parses a scope such as `repository:<name>:pull,push`, where the name may contain a colon.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let (kind, rest) = text.split_once(':')?;
        let (name, actions) = rest.rsplit_once(':')?;
        Some(Self {
            kind: kind.into(),
            name: name.into(),
            actions: Some(actions.split(',').map(String::from).collect()),
        })
    }

    pub(super) fn repository(&self) -> Option<&str> {
        (self.kind == "repository").then_some(&self.name)
    }

    pub(super) fn is_pull_only(&self) -> bool {
        self.kind == "repository" && self.actions.iter().flatten().all(|action| action == "pull")
    }

    pub(super) fn is_catalog(&self) -> bool {
        self.has_catalog_action("*")
    }

    pub(super) fn is_search(&self) -> bool {
        self.has_catalog_action("search")
    }

    fn has_catalog_action(&self, wanted: &str) -> bool {
        self.kind == "registry"
            && self.name == "catalog"
            && self.actions.iter().flatten().any(|action| action == wanted)
    }

    pub(super) fn covers(&self, name: &str, action: Action) -> bool {
        self.kind == "repository"
            && self.name == name
            && self.actions.iter().flatten().any(|given| given == "*" || given == action.name())
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Grant {
    #[serde(flatten)]
    pub(super) identity: Identity,
    /// The token's scopes. `None` for a direct login, which no scope narrows.
    pub(super) access: Option<Vec<Scope>>,
    /// When the grant expires, in seconds since 1970.
    pub(super) exp: u64,
}
