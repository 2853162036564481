//! The state of the server now.

use serde_json::{Value, json};

use super::controls::Controls;

use crate::access::Caller;
use crate::fill::FillStatus;
use crate::metrics::{METRICS, sum};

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
        let mut upstreams = self.registry.router().upstreams();
        // The hosts that clients have named say what those clients pull, and many may be made up.
        upstreams.retain(|upstream| {
            !upstream.config.is_by_pattern() || (upstream.has_answered() && caller.sees_everything())
        });
        let upstreams = upstreams.into_iter().map(|upstream| {
            let (name, config) = (upstream.name(), &upstream.config);
            let mut last_error = upstream.failures.latest();
            if let Some(error) = last_error.as_mut().filter(|_| !caller.sees_everything()) {
                error.reason = None;
            }
            let quota = Some(sum(&METRICS.quota_limit, Some(name))).filter(|limit| *limit > 0);
            let remaining = quota.map(|_| sum(&METRICS.quota_remaining, Some(name)));
            json!({
                "name": name,
                "prefix": config.prefix,
                "url": config.endpoint().url.as_str(),
                "is_by_pattern": config.is_by_pattern(),
                "state": upstream.state(),
                "last_error": last_error,
                "quota_limit": quota,
                "quota_remaining": remaining,
            })
        });
        let mut failed_warms = self.maintenance.failed_warms();
        failed_warms.retain(|failed| {
            let is_readable = |mut repo| caller.may_read(&mut repo) && repo.remote().is_some();
            caller.sees_everything()
                || self.registry.router().resolve_image(&failed.name).is_ok_and(is_readable)
        });
        let (traffic, periods) = self.insight.traffic();
        json!({
            "version": env!("CARGO_PKG_VERSION"),
            "process": std::process::id(),
            "registry": self.registry_url,
            "is_replica": self.registry.store().is_shared(),
            "cache": { "bytes": METRICS.cache_bytes.get(), "limit_bytes": METRICS.cache_limit.get(), "entries": METRICS.cache_entries.get() },
            "traffic": traffic,
            "periods": periods,
            "upstreams": upstreams.collect::<Vec<_>>(),
            "patterns": self.registry.router().routes().any_host.patterns(),
            "failed_warms": failed_warms,
            "held": self.held_tags(caller),
            "blocks": caller.sees_everything().then(|| self.blocks()),
            "bypassed": caller.sees_everything().then(|| self.insight.bypassed()),
            "downloads": self.downloads(caller),
            "verify": self.maintenance.verifier.progress(),
        })
    }
}
