//! Users and their bcrypt hashes.

use std::collections::HashMap;
use std::path::Path;

use anyhow::bail;

use crate::config::text;
use crate::oci::{Algorithm, Digest};

#[derive(Default)]
pub(super) struct Htpasswd(HashMap<String, String>);

impl Htpasswd {
    pub(super) fn load(path: &Path) -> anyhow::Result<Self> {
        let mut users = HashMap::new();
        for (line, number) in text::read(path)?.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            // The line is not quoted, since it may be a password in the clear.
            let entry = line.split_once(':').map(|(user, hash)| (user.trim(), hash.trim()));
            let Some((user, hash)) =
                entry.filter(|(user, hash)| !user.is_empty() && hash.parse::<bcrypt::HashParts>().is_ok())
            else {
                bail!(
                    "{}:{number}: expected user:hash with a bcrypt hash, as `htpasswd -B` writes",
                    path.display()
                );
            };
            if users.insert(user.to_owned(), hash.to_owned()).is_some() {
                bail!("{}:{number}: {user:?} is listed twice", path.display());
            }
        }
        Ok(Self(users))
    }

    pub(super) fn hash(&self, user: &str) -> Option<&str> {
        self.0.get(user).map(String::as_str)
    }
}

/// A short fingerprint of a password hash, an issuer's settings or the client CAs, which tokens carry so that a change
/// revokes them. It reveals nothing about a password, whose hash is salted.
pub(super) fn stamp(basis: impl AsRef<[u8]>) -> String {
    Digest::of(Algorithm::Sha256, basis.as_ref()).with_hex(|hex| hex[..16].to_owned())
}
