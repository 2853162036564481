//! A repository as a request has named it: its pushed side and its mirrored side.

use crate::config::Patterns;
use crate::oci::{Code, Error, Name};
use crate::upstream::UpstreamRepo;

/// The `upstream` label of a repository that has none.
pub(crate) const NO_UPSTREAM: &str = "none";

#[derive(Clone)]
pub(crate) struct Repo {
    /// The name that its pushed content is stored under.
    pub(crate) name: Name,
    /// The name that the request gave, with its upstream in front if `ns` chose one. It reveals nothing pushed.
    pub(crate) asked: Name,
    /// Whether a first push, still in progress, has fixed `name`.
    pub(crate) is_claimed: bool,
    /// Whether anything has been pushed to it.
    pub(crate) is_pushed: bool,
    /// Whether V1's properties have closed it to anonymous readers.
    pub(crate) is_private: bool,
    /// What the name stands for upstream, even if it is never looked up there.
    pub(crate) mirrored: Option<Mirrored>,
    pub(super) is_local_only: bool,
    /// Why the mirror is closed to this request, if it is.
    pub(crate) closed: Option<Box<Error>>,
}

/// A repository's place at an upstream.
#[derive(Clone)]
pub(crate) struct Mirrored {
    pub(crate) remote: UpstreamRepo,
    /// Whether the upstream's name may be left out in front of it.
    pub(super) is_default: bool,
    /// Whether the upstream's host alone, without its port, leads to it.
    pub(super) has_host_alias: bool,
}

impl Mirrored {
    /// The names at the upstream: on Docker Hub, `library/app` is also `app`.
    pub(crate) fn names(&self) -> impl Iterator<Item = &str> + Clone {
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
    pub(crate) fn lacks(&self, code: Code, what: &dyn std::fmt::Display) -> Error {
        let refusal = self.closed.as_deref().filter(|_| !self.is_local_only).cloned();
        refusal.unwrap_or_else(|| Error::new(code, format!("{what} has not been pushed to {}", self.name)))
    }

    pub(crate) fn remote(&self) -> Option<&UpstreamRepo> {
        self.upstream().filter(|_| self.closed.is_none())
    }

    pub(crate) fn may_be_private(&self) -> bool {
        self.remote().is_some_and(|remote| remote.upstream.config.may_be_private())
    }

    /// The same repository, with its private side in place of the public one.
    pub(crate) fn through(&self, private: UpstreamRepo) -> Self {
        let mut repo = self.clone();
        repo.mirrored.iter_mut().for_each(|mirrored| mirrored.remote = private.clone());
        repo
    }

    /// Leaves only pushed content, and gives this error for everything else.
    pub(crate) fn close_mirror(&mut self, refusal: Error) {
        self.closed = Some(Box::new(refusal));
    }

    /// The name that pushed content is stored under. It resolves to this repository without `ns`.
    pub(crate) fn name(&self) -> &Name {
        &self.name
    }

    /// The name that the request gave. Unlike `name`, it is safe to show to a caller who has no rights here.
    pub(crate) fn asked(&self) -> &Name {
        &self.asked
    }

    pub(crate) fn upstream_name(&self) -> &str {
        self.mirrored.as_ref().map_or(NO_UPSTREAM, |mirrored| mirrored.remote.upstream.name())
    }

    /// Every path that leads here. The set is the same whichever of them the client used.
    pub(crate) fn aliases(&self) -> Vec<String> {
        let Some(mirrored) = &self.mirrored else { return vec![self.name.to_string()] };
        let config = &mirrored.remote.upstream.config;
        let host = config.name.rsplit_once(':').map(|(host, _)| host).filter(|_| mirrored.has_host_alias);
        let prefixes = [config.prefix.as_str()].into_iter().chain(host);
        let prefixed =
            prefixes.flat_map(|prefix| mirrored.names().map(move |name| [prefix, "/", name].concat()));
        mirrored.names().filter(|_| mirrored.is_default).map(String::from).chain(prefixed).collect()
    }

    pub(crate) fn is_called(&self, name: &str) -> bool {
        self.any_alias(|alias| alias == name)
    }

    /// Whether the stored name or any alias passes `test`. Protective patterns and rights to the mirror use this.
    pub(crate) fn any_alias(&self, test: impl Fn(&str) -> bool) -> bool {
        test(self.name.as_str()) || self.aliases().iter().any(|name| test(name))
    }

    /// Whether a name that grants rights passes `test`. A pushed or local repository has only its stored name, because
    /// the other aliases change with the list of upstreams.
    pub(crate) fn any_own_name(&self, test: impl Fn(&str) -> bool) -> bool {
        if self.is_pushed || self.is_local_only || self.is_claimed {
            test(self.name.as_str())
        } else {
            self.any_alias(test)
        }
    }

    /// The same name as it would be with nothing pushed to it and no `local_only`.
    pub(crate) fn as_mirrored(&self) -> Self {
        Self { is_pushed: false, is_local_only: false, is_claimed: false, ..self.clone() }
    }

    pub(crate) fn matches(&self, patterns: &Patterns) -> bool {
        !patterns.is_empty() && self.any_alias(|name| patterns.matches(name))
    }

    /// The upstream repository that the name stands for, even while its mirror is closed.
    pub(crate) fn upstream(&self) -> Option<&UpstreamRepo> {
        self.mirrored.as_ref().filter(|_| !self.is_local_only).map(|mirrored| &mirrored.remote)
    }
}
