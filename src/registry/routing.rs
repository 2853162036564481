//! From the name in a request to a repository: which upstream, and under which name it is pushed.

use std::sync::Arc;

use super::Registry;
use crate::config::{Config, Immutable, Patterns};
use crate::mirror::Remote;
use crate::oci::{Code, Error, Name, Result};
use crate::store::RepoKey;
use crate::upstream::Upstream;

const ALIAS_WARNINGS: usize = 20;

#[derive(Clone)]
pub(crate) struct Repo {
    /// The name that its pushed content is stored under.
    pub(super) name: Name,
    /// The name that the request gave, with its upstream in front if `ns` chose one. It tells nothing of what is pushed.
    asked: Name,
    /// Whether a push that has begun has settled `name`.
    is_claimed: bool,
    /// Whether anything has been pushed to it.
    pub(super) is_pushed: bool,
    /// Whether V1's properties have closed it to anonymous readers.
    is_private: bool,
    /// What the name stands for upstream, even if it is never looked up there.
    place: Option<Place>,
    pub(super) is_local_only: bool,
    /// Why the mirror is closed to this request, if it is.
    closed: Option<Box<Error>>,
}

#[derive(Clone)]
struct Place {
    remote: Remote,
    /// Whether the upstream's name may be left out in front of it.
    is_default: bool,
    /// Whether the upstream's host alone, without its port, leads to it.
    has_host_alias: bool,
}

impl Place {
    /// The names at the upstream: on Docker Hub, `library/app` is also `app`.
    fn names(&self) -> impl Iterator<Item = &str> + Clone {
        let full = self.remote.name.as_str();
        let short = full
            .strip_prefix("library/")
            .filter(|short| self.remote.upstream.config.is_docker_hub() && !short.contains('/'));
        [Some(full), short].into_iter().flatten()
    }
}

impl Repo {
    pub(crate) fn is_pushed(&self) -> bool {
        self.is_pushed
    }

    pub(crate) fn is_private(&self) -> bool {
        self.is_private
    }

    /// The error for something that was not pushed here and may not be fetched.
    pub(super) fn lacks(&self, code: Code, what: &dyn std::fmt::Display) -> Error {
        let refusal = self.closed.as_deref().filter(|_| !self.is_local_only).cloned();
        refusal.unwrap_or_else(|| Error::new(code, format!("{what} has not been pushed to {}", self.name)))
    }

    pub(super) fn remote(&self) -> Option<&Remote> {
        self.upstream().filter(|_| self.closed.is_none())
    }

    pub(crate) fn may_be_private(&self) -> bool {
        self.remote().is_some_and(|remote| remote.upstream.config.may_be_private())
    }

    /// Leaves only pushed content, and gives this error for everything else.
    pub(crate) fn close_mirror(&mut self, refusal: Error) {
        self.closed = Some(Box::new(refusal));
    }

    /// A spelling that needs no `ns`.
    pub(crate) fn name(&self) -> &Name {
        &self.name
    }

    /// The spelling for a caller who may have no right to it.
    pub(crate) fn asked(&self) -> &Name {
        &self.asked
    }

    /// The `upstream` label of metrics.
    pub(crate) fn upstream_label(&self) -> &str {
        self.place.as_ref().map_or(Registry::NO_UPSTREAM, |place| place.remote.upstream.name())
    }

    /// Every path that leads here. The set is the same whichever of them the client used.
    pub(crate) fn spellings(&self) -> Vec<String> {
        let Some(place) = &self.place else { return vec![self.name.to_string()] };
        let config = &place.remote.upstream.config;
        let host = config.name.rsplit_once(':').map(|(host, _)| host).filter(|_| place.has_host_alias);
        let prefixes = [config.prefix.as_str()].into_iter().chain(host);
        let prefixed =
            prefixes.flat_map(|prefix| place.names().map(move |name| [prefix, "/", name].concat()));
        place.names().filter(|_| place.is_default).map(String::from).chain(prefixed).collect()
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.any_spelling(|spelling| spelling == name)
    }

    /// Whether the stored name or any other spelling passes. For patterns that protect it, and for its mirrored side.
    pub(crate) fn any_spelling(&self, test: impl Fn(&str) -> bool) -> bool {
        test(self.name.as_str()) || self.spellings().iter().any(|name| test(name))
    }

    /// Whether a name that carries rights to it passes. What is pushed or local has only its stored name, because
    /// the other spellings change with the list of upstreams.
    pub(crate) fn any_own_name(&self, test: impl Fn(&str) -> bool) -> bool {
        if self.is_pushed || self.is_local_only || self.is_claimed {
            test(self.name.as_str())
        } else {
            self.any_spelling(test)
        }
    }

    /// The same name as it would be with nothing pushed to it and no `local_only`.
    pub(crate) fn as_mirrored(&self) -> Self {
        Self { is_pushed: false, is_local_only: false, is_claimed: false, ..self.clone() }
    }

    pub(super) fn matches(&self, patterns: &Patterns) -> bool {
        !patterns.is_empty() && self.any_spelling(|name| patterns.matches(name))
    }

    /// The upstream repository that the name stands for, even while its mirror is closed.
    pub(super) fn upstream(&self) -> Option<&Remote> {
        self.place.as_ref().filter(|_| !self.is_local_only).map(|place| &place.remote)
    }
}

/// The settings that say what a name stands for. A reload replaces them whole.
pub(crate) struct Routes {
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    local_only: Patterns,
    pub(super) immutable: Vec<Immutable>,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> anyhow::Result<Self> {
        let upstreams = config.upstream.0.iter().cloned().map(Upstream::new).collect::<Result<_, _>>()?;
        Ok(Self { upstreams, local_only: config.local_only.clone(), immutable: config.immutable.clone() })
    }

    fn upstream_named(&self, name: &str) -> Option<&Arc<Upstream>> {
        let exact =
            self.upstreams.iter().find(|upstream| upstream.name() == name || upstream.config.prefix == name);
        // Clients cannot put a port in a repository name.
        exact.or_else(|| {
            self.upstreams
                .iter()
                .find(|upstream| upstream.name().rsplit_once(':').is_some_and(|(host, _)| host == name))
        })
    }

    fn split_prefix<'a>(&self, path: &'a str) -> Option<(&Arc<Upstream>, &'a str)> {
        let (first, rest) = path.split_once('/')?;
        Some((self.upstream_named(first)?, rest))
    }

    fn is_default(&self, upstream: &Arc<Upstream>, name: &str) -> bool {
        self.upstreams.first().is_some_and(|first| Arc::ptr_eq(first, upstream))
            && self.split_prefix(name).is_none()
    }
}

impl Registry {
    pub(crate) const NO_UPSTREAM: &str = "none";

    pub(crate) fn upstreams(&self) -> Vec<Arc<Upstream>> {
        self.routes.load().upstreams.clone()
    }

    /// `ns` is containerd's parameter for the registry that it would otherwise have asked.
    pub(crate) fn resolve(&self, path: &str, ns: Option<&str>) -> Result<Repo> {
        let routes = self.routes.load();
        let prefixed = routes.split_prefix(path);
        let (upstream, rest) = match (ns, routes.upstreams.first()) {
            (Some(ns), _) => {
                let unknown =
                    || Error::quoting(Code::NameUnknown, ns, "is not one of this mirror's upstreams");
                let upstream = routes.upstream_named(&ns.to_ascii_lowercase()).ok_or_else(unknown)?;
                prefixed.filter(|(named, _)| Arc::ptr_eq(named, upstream)).unwrap_or((upstream, path))
            }
            (None, Some(first)) => prefixed.unwrap_or((first, path)),
            (None, None) => {
                return Ok(self.alone(path.parse()?));
            }
        };
        let typed: Name = rest.parse()?;
        let is_official = upstream.config.is_docker_hub() && !rest.contains('/');
        let remote_name = if is_official { format!("library/{rest}").parse()? } else { typed };
        let is_default = routes.is_default(upstream, remote_name.as_str());
        let config = &upstream.config;
        let name = match path.parse() {
            Ok(name) if is_default || rest != path => name,
            _ => format!("{}/{rest}", config.prefix).parse()?,
        };
        let host = config.name.rsplit_once(':').and_then(|(host, _)| routes.upstream_named(host));
        let has_host_alias = host.is_some_and(|named| Arc::ptr_eq(named, upstream));
        let short = remote_name.as_str().strip_prefix("library/").filter(|_| config.is_docker_hub());
        let listed = |patterns: &Patterns| {
            patterns.matches(remote_name.as_str()) || short.is_some_and(|short| patterns.matches(short))
        };
        let is_denied = listed(&config.deny) || !(config.allow.is_empty() || listed(&config.allow));
        let place =
            Place { remote: Remote::new(Arc::clone(upstream), remote_name), is_default, has_host_alias };
        let mut repo = Repo {
            is_pushed: self.vault.holds(&name),
            asked: name.clone(),
            name,
            is_claimed: false,
            is_private: false,
            place: Some(place),
            is_local_only: false,
            closed: None,
        };
        repo.is_local_only = repo.matches(&routes.local_only);
        // A local name belongs to no upstream, so an upstream's name in front of it is not part of it.
        if repo.is_local_only
            && is_default
            && rest != path
            && !routes.local_only.matches(repo.name.as_str())
            && repo.place.iter().flat_map(Place::names).any(|name| routes.local_only.matches(name))
        {
            repo.asked = rest.parse()?;
            if !repo.is_pushed {
                repo.name = repo.asked.clone();
                repo.is_pushed = self.vault.holds(&repo.name);
            }
        }
        // Content is stored under the name that it was first pushed to, so that it stays reachable
        // there whatever the upstreams are changed to.
        if !repo.is_pushed
            && !self.vault.is_empty()
            && let Some(name) = repo
                .spellings()
                .iter()
                .filter_map(|name| name.parse().ok())
                .find(|name| self.vault.holds(name))
        {
            (repo.name, repo.is_pushed) = (name, true);
        }
        repo.is_private = repo.is_pushed && self.vault.is_private(&repo.name);
        if is_denied {
            let message = format!(
                "the allow and deny patterns of upstream {} keep {} out of this mirror",
                config.name, repo.name
            );
            repo.close_mirror(Error::new(Code::Denied, message));
        }
        Ok(repo)
    }

    /// A repository with no mirror behind it.
    fn alone(&self, name: Name) -> Repo {
        let (is_pushed, is_private) = (self.vault.holds(&name), self.vault.is_private(&name));
        Repo {
            asked: name.clone(),
            name,
            is_claimed: false,
            is_pushed,
            is_private,
            place: None,
            is_local_only: true,
            closed: None,
        }
    }

    pub(crate) fn staging(&self, user: &str) -> Repo {
        self.alone(Name::staging(user))
    }

    /// Settles the name that a first push stores under: the one asked for or, if the pusher's rights cover only another
    /// spelling, that one. Pushes that overlap agree on it, or the repository would be split for good.
    pub(crate) async fn claim(&self, repo: &mut Repo, may_push: impl Fn(&Repo) -> bool) -> Result<()> {
        let Some(place) = repo.place.clone().filter(|_| !repo.is_pushed) else { return Ok(()) };
        repo.is_claimed = true;
        if !may_push(repo) {
            let names = repo.spellings().into_iter().filter_map(|name| name.parse().ok());
            let covered = names.map(|name| Repo { name, ..repo.clone() }).find(|other| may_push(other));
            *repo = covered.unwrap_or_else(|| repo.clone());
        }
        let claimed = match self.vault.bucket() {
            Some(bucket) => Box::pin(bucket.claim(&repo.name, &repo.spellings())).await?,
            None => self.claims.get_with_by_ref(&place.remote.key, || repo.name.clone()),
        };
        if repo.is_called(claimed.as_str()) {
            repo.name = claimed;
        }
        Ok(())
    }

    /// Warns of each setting that names a pushed repository only by an alias.
    pub(crate) fn warn_of_aliases(&self, config: &Config) {
        let mut settings = vec![("local_only", &config.local_only)];
        settings.extend(config.rule.iter().map(|rule| ("[[rule]]", &rule.repositories)));
        settings.extend(config.immutable.iter().map(|rule| ("[[immutable]]", &rule.repositories)));
        settings.extend(config.retention.iter().map(|rule| ("[[retention]]", &rule.repositories)));
        settings.retain(|(_, patterns)| !patterns.is_empty());
        let names = if settings.is_empty() { Vec::new() } else { self.vault.repositories() };
        let repos = names.iter().map(|name| self.resolve_pushed(name));
        let by_alias = repos.filter_map(|repo| {
            let is_indirect =
                |patterns: &Patterns| !patterns.matches(repo.name.as_str()) && repo.matches(patterns);
            settings
                .iter()
                .find(|(_, patterns)| is_indirect(patterns))
                .map(|(setting, _)| (repo.name, setting))
        });
        for (name, setting) in by_alias.take(ALIAS_WARNINGS) {
            tracing::warn!(
                "a pattern in {setting} matches the pushed repository {name} only by an alias; add {name} to it if it is meant to apply"
            );
        }
    }

    /// The repository that is stored under exactly this name.
    pub(super) fn resolve_pushed(&self, name: &Name) -> Repo {
        let alone = || self.alone(name.clone());
        self.resolve(name.as_str(), None).ok().filter(|repo| repo.name == *name).unwrap_or_else(alone)
    }

    /// The path by which clients reach a cached repository, if its upstream is still configured.
    pub(super) fn path_of(&self, key: &RepoKey) -> Option<String> {
        let routes = self.routes.load();
        let (upstream, name) = key.as_str().split_once('/')?;
        let upstream = routes.upstreams.iter().find(|known| known.name() == upstream)?;
        Some(if routes.is_default(upstream, name) {
            name.into()
        } else {
            format!("{}/{name}", upstream.config.prefix)
        })
    }
}
