//! The settings of upstream registries.

use std::num::{NonZeroU8, NonZeroU16};
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;

use super::endpoint::{Endpoint, HUB_HOST, HUB_NAME, name_prefix};
use super::host_name::HostName;
use super::patterns::Patterns;
use super::values::{Network, Secret, Size, Span};
use crate::oci::{Name, RepoKey, Result, subject_of_tag};

/// The longest that a client's login can count as proved, and so how long a bucket keeps its proof.
pub(crate) const LONGEST_PROOF: std::time::Duration = std::time::Duration::from_secs(30 * 86_400);

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct UpstreamConfig {
    /// What clients and metrics call this upstream. Filled in from the URL when left empty.
    pub(crate) name: String,
    /// The name as a first path component, where a port's colon cannot stand.
    #[serde(skip)]
    pub(crate) prefix: String,
    /// The `upstream` label of its metrics. All hosts of one table of `hosts` share one.
    #[serde(skip)]
    pub(crate) label: String,
    pub(super) url: Option<Endpoint>,
    /// In place of `url`: the hosts that clients may name.
    pub(crate) hosts: Patterns,
    scheme: Option<Scheme>,
    pub(crate) username: Option<String>,
    pub(crate) password: Option<Secret>,
    password_file: Option<PathBuf>,
    password_env: Option<String>,
    docker_config: Option<PathBuf>,
    pub(crate) credential_helper: Option<String>,
    pub(crate) public: bool,
    pub(crate) client_credentials: bool,
    pub(crate) client_proof_ttl: Span,
    pub(crate) client_outage_ttl: Span,

    fallback_urls: Vec<Endpoint>,
    path_prefix: Option<String>,
    pub(crate) allow: Patterns,
    pub(crate) deny: Patterns,
    pub(crate) tag_ttl: Option<Span>,
    pub(crate) tag_ttl_overrides: Vec<TagTtl>,
    pub(crate) keep_deleted_tags: bool,
    min_age: Span,
    min_age_overrides: Vec<MinAge>,
    pub(crate) unseen_tags: UnseenTags,
    pub(crate) offline: bool,
    pub(crate) ca_file: Option<PathBuf>,
    pub(crate) insecure_skip_verify: bool,
    pub(crate) client_cert: Option<PathBuf>,
    pub(crate) client_key: Option<PathBuf>,
    client_cert_hosts: Patterns,
    pub(crate) redirect_networks: Vec<Network>,
    pub(crate) max_connections: NonZeroU16,
    pub(crate) connections_per_blob: NonZeroU8,
    pub(crate) prefetch: bool,
    /// This and the next are filled in from the general settings when left out.
    pub(crate) complete_images: Option<bool>,
    pub(crate) serve_last_whole: Option<bool>,
    pub(crate) max_bandwidth: Option<Size>,
    pub(crate) connect_timeout: Span,
    pub(crate) read_timeout: Span,
    pub(crate) resume_timeout: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scheme {
    Http,
    Https,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct TagTtl {
    pub(crate) tags: Patterns,
    pub(crate) ttl: Span,
}

/// Holds for the tags that match both lists. A list that is left out matches all.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct MinAge {
    #[serde(default)]
    repositories: Patterns,
    #[serde(default)]
    tags: Patterns,
    min_age: Span,
}

/// What becomes of a tag with a `min_age` that has no earlier digest to answer with.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum UnseenTags {
    Serve,
    Refuse,
}

/// Where layby gets its own login for a URL.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum LoginSource {
    None,
    Password(String, Secret),
    File(String, PathBuf),
    DockerConfig(PathBuf),
    Helper(String),
}

impl Default for UpstreamConfig {
    fn default() -> Self {
        Self {
            name: String::new(),
            prefix: String::new(),
            label: String::new(),
            url: None,
            hosts: Patterns::default(),
            scheme: None,
            username: None,
            password: None,
            password_file: None,
            password_env: None,
            docker_config: None,
            credential_helper: None,
            public: false,
            client_credentials: false,
            client_proof_ttl: Span::seconds(60),
            client_outage_ttl: Span::seconds(86_400),

            fallback_urls: Vec::new(),
            path_prefix: None,
            allow: Patterns::default(),
            deny: Patterns::default(),
            tag_ttl: None,
            tag_ttl_overrides: Vec::new(),
            keep_deleted_tags: false,
            min_age: Span::seconds(0),
            min_age_overrides: Vec::new(),
            unseen_tags: UnseenTags::Serve,
            offline: false,
            ca_file: None,
            insecure_skip_verify: false,
            client_cert: None,
            client_key: None,
            client_cert_hosts: Patterns::default(),
            redirect_networks: Vec::new(),
            max_connections: const { NonZeroU16::new(256).unwrap() },
            connections_per_blob: const { NonZeroU8::new(8).unwrap() },
            prefetch: true,
            complete_images: None,
            serve_last_whole: None,
            max_bandwidth: None,
            connect_timeout: Span::seconds(10),
            read_timeout: Span::seconds(15),
            resume_timeout: Span::seconds(240),
        }
    }
}

impl UpstreamConfig {
    pub(crate) fn endpoint(&self) -> &Endpoint {
        self.url.as_ref().expect("`complete` sets the URL")
    }

    /// The main URL and then the fallbacks, each with its login. A password is for the main URL alone.
    pub(crate) fn urls(&self) -> impl Iterator<Item = (&Endpoint, LoginSource)> {
        let by_host = self.docker_config.clone().map_or(LoginSource::None, LoginSource::DockerConfig);
        let main = match (self.username.clone(), self.password.clone(), self.password_file.clone()) {
            (Some(username), Some(password), _) => LoginSource::Password(username, password),
            (Some(username), _, Some(path)) => LoginSource::File(username, path),
            _ => self.credential_helper.clone().map_or(by_host.clone(), LoginSource::Helper),
        };
        let fallbacks = self.fallback_urls.iter().map(move |endpoint| {
            (
                endpoint,
                endpoint.login.clone().map_or(by_host.clone(), |(username, password)| {
                    LoginSource::Password(username, password)
                }),
            )
        });
        std::iter::once((self.endpoint(), main)).chain(fallbacks)
    }

    /// Whether it comes from a table of `hosts`, so that a client has chosen where it is.
    pub(crate) fn is_by_pattern(&self) -> bool {
        !self.hosts.is_empty()
    }

    /// The settings for one host that this table of `hosts` admits.
    pub(crate) fn for_host(&self, host: &HostName) -> Option<Self> {
        let scheme = if self.scheme == Some(Scheme::Http) { "http" } else { "https" };
        let (name, url) = (host.as_str().to_owned(), format!("{scheme}://{}", host.as_str()).parse().ok()?);
        // The figures of Docker Hub's quota need a label of their own.
        let label = if name == HUB_NAME { &name } else { &self.label }.clone();
        Some(Self { prefix: path_prefix_of(&name), name, label, url: Some(url), ..self.clone() })
    }

    /// What stands for this upstream in the keys of content that was fetched with clients' logins. It depends on the
    /// URL, so that another registry which is given this name cannot vouch for that content.
    pub(crate) fn private_name(&self) -> String {
        let Endpoint { url, name_prefix, .. } = self.endpoint();
        RepoKey::private_upstream(&self.name, &format!("{url}{name_prefix}"))
    }

    pub(crate) fn has_password(&self) -> bool {
        self.password.is_some() || self.password_file.is_some()
    }

    pub(crate) fn has_credentials(&self) -> bool {
        self.username.is_some()
            || self.docker_config.is_some()
            || self.credential_helper.is_some()
            || self.client_cert.is_some()
            || self.fallback_urls.iter().any(|url| url.login.is_some())
    }

    /// Whether layby's credentials may let it fetch what others could not.
    pub(crate) fn may_be_private(&self) -> bool {
        !self.public && self.has_credentials()
    }

    /// Whether `client_cert` may be presented at this URL: one of the upstream's own, or a listed host.
    pub(crate) fn shows_certificate_to(&self, url: &url::Url) -> bool {
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let port = url.port_or_known_default().unwrap_or_default();
        self.url.iter().chain(&self.fallback_urls).any(|own| own.url.origin() == url.origin())
            || self.client_cert_hosts.matches(host)
            || self.client_cert_hosts.matches(&format!("{host}:{port}"))
    }

    /// How long a tag is trusted, or with no tag a listing.
    pub(crate) fn ttl(&self, tag: Option<&str>) -> std::time::Duration {
        let rule = tag.and_then(|tag| self.tag_ttl_overrides.iter().find(|rule| rule.tags.matches(tag)));
        rule.map(|rule| rule.ttl).or(self.tag_ttl).map(|span| span.0).unwrap_or_default()
    }

    /// Whether patterns match a repository. On Docker Hub, `library/app` is also `app`.
    pub(crate) fn lists(&self, patterns: &Patterns, name: &Name) -> bool {
        let short = name.as_str().strip_prefix("library/").filter(|_| self.is_docker_hub());
        patterns.matches(name.as_str()) || short.is_some_and(|short| patterns.matches(short))
    }

    pub(crate) fn has_min_age(&self) -> bool {
        !self.min_age.0.is_zero() || !self.min_age_overrides.is_empty()
    }

    /// How long a tag must name a new digest before it is answered with it. A signature's tag moves whenever its image
    /// is signed again, and never waits.
    pub(crate) fn min_age(&self, name: &Name, tag: &str) -> std::time::Duration {
        let applies = |rule: &&MinAge| {
            (rule.repositories.is_empty() || self.lists(&rule.repositories, name))
                && (rule.tags.is_empty() || rule.tags.matches(tag))
        };
        let span = self.min_age_overrides.iter().find(applies).map_or(self.min_age, |rule| rule.min_age);
        if subject_of_tag(tag).is_some() { Default::default() } else { span.0 }
    }

    pub(super) fn paths(&mut self) -> impl Iterator<Item = &mut PathBuf> {
        [
            &mut self.password_file,
            &mut self.docker_config,
            &mut self.ca_file,
            &mut self.client_cert,
            &mut self.client_key,
        ]
        .into_iter()
        .flatten()
    }

    /// How long a pull waits for its reply to begin. With the default time-outs that is 28 s, under containerd's 30.
    pub(crate) fn longest_silence(&self) -> std::time::Duration {
        let least = std::time::Duration::from_secs(25);
        (self.connect_timeout.0 + self.read_timeout.0).max(least) + std::time::Duration::from_secs(3)
    }

    pub(crate) fn is_docker_hub(&self) -> bool {
        self.name == HUB_NAME || self.endpoint().url.host_str() == Some(HUB_HOST)
    }

    /// Fills in what follows from other settings, and refuses settings that contradict each other.
    pub(super) fn complete(mut self) -> Result<Self, String> {
        if self.is_by_pattern() { self.complete_hosts() } else { self.complete_url() }?;
        self.label.clone_from(&self.name);
        self.complete_rest()
    }

    fn complete_hosts(&mut self) -> Result<(), String> {
        let for_one_host = [
            ("url", self.url.is_some()),
            ("username", self.username.is_some()),
            ("password", self.has_password() || self.password_env.is_some()),
            ("client_cert", self.client_cert.is_some()),
            ("fallback_urls", !self.fallback_urls.is_empty()),
            ("path_prefix", self.path_prefix.is_some()),
        ];
        if let Some((key, _)) = for_one_host.into_iter().find(|(_, is_given)| *is_given) {
            return Err(format!(
                "`{key}` does not go with `hosts`, where clients choose the host; give that registry an [[upstream]] of its own, or use `docker_config`"
            ));
        }
        if self.hosts.texts().iter().any(|text| text.is_empty() || text.contains(['/', '@', ' '])) {
            return Err(
                "each of `hosts` is a host and perhaps a port, such as \"*.pkg.dev\", with no scheme or path"
                    .into(),
            );
        }
        let lowered: Vec<_> = self.hosts.texts().iter().map(|text| text.to_ascii_lowercase()).collect();
        self.hosts = Patterns::new(lowered.iter().map(|text| text.trim_end_matches(":443")))?;
        if self.name.is_empty() {
            self.name.clone_from(&self.hosts.texts()[0]);
        }
        Ok(())
    }

    fn complete_url(&mut self) -> Result<(), String> {
        let mut endpoint = self.url.take().ok_or("an upstream needs a `url`, or `hosts`")?;
        if self.scheme.is_some() {
            return Err("`scheme` goes with `hosts`; a `url` has its own".into());
        }
        if self.name.is_empty() {
            let hub = endpoint.url.host_str() == Some(HUB_HOST);
            self.name = if hub { HUB_NAME } else { endpoint.url.authority() }.to_owned();
        }
        self.name.make_ascii_lowercase();
        self.prefix = path_prefix_of(&self.name);
        if self.prefix.parse::<Name>().is_err() || self.name.contains('/') {
            return Err("an upstream's name is a host name, such as ghcr.io".into());
        }
        if let Some((username, password)) = endpoint.login.take() {
            self.username.get_or_insert(username);
            self.password.get_or_insert(password);
        }
        if let Some(prefix) = &self.path_prefix {
            endpoint.name_prefix = name_prefix(prefix)?;
        }
        self.url = Some(endpoint);
        Ok(())
    }

    fn complete_rest(mut self) -> Result<Self, String> {
        if self.client_proof_ttl.0.max(self.client_outage_ttl.0) > LONGEST_PROOF {
            return Err("`client_proof_ttl` and `client_outage_ttl` may be at most 30 days".into());
        }
        let passwords = [self.password.is_some(), self.password_file.is_some(), self.password_env.is_some()];
        if passwords.into_iter().filter(|given| *given).count() != usize::from(self.username.is_some()) {
            return Err(format!(
                "upstream {} needs a username with one of password, password_file and password_env, or none of them",
                self.name
            ));
        }
        if [self.username.is_some(), self.docker_config.is_some(), self.credential_helper.is_some()]
            .into_iter()
            .filter(|given| *given)
            .count()
            > 1
        {
            return Err(format!(
                "upstream {} may have only one of username, docker_config and credential_helper",
                self.name
            ));
        }
        if let Some(variable) = &self.password_env {
            let unset =
                |_| format!("the password_env of upstream {} names a variable that is not set", self.name);
            self.password = Some(Secret::new(std::env::var(variable).map_err(unset)?));
        }
        if self.client_cert.is_some() != self.client_key.is_some() {
            return Err(format!("upstream {} needs both client_cert and client_key, or neither", self.name));
        }
        if self.unseen_tags == UnseenTags::Refuse && !self.has_min_age() {
            return Err(format!("the `unseen_tags` of upstream {} needs a `min_age`", self.name));
        }
        if self.connect_timeout.0.is_zero() || self.read_timeout.0.is_zero() {
            return Err(format!("the time-outs of upstream {} must be longer than zero", self.name));
        }
        Ok(self)
    }
}

/// An upstream's name as a first path component.
pub(crate) fn path_prefix_of(name: &str) -> String {
    name.replace([':', '[', ']'], "-").trim_matches('-').to_owned()
}

/// `[NAME=]URL`
impl FromStr for UpstreamConfig {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, url) = text
            .split_once('=')
            .filter(|(name, _)| {
                // Anything else before the `=` may be part of a password.
                !name.contains('/')
                    && name.split_once(':').is_none_or(|(_, port)| port.trim().parse::<u16>().is_ok())
            })
            .unwrap_or(("", text));
        Self { name: name.trim().to_owned(), url: Some(url.parse()?), ..Self::default() }.complete()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_and_urls_are_normalised() {
        for (text, name, url) in [
            ("docker.io", "docker.io", "https://registry-1.docker.io/"),
            ("https://registry-1.docker.io/v2/", "docker.io", "https://registry-1.docker.io/"),
            ("ghcr.io", "ghcr.io", "https://ghcr.io/"),
            ("me:c2VjcmV0=@corp.example", "corp.example", "https://corp.example/"),
            ("http://127.0.0.1:5050", "127.0.0.1:5050", "http://127.0.0.1:5050/"),
            ("Docker.io=https://u:p%40=@corp.example/hub", "docker.io", "https://corp.example/hub/"),
        ] {
            let upstream: UpstreamConfig = text.parse().unwrap();
            assert_eq!((upstream.name.as_str(), upstream.endpoint().url.as_str()), (name, url));
        }
    }

    #[test]
    fn a_login_in_the_url_becomes_credentials() {
        let upstream: UpstreamConfig = "https://me:p%40ss@corp.example".parse().unwrap();
        assert_eq!(upstream.username.as_deref(), Some("me"));
        assert_eq!(upstream.password.as_ref().unwrap().expose(), "p@ss");
        assert!(!format!("{upstream:?}").contains("p@ss"));
    }
}
