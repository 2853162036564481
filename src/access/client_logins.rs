//! The logins that clients bring for upstreams: which of them layby takes, and how they travel inside its tokens.

use base64::prelude::*;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

use super::guesses::Guesses;
use crate::config::{Config, Secret};
use crate::oci::Digest;
use crate::upstream::{ClientLogin, Login};

/// What a challenge's `service` begins with when it names an upstream. A token request says nothing else of where its
/// login belongs.
pub(super) const SERVICE_PREFIX: &str = "layby/";
/// With it, a token stays inside the usual limits on headers. The longest real logins are Google's JSON keys, at 2.4 KB.
const LOGIN_LIMIT: usize = 16 << 10;

/// A login inside a token, which only layby can open and which is good for one upstream.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Sealed {
    pub(super) id: Digest,
    pub(super) upstream: String,
    sealed: String,
}

pub(super) struct ClientLogins {
    hashing: hmac::Key,
    sealing: LessSafeKey,
    pub(super) guesses: Guesses,
}

pub(super) fn parts(login: &Login) -> (Option<&str>, &str) {
    match login {
        Login::Password(user, password) => (Some(user), password.expose()),
        Login::Identity(token) => (None, token.expose()),
    }
}

impl ClientLogins {
    pub(super) fn new(config: &Config, signing_key: &[u8]) -> Option<Self> {
        let derive =
            |purpose: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, signing_key), purpose.as_bytes());
        config.upstream.take_client_logins().then_some(())?;
        Some(Self {
            hashing: hmac::Key::new(hmac::HMAC_SHA256, derive("hash client logins").as_ref()),
            sealing: LessSafeKey::new(
                UnboundKey::new(&CHACHA20_POLY1305, derive("seal client logins").as_ref()).ok()?,
            ),
            guesses: Guesses::new(config.limits.failed_logins),
        })
    }

    pub(super) fn identify(&self, login: Login) -> Option<ClientLogin> {
        let (text, mut hash) = (parts(&login), hmac::Context::with_key(&self.hashing));
        let (user, secret) = Some(text).filter(|(user, secret)| {
            !secret.is_empty() && user.map_or(0, str::len) + secret.len() <= LOGIN_LIMIT
        })?;
        hash.update(&user.map_or(u64::MAX, |user| user.len() as u64).to_le_bytes());
        hash.update(user.unwrap_or_default().as_bytes());
        hash.update(secret.as_bytes());
        Some(ClientLogin { id: Digest::from_bytes(hash.sign().as_ref())?, login })
    }

    pub(super) fn seal(&self, ClientLogin { id, login }: &ClientLogin, upstream: String) -> Option<Sealed> {
        let (mut nonce, mut text) = ([0; NONCE_LEN], serde_json::to_vec(&parts(login)).ok()?);
        SystemRandom::new().fill(&mut nonce).ok()?;
        // The padding hides a password's length.
        text.resize(text.len().next_multiple_of(128), b' ');
        let (once, bound) = (Nonce::assume_unique_for_key(nonce), Aad::from(upstream.as_bytes()));
        self.sealing.seal_in_place_append_tag(once, bound, &mut text).ok()?;
        Some(Sealed {
            id: id.clone(),
            upstream,
            sealed: BASE64_URL_SAFE_NO_PAD.encode([&nonce, &text[..]].concat()),
        })
    }

    pub(super) fn open(&self, Sealed { id, upstream, sealed }: &Sealed) -> Option<ClientLogin> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(sealed).ok()?;
        let (nonce, text) = bytes.split_first_chunk_mut()?;
        let (once, bound) = (Nonce::assume_unique_for_key(*nonce), Aad::from(upstream.as_bytes()));
        let text = self.sealing.open_in_place(once, bound, text).ok()?;
        let login = match serde_json::from_slice::<(Option<String>, Secret)>(text).ok()? {
            (Some(user), password) => Login::Password(user, password),
            (None, token) => Login::Identity(token),
        };
        Some(ClientLogin { id: id.clone(), login })
    }
}
