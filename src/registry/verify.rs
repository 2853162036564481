//! Hashing everything stored again, on request or as a slow scrub.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::atomic::Ordering::Relaxed;

use serde::Serialize;

use super::repair::Repairs;
use super::{Purview, Registry, Repo};
use crate::metrics::METRICS;
use crate::oci::{Digest, Name, Reference, Result};
use crate::store::{Entry, RepoKey, Role, Shelf, is_intact};

#[derive(Default, Serialize)]
pub(crate) struct Verdict {
    files: u64,
    bytes: u64,
    /// Cached files that were damaged and have been fetched again.
    refetched: Vec<Digest>,
    /// Cached files that were damaged and dropped, and could not be fetched again.
    dropped: Vec<Digest>,
    /// Pushed images that have to be pushed again.
    damaged_images: BTreeSet<String>,
    /// The first in each folder of records that cannot be read.
    damaged_records: Vec<String>,
    #[serde(flatten)]
    repairs: Repairs,
}

impl Registry {
    pub(crate) async fn verify_on_request(&self, repairs: bool, purview: Purview<'_>) -> Result<Verdict> {
        let repairs = if repairs { self.repair(purview).await? } else { Repairs::default() };
        Ok(Verdict { repairs, ..self.verify(None, purview).await? })
    }

    /// `rate` is in bytes a second. Progress is reported only without one, for the operator who waits.
    pub(super) async fn verify(&self, rate: Option<u64>, purview: Purview<'_>) -> Result<Verdict> {
        let (entries, mut pushed) = (self.cache.entries(None).await?, BTreeMap::new());
        let (mut verdict, mut legible) = (Verdict::default(), Vec::new());
        // S3 scrubs itself, and every replica reading all of it each week would only cost.
        let is_skipped = rate.is_some() && self.vault.bucket().is_some();
        for name in self.vault.repositories().into_iter().filter(|_| !is_skipped) {
            let (is_shown, mut is_legible) = (purview.may_read(&mut self.resolve_pushed(&name)), true);
            for shelf in
                [Shelf::Blobs, Shelf::Manifests, Shelf::Tags, Shelf::Tarsums].into_iter().chain(Shelf::NOTES)
            {
                match self.vault.scan(&name, shelf.clone()).await {
                    Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                        METRICS.storage_failed("read pushed content", &error);
                        verdict.damaged_records.extend(is_shown.then(|| error.to_string()));
                        is_legible = false;
                    }
                    records => pushed.extend(
                        records?
                            .into_iter()
                            .filter(|_| shelf.names().is_none())
                            .map(|(_, record)| (record.content.digest.clone(), record.content)),
                    ),
                }
            }
            legible.extend((is_legible && is_shown).then_some(name));
        }
        let total =
            entries.iter().map(|entry| entry.size).chain(pushed.values().map(|content| content.size)).sum();
        let count = |verdict: &mut Verdict, size| {
            (verdict.files, verdict.bytes) = (verdict.files + 1, verdict.bytes + size);
            if rate.is_none() {
                self.verified
                    .iter()
                    .zip([verdict.bytes, total])
                    .for_each(|(cell, value)| cell.store(value, Relaxed));
            }
        };
        for entry in entries {
            let intact = match self.cache.peek(&entry.digest).await? {
                Some(file) => is_intact(&file, &entry.digest, rate).await,
                None => !self.cache.contains(&entry.digest),
            };
            if !intact {
                self.cache.drop_damaged(&entry).await?;
                let list =
                    if self.refetch(&entry).await { &mut verdict.refetched } else { &mut verdict.dropped };
                list.extend(self.is_cached_within(&entry, purview).await.then(|| entry.digest.clone()));
            }
            count(&mut verdict, entry.size);
        }
        let mut damaged = HashSet::new();
        for content in pushed.values() {
            drop(self.begin_change()?);
            if !self.vault.check(content, rate).await? {
                tracing::error!(digest = %content.digest, "a pushed file is missing or damaged");
                damaged.insert(&content.digest);
            }
            count(&mut verdict, content.size);
        }
        verdict.damaged_images = self.images_needing(legible, &damaged).await?;
        for image in &verdict.damaged_images {
            METRICS
                .storage_failed("serve a pushed image", &format_args!("{image} is damaged; push it again"));
        }
        Ok(verdict)
    }

    fn repo_of(&self, key: &RepoKey) -> Option<Repo> {
        self.resolve(&self.path_of(key)?, None).ok()
    }

    /// Whether a repository that may be read has it, so that an answer may name it.
    async fn is_cached_within(&self, entry: &Entry, purview: Purview<'_>) -> bool {
        let mut repos = entry.links().into_iter().filter_map(|link| self.repo_of(&link.repo));
        repos.any(|mut repo| purview.may_read(&mut repo) && repo.remote().is_some())
            || self.is_pushed_within(&entry.digest, purview).await
    }

    /// The same for pushed content.
    pub(super) async fn is_pushed_within(&self, digest: &Digest, purview: Purview<'_>) -> bool {
        if matches!(purview, Purview::All) {
            return true;
        }
        for shelf in [Shelf::Blobs, Shelf::Manifests] {
            let holders = self.vault.holders(shelf, digest).await.unwrap_or_default();
            if holders.iter().any(|name| purview.may_read(&mut self.resolve_pushed(name))) {
                return true;
            }
        }
        false
    }

    /// Fetches through every repository that held it, which costs one download and restores the links.
    async fn refetch(&self, entry: &Entry) -> bool {
        let mut fetched = false;
        for link in entry.links() {
            fetched |= link.repo == RepoKey::pushed();
            let repo = self.repo_of(&link.repo);
            let Some(remote) = repo.as_ref().and_then(|repo| repo.remote()) else { continue };
            fetched |= match link.role {
                Role::Blob => self.mirror.warm(remote, &entry.digest).await.is_ok(),
                Role::Manifest => {
                    self.mirror.manifest(remote, &Reference::Digest(entry.digest.clone())).await.is_ok()
                }
                // The next request for it asks upstream.
                Role::Listing => true,
            };
        }
        fetched
    }

    async fn images_needing(&self, repos: Vec<Name>, damaged: &HashSet<&Digest>) -> Result<BTreeSet<String>> {
        let mut images = BTreeSet::new();
        for name in repos.into_iter().filter(|_| !damaged.is_empty()) {
            let manifests = self.pushed_manifests(&self.resolve_pushed(&name)).await?;
            let tags = self.vault.scan(&name, Shelf::Tags).await?;
            for (digest, top) in &manifests {
                let tree = self.held_tree(top, &manifests).await.unwrap_or_default();
                if damaged.contains(digest)
                    || tree.digests().chain(&tree.unread).any(|digest| damaged.contains(digest))
                {
                    let mut names = tags
                        .iter()
                        .filter(|(_, record)| record.content.digest == *digest)
                        .map(|(tag, _)| format!("{name}:{tag}"))
                        .peekable();
                    images.extend(names.peek().is_none().then(|| format!("{name}@{digest}")));
                    images.extend(names);
                }
            }
        }
        Ok(images)
    }
}
