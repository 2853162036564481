//! The mirror that clients are pointed at, and the registries that it fronts.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use http::StatusCode;
use serde_json::Value;

use super::journal::Draft;
use crate::api::UPSTREAMS_PATH;
use crate::cli::client::{agent, login, read};
use crate::cli::commands::items;
use crate::config::{Endpoint, Patterns, UpstreamConfig, pem};

/// Among the registries, this stands for all that the mirror takes by a pattern.
pub(super) const ANY: &str = "*";
pub(super) const CA_NAME: &str = "layby-ca.crt";

/// What the user should know.
pub(super) type Advice = Vec<String>;

pub(super) struct Mirror {
    /// With no path, and no slash at its end.
    pub(super) url: String,
    /// `host:port`
    pub(super) host: String,
    ca_file: Option<PathBuf>,
    pub(super) dial_timeout: Duration,
    pub(super) registries: Vec<String>,
    patterns: Patterns,
    /// Whether a request that names no registry goes to Docker Hub, as dockerd's requests need.
    pub(super) is_hub_first: bool,
}

/// A registry's name as an upstream has it. It becomes part of a path, so nothing but a host name may pass.
fn registry_name(text: &str) -> anyhow::Result<String> {
    if text == ANY {
        return Ok(ANY.into());
    }
    let upstream = text.parse::<UpstreamConfig>().ok().filter(|_| !text.contains(['=', '@']));
    upstream.map(|upstream| upstream.name).context("a registry is named by its host, such as ghcr.io")
}

impl Mirror {
    pub(super) fn new(url: &str, ca_file: Option<&Path>, dial_timeout: Duration) -> anyhow::Result<Self> {
        ensure!(!url.contains('@'), "give a login with --user and LAYBY_PASSWORD, not in --mirror");
        ensure!(url.contains("://"), "--mirror must begin with http:// or https://");
        let Endpoint { url, name_prefix, .. } = url.parse().map_err(|cause| anyhow!("--mirror: {cause}"))?;
        ensure!(
            url.path() == "/" && name_prefix.is_empty(),
            "--mirror must have no path, since clients disagree on where it goes"
        );
        ensure!(
            ca_file.is_none() || url.scheme() == "https",
            "--ca-file needs a --mirror that begins with https://"
        );
        ensure!(!dial_timeout.is_zero(), "--dial-timeout must be longer than zero");
        Ok(Self {
            url: url.as_str().trim_end_matches('/').into(),
            host: url.authority().into(),
            ca_file: ca_file.map(Into::into),
            dial_timeout,
            registries: Vec::new(),
            patterns: Patterns::default(),
            is_hub_first: false,
        })
    }

    pub(super) fn is_plain(&self) -> bool {
        self.url.starts_with("http://")
    }

    pub(super) fn takes_any(&self) -> bool {
        self.registries.iter().any(|name| name == ANY)
    }

    pub(super) fn named(&self) -> impl Iterator<Item = &str> {
        self.registries.iter().map(String::as_str).filter(|name| *name != ANY)
    }

    /// The registries, with those that a pattern takes and that are `present` in a client's files, where its wildcard does
    /// not reach them.
    pub(super) fn registries_with(&self, present: &[String]) -> Vec<String> {
        let is_host = |name: &&String| {
            registry_name(name).is_ok_and(|host| host == **name) && !name.contains('_') && name.contains('.')
        };
        let is_taken = |name: &&String| {
            self.takes_any()
                && self.patterns.matches(name)
                && **name != self.host
                && !self.registries.contains(name)
        };
        self.registries.iter().chain(present.iter().filter(is_host).filter(is_taken)).cloned().collect()
    }

    /// The advice for a client whose files must name every registry.
    pub(super) fn lacks_wildcard(&self) -> Option<String> {
        self.takes_any().then(|| "This client has no mirror for all registries. Name with --registry those that layby takes by a pattern.".into())
    }

    /// Writes the certificates of `--ca-file` into a folder, without any key that the file has too. Returns their path on
    /// the client's machine.
    pub(super) fn install_authority(
        &self,
        folder: &str,
        draft: &mut Draft,
    ) -> anyhow::Result<Option<String>> {
        let Some(path) = &self.ca_file else { return Ok(None) };
        let lines = data_encoding::Specification {
            wrap: data_encoding::Wrap { width: 64, separator: "\n".into() },
            ..data_encoding::BASE64.specification()
        }
        .encoding()?;
        let block = |der: &[u8]| {
            format!("-----BEGIN CERTIFICATE-----\n{}-----END CERTIFICATE-----\n", lines.encode(der))
        };
        let file = format!("{folder}/{CA_NAME}");
        draft.put(&file, pem::certificates(path)?.iter().map(|certificate| block(certificate)).collect())?;
        Ok(Some(format!("/{file}")))
    }

    /// Checks that the mirror answers, and settles the registries: the `wanted` ones, or with none all its upstreams.
    pub(super) fn ask(&mut self, wanted: &[String], user: Option<&str>) -> anyhow::Result<()> {
        let agent =
            agent(!self.is_plain(), self.ca_file.as_deref())?.timeout(Duration::from_secs(10)).build()?;
        let login = user.map(login).transpose()?;
        let get = |path: &str| {
            let request = agent.get(format!("{}{path}", self.url));
            let request = login.iter().fold(request, |request, login| request.header("authorization", login));
            let silent = || format!("nothing was changed, since the mirror at {} does not answer", self.url);
            request.send().map_err(reqwest::Error::without_url).with_context(silent)
        };
        let ping = get("/v2/")?;
        ensure!(
            matches!(ping.status().as_u16(), 200 | 401)
                && ping.headers().contains_key("docker-distribution-api-version"),
            "nothing was changed, since {} is not a registry: /v2/ answered {}",
            self.url,
            ping.status()
        );
        let wanted = wanted
            .iter()
            .map(|name| registry_name(name).context("--registry"))
            .collect::<anyhow::Result<Vec<_>>>()?;
        let answer = get(UPSTREAMS_PATH)?;
        let fronted = match answer.status() {
            StatusCode::OK => {
                let list: Value =
                    serde_json::from_slice(&read(answer)?).context("the list of upstreams is not JSON")?;
                self.patterns = Patterns::new(items(&list["patterns"]).filter_map(Value::as_str))
                    .map_err(anyhow::Error::msg)?;
                let names = items(&list["upstreams"])
                    .filter_map(Value::as_str)
                    .chain((!self.patterns.is_empty()).then_some(ANY));
                names.map(registry_name).collect::<Result<_, _>>()?
            }
            _ if !wanted.is_empty() => wanted.clone(),
            StatusCode::UNAUTHORIZED => bail!(
                "the mirror lists its upstreams only to a login; pass a valid --user, or name them with --registry"
            ),
            status => bail!("the mirror does not list its upstreams ({status}); name them with --registry"),
        };
        ensure!(!fronted.is_empty(), "{} mirrors no registry", self.url);
        if let Some(stray) =
            wanted.iter().find(|name| !fronted.contains(name) && !self.patterns.matches(name))
        {
            bail!("{} does not mirror {stray}; it has {}", self.url, fronted.join(", "));
        }
        self.is_hub_first = fronted[0] == "docker.io";
        self.registries = if wanted.is_empty() { fronted } else { wanted };
        Ok(())
    }
}
