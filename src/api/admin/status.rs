//! The state of the server now.

use serde_json::{Value, json};

use super::controls::Controls;
use super::history::{sum, traffic};
use crate::access::Caller;
use crate::fill::FillStatus;
use crate::metrics::METRICS;

impl Controls {
    /// The running downloads of the repositories that the caller may read.
    fn downloads(&self, caller: &Caller<'_>) -> Vec<Value> {
        let (router, mut downloads) = (self.registry.router(), self.registry.mirror().running_downloads());
        downloads.sort_unstable();
        let describe = |FillStatus { repo, digest, received, size, clients }| {
            let (path, mut repo) = (router.path_of(&repo)?, router.resolve_cached(&repo)?);
            let is_visible = caller.may_read(&mut repo) && repo.remote().is_some();
            is_visible.then(|| json!({ "repository": path, "digest": digest, "received": received, "size": size, "clients": clients }))
        };
        downloads.into_iter().filter_map(describe).collect()
    }

    pub(super) fn status(&self, caller: &Caller<'_>) -> Value {
        let upstreams = self.registry.router().upstreams().into_iter().map(|upstream| {
            let (name, config) = (upstream.name(), &upstream.config);
            let state = match sum(&METRICS.upstream_up, Some(name)) {
                _ if config.offline => "offline",
                0 => "down",
                _ => "up",
            };
            let quota = Some(sum(&METRICS.quota_limit, Some(name))).filter(|limit| *limit > 0);
            let remaining = quota.map(|_| sum(&METRICS.quota_remaining, Some(name)));
            json!({ "name": name, "url": config.endpoint().url.as_str(), "state": state, "quota_limit": quota, "quota_remaining": remaining })
        });

        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "process": std::process::id(),
        "registry": self.registry_url,
            "cache": { "bytes": METRICS.cache_bytes.get(), "limit_bytes": METRICS.cache_limit.get(), "entries": METRICS.cache_entries.get() },
            "traffic": traffic(),
            "upstreams": upstreams.collect::<Vec<_>>(),
            "downloads": self.downloads(caller),
            "verify": self.maintenance.verifier.progress(),
        })
    }
}
