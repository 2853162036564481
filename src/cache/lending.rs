//! Lending: when bytes that were cached for one repository may be served to another without a new download.

use std::borrow::Cow;

use super::entry::Entry;
use super::store::Cache;
use crate::config::{Config, HostName, UpstreamConfig, Upstreams};
use crate::oci::RepoKey;

/// The rule for lending cached bytes. An upstream's 200 to a HEAD does not prove that it has them, so it gets only
/// bytes from a public upstream or from itself. It has to send any others.
pub(crate) struct Lending {
    listed: Vec<UpstreamConfig>,
    patterns: Vec<UpstreamConfig>,
    /// Whether some callers may read only some repositories.
    has_rules: bool,
    /// Whether the cache may hold what no listed upstream has sent to layby itself: copies of a bucket's pushed content,
    /// or what was fetched with a login for any host or with a client's.
    pub(crate) holds_secrets: bool,
}

impl Lending {
    pub(crate) fn new(config: &Config, held_secrets: bool) -> Self {
        let Upstreams { listed, patterns } = &config.upstream;
        Self {
            listed: listed.clone(),
            patterns: patterns.clone(),
            has_rules: !config.rule.is_empty() || config.token_server.is_some(),
            holds_secrets: held_secrets
                || config.storage.is_some()
                || config.upstream.take_client_logins()
                || patterns.iter().any(UpstreamConfig::may_be_private),
        }
    }

    fn settings_of(&self, repo: &RepoKey) -> Option<Cow<'_, UpstreamConfig>> {
        if let Some(listed) = self.listed.iter().find(|upstream| upstream.name == repo.upstream()) {
            return Some(Cow::Borrowed(listed));
        }
        let host = HostName::parse(repo.upstream())?;
        self.patterns.iter().find(|table| host.is_among(&table.hosts))?.for_host(&host).map(Cow::Owned)
    }

    /// Whether what `holder` has may be linked `to` a repository whose upstream says that it has it too.
    pub(crate) fn allows(&self, holder: &RepoKey, to: &RepoKey) -> bool {
        if holder.upstream() == to.upstream() {
            return true;
        }
        let borrower = self.settings_of(&to.public());
        if holder.is_private() {
            return borrower.is_some_and(|borrower| borrower.private_name() == holder.upstream());
        }
        // A host that a client has chosen may claim any digest, and so get around the rules.
        let may_pry = self.has_rules && borrower.is_some_and(|borrower| borrower.is_by_pattern());
        holder.upstream() == to.public().upstream()
            || (!may_pry && self.settings_of(holder).is_some_and(|holder| !holder.may_be_private()))
    }

    /// Whether upstream's word that a repository has a cached blob is enough to serve it there.
    pub(crate) fn allows_entry(&self, entry: &Entry, to: &RepoKey) -> bool {
        entry.any_holder(|holder| self.allows(holder, to)).unwrap_or_else(|| self.allows_unlinked(to))
    }

    /// Whether a file whose links were lost with the index may be lent. It may have come from any private source.
    fn allows_unlinked(&self, to: &RepoKey) -> bool {
        let is_safe =
            |upstream: &UpstreamConfig| upstream.name == to.upstream() || !upstream.may_be_private();
        let may_pry = self.has_rules && !self.patterns.is_empty();
        !self.holds_secrets && !may_pry && self.listed.iter().all(is_safe)
    }
}

impl Cache {
    /// A file that shows that the cache has held private content. If the index is lost, nothing else tells whether the
    /// cached files may be served to everyone.
    fn private_mark(&self) -> std::path::PathBuf {
        self.tmp_dir.with_file_name("holds-private-content")
    }

    /// Blocks.
    pub(crate) fn has_held_private(&self) -> bool {
        self.private_mark().exists()
    }

    /// Blocks.
    pub(crate) fn mark_private(&self) -> std::io::Result<()> {
        if self.has_held_private() { Ok(()) } else { std::fs::File::create(self.private_mark())?.sync_all() }
    }
}
