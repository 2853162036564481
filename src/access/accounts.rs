//! Accounts that people made for themselves through the V1 API. They outlive reloads.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use http::StatusCode;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::oci::{Code, Error, Result};
use crate::store::{blocking, if_found, write_whole};

const FILE: &str = "accounts.json";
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

#[derive(Default)]
pub(crate) struct Accounts {
    dir: PathBuf,
    all: RwLock<BTreeMap<String, Account>>,
    writing: Mutex<()>,
}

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
        // bcrypt would ignore the rest of a longer one.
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
    pub(crate) fn open(dir: &Path) -> anyhow::Result<Arc<Self>> {
        let read = || {
            anyhow::Ok(
                if_found(std::fs::read(dir.join(FILE)))?
                    .map(|text| serde_json::from_slice(&text))
                    .transpose()?,
            )
        };
        let all = read().with_context(|| format!("cannot read {}", dir.join(FILE).display()))?;
        Ok(Arc::new(Self {
            dir: dir.into(),
            all: RwLock::new(all.unwrap_or_default()),
            writing: Mutex::default(),
        }))
    }

    pub(super) fn hash(&self, name: &str) -> Option<String> {
        Some(self.all.read().get(name)?.hash.clone())
    }

    /// Durable on return.
    pub(super) async fn store(self: &Arc<Self>, name: String, form: AccountForm, is_new: bool) -> Result<()> {
        let accounts = Arc::clone(self);
        blocking(move || {
            let hash = form.password.map(|password| bcrypt::hash(password, COST)).transpose();
            let hash = hash.map_err(|_| std::io::Error::other("a password cannot be hashed"))?;
            let _writing = accounts.writing.lock();
            let mut all = accounts.all.read().clone();
            if is_new && all.contains_key(&name) {
                return Ok(Err(taken()));
            }
            if is_new && all.len() >= ACCOUNT_LIMIT {
                return Ok(Err(Error::new(
                    Code::Denied,
                    format!("layby is at its limit of {ACCOUNT_LIMIT} accounts"),
                )));
            }
            let account = all.entry(name).or_default();
            account.hash = hash.unwrap_or(account.hash.clone());
            account.emails.extend(form.email.filter(|email| !account.emails.contains(email)));
            account.emails.drain(..account.emails.len().saturating_sub(EMAIL_LIMIT));
            write_whole(&accounts.dir, FILE, &serde_json::to_vec_pretty(&all)?)?;
            *accounts.all.write() = all;
            Ok(Ok(()))
        })
        .await?
    }
}
