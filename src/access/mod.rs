//! Who is asking, and what they may do. docs/security.md states the model.

mod accounts;
mod audit;
mod brought;
mod caller;
mod client_logins;
mod grant;
mod guesses;
mod htpasswd;
mod identify;
mod issuing;
mod jwt;
mod logins;
mod oidc;
mod peer;
mod policy;
mod tokens;
mod v1;
mod viewer;

pub(crate) use self::accounts::Accounts;
pub(crate) use self::caller::Caller;
pub(crate) use self::guesses::Guess;
pub(crate) use self::peer::{Certificate, Peer};
pub(crate) use self::policy::{Access, Policy, TOKEN_PATH};
pub(crate) use self::v1::V1Token;
