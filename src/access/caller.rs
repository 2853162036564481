//! One request's caller, and the decisions about it.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

use super::grant::{Grant, Identity, Scope};
use super::{Peer, Policy};
use crate::config::{Action, Anonymous};
use crate::oci::{Code, Error, Result};
use crate::registry::Repo;

pub(crate) struct Caller<'a> {
    pub(super) policy: Arc<Policy>,
    pub(super) peer: &'a Peer,
    pub(super) head: &'a Parts,
    pub(super) grant: Option<Arc<Grant>>,
    /// Why its password was not accepted. It is then anonymous, which is enough for public pulls.
    pub(super) refusal: Option<Error>,
}

impl Caller<'_> {
    pub(super) fn user(&self) -> Option<&str> {
        self.grant.as_ref()?.identity.user.as_deref()
    }

    pub(crate) fn client(&self) -> IpAddr {
        self.peer.client(&self.head.headers, &self.policy.trusted_proxies)
    }

    pub(super) fn is_self_made(&self) -> bool {
        self.grant.as_ref().is_some_and(|grant| grant.identity.is_self_made)
    }

    pub(super) fn scopes(&self) -> Option<&[Scope]> {
        self.grant.as_ref()?.access.as_deref()
    }

    fn rules_allow(&self, identity: &Identity, repo: Option<&Repo>, action: Action) -> bool {
        // A push reads as it goes, so the right to push includes the right to pull.
        let gives = |allow: &[Action]| {
            allow.contains(&action) || (action == Action::Pull && allow.contains(&Action::Push))
        };
        let mut rules = self
            .policy
            .rules
            .iter()
            .filter(|rule| gives(&rule.allow) && identity.meets(rule, &self.policy.groups));
        rules.any(|rule| repo.is_none_or(|repo| repo.matches(&rule.repositories)))
    }

    /// With no repository, whether there is any in which it holds.
    fn anyone_may(&self, repo: Option<&Repo>, action: Action) -> bool {
        let action =
            if action == Action::Pull && repo.is_some_and(Repo::is_private) { Action::Push } else { action };
        let by_flag = match self.policy.anonymous {
            Anonymous::Push => true,
            Anonymous::Pull => {
                action == Action::Pull || (!self.policy.has_logins && self.peer.is_local(&self.head.headers))
            }
            Anonymous::None => false,
        };
        by_flag || self.rules_allow(&Identity::default(), repo, action)
    }

    fn login_may(&self, repo: Option<&Repo>, action: Action) -> bool {
        self.grant.as_ref().filter(|grant| grant.identity.user.is_some()).is_some_and(|grant| {
            (self.policy.rules.is_empty() && !grant.identity.is_self_made)
                || self.rules_allow(&grant.identity, repo, action)
        })
    }

    pub(super) fn may_push_somewhere(&self) -> bool {
        self.anyone_may(None, Action::Push) || (self.scopes().is_none() && self.login_may(None, Action::Push))
    }

    /// `typed` is the client's spelling, which is what it asked layby's own token endpoint for.
    fn is_in_scope(&self, repo: &Repo, typed: Option<&str>, action: Action) -> bool {
        let covered = |name: &str| {
            self.scopes().is_none_or(|scopes| scopes.iter().any(|scope| scope.covers(name, action)))
        };
        typed.is_some_and(covered) || repo.spellings().iter().any(|name| covered(name))
    }

    /// Whether the caller has the right, whatever it asked its token to cover.
    fn has_right(&self, repo: &Repo, action: Action) -> bool {
        self.anyone_may(Some(repo), action)
            || self.grant.as_ref().is_some_and(|grant| match self.policy.logins.outside {
                Some(_) if grant.access.is_some() => self.is_in_scope(repo, None, action),
                _ => self.login_may(Some(repo), action),
            })
    }

    pub(crate) fn may(&self, repo: &Repo, typed: &str, action: Action) -> bool {
        self.anyone_may(Some(repo), action)
            || (self.is_in_scope(repo, Some(typed), action) && self.has_right(repo, action))
    }

    pub(super) fn must_log_in(&self, what: std::fmt::Arguments<'_>) -> Error {
        self.refusal
            .clone()
            .unwrap_or_else(|| Error::new(Code::Unauthorized, format!("a login is needed to {what}")))
    }

    pub(crate) fn check(&self, repo: &Repo, typed: &str, action: Action) -> Result<()> {
        if self.may(repo, typed, action) {
            return Ok(());
        }
        let what = format_args!("{} {typed}", action.name());
        let is_short =
            !self.is_in_scope(repo, Some(typed).filter(|_| self.policy.logins.outside.is_none()), action);
        if action == Action::Pull && !self.policy.has_logins {
            return Err(Error::new(Code::Denied, format!("{typed} is private")));
        }
        Err(self.refuse(what, is_short))
    }

    pub(super) fn refuse(&self, what: std::fmt::Arguments<'_>, is_short: bool) -> Error {
        match self.user() {
            _ if !self.policy.has_logins => {
                let advice = "only clients on layby's own machine may push or delete; configure logins, or start it with --anonymous push to let anyone";
                Error::new(Code::Denied, advice)
            }
            _ if is_short => {
                Error::new(Code::Unauthorized, format!("the token's scope is not enough to {what}"))
            }
            Some(user) => Error::new(Code::Denied, format!("no rule lets {user:?} {what}")),
            None => self.must_log_in(what),
        }
    }

    /// Closes the mirrored side of a repository to strangers if its upstream's content may be private.
    pub(crate) fn screen(&self, repo: &mut Repo) {
        let is_stranger =
            || self.user().is_none() || (self.is_self_made() && !self.login_may(Some(repo), Action::Pull));
        if repo.may_be_private() && is_stranger() && !self.peer.is_local(&self.head.headers) {
            let code = if self.policy.has_logins { Code::Unauthorized } else { Code::Denied };
            let advice = "is fetched with credentials, so anonymous clients cannot read it; log in, or set `public = true` for it";
            repo.close_mirror(Error::new(code, format!("upstream {} {advice}", repo.upstream_label())));
        }
    }

    /// Screens a repository other than the one that the request is for, and says whether it may be read.
    pub(crate) fn may_read(&self, repo: &mut Repo) -> bool {
        self.screen(repo);
        self.has_right(repo, Action::Pull)
    }

    /// The same, within what its token covers.
    pub(crate) fn may_read_in_scope(&self, repo: &mut Repo) -> bool {
        self.screen(repo);
        self.may(repo, repo.name().as_str(), Action::Pull)
    }

    /// Tells one who could read nothing at all to log in.
    pub(crate) fn check_stranger(&self) -> Result<()> {
        if self.policy.serves_strangers() { Ok(()) } else { self.check_ping() }
    }

    /// Clients learn how to log in only from a refused ping.
    pub(crate) fn check_ping(&self) -> Result<()> {
        if self.policy.has_logins && self.grant.is_none() {
            Err(self.must_log_in(format_args!("use this registry")))
        } else {
            Ok(())
        }
    }

    pub(crate) fn check_catalog(&self) -> Result<()> {
        let in_scope =
            self.grant.is_some() && self.scopes().is_none_or(|scopes| scopes.iter().any(Scope::is_catalog));
        if self.policy.serves_strangers()
            || (in_scope && (self.user().is_some() || self.policy.logins.outside.is_some()))
        {
            return Ok(());
        }
        Err(self.must_log_in(format_args!("list repositories")))
    }

    /// An outside token server grants the catalog whole or not at all.
    pub(crate) fn sees_in_catalog(&self, repo: &mut Repo) -> bool {
        self.may_read(repo)
            || (self.policy.logins.outside.is_some()
                && self.scopes().is_some_and(|scopes| scopes.iter().any(Scope::is_catalog)))
    }

    pub(crate) fn check_admin(&self) -> Result<()> {
        match self.grant.as_ref().filter(|grant| grant.access.is_none()) {
            Some(grant) if self.rules_allow(&grant.identity, None, Action::Admin) => Ok(()),
            Some(_) => Err(Error::new(Code::Denied, "this needs a rule with `allow = [\"admin\"]`")),
            None => Err(self.must_log_in(format_args!("change anything through the admin listener"))),
        }
    }

    pub(super) fn own_url(&self) -> String {
        self.policy
            .external_url
            .clone()
            .unwrap_or_else(|| self.peer.base_url(self.head, &self.policy.trusted_proxies))
    }

    /// The WWW-Authenticate header of a 401.
    pub(crate) fn challenge(&self, scope: Option<String>) -> String {
        let policy = &self.policy;

        let mut challenge = match &policy.logins.outside {
            Some(outside) => {
                format!("Bearer realm={:?},service={:?}", outside.config.realm, outside.config.service)
            }
            None => format!("Bearer realm=\"{}{}\",service=\"layby\"", self.own_url(), super::TOKEN_PATH),
        };
        challenge.extend(scope.map(|scope| format!(",scope=\"{scope}\"")));
        // These tell containerd to drop the token that it has.
        match (&self.refusal, self.scopes()) {
            (Some(_), _) => challenge + ",error=\"invalid_token\"",
            (None, Some(_)) => challenge + ",error=\"insufficient_scope\"",
            (None, None) => challenge,
        }
    }
}
