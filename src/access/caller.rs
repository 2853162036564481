//! One request's caller, and the decisions about it.

use std::net::IpAddr;
use std::sync::Arc;

use http::request::Parts;

use super::client_logins::SERVICE_PREFIX;
use super::grant::{Grant, Identity, Scope};
use super::peer::Peer;
use super::policy::Policy;
use crate::config::{Action, Anonymous, Rule};
use crate::oci::{Code, Error, Result};
use crate::registry::{Registry, Repo};
use crate::upstream::ClientLogin;

pub(crate) struct Caller<'a> {
    pub(super) policy: Arc<Policy>,
    pub(super) peer: &'a Peer,
    pub(super) head: &'a Parts,
    pub(super) grant: Option<Arc<Grant>>,
    /// Why the caller's credentials were refused. The caller is then anonymous, which is enough for public pulls.
    pub(super) refusal: Option<Error>,
    /// A password or token in this very request that is not layby's, and may be an upstream's.
    pub(super) brought: Option<Box<ClientLogin>>,
}

impl Caller<'_> {
    pub(crate) fn user(&self) -> Option<&str> {
        self.grant.as_ref()?.identity.user.as_deref()
    }

    /// Whether its token was asked for in order to push to this repository.
    pub(crate) fn has_scope_to_push(&self, repo: &Repo, typed: &str) -> bool {
        self.scopes().is_some() && self.is_in_scope(repo, typed, Action::Push)
    }

    pub(crate) fn client(&self) -> IpAddr {
        self.policy.client(self.peer, &self.head.headers)
    }

    pub(super) fn is_self_made(&self) -> bool {
        self.grant.as_ref().is_some_and(|grant| grant.identity.is_self_made)
    }

    pub(super) fn scopes(&self) -> Option<&[Scope]> {
        self.grant.as_ref()?.access.as_deref()
    }

    /// Whether the caller connected from layby's machine. That is enough to push: a web page's push has an Origin.
    fn is_direct(&self) -> bool {
        self.policy.locality.is_direct(self.peer, self.head)
    }

    /// Whether the caller is a program on layby's machine, and cannot be a web page in a browser there.
    fn is_local(&self) -> bool {
        self.is_direct() && self.policy.locality.is_own_host(self.head)
    }

    /// What to add to a refusal if only a setting keeps the caller from counting as local.
    fn local_advice(&self) -> &'static str {
        if self.is_direct() && !self.is_local() {
            "; a program on layby's machine must call it localhost, or a name in `local_hosts`"
        } else if self.peer.address.is_loopback() && !self.is_direct() {
            "; a client is on layby's machine only at 127.0.0.1 or ::1, with no proxy's headers, and while `trust_loopback` is true"
        } else {
            ""
        }
    }

    /// The rules that give this identity the action in some repository.
    fn rules_for<'r>(&'r self, identity: &'r Identity, action: Action) -> impl Iterator<Item = &'r Rule> {
        // A push reads as it goes, so the right to push includes the right to pull.
        let gives = move |allow: &[Action]| {
            allow.contains(&action) || (action == Action::Pull && allow.contains(&Action::Push))
        };
        self.policy
            .rules
            .iter()
            .filter(move |rule| gives(&rule.allow) && identity.meets(rule, &self.policy.groups))
    }

    /// Whether a rule gives the identity this right in `repo` or, with `None`, in any repository.
    fn rules_allow(&self, identity: &Identity, repo: Option<&Repo>, action: Action) -> bool {
        // Only a rule for `admin` alone may name no repositories, and it then holds in all.
        self.rules_for(identity, action).any(|rule| {
            rule.repositories.is_empty()
                || repo.is_none_or(|repo| repo.any_own_name(|name| rule.repositories.matches(name)))
        })
    }

    /// Whether anonymous callers have this right in `repo` or, with `None`, in any repository.
    fn anyone_may(&self, repo: Option<&Repo>, action: Action) -> bool {
        let reads_private = action == Action::Pull && repo.is_some_and(Repo::is_private);
        let action = if reads_private { Action::Push } else { action };
        let by_flag = match self.policy.anonymous {
            Anonymous::Push => true,
            Anonymous::Pull if action == Action::Pull => true,
            Anonymous::Pull if self.policy.has_logins => false,
            Anonymous::Pull if reads_private => self.is_local(),
            Anonymous::Pull => self.is_direct(),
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

    fn covers(&self, name: &str, action: Action) -> bool {
        self.scopes().is_none_or(|scopes| scopes.iter().any(|scope| scope.covers(name, action)))
    }

    /// Whether the caller's token covers the action. `typed` is the alias that the client used, and asked a token for.
    fn is_in_scope(&self, repo: &Repo, typed: &str, action: Action) -> bool {
        if self.has_outside_token() {
            // An outside token's scopes grant rights, whereas those of layby's own tokens only narrow the rules.
            return repo.any_own_name(|name| self.covers(name, action));
        }
        self.covers(typed, action) || repo.any_alias(|name| self.covers(name, action))
    }

    fn has_outside_token(&self) -> bool {
        self.policy.logins.outside.is_some() && self.scopes().is_some()
    }

    /// Whether the caller has the right, whatever it asked its token to cover.
    fn has_right(&self, repo: &Repo, action: Action) -> bool {
        self.anyone_may(Some(repo), action)
            || match self.has_outside_token() {
                true => self.is_in_scope(repo, "", action),
                false => self.login_may(Some(repo), action),
            }
    }

    pub(crate) fn may(&self, repo: &Repo, typed: &str, action: Action) -> bool {
        self.anyone_may(Some(repo), action)
            || (self.is_in_scope(repo, typed, action) && self.has_right(repo, action))
    }

    pub(super) fn must_log_in(&self, what: std::fmt::Arguments<'_>) -> Error {
        self.refusal
            .clone()
            .unwrap_or_else(|| Error::new(Code::Unauthorized, format!("a login is needed to {what}")))
    }

    /// The one gate for a request to a repository. It also closes what the caller may not read of the mirror.
    pub(crate) fn admit(&self, repo: &mut Repo, typed: &str, action: Action) -> Result<()> {
        self.check(repo, typed, action)?;
        self.screen(repo, Some(typed));
        Ok(())
    }

    /// Follows [`Self::admit`] for a request that stores something. A first push settles the stored name.
    pub(crate) async fn claim(&self, registry: &Registry, repo: &mut Repo, typed: &str) -> Result<()> {
        if repo.is_pushed() {
            return Ok(());
        }
        Box::pin(registry.router().claim(repo, |named| self.may(named, typed, Action::Push))).await?;
        // Another push may have settled on a name that this caller has no right to.
        self.check(repo, typed, Action::Push)
    }

    /// The mirrored side of a repository whose pushed side the caller may not read, if its rights cover an alias.
    pub(crate) fn mirrored_side(&self, repo: &Repo, typed: &str) -> Option<Repo> {
        if repo.remote().is_none() || !repo.is_pushed() || repo.is_private() {
            return None;
        }
        let mut mirrored = repo.as_mirrored();
        self.admit(&mut mirrored, typed, Action::Pull).ok().map(|()| mirrored)
    }

    fn check(&self, repo: &Repo, typed: &str, action: Action) -> Result<()> {
        if self.may(repo, typed, action) {
            return Ok(());
        }
        if action == Action::Pull && !self.policy.has_logins {
            return Err(Error::new(Code::Denied, format!("{typed} is private{}", self.local_advice())));
        }
        let mut error =
            self.refuse(format_args!("{} {typed}", action.name()), !self.is_in_scope(repo, typed, action));
        if self.may(&repo.as_mirrored(), typed, action) {
            error.message += "; for a pushed or `local_only` repository, a scope or the `repositories` of a [[rule]] must match the name that it is stored under";
        }
        Err(error)
    }

    pub(super) fn refuse(&self, what: std::fmt::Arguments<'_>, is_short: bool) -> Error {
        match self.user() {
            _ if !self.policy.has_logins => {
                let advice = "only clients on layby's own machine may push or delete; configure logins, or start it with --anonymous push to let anyone";
                Error::new(Code::Denied, [advice, self.local_advice()].concat())
            }
            _ if is_short => {
                Error::new(Code::Unauthorized, format!("the token's scope is not enough to {what}"))
            }
            Some(user) => Error::new(Code::Denied, format!("no rule lets {user:?} {what}")),
            None => self.must_log_in(what),
        }
    }

    /// Whether the caller's login may pull from a repository's upstream. Rights of anonymous callers do not count.
    fn login_may_mirror(&self, repo: &Repo) -> bool {
        let Some(Grant { identity, .. }) = self.grant.as_deref().filter(|_| self.user().is_some()) else {
            return false;
        };
        if self.has_outside_token() {
            return repo.any_alias(|name| self.covers(name, Action::Pull));
        }
        let mut rules = self.rules_for(identity, Action::Pull).filter(|rule| !rule.anonymous);
        (self.policy.rules.is_empty() && !identity.is_self_made)
            || rules.any(|rule| repo.any_alias(|name| rule.repositories.matches(name)))
    }

    /// Closes the mirrored side of a repository if its upstream's content may be private and the caller has no right
    /// to that. With `typed`, the caller's token must cover it too.
    fn screen(&self, repo: &mut Repo, typed: Option<&str>) {
        if !repo.may_be_private() || self.is_local() {
            return;
        }
        let is_covered = |typed| {
            [Action::Pull, Action::Push, Action::Delete]
                .into_iter()
                .any(|action| self.covers(typed, action) || repo.any_alias(|name| self.covers(name, action)))
        };
        let is_short = !typed.is_none_or(is_covered);
        if !is_short && self.login_may_mirror(repo) {
            return;
        }
        let (code, cause) = match self.user() {
            None if self.policy.has_logins => {
                (Code::Unauthorized, "anonymous clients cannot read it; log in")
            }
            None => (Code::Denied, "anonymous clients cannot read it; configure a way to log in"),
            Some(_) if is_short || self.has_outside_token() => {
                (Code::Unauthorized, "the token's scope must cover it; ask for that")
            }
            Some(_) if self.is_self_made() => {
                (Code::Unauthorized, "an account needs a [[rule]] that allows `pull` here; add one")
            }
            Some(_) => (Code::Denied, "a login needs a [[rule]] that allows `pull` here; add one"),
        };
        let (upstream, advice) = (repo.upstream_name(), self.local_advice());
        let message = format!(
            "upstream {upstream} is fetched with credentials, so {cause}, or set `public = true` for it{advice}"
        );
        repo.close_mirror(Error::new(code, message));
    }

    /// Screens a repository other than the one that the request is for, and says whether it may be read.
    pub(crate) fn may_read(&self, repo: &mut Repo) -> bool {
        self.screen(repo, None);
        self.has_right(repo, Action::Pull)
    }

    /// Like [`Self::may_read`], but the caller's token must also cover the repository.
    pub(crate) fn may_read_in_scope(&self, repo: &mut Repo) -> bool {
        let name = repo.name().clone();
        self.screen(repo, Some(name.as_str()));
        self.may(repo, name.as_str(), Action::Pull)
    }

    /// Asks an anonymous caller to log in, if anonymous callers have no rights at all.
    pub(crate) fn check_stranger(&self) -> Result<()> {
        if self.policy.serves_strangers() { Ok(()) } else { self.check_ping() }
    }

    /// Refuses a ping with no credentials if logins are configured, since clients learn how to log in only from that.
    pub(crate) fn check_ping(&self) -> Result<()> {
        // A login for an upstream can be checked only once a repository is named.
        let is_known = self.grant.is_some() || (self.brought.is_some() && self.policy.serves_strangers());
        if (self.policy.has_logins || self.may_bring_login()) && !is_known {
            Err(self.must_log_in(format_args!("use this registry")))
        } else {
            Ok(())
        }
    }

    pub(crate) fn check_catalog(&self) -> Result<()> {
        self.check_listing(Scope::is_catalog)
    }

    /// Checks the right to search. dockerd uses the scope `registry:catalog:search` when it has only a refresh token.
    pub(crate) fn check_search(&self) -> Result<()> {
        self.check_listing(|scope| scope.is_catalog() || scope.is_search())
    }

    fn check_listing(&self, covers: fn(&Scope) -> bool) -> Result<()> {
        let in_scope = self.grant.is_some() && self.scopes().is_none_or(|scopes| scopes.iter().any(covers));
        if self.policy.serves_strangers()
            || (in_scope && (self.user().is_some() || self.policy.logins.outside.is_some()))
        {
            return Ok(());
        }
        Err(self.must_log_in(format_args!("list repositories")))
    }

    /// Whether the catalog shows this repository to the caller. An outside token server grants all of it or none.
    pub(crate) fn sees_in_catalog(&self, repo: &mut Repo) -> bool {
        self.may_read(repo)
            || (self.policy.logins.outside.is_some()
                && self.scopes().is_some_and(|scopes| scopes.iter().any(Scope::is_catalog)))
    }

    /// Whether the caller is a local program at the loopback admin listener, which needs no login and no rule.
    pub(crate) fn is_operator(&self) -> bool {
        self.peer.is_on_local_admin && self.is_local()
    }

    /// Keeps a web page whose name has been rebound to loopback out of the admin API.
    pub(crate) fn check_host(&self) -> Result<()> {
        if self.peer.is_on_local_admin && self.is_direct() && !self.is_local() && self.user().is_none() {
            return Err(Error::new(
                Code::Denied,
                format!("the admin API does not know this Host{}", self.local_advice()),
            ));
        }
        Ok(())
    }

    /// Refuses a caller who is an admin nowhere.
    pub(crate) fn check_admin(&self) -> Result<()> {
        match self.direct_login() {
            Some(login) if self.rules_allow(&login.identity, None, Action::Admin) => Ok(()),
            Some(_) => Err(Error::new(Code::Denied, "this needs a rule with `allow = [\"admin\"]`")),
            None => Err(self.must_log_in(format_args!(
                "change anything through the admin listener{}",
                self.local_advice()
            ))),
        }
    }

    /// Whether the caller is an admin of all repositories, which changing someone else's account requires.
    pub(super) fn is_admin_everywhere(&self) -> bool {
        let is_for_all = |rule: &Rule| {
            rule.repositories.is_empty() || rule.repositories.texts().iter().any(|text| text == "*")
        };
        self.direct_login()
            .is_some_and(|login| self.rules_for(&login.identity, Action::Admin).any(is_for_all))
    }

    pub(crate) fn is_admin_of(&self, repo: &Repo) -> bool {
        self.direct_login().is_some_and(|login| self.rules_allow(&login.identity, Some(repo), Action::Admin))
    }

    /// Requires the rights to administer and to pull a repository, since an admin call's answer reveals its content.
    pub(crate) fn check_admin_of(&self, repo: &mut Repo, typed: &str) -> Result<()> {
        if self.is_admin_of(repo) && self.may_read(repo) {
            return Ok(());
        }
        Err(Error::new(
            Code::Denied,
            format!("this needs a [[rule]] for {typed} that allows `admin`, and the right to pull it"),
        ))
    }

    pub(crate) fn own_url(&self) -> String {
        self.policy
            .external_url
            .clone()
            .unwrap_or_else(|| self.peer.base_url(self.head, &self.policy.trusted_proxies))
    }

    /// The WWW-Authenticate header of a 401.
    pub(crate) fn challenge(&self, scope: Option<String>, upstream: Option<&str>) -> String {
        let policy = &self.policy;
        if let Some(realm) = &policy.basic_realm {
            return format!("Basic realm={realm:?}");
        }
        let mut challenge = match &policy.logins.outside {
            Some(outside) => {
                format!("Bearer realm={:?},service={:?}", outside.config.realm, outside.config.service)
            }
            None => {
                let service = upstream.map_or("layby".into(), |name| [SERVICE_PREFIX, name].concat());
                format!(
                    "Bearer realm=\"{}{}\",service=\"{service}\"",
                    self.own_url(),
                    super::policy::TOKEN_PATH
                )
            }
        };
        challenge.extend(scope.map(|scope| format!(",scope=\"{scope}\"")));
        // These `error` values tell containerd to drop the token that it has.
        match (&self.refusal, self.scopes()) {
            (Some(_), _) => challenge + ",error=\"invalid_token\"",
            (None, Some(_)) => challenge + ",error=\"insufficient_scope\"",
            (None, None) => challenge,
        }
    }
}
