//! layby's own login for an upstream. It is looked up again as it ages and whenever it is refused.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use base64::prelude::*;
use serde::Deserialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use super::failure::{Cause, Failure};
use crate::config::{LoginSource, Secret, text};
use crate::oci::{Digest, Result};
use crate::support::{SharedLoads, run_blocking};

const LOGIN_LIFE: Duration = Duration::from_secs(60);
const HELPER_TIMEOUT: Duration = Duration::from_secs(20);
const HELPER_OUTPUT_LIMIT: u64 = 1 << 20;
/// The name under which Docker keeps a Docker Hub login.
const HUB_SERVER: &str = "https://index.docker.io/v1/";

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Login {
    Password(String, Secret),
    /// An OAuth refresh token, as `az acr login` stores it.
    Identity(Secret),
}

/// A client's own login for an upstream.
#[derive(Clone)]
pub(crate) struct ClientLogin {
    /// A keyed hash of it.
    pub(crate) id: Digest,
    pub(crate) login: Login,
}

pub(super) struct Credentials {
    /// A client's login, which takes the place of `source`.
    given: Option<Login>,
    source: LoginSource,
    /// The key for looking up the login. It is the URL's host and not the upstream's name, so that Docker Hub's login
    /// cannot go to a mirror of it.
    server: String,
    /// The last login that was found, and when.
    current: parking_lot::Mutex<Option<(Option<Login>, Instant)>>,
    look_ups: SharedLoads<(), Result<Option<Login>, Failure>>,
}

impl Credentials {
    pub(crate) fn new(source: LoginSource, host: &str) -> Self {
        let server = if host == crate::config::HUB_HOST { HUB_SERVER } else { host }.to_owned();
        Self { given: None, source, server, current: Default::default(), look_ups: SharedLoads::default() }
    }

    pub(super) fn of_client(login: Login) -> Self {
        Self { given: Some(login), ..Self::new(LoginSource::None, "") }
    }

    pub(crate) async fn get(&self) -> Result<Option<Login>, Failure> {
        if let Some((login, _)) = self.current.lock().as_ref().filter(|(_, at)| at.elapsed() < LOGIN_LIFE) {
            return Ok(login.clone());
        }
        let look_up = async {
            let unusable =
                |error| Cause::Denied.because(format!("cannot get layby's login for it: {error:#}"));
            let login = self.look_up().await.map_err(unusable)?;
            *self.current.lock() = Some((login.clone(), Instant::now()));
            Ok(login)
        };
        Box::pin(self.look_ups.share((), look_up)).await
    }

    pub(crate) fn forget(&self) {
        *self.current.lock() = None;
    }

    async fn look_up(&self) -> anyhow::Result<Option<Login>> {
        let read = async |path: &PathBuf| {
            let path = path.clone();
            run_blocking(move || text::read(&path)).await?
        };
        match &self.source {
            LoginSource::None => Ok(self.given.clone()),
            LoginSource::Password(username, password) => {
                Ok(Some(Login::Password(username.clone(), password.clone())))
            }
            LoginSource::File(username, path) => {
                Ok(Some(Login::Password(username.clone(), Secret::new(read(path).await?.trim()))))
            }
            LoginSource::Helper(helper) => ask_helper(helper, &self.server).await,
            LoginSource::DockerConfig(path) => {
                match find_in_docker_config(path, &read(path).await?, &self.server)? {
                    Found::Login(login) => Ok(login),
                    Found::Helper(helper) => ask_helper(&helper, &self.server).await,
                }
            }
        }
    }
}

#[derive(Debug, PartialEq)]
enum Found {
    Login(Option<Login>),
    Helper(String),
}

fn find_in_docker_config(path: &Path, json: &str, server: &str) -> anyhow::Result<Found> {
    #[derive(Default, Deserialize)]
    #[serde(default, rename_all = "camelCase")]
    struct File {
        auths: HashMap<String, Entry>,
        cred_helpers: HashMap<String, String>,
        creds_store: String,
    }
    #[derive(Default, Deserialize)]
    #[serde(default)]
    struct Entry {
        auth: String,
        username: String,
        password: String,
        identitytoken: String,
    }
    fn take<V>(map: HashMap<String, V>, server: &str) -> Option<V> {
        fn host(key: &str) -> &str {
            match key.rsplit("://").next().and_then(|rest| rest.split('/').next()).unwrap_or(key) {
                "docker.io" | crate::config::HUB_HOST => "index.docker.io",
                other => other,
            }
        }
        map.into_iter()
            .filter(|(key, _)| host(key) == host(server))
            .max_by_key(|(key, _)| key == server)
            .map(|(_, value)| value)
    }
    // serde's message could quote a secret.
    let file: File = serde_json::from_str(json)
        .map_err(|error| anyhow!("{}:{} is not a valid config.json", path.display(), error.line()))?;
    if let Some(helper) = take(file.cred_helpers, server) {
        return Ok(Found::Helper(helper));
    }
    let entry = take(file.auths, server).unwrap_or_default();
    Ok(Found::Login(Some(if !entry.identitytoken.is_empty() {
        Login::Identity(Secret::new(entry.identitytoken))
    } else if !entry.auth.is_empty() {
        let pair = BASE64_STANDARD
            .decode(entry.auth.trim())
            .ok()
            .and_then(|bytes| String::from_utf8(bytes).ok())
            .unwrap_or_default();
        let (username, password) = pair
            .split_once(':')
            .with_context(|| format!("{} has a damaged `auth` for {server}", path.display()))?;
        Login::Password(username.into(), Secret::new(password))
    } else if !entry.username.is_empty() {
        Login::Password(entry.username, Secret::new(entry.password))
    } else if !file.creds_store.is_empty() {
        return Ok(Found::Helper(file.creds_store));
    } else {
        return Ok(Found::Login(None));
    })))
}

/// Runs `docker-credential-<helper> get`. Its output is never shown, since it may hold the secret.
async fn ask_helper(helper: &str, server: &str) -> anyhow::Result<Option<Login>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "PascalCase")]
    struct Answer {
        username: String,
        secret: Secret,
    }
    let program = format!("docker-credential-{helper}");
    let run = async {
        let mut command = tokio::process::Command::new(&program);
        let mut child = command
            .arg("get")
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .kill_on_drop(true)
            .spawn()?;
        // A helper may answer without reading.
        let _ = child.stdin.take().context("no input")?.write_all(server.as_bytes()).await;
        let mut output = Vec::new();
        child.stdout.take().context("no output")?.take(HELPER_OUTPUT_LIMIT).read_to_end(&mut output).await?;
        anyhow::Ok((child.wait().await?, output))
    };
    let ended = tokio::time::timeout(HELPER_TIMEOUT, run)
        .await
        .unwrap_or_else(|_| Err(anyhow!("it ran for over {HELPER_TIMEOUT:?}")));
    let (status, output) = ended.with_context(|| format!("cannot run {program}"))?;
    match serde_json::from_slice::<Answer>(&output) {
        Ok(Answer { username, secret }) if username == "<token>" => Ok(Some(Login::Identity(secret))),
        Ok(Answer { username, .. }) if username.is_empty() => Ok(None),
        Ok(Answer { username, secret }) => Ok(Some(Login::Password(username, secret))),
        Err(_) if output.starts_with(b"credentials not found") => Ok(None),
        Err(_) => bail!("{program} gave no login ({status})"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn docker_config_entries_are_found_by_host() {
        let json = r#"{
            "auths": {"docker.io": {"auth": "dTpwOnE="}, "https://a.example/v2/": {"identitytoken": "t"}, "b.example": {}},
            "credHelpers": {"c.example": "ecr-login"}, "credsStore": "pass"
        }"#;
        let find = |server| find_in_docker_config(Path::new("config.json"), json, server).unwrap();
        assert_eq!(find(HUB_SERVER), Found::Login(Some(Login::Password("u".into(), Secret::new("p:q")))));
        assert_eq!(find("a.example"), Found::Login(Some(Login::Identity(Secret::new("t")))));
        assert_eq!(find("a.example:5000"), Found::Helper("pass".into()));
        assert_eq!(find("b.example"), Found::Helper("pass".into()));
        assert_eq!(find("c.example"), Found::Helper("ecr-login".into()));
    }
}
