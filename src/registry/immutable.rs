//! Immutable tags. Such a tag, its manifest and all that the manifest needs stay as clients first saw them.

use std::collections::HashSet;

use super::front::Registry;
use super::repo::Repo;
use crate::config::Patterns;
use crate::hosted::{Record, RecordKey, RecordKind};
use crate::oci::{Code, Descriptor, Digest, Error, Result};

fn refusal(what: std::fmt::Arguments<'_>) -> Error {
    Error::new(Code::Denied, format!("{what} (see `[[immutable]]`)"))
}

impl Registry {
    /// The name by which a rule makes this tag immutable, if one does. The tag's record keeps an alias that has
    /// matched, so that a change of upstreams cannot unfreeze it.
    pub(crate) fn immutable_as(&self, repo: &Repo, tag: &str, record: Option<&Record>) -> Option<String> {
        let routes = self.router().routes();
        let rules: Vec<_> = routes.immutable.iter().filter(|rule| rule.tags.matches(tag)).collect();
        if rules.is_empty() {
            return None;
        }
        let recorded = record.and_then(|record| record.immutable_as.as_deref()).map(String::from);
        let mut names = [repo.name.to_string()].into_iter().chain(recorded).chain(repo.aliases());
        names.find(|name| rules.iter().any(|rule| rule.repositories.matches(name)))
    }

    pub(crate) fn is_immutable(&self, repo: &Repo, tag: &str, record: Option<&Record>) -> bool {
        self.immutable_as(repo, tag, record).is_some()
    }

    /// The tags whose records lack the alias by which they are immutable, with that alias added. They were pushed before
    /// their rule existed, or by an older layby.
    pub(crate) fn unnoted_aliases(&self, repo: &Repo, tags: &[(String, Record)]) -> Vec<(String, Record)> {
        let by_alias = |patterns: &Patterns| !patterns.matches(repo.name.as_str()) && repo.matches(patterns);
        if !self.router().routes().immutable.iter().any(|rule| by_alias(&rule.repositories)) {
            return Vec::new();
        }
        let noted = |(tag, record): &(String, Record)| {
            let alias =
                self.immutable_as(repo, tag, Some(record)).filter(|alias| alias != repo.name.as_str())?;
            let mut noted = record.clone();
            noted.immutable_as = Some(alias.into());
            (noted.immutable_as != record.immutable_as).then(|| (tag.clone(), noted))
        };
        tags.iter().filter_map(noted).collect()
    }

    /// A text that changes whenever the settings could change which of a repository's tags are immutable.
    pub(crate) fn immutability_summary(&self, repo: &Repo) -> String {
        let routes = self.router().routes();
        let rules = routes.immutable.iter().map(|rule| (rule.repositories.texts(), rule.tags.texts()));
        format!("{:?} {} {:?}", rules.collect::<Vec<_>>(), repo.name, repo.aliases())
    }

    /// The record of a tag that is set and immutable.
    pub(crate) async fn frozen_tag(&self, repo: &Repo, tag: &str) -> Result<Option<std::sync::Arc<Record>>> {
        if !self.router().routes().immutable.iter().any(|rule| rule.tags.matches(tag)) {
            return Ok(None);
        }
        let record = match self.is_immutable(repo, tag, None) {
            true => self.store().record(RecordKey::new(&repo.name, RecordKind::Tags, &tag)).await?,
            false => self.store().sound_record(RecordKey::new(&repo.name, RecordKind::Tags, &tag)).await?,
        };
        Ok(record.filter(|record| self.is_immutable(repo, tag, Some(record))))
    }

    /// Refuses to point an immutable tag at anything but what it has, or with `None` to delete it. Says whether
    /// it is such a tag.
    pub(crate) async fn check_movable(&self, repo: &Repo, tag: &str, to: Option<&Digest>) -> Result<bool> {
        match self.frozen_tag(repo, tag).await? {
            Some(old) if Some(&old.content.digest) != to => {
                Err(refusal(format_args!("the tag {tag} of {} is immutable", repo.name)))
            }
            frozen => Ok(frozen.is_some()),
        }
    }

    /// An immutable tag that names this manifest or blob, or needs it. The caller holds the repository's lock.
    async fn frozen_by(&self, repo: &Repo, wanted: &Digest) -> Result<Option<String>> {
        if self.router().routes().immutable.is_empty() {
            return Ok(None);
        }
        let mut tags = self.store().scan(&repo.name, RecordKind::Tags).await?;
        tags.retain(|(tag, record)| self.is_immutable(repo, tag, Some(record)));
        if let Some((tag, _)) = tags.iter().find(|(_, record)| record.content.digest == *wanted) {
            return Ok(Some(tag.clone()));
        }
        let mut seen = HashSet::new();
        for (tag, record) in tags {
            let mut queue = vec![record.content];
            while let Some(manifest) = queue.pop() {
                let parsed = self.store().parsed_manifest(&manifest).await?;
                let mut needed: Vec<_> = parsed.blobs().map(|blob| blob.digest.clone()).collect();
                for name in &parsed.legacy {
                    match self.hosted().blob_digest(&repo.name, name.clone()).await {
                        Err(error) if error.is_not_found() => {}
                        digest => needed.push(digest?),
                    }
                }
                let children = parsed.children().iter().map(|child| child.digest.clone());
                let children: Vec<_> = children.chain(parsed.mentions.iter().cloned()).collect();
                if needed.contains(wanted) || children.contains(wanted) {
                    return Ok(Some(tag));
                }
                for child in children {
                    if seen.insert(child.clone()) {
                        let record = self.pushed(repo, RecordKind::Manifests, &child).await?;
                        queue.extend(record.map(|record| record.content.clone()));
                    }
                }
            }
        }
        Ok(None)
    }

    /// Refuses the delete of a pushed manifest or blob that an immutable tag needs.
    pub(super) async fn check_deletable(&self, repo: &Repo, digest: &Digest) -> Result<()> {
        match self.frozen_by(repo, digest).await? {
            Some(tag) => {
                Err(refusal(format_args!("the immutable tag {tag} of {} needs {digest}", repo.name)))
            }
            None => Ok(()),
        }
    }

    /// How a manifest is to be stored when it is pushed again. The digest covers neither its media type nor the
    /// signatures of schema 1, and one that an immutable tag needs keeps both.
    pub(super) async fn lasting_form(
        &self,
        repo: &Repo,
        held: &Descriptor,
        pushed: Descriptor,
    ) -> Result<Descriptor> {
        if held.media_type == pushed.media_type && held.annotations == pushed.annotations {
            return Ok(pushed);
        }
        match self.frozen_by(repo, &held.digest).await? {
            None => Ok(pushed),
            Some(_) if held.media_type == pushed.media_type => Ok(held.clone()),
            Some(tag) => Err(refusal(format_args!(
                "the immutable tag {tag} of {} needs {} to keep the type {}",
                repo.name, held.digest, held.media_type
            ))),
        }
    }
}
