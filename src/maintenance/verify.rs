//! Hashing everything stored again, on request or as a slow scrub.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::Serialize;

use super::repair::{Repairer, Repairs};
use super::scope::AdminScope;
use super::tree::HeldReader;
use crate::cache::{Cache, Entry, Role};
use crate::fs::{StorageError, is_intact};
use crate::hosted::RecordKind;
use crate::metrics::METRICS;
use crate::oci::{Digest, Name, Reference, RepoKey, Result};
use crate::registry::Registry;
use crate::upstream::Purpose;

#[derive(Default, Serialize)]
pub(crate) struct Verification {
    files: u64,
    bytes: u64,
    /// Cached files that were damaged and have been fetched again.
    refetched: Vec<Digest>,
    /// Cached files that were damaged and dropped, and could not be fetched again.
    dropped: Vec<Digest>,
    /// Pushed images that have to be pushed again.
    damaged_images: BTreeSet<String>,
    /// For each folder of records that cannot be read, the first damaged one.
    damaged_records: Vec<String>,
    #[serde(flatten)]
    repairs: Repairs,
}

/// How far the latest verification on request has come.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct VerifyProgress {
    checked_bytes: u64,
    total_bytes: u64,
}

pub(crate) struct Verifier {
    registry: Arc<Registry>,
    cache: Arc<Cache>,
    progress: parking_lot::Mutex<VerifyProgress>,
}

impl Verifier {
    pub(crate) fn new(registry: Arc<Registry>, cache: Arc<Cache>) -> Self {
        Self { registry, cache, progress: Default::default() }
    }

    pub(crate) fn progress(&self) -> VerifyProgress {
        *self.progress.lock()
    }

    pub(crate) async fn verify_on_request(
        &self,
        repairs: bool,
        scope: AdminScope<'_>,
    ) -> Result<Verification> {
        let repairer = Repairer { registry: &self.registry, cache: &self.cache };
        let repairs = if repairs { repairer.repair(scope).await? } else { Repairs::default() };
        Ok(Verification { repairs, ..self.verify(None, scope).await? })
    }

    /// Hashes everything stored. A scrub passes a `rate` in bytes a second, and reports no progress.
    pub(crate) fn verify<'a>(
        &'a self,
        rate: Option<u64>,
        scope: AdminScope<'a>,
    ) -> BoxFuture<'a, Result<Verification>> {
        Box::pin(async move {
            let (entries, mut pushed) = (self.cache.entries(None).await?, BTreeMap::new());
            let (mut report, mut legible) = (Verification::default(), Vec::new());
            // S3 scrubs itself, and every replica reading all of it each week would only cost.
            let is_skipped = rate.is_some() && self.registry.store().is_shared();
            for name in self.registry.store().repositories().into_iter().filter(|_| !is_skipped) {
                let (is_shown, mut is_legible) =
                    (scope.may_read(&mut self.registry.router().resolve_pushed(&name)), true);
                for kind in [RecordKind::Blobs, RecordKind::Manifests, RecordKind::Tags, RecordKind::Tarsums]
                    .into_iter()
                    .chain(RecordKind::NOTES)
                {
                    match self.registry.store().scan(&name, kind.clone()).await {
                        Err(error @ StorageError::Damaged(_)) => {
                            METRICS.storage_failed("read pushed content", &error);
                            report.damaged_records.extend(is_shown.then(|| error.to_string()));
                            is_legible = false;
                        }
                        records => pushed.extend(
                            records?
                                .into_iter()
                                .filter(|_| kind.names().is_none())
                                .map(|(_, record)| (record.content.digest.clone(), record.content)),
                        ),
                    }
                }
                legible.extend((is_legible && is_shown).then_some(name));
            }
            let total = entries
                .iter()
                .map(|entry| entry.size)
                .chain(pushed.values().map(|content| content.size))
                .sum();
            let count = |report: &mut Verification, size| {
                (report.files, report.bytes) = (report.files + 1, report.bytes + size);
                if rate.is_none() {
                    *self.progress.lock() =
                        VerifyProgress { checked_bytes: report.bytes, total_bytes: total };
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
                        if self.refetch(&entry).await { &mut report.refetched } else { &mut report.dropped };
                    list.extend(
                        scope.shows_cached(&self.registry, &entry).await.then(|| entry.digest.clone()),
                    );
                }
                count(&mut report, entry.size);
            }
            let mut damaged = HashSet::new();
            for content in pushed.values() {
                drop(self.registry.hosted().begin_change()?);
                if !self.registry.store().check(content, rate).await? {
                    tracing::error!(digest = %content.digest, "a pushed file is missing or damaged");
                    damaged.insert(&content.digest);
                }
                count(&mut report, content.size);
            }
            report.damaged_images = self.images_needing(legible, &damaged).await?;
            for image in &report.damaged_images {
                METRICS.storage_failed(
                    "serve a pushed image",
                    &format_args!("{image} is damaged; push it again"),
                );
            }
            Ok(report)
        })
    }

    /// Fetches a dropped entry through every repository that held it, which costs one download and restores the links.
    async fn refetch(&self, entry: &Entry) -> bool {
        let mut fetched = false;
        for link in entry.links() {
            fetched |= link.repo == RepoKey::pushed();
            let repo = self.registry.router().resolve_cached(&link.repo);
            let Some(remote) = repo.as_ref().and_then(|repo| repo.remote()) else { continue };
            fetched |= match link.role {
                Role::Blob => {
                    let blobs = &self.registry.mirror().blobs;
                    blobs
                        .warm(remote, &entry.digest, Some(entry.size), &[], Purpose::Background)
                        .await
                        .is_ok()
                }
                Role::Manifest => self
                    .registry
                    .mirror()
                    .manifest(remote, &Reference::Digest(entry.digest.clone()))
                    .await
                    .is_ok(),
                // The next request for it asks upstream.
                Role::Listing => true,
            };
        }
        fetched
    }

    async fn images_needing(&self, repos: Vec<Name>, damaged: &HashSet<&Digest>) -> Result<BTreeSet<String>> {
        let mut images = BTreeSet::new();
        for name in repos.into_iter().filter(|_| !damaged.is_empty()) {
            let manifests =
                self.registry.pushed_manifests(&self.registry.router().resolve_pushed(&name)).await?;
            let tags = self.registry.store().scan(&name, RecordKind::Tags).await?;
            for (digest, top) in &manifests {
                let tree = HeldReader { registry: &self.registry, cache: &self.cache }
                    .held_tree(top, &manifests)
                    .await
                    .unwrap_or_default();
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
