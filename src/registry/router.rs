//! From the name in a request to a repository: which upstream, and under which name it is pushed.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::repo::{Mirrored, Repo};
use crate::config::{Config, Endpoint, HostName, Immutable, Patterns, path_prefix_of};
use crate::hosted::Backend;
use crate::oci::{Code, Error, ImageName, Name, RepoKey, Result};
use crate::upstream::{AnyHost, Upstream, UpstreamRepo};

const ALIAS_WARNINGS: usize = 20;

/// The settings that say what a name stands for. A reload replaces them whole.
pub(crate) struct Routes {
    pub(crate) upstreams: Vec<Arc<Upstream>>,
    pub(crate) any_host: AnyHost,
    local_only: Patterns,
    ignores_unknown_ns: bool,
    pub(crate) immutable: Vec<Immutable>,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> anyhow::Result<Self> {
        let upstreams =
            config.upstream.listed.iter().cloned().map(Upstream::new).collect::<Result<_, _>>()?;
        Ok(Self {
            upstreams,
            any_host: AnyHost::new(&config.upstream.patterns)?,
            local_only: config.local_only.clone(),
            ignores_unknown_ns: config.ignore_unknown_ns,
            immutable: config.immutable.clone(),
        })
    }

    fn upstream_named(&self, name: &str) -> Option<&Arc<Upstream>> {
        let exact =
            self.upstreams.iter().find(|upstream| upstream.name() == name || upstream.config.prefix == name);
        // The host alone matches too, since clients cannot put a port in a repository name.
        exact.or_else(|| {
            self.upstreams
                .iter()
                .find(|upstream| upstream.name().rsplit_once(':').is_some_and(|(host, _)| host == name))
        })
    }

    /// Docker Hub, if this is one of its other names and no upstream's own.
    fn hub_called(&self, name: &str) -> Option<&Arc<Upstream>> {
        let is_hub =
            matches!(name, "index.docker.io" | "registry-1.docker.io") && self.upstream_named(name).is_none();
        self.upstreams.iter().find(|upstream| is_hub && upstream.config.is_docker_hub())
    }

    /// The upstream for a host that no listed one is named after. A listed one wins under any spelling of its host too,
    /// or a pattern would be a way around its settings.
    fn admitted(&self, name: &str) -> Option<Arc<Upstream>> {
        if self.any_host.is_off() {
            return None;
        }
        self.any_host.find(name).or_else(|| {
            let host = HostName::parse(name).filter(|host| self.any_host.admits(host))?;
            self.listed_at(&host).cloned().or_else(|| self.any_host.get(&host))
        })
    }

    fn listed_at(&self, host: &HostName) -> Option<&Arc<Upstream>> {
        let is_at = |upstream: &&Arc<Upstream>| {
            let Endpoint { url, name_prefix, .. } = upstream.config.endpoint();
            name_prefix.is_empty() && HostName::parse(url.authority()).as_ref() == Some(host)
        };
        self.upstream_named(host.as_str()).or_else(|| self.upstreams.iter().find(is_at))
    }

    fn split_prefix<'a>(&self, path: &'a str) -> Option<(Arc<Upstream>, &'a str)> {
        let (first, rest) = path.split_once('/')?;
        Some((self.upstream_named(first).cloned().or_else(|| self.admitted(first))?, rest))
    }

    fn is_default(&self, upstream: &Upstream, name: &str) -> bool {
        self.upstreams.first().is_some_and(|first| first.is(upstream)) && self.split_prefix(name).is_none()
    }
}

pub(crate) struct Router {
    routes: ArcSwap<Routes>,
    store: Arc<dyn Backend>,
}

impl Router {
    pub(crate) fn new(routes: Routes, store: Arc<dyn Backend>) -> Self {
        Self { routes: ArcSwap::from_pointee(routes), store }
    }

    pub(crate) fn reload(&self, routes: Routes) {
        self.routes.store(Arc::new(routes));
    }

    pub(crate) fn routes(&self) -> arc_swap::Guard<Arc<Routes>> {
        self.routes.load()
    }

    /// Resolves an image name. Its registry must be an upstream, unless something has been pushed under that name.
    pub(crate) fn resolve_image(&self, image: &ImageName) -> Result<Repo> {
        match self.resolve(&image.path(), None)? {
            repo if repo.is_pushed || image.host.is_none() => Ok(repo),
            _ => self.resolve(image.name.as_str(), image.host.as_deref()),
        }
    }

    /// The listed upstreams, and then those in use that a pattern has admitted.
    pub(crate) fn upstreams(&self) -> Vec<Arc<Upstream>> {
        let routes = self.routes.load();
        [routes.upstreams.clone(), routes.any_host.in_use()].concat()
    }

    /// Resolves the repository name in a request. `ns` is containerd's parameter for the registry that it would
    /// otherwise have asked.
    pub(crate) fn resolve(&self, path: &str, ns: Option<&str>) -> Result<Repo> {
        let routes = self.routes.load();
        // What an earlier version stored under one of Docker Hub's other names stays there.
        if let Some((first, rest)) = path.split_once('/')
            && let Some(hub) = routes.hub_called(first)
            && !path.parse().is_ok_and(|name| self.store.holds(&name))
        {
            return self.resolve(&format!("{}/{rest}", hub.config.prefix), ns);
        }
        let prefixed = routes.split_prefix(path);
        let (upstream, rest) = match (ns, routes.upstreams.first()) {
            (Some(ns), _) => {
                let unknown =
                    || Error::quoting(Code::NameUnknown, ns, "is not one of this mirror's upstreams");
                let ns = ns.to_ascii_lowercase();
                let upstream = routes.upstream_named(&ns).or_else(|| routes.hub_called(&ns));
                let upstream = match upstream.cloned().or_else(|| routes.admitted(&ns)) {
                    None if routes.ignores_unknown_ns => return self.resolve(path, None),
                    found => found.ok_or_else(unknown)?,
                };
                prefixed.filter(|(named, _)| named.name() == upstream.name()).unwrap_or((upstream, path))
            }
            (None, first) => match prefixed.or_else(|| Some((Arc::clone(first?), path))) {
                Some(found) => found,
                None => return Ok(self.alone(path.parse()?)),
            },
        };
        let typed: Name = rest.parse()?;
        let is_official = upstream.config.is_docker_hub() && !rest.contains('/');
        let remote_name = if is_official { format!("library/{rest}").parse()? } else { typed };
        let is_default = routes.is_default(&upstream, remote_name.as_str());
        let config = &upstream.config;
        let own =
            if is_default && rest == path && !is_official { Ok(remote_name.clone()) } else { path.parse() };
        let name = match own {
            Ok(name) if is_default || rest != path => name,
            _ => format!("{}/{rest}", config.prefix).parse()?,
        };
        let host = config.name.rsplit_once(':').and_then(|(host, _)| routes.upstream_named(host));
        let has_host_alias = host.is_some_and(|named| named.is(&upstream));
        let listed = |patterns: &Patterns| config.lists(patterns, &remote_name);
        let is_denied = listed(&config.deny) || !(config.allow.is_empty() || listed(&config.allow));
        let mirrored = Mirrored {
            remote: UpstreamRepo::new(Arc::clone(&upstream), remote_name),
            is_default,
            has_host_alias,
        };
        let mut repo = Repo {
            is_pushed: self.store.holds(&name),
            asked: name.clone(),
            name,
            is_claimed: false,
            is_private: false,
            mirrored: Some(mirrored),
            is_local_only: false,
            closed: None,
        };
        repo.is_local_only = repo.matches(&routes.local_only);
        // A local name belongs to no upstream, so an upstream's name in front of it is not part of it.
        if repo.is_local_only
            && is_default
            && rest != path
            && !routes.local_only.matches(repo.name.as_str())
            && repo.mirrored.iter().flat_map(Mirrored::names).any(|name| routes.local_only.matches(name))
        {
            repo.asked = rest.parse()?;
            if !repo.is_pushed {
                repo.name = repo.asked.clone();
                repo.is_pushed = self.store.holds(&repo.name);
            }
        }
        // Clients send a name with no registry to Docker Hub, so there it stays local whichever upstream is first.
        if !repo.is_pushed
            && config.is_docker_hub()
            && routes.local_only.matches(rest)
            && let Some(name) = rest.parse().ok().filter(|name| self.store.holds(name))
        {
            (repo.name, repo.is_pushed, repo.is_local_only) = (name, true, true);
        }
        // Content is stored under the name that it was first pushed to, so that it stays reachable
        // there whatever the upstreams are changed to.
        if !repo.is_pushed
            && !self.store.is_empty()
            && let Some(name) =
                repo.aliases().iter().filter_map(|name| name.parse().ok()).find(|name| self.store.holds(name))
        {
            (repo.name, repo.is_pushed) = (name, true);
        }
        repo.is_private = repo.is_pushed && self.store.is_private(&repo.name);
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
        let (is_pushed, is_private) = (self.store.holds(&name), self.store.is_private(&name));
        Repo {
            asked: name.clone(),
            name,
            is_claimed: false,
            is_pushed,
            is_private,
            mirrored: None,
            is_local_only: true,
            closed: None,
        }
    }

    /// The repository that holds the V1 images which a user has sent without naming one.
    pub(crate) fn staging(&self, user: &str) -> Repo {
        self.alone(Name::staging(user))
    }

    /// Settles the name that a first push stores under: the one asked for or, if the pusher's rights cover only another
    /// alias, that one. Pushes that overlap agree on it, or the repository would be split for good.
    pub(crate) async fn claim(&self, repo: &mut Repo, may_push: impl Fn(&Repo) -> bool) -> Result<()> {
        if repo.is_pushed || repo.mirrored.is_none() {
            return Ok(());
        }
        repo.is_claimed = true;
        if !may_push(repo) {
            let names = repo.aliases().into_iter().filter_map(|name| name.parse().ok());
            let covered = names.map(|name| Repo { name, ..repo.clone() }).find(|other| may_push(other));
            *repo = covered.unwrap_or_else(|| repo.clone());
        }
        let claimed = self.store.claim(&repo.name, &repo.aliases()).await?;
        if repo.is_called(claimed.as_str()) {
            repo.name = claimed;
        }
        Ok(())
    }

    /// The aliases that a pushed repository has under any order of the upstreams.
    pub(crate) fn possible_aliases(&self, repo: &Repo) -> Vec<String> {
        let routes = self.routes.load();
        let (homes, name) = match routes.split_prefix(repo.name.as_str()) {
            Some((upstream, rest)) => (vec![upstream], rest),
            None => (routes.upstreams.clone(), repo.name.as_str()),
        };
        let mut aliases = repo.aliases();
        for home in homes {
            let Ok(Repo { mirrored: Some(mirrored), .. }) = self.resolve(name, Some(home.name())) else {
                continue;
            };
            aliases.extend(
                mirrored.names().flat_map(|name| [name.into(), format!("{}/{name}", home.config.prefix)]),
            );
        }
        aliases
    }

    /// Warns of each setting that names a pushed repository only by an alias.
    pub(crate) fn warn_of_aliases(&self, config: &Config) {
        let mut settings = vec![("local_only", &config.local_only)];
        settings.extend(config.rule.iter().map(|rule| ("[[rule]]", &rule.repositories)));
        settings.extend(config.immutable.iter().map(|rule| ("[[immutable]]", &rule.repositories)));
        settings.extend(config.retention.iter().map(|rule| ("[[retention]]", &rule.repositories)));
        settings.retain(|(_, patterns)| !patterns.is_empty());
        let names = if settings.is_empty() { Vec::new() } else { self.store.repositories() };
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
    pub(crate) fn resolve_pushed(&self, name: &Name) -> Repo {
        let alone = || self.alone(name.clone());
        self.resolve(name.as_str(), None).ok().filter(|repo| repo.name == *name).unwrap_or_else(alone)
    }

    /// Resolves the cache's key for a repository, if its upstream is still configured.
    pub(crate) fn resolve_cached(&self, key: &RepoKey) -> Option<Repo> {
        self.resolve(&self.path_of(key)?, None).ok()
    }

    /// The path by which clients reach a cached repository, if its upstream is still configured.
    pub(crate) fn path_of(&self, key: &RepoKey) -> Option<String> {
        let routes = self.routes.load();
        let (upstream, name) = key.as_str().split_once('/')?;
        let Some(upstream) = routes.upstreams.iter().find(|known| known.name() == upstream) else {
            let is_admitted = HostName::parse(upstream).is_some_and(|host| {
                host.as_str() == upstream
                    && routes.any_host.admits(&host)
                    && routes.listed_at(&host).is_none()
            });
            return is_admitted.then(|| format!("{}/{name}", path_prefix_of(upstream)));
        };
        Some(if routes.is_default(upstream, name) {
            name.into()
        } else {
            format!("{}/{name}", upstream.config.prefix)
        })
    }
}
