//! Accounts that people made for themselves through the V1 API.

use std::sync::Arc;

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::fs::blocking;
use crate::hosted::{AccountMap, Backend};
use crate::oci::{Code, Error, Result};

const ACCOUNT_LIMIT: usize = 10_000;
const EMAIL_LIMIT: usize = 8;
const COST: u32 = 10;

#[derive(Clone, Default, Serialize, Deserialize)]
struct Account {
    hash: String,
    emails: Vec<String>,
}

/// The body of a request that makes or changes an account.
#[derive(Deserialize)]
pub(crate) struct AccountForm {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<String>,
    email: Option<String>,
}

/// The accounts, which the backend stores. There is no backend while settings are only being checked.
#[derive(Clone, Default)]
pub(crate) struct Accounts(pub(crate) Option<Arc<dyn Backend>>);

fn invalid(message: &str) -> Error {
    Error::new(Code::Unsupported, message).with_status(StatusCode::BAD_REQUEST)
}

pub(super) fn taken() -> Error {
    Error::new(Code::Unauthorized, "this username already exists")
}

impl AccountForm {
    pub(super) fn check(&self, is_new: bool) -> Result<()> {
        let is_name = |name: &String| {
            (4..=30).contains(&name.len())
                && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        };
        let is_email = |email: &String| {
            let has_parts =
                email.split_once('@').is_some_and(|(user, host)| !user.is_empty() && !host.is_empty());
            has_parts
                && email.len() <= 254
                && !email.contains(|letter: char| letter.is_whitespace() || letter.is_control())
        };
        if is_new && !self.username.as_ref().is_some_and(is_name) {
            Err(invalid("the username must have 4 to 30 lower-case letters, digits and underscores"))
        // bcrypt ignores everything past 72 bytes of a password.
        } else if !self.password.as_ref().map_or(!is_new, |password| (5..=72).contains(&password.len())) {
            Err(invalid("the password must have 5 to 72 bytes"))
        } else if !self.email.as_ref().map_or(!is_new, is_email) {
            Err(invalid("the email must be an address"))
        } else if self.password.is_none() && self.email.is_none() {
            Err(invalid("give a password or an email"))
        } else {
            Ok(())
        }
    }
}

impl Accounts {
    pub(super) fn hash(&self, name: &str) -> Option<String> {
        Some(self.0.as_ref()?.accounts().get(name)?["hash"].as_str()?.into())
    }

    /// Creates or updates an account. The change is durable on return.
    pub(super) async fn store(&self, name: String, form: AccountForm, is_new: bool) -> Result<()> {
        let hash = move || {
            form.password
                .map(|password| bcrypt::hash(password, COST))
                .transpose()
                .map_err(|_| std::io::Error::other("a password cannot be hashed"))
        };
        let (hash, mut refusal) = (blocking(hash).await?, None);
        let mut change = |all: &mut AccountMap| {
            refusal = match (is_new, all.get(&name)) {
                (true, Some(_)) => Some(taken()),
                (true, None) if all.len() >= ACCOUNT_LIMIT => Some(Error::new(
                    Code::Denied,
                    format!("layby is at its limit of {ACCOUNT_LIMIT} accounts"),
                )),
                (_, old) => {
                    let mut account = old.and_then(|old| Account::deserialize(old).ok()).unwrap_or_default();
                    account.hash = hash.clone().unwrap_or(account.hash);
                    account.emails.extend(form.email.clone().filter(|email| !account.emails.contains(email)));
                    account.emails.drain(..account.emails.len().saturating_sub(EMAIL_LIMIT));
                    all.insert(name.clone(), serde_json::json!(account));
                    None
                }
            };
            refusal.is_none()
        };
        if let Some(backend) = &self.0 {
            backend.change_accounts(&mut change).await?;
        }
        refusal.map_or(Ok(()), Err)
    }
}
