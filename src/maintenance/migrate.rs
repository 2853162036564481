//! Copying a data directory into a bucket. What is there already is skipped, so it can be run again.

use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::future::BoxFuture;

use crate::cache::{Cache, IndexPins, Pins};
use crate::cluster::Cluster;
use crate::fs::{StorageResult, is_intact};
use crate::hosted::{Backend, DiskBackend, ObjectSource, Record, RecordKey, RecordKind, S3Backend, Staged};
use crate::oci::{Descriptor, Name, RepoKey};
use crate::registry::Registry;

#[derive(Default, serde::Serialize)]
pub(crate) struct Migrated {
    records: u64,
    /// Records that the bucket had already.
    skipped: u64,
    cached: u64,
    /// The names under which the bucket already has different content, which is kept.
    pub(crate) conflicts: Vec<String>,
}

/// A stopped data directory, and a registry on the bucket that it moves to.
pub(crate) struct Migration<'a> {
    pub(crate) registry: &'a Registry,
    pub(crate) disk: &'a DiskBackend,
    pub(crate) cache: &'a Arc<Cache>,
    pub(crate) bucket: &'a S3Backend,
    pub(crate) cluster: &'a Cluster,
    pub(crate) pins: &'a dyn Pins,
}

impl Migration<'_> {
    pub(crate) fn run(&self) -> BoxFuture<'_, anyhow::Result<Migrated>> {
        Box::pin(async move {
            let (local, mut done) = (self.disk as &dyn Backend, Migrated::default());
            self.registry.holds().share().await?;
            for name in local.repositories() {
                // The bucket may have it under an alias. Two repositories for one name would leave one unreachable.
                let held =
                    self.registry.router().resolve(name.as_str(), None).ok().filter(|repo| repo.is_pushed());
                let home = held
                    .map(|repo| repo.name().clone())
                    .filter(|held| !local.holds(held))
                    .unwrap_or(name.clone());
                let mut kinds = vec![
                    RecordKind::Marks,
                    RecordKind::Blobs,
                    RecordKind::Manifests,
                    RecordKind::Tarsums,
                    RecordKind::Images,
                    RecordKind::TagNotes,
                ];
                kinds.extend(local.subjects(&name).await?.into_iter().map(RecordKind::Referrers));
                // Tags come last, so that none is seen before its image is whole.
                for kind in kinds.into_iter().chain([RecordKind::Tags]) {
                    for (item, record) in local.scan(&name, kind.clone()).await? {
                        let copy = self.migrate_record(&home, &kind, &item, record, &mut done);
                        copy.await.with_context(|| format!("cannot copy {item} of {name}"))?;
                    }
                }
            }
            let accounts = local.accounts();
            if !accounts.is_empty() {
                self.registry
                    .store()
                    .change_accounts(&mut |all| {
                        accounts.iter().for_each(|(name, account)| {
                            _ = all.entry(name.clone()).or_insert_with(|| account.clone())
                        });
                        true
                    })
                    .await?;
            }
            for (name, pin) in IndexPins(Arc::clone(self.cache)).all().await? {
                self.pins.change(name, Box::new(move |_| Some(pin.clone()))).await?;
            }
            done.cached = self.migrate_cache().await?;
            Ok(done)
        })
    }

    async fn migrate_record(
        &self,
        name: &Name,
        kind: &RecordKind,
        item: &str,
        record: Record,
        done: &mut Migrated,
    ) -> anyhow::Result<()> {
        let (key, content) = (RecordKey::new(name, kind.clone(), &item), record.content.clone());
        let is_there = async |done: &mut Migrated| {
            let there = self.registry.store().record(key.clone()).await?;
            match there.as_ref().map(|there| there.content.digest == content.digest) {
                Some(true) => done.skipped += 1,
                Some(false) => done.conflicts.push(format!("{name}:{item}")),
                None => {}
            }
            StorageResult::Ok(there.is_some())
        };
        if is_there(done).await? {
            return Ok(());
        }
        let _staged = self.migrate_file(&content).await?;
        let _lock = self.registry.hosted().exclusive(name).await?;
        if !is_there(done).await? {
            // Retention counts tags by their times. The rest start a new grace period, in case replicas are serving.
            self.registry
                .store()
                .write(key, if *kind == RecordKind::Tags { record } else { record.renewed() })
                .await?;
            done.records += 1;
        }
        Ok(())
    }

    async fn migrate_file(&self, content: &Descriptor) -> anyhow::Result<Option<Box<dyn Staged>>> {
        if let Some(staged) = self.bucket.stage_from(content, None).await? {
            return Ok(Some(staged));
        }
        let advice = "its file is missing or damaged; run `layby verify` and push or delete what that names";
        let file = self.disk.open_file(content).await?.context(advice)?;
        ensure!(is_intact(&file, &content.digest, None).await, advice);
        Ok(self.bucket.stage_from(content, Some(ObjectSource::File(file, None))).await?)
    }

    async fn migrate_cache(&self) -> StorageResult<u64> {
        let mut entries = self.cache.entries(None).await?;
        entries.sort_unstable_by_key(|entry| entry.last_used());
        for entry in &entries {
            for link in entry.links() {
                self.cluster.publish(&entry.digest, link).await?;
            }
        }
        let repos: std::collections::BTreeSet<RepoKey> =
            entries.iter().flat_map(|entry| entry.links()).map(|link| link.repo).collect();
        for repo in repos {
            for (label, _) in self.cache.pointers(repo.clone()).await? {
                let pointer = self.cache.pointer(repo.clone(), label.clone()).await?;
                if let Ok(tag) = label.parse() {
                    self.registry.mirror().share_history(&repo, &tag).await;
                }
                self.cluster.shared.set_pointer(&repo, &label, pointer.as_ref()).await?;
            }
        }
        Ok(entries.len() as u64)
    }
}
