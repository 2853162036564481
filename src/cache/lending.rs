//! Lending: when bytes that were cached for one repository may be served to another without a new download.

use std::collections::HashSet;

use super::entry::Entry;
use crate::config::Config;
use crate::oci::RepoKey;

/// The rule for lending cached bytes. An upstream's 200 to a HEAD does not prove that it has them, so it gets only
/// bytes from a public upstream or from itself. It has to send any others.
pub(crate) struct Lending {
    public: HashSet<String>,
    private: HashSet<String>,
    /// With a bucket, the cache also holds copies of pushed content.
    holds_pushed: bool,
}

impl Lending {
    pub(crate) fn new(config: &Config) -> Self {
        let names = |is_private: bool| {
            let upstreams =
                config.upstream.0.iter().filter(|upstream| upstream.may_be_private() == is_private);
            upstreams.map(|upstream| upstream.name.clone()).collect()
        };
        Self { public: names(false), private: names(true), holds_pushed: config.storage.is_some() }
    }

    /// Whether what `holder` has may be linked `to` a repository whose upstream says that it has it too.
    pub(crate) fn allows(&self, holder: &RepoKey, to: &RepoKey) -> bool {
        holder.upstream() == to.upstream() || self.public.contains(holder.upstream())
    }

    /// Whether upstream's word that a repository has a cached blob is enough to serve it there.
    pub(crate) fn allows_entry(&self, entry: &Entry, to: &RepoKey) -> bool {
        entry.any_holder(|holder| self.allows(holder, to)).unwrap_or_else(|| self.allows_unlinked(to))
    }

    /// Whether a file whose links were lost with the index may be lent. It may have come from any private source.
    fn allows_unlinked(&self, to: &RepoKey) -> bool {
        !self.holds_pushed && self.private.iter().all(|name| name == to.upstream())
    }
}
