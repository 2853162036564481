//! Users and tokens for tests.

use base64::prelude::*;

use super::http::Client;
use super::layby::Setup;

/// Each user's password is `<name>-pw`.
pub fn htpasswd(users: &[&str], cost: u32) -> String {
    users
        .iter()
        .map(|user| format!("{user}:{}\n", bcrypt::hash(format!("{user}-pw"), cost).unwrap()))
        .collect()
}

pub fn basic(user: &str, password: &str) -> String {
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}")))
}

/// A `[[rule]]` table for one user. `allow` is separated by spaces.
pub fn rule(user: &str, repositories: &str, allow: &str) -> String {
    let who = if user == "anonymous" { "anonymous = true".into() } else { format!("users = '{user}'") };
    format!(
        "[[rule]]\n{who}\nrepositories = '{repositories}'\nallow = {:?}\n",
        allow.split(' ').collect::<Vec<_>>()
    )
}

/// An `[[upstream]]` table with credentials, and the flag's value that goes with it.
pub fn private_upstream(name: &str, url: &str) -> (String, String) {
    (
        format!("[[upstream]]\nname = '{name}'\nurl = '{url}'\nusername = 'layby'\npassword = 'pw'\n"),
        format!("{name}={url}"),
    )
}

impl Setup {
    pub fn users(self, users: &[&str]) -> Self {
        let path = self.write("htpasswd", htpasswd(users, 4));
        self.args(&["--htpasswd", &path])
    }
}

impl Client {
    pub fn login(&self, user: &str, password: &str) -> Self {
        self.with("Authorization", &basic(user, password))
    }

    pub fn user(&self, user: &str) -> Self {
        self.login(user, &format!("{user}-pw"))
    }

    /// With the user's login for an upstream.
    pub fn origin_user(&self, user: &str) -> Self {
        self.login(user, &format!("{user}-secret"))
    }

    pub fn bearer(&self, token: &str) -> Self {
        self.with("Authorization", &format!("Bearer {token}"))
    }

    /// `scopes` is separated by spaces.
    pub fn token(&self, scopes: &str) -> String {
        let reply = self
            .get(&format!("/auth/token?service=layby&scope={}", scopes.replace(' ', "&scope=")))
            .expect(200);
        reply.json()["token"].as_str().unwrap().into()
    }

    /// As seen through a proxy, so not from layby's own machine.
    pub fn remote(&self) -> Self {
        self.with("X-Forwarded-For", "192.0.2.1")
    }
}
