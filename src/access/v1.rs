//! V1's tokens and its calls about accounts, under the same rules as everything else.

use std::sync::Arc;

use http::StatusCode;
use http::header::AUTHORIZATION;
use http::request::Parts;

use super::accounts::{AccountForm, taken};
use super::caller::Caller;
use super::grant::Scope;
use super::logins::{ACCOUNT_PREFIX, basic};
use super::peer::Peer;
use super::policy::Policy;
use crate::config::Action;
use crate::oci::{Code, Error, Result};

/// The least lifetime of a V1 token, since one serves a whole push or pull. It never outlasts its login.
const LEAST_LIFE: std::time::Duration = std::time::Duration::from_secs(4 * 3600);

/// `signature=…,repository="a/b",access=write`. Only the signature is a credential.
pub(crate) struct V1Token<'a> {
    signature: &'a str,
    pub(crate) repository: &'a str,
    pub(crate) access: &'a str,
}

impl<'a> V1Token<'a> {
    pub(crate) fn of(head: &'a Parts) -> Option<Self> {
        let (scheme, fields) = head.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        let field = |name| {
            let mut pairs =
                fields.trim_start_matches("Token ").split(',').filter_map(|pair| pair.trim().split_once('='));
            pairs.find(|(key, _)| *key == name).map_or("", |(_, value)| value.trim_matches('"'))
        };
        scheme.eq_ignore_ascii_case("token").then(|| Self {
            signature: field("signature"),
            repository: field("repository"),
            access: field("access"),
        })
    }
}

impl Policy {
    pub(super) fn signs_tokens(&self) -> bool {
        (self.has_logins || self.client_logins.is_some()) && self.logins.outside.is_none()
    }

    /// Identifies a V1 caller. Unlike in V2, a wrong login is refused outright, since no V1 client offers one that is
    /// meant for Docker Hub.
    pub(crate) async fn identify_v1<'a>(
        self: Arc<Self>,
        peer: &'a Peer,
        head: &'a Parts,
    ) -> Result<Caller<'a>> {
        let mut caller = self.identify(peer, head).await;
        if let Some(token) = V1Token::of(head).filter(|_| caller.policy.signs_tokens()) {
            caller.grant = Some(caller.policy.logins.token(token.signature).await?);
        }
        // Over TLS, Docker sends an empty login when it has none.
        let login = head.headers.get(AUTHORIZATION).and_then(|value| basic(value.to_str().ok()?));
        caller.refusal.take().filter(|_| login != Some(Default::default())).map_or(Ok(caller), Err)
    }
}

impl Caller<'_> {
    /// Issues a V1 token. If layby signs no tokens, it is unsigned and only carries the repository's name.
    pub(crate) fn issue_v1_token(&self, repository: &str, action: Action) -> Result<String> {
        let (access, actions) = match action {
            Action::Pull => ("read", "pull"),
            Action::Delete => ("delete", "pull,delete"),
            _ => ("write", "pull,push,delete"),
        };
        let usual = jsonwebtoken::get_current_timestamp() + self.policy.token_ttl.max(LEAST_LIFE).as_secs();
        let exp = self.direct_login().map_or(usual, |login| login.exp.min(usual));
        let signature = match self.policy.signs_tokens() {
            true => {
                let scope = Scope::parse(&format!("repository:{repository}:{actions}"));
                self.token_until(scope.into_iter().collect(), None, exp)?
            }
            false => "none".into(),
        };
        Ok(format!("signature={signature},repository=\"{repository}\",access={access}"))
    }

    /// The host and port that the client is to use.
    pub(crate) fn endpoint(&self) -> String {
        self.own_url().split('/').nth(2).unwrap_or_default().into()
    }

    /// Who owns the images that this caller sends without naming a repository, if it may send any.
    pub(crate) fn uploader(&self) -> Result<&str> {
        if self.may_push_somewhere() {
            return Ok(self.user().unwrap_or_default());
        }
        Err(self.refuse(format_args!("push images"), false))
    }

    pub(crate) fn check_login(&self) -> Result<()> {
        if self.policy.has_logins && self.user().is_none() {
            Err(self.must_log_in(format_args!("use this registry")))
        } else {
            Ok(())
        }
    }

    pub(crate) async fn create_account(&self, form: AccountForm) -> Result<String> {
        let (logins, name) = (&self.policy.logins, form.username.clone().unwrap_or_default());
        if !self.policy.takes_signups {
            // An old `docker login` begins with this call, and goes on to log in after a 401.
            let login =
                logins.password(&name, form.password.as_deref().unwrap_or_default(), || self.client()).await;
            let closed =
                Error::new(Code::Denied, "creating accounts is off; `v1_signups = true` turns it on");
            return Err(login.map_or(closed, |_| taken()));
        }
        if logins.is_known(&name) {
            return Err(taken());
        }
        form.check(true)?;
        let _turn = logins.count_attempt(self.client()).await?;
        logins.accounts.store(name.clone(), form, true).await.map(|()| name)
    }

    pub(crate) async fn update_account(&self, name: &str, form: AccountForm) -> Result<()> {
        let logins = &self.policy.logins;
        // A token is for one repository, and must not be enough to take over the account.
        let user = self
            .user()
            .filter(|_| self.scopes().is_none())
            .ok_or_else(|| self.must_log_in(format_args!("change an account")))?;
        if !logins.is_known(name) {
            return Err(
                Error::quoting(Code::Unsupported, name, "is no user").with_status(StatusCode::NOT_FOUND)
            );
        }
        if logins.accounts.hash(name).is_none() {
            return Err(Error::new(
                Code::Denied,
                "this user is in the htpasswd file, which only the operator can change",
            ));
        }
        let is_owner = self.is_self_made() && user.strip_prefix(ACCOUNT_PREFIX) == Some(name);
        if !is_owner && !self.is_admin_everywhere() {
            return Err(Error::new(
                Code::Denied,
                "only its owner or an admin of all repositories may change an account",
            ));
        }
        form.check(false)?;
        let _turn = logins.count_attempt(self.client()).await?;
        logins.accounts.store(name.into(), form, false).await
    }
}
