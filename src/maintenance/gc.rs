//! Garbage collection of pushed content, while the registry serves and takes pushes.
//!
//! Each repository is planned and pruned under its lock, so no manifest is accepted between the decision and the
//! removal. Files are then swept apart from any repository, and the backend spares those linked meanwhile.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use super::retention::{Dropped, Holdings, Lost, References, RetentionRule};
use super::scope::AdminScope;
use crate::config::Retention;
use crate::fs::StorageError;
use crate::hosted::{Freed, Record, RecordKey, RecordKind, V1Plan};
use crate::metrics::METRICS;
use crate::oci::{Digest, Name, Result};
use crate::registry::{Registry, Repo};

/// What a collection removed, or in a dry run would remove.
#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    tags: Vec<String>,
    manifests: Vec<String>,
    files: u64,
    bytes: u64,
    /// The repositories that had to be skipped, each with the cause.
    skipped: Vec<String>,
}

/// What goes from one repository.
#[derive(Default)]
struct Plan {
    tags: Vec<String>,
    manifests: HashSet<Digest>,
    blobs: HashSet<Digest>,
    /// The records of tarsums and of V1 notes, by kind and key.
    others: HashSet<(RecordKind, String)>,
}

pub(crate) struct Collector {
    registry: Arc<Registry>,
    rules: Vec<Retention>,
    /// Held for a whole collection, since a backend has one sweep at a time.
    collecting: tokio::sync::Mutex<()>,
}

impl Collector {
    pub(crate) fn new(registry: Arc<Registry>, rules: Vec<Retention>) -> Self {
        Self { registry, rules, collecting: Default::default() }
    }

    pub(crate) async fn collect(&self, dry_run: bool, scope: AdminScope<'_>) -> Result<Collected> {
        let (_alone, _change) = (self.collecting.lock().await, self.registry.hosted().begin_change()?);
        let sweep = self.registry.store().begin_sweep().await?;
        let (mut live, mut collected) = (HashSet::new(), Collected::default());
        for name in sweep.repositories() {
            let mut repo = self.registry.router().resolve_pushed(&name);
            let plan = match scope.may_change(&repo) {
                true => Some(self.prune(&repo, dry_run).await),
                false => None,
            };
            let is_shown = scope.may_read(&mut repo);
            // One damaged repository keeps all that it has, and does not stop the others.
            let plan = plan.and_then(|plan| {
                plan.inspect_err(|error| {
                    METRICS.storage_failed("collect garbage in a repository", error);
                    collected.skipped.extend(is_shown.then(|| format!("{name}: {}", error.message)));
                })
                .ok()
            });
            let marked = self.mark_live(&name, plan.as_ref(), dry_run, &mut live).await;
            marked.map_err(|error| scope.conceal(&repo, error))?;
            let Some(plan) = plan else { continue };
            let tags: Vec<_> = plan.tags.iter().map(|tag| format!("{name}:{tag}")).collect();
            let manifests: Vec<_> = plan.manifests.iter().map(|digest| format!("{name}@{digest}")).collect();
            if !dry_run {
                tags.iter().chain(&manifests).for_each(|image| tracing::info!(image, "dropped by retention"));
            }
            if is_shown {
                collected.tags.extend(tags);
                collected.manifests.extend(manifests);
            }
        }
        Freed { files: collected.files, bytes: collected.bytes } = sweep.finish(live, dry_run).await?;
        if !dry_run {
            METRICS.collected_bytes.inc_by(collected.bytes);
            METRICS.collections.inc();
            if collected.files > 0 {
                tracing::info!(files = collected.files, bytes = collected.bytes, "collected garbage");
            }
        }
        Ok(collected)
    }

    /// Adds the files that a repository's records name to `live`. `plan` is `None` if the repository was skipped.
    async fn mark_live(
        &self,
        name: &Name,
        plan: Option<&Plan>,
        dry_run: bool,
        live: &mut HashSet<Digest>,
    ) -> Result<()> {
        // After a real removal, a record of the same digest is a new push's.
        let none = Plan::default();
        let going = plan.filter(|_| dry_run).unwrap_or(&none);
        for (kind, going) in [(RecordKind::Blobs, &going.blobs), (RecordKind::Manifests, &going.manifests)] {
            // A removal whose sync failed could otherwise come back after its file has gone.
            self.registry.store().sync(name, kind.clone()).await?;
            // Digests are taken from the records' keys, so that a damaged record still keeps its file.
            let digests =
                self.registry.store().keys(name, kind).await?.into_iter().filter_map(|key| key.parse().ok());
            live.extend(digests.filter(|digest| !going.contains(digest)));
        }
        for kind in RecordKind::NOTES.into_iter().chain(plan.is_none().then_some(RecordKind::Tags)) {
            for key in self.registry.store().keys(name, kind.clone()).await? {
                if !going.others.contains(&(kind.clone(), key.clone())) {
                    live.extend(self.named_by(name, &kind, &key).await?);
                }
            }
        }
        Ok(())
    }

    /// The content of a record, or all that is legible in a damaged one.
    async fn named_by(&self, name: &Name, kind: &RecordKind, item: &str) -> Result<Vec<Digest>> {
        let key = RecordKey::new(name, kind.clone(), &item);
        Ok(match self.registry.store().record(key.clone()).await {
            Err(StorageError::Damaged(_)) => {
                Digest::all_in(&self.registry.store().text(key).await?.unwrap_or_default())
            }
            record => record?.iter().map(|record| record.content.digest.clone()).collect(),
        })
    }

    /// Brings `manifests` up to date with the repository, reading only those that are new to it.
    async fn survey(&self, repo: &Repo, manifests: &mut HashMap<Digest, References>) -> Result<Vec<Record>> {
        let mut known = std::mem::take(manifests);
        let records: Vec<_> = self
            .registry
            .store()
            .scan(repo.name(), RecordKind::Manifests)
            .await?
            .into_iter()
            .map(|(_, record)| record)
            .collect();
        for Record { content, .. } in &records {
            let references = match known.remove(&content.digest) {
                Some(references) => references,
                None => {
                    let parsed = self.registry.store().parsed_manifest(content).await?;
                    References::of(parsed)
                }
            };
            manifests.insert(content.digest.clone(), references);
        }
        Ok(records)
    }

    /// Decides what goes from one repository and, unless it is a dry run, removes those records.
    async fn prune(&self, repo: &Repo, dry_run: bool) -> Result<Plan> {
        let retention = RetentionRule::find(&self.registry, &self.rules, repo);
        // The slow work comes before the lock, so that pushes wait only for what changed since.
        let mut manifests = HashMap::new();
        let records = self.survey(repo, &mut manifests).await?;
        let mut tags = self.registry.store().scan(repo.name(), RecordKind::Tags).await?;
        let lost = match &retention {
            Some(retention) => {
                retention
                    .lost_subjects(&Holdings { manifests: &manifests, records: &records, tags: &tags })
                    .await
            }
            None => Lost::new(),
        };
        tags.retain(|(_, tag)| !manifests.contains_key(&tag.content.digest));

        let _lock = self.registry.hosted().exclusive(repo.name()).await?;
        let records = self.survey(repo, &mut manifests).await?;
        // What a tag with no manifest needs is unknown, so such a tag stops the repository's collection.
        for (tag, _) in tags {
            let key = RecordKey::new(repo.name(), RecordKind::Tags, &tag);
            if self
                .registry
                .store()
                .record(key.clone())
                .await?
                .is_some_and(|tag| !manifests.contains_key(&tag.content.digest))
            {
                return Err(key.damaged(&"its manifest has no record").into());
            }
        }
        let tags = if retention.is_some() {
            self.registry.store().scan(repo.name(), RecordKind::Tags).await?
        } else {
            Vec::new()
        };
        let holdings = Holdings { manifests: &manifests, records: &records, tags: &tags };
        let dropped = retention.map(|retention| retention.apply(&holdings, &lost)).unwrap_or_default();
        let plan = self.plan_gc(repo, &manifests, dropped).await?;
        if !dry_run {
            self.carry_out(repo, &plan, &holdings).await?;
            self.registry.note_immutable_aliases(repo).await?;
        }
        Ok(plan)
    }

    /// Plans the removal of what retention drops, and of the blobs, tarsums and notes that nothing then needs.
    async fn plan_gc(
        &self,
        repo: &Repo,
        manifests: &HashMap<Digest, References>,
        dropped: Dropped,
    ) -> Result<Plan> {
        let (hosted, name) = (self.registry.hosted(), repo.name());
        let mut plan = Plan { tags: dropped.tags, manifests: dropped.manifests, ..Plan::default() };
        let staying: Vec<_> = manifests
            .iter()
            .filter(|(digest, _)| !plan.manifests.contains(digest))
            .map(|(_, references)| references)
            .collect();
        let v1_roots = staying.iter().filter_map(|references| references.v1_source.clone()).collect();
        let V1Plan { dropped_notes, kept_layers: mut needed } =
            hosted.plan_v1_images(name, v1_roots, !staying.is_empty()).await?;
        plan.others.extend(dropped_notes);

        let tarsums = self.registry.store().scan(name, RecordKind::Tarsums).await?.into_iter();
        let tarsums: HashMap<_, _> = tarsums.map(|(sum, record)| (sum, record.content.digest)).collect();
        let held = self.registry.store().keys(name, RecordKind::Blobs).await?;
        let is_held = |blob: &Digest| held.contains(&blob.to_string());
        // If a needed tarsum leads to no blob, any blob may be the one that its damaged record named.
        let mut is_in_doubt = false;
        for references in staying {
            needed.extend(references.blobs.iter().chain(&references.children).cloned());
            for legacy in &references.legacy {
                let blob = legacy.digest().or_else(|| tarsums.get(&legacy.to_string()));
                is_in_doubt |= legacy.tarsum().is_some() && !blob.is_some_and(is_held);
                needed.extend(blob.cloned());
            }
        }
        for (_, record) in self.registry.store().scan(name, RecordKind::Blobs).await? {
            let is_kept = is_in_doubt
                || needed.contains(&record.content.digest)
                || hosted.grace.is_recent(name, &record, hosted.grace.length);
            if !is_kept {
                plan.blobs.insert(record.content.digest);
            }
        }
        for (sum, blob) in tarsums {
            if plan.blobs.contains(&blob) || !(is_in_doubt || is_held(&blob)) {
                plan.others.insert((RecordKind::Tarsums, sum));
            }
        }
        for tag in self.registry.store().keys(name, RecordKind::TagNotes).await? {
            if plan.tags.contains(&tag) || self.registry.pushed(repo, RecordKind::Tags, &tag).await?.is_none()
            {
                plan.others.insert((RecordKind::TagNotes, tag));
            }
        }
        Ok(plan)
    }

    /// Removes records in an order that leaves nothing without what it needs, wherever a crash stops it.
    async fn carry_out(&self, repo: &Repo, plan: &Plan, holdings: &Holdings<'_>) -> Result<()> {
        let losing: Vec<_> = holdings
            .attachments()
            .filter(|attachment| plan.manifests.contains(&attachment.subject))
            .collect();
        for attachment in &losing {
            self.registry.note_subject_going(repo, attachment).await?;
        }
        for tag in &plan.tags {
            self.registry.remove_tag(repo, tag).await?;
        }
        for digest in &plan.manifests {
            self.registry.remove_manifest(repo, digest).await?;
        }
        for (kind, key) in &plan.others {
            self.registry.store().remove(RecordKey::new(repo.name(), kind.clone(), key)).await?;
        }
        for digest in &plan.blobs {
            self.registry.store().remove(RecordKey::new(repo.name(), RecordKind::Blobs, digest)).await?;
        }
        Ok(self.registry.store().tidy(repo.name()).await?)
    }
}
