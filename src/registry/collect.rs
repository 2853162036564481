//! Garbage collection of pushed content, while the registry serves and takes pushes.
//!
//! Each repository is settled under its lock, so no manifest is accepted between the decision and the
//! removal. Files are then swept apart from any repository; the vault spares those linked meanwhile.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::repair::digests_in;
use super::retention::{Dropped, Holdings, Lost, Ties};
use super::{Purview, Registry, Repo};
use crate::metrics::METRICS;
use crate::oci::legacy::BlobName;
use crate::oci::{Descriptor, Digest, Name, Outline, Result};
use crate::store::{Key, Record, Shelf};

/// What a collection removed, or in a dry run would remove.
#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    tags: Vec<String>,
    manifests: Vec<String>,
    files: u64,
    bytes: u64,
    /// The repositories that could not be settled, each with the cause.
    skipped: Vec<String>,
}

/// What goes from one repository.
#[derive(Default)]
struct Plan {
    tags: Vec<String>,
    manifests: HashSet<Digest>,
    blobs: HashSet<Digest>,
    /// Tarsums and notes.
    others: HashSet<(Shelf, String)>,
}

impl Registry {
    pub(crate) async fn collect(&self, dry_run: bool, purview: Purview<'_>) -> Result<Collected> {
        let (_alone, _change) = (self.collecting.lock().await, self.begin_change()?);
        let (sweep, names) = self.vault.begin_sweep().await?;
        let (mut live, mut collected) = (HashSet::new(), Collected::default());
        for name in names {
            let mut repo = self.resolve_pushed(&name);
            let plan = match purview.may_change(&repo) {
                true => Some(self.settle(&repo, dry_run).await),
                false => None,
            };
            let is_shown = purview.may_read(&mut repo);
            // One damaged repository keeps all that it has, and does not stop the others.
            let plan = plan.and_then(|plan| {
                plan.inspect_err(|error| {
                    METRICS.storage_failed("collect garbage in a repository", error);
                    collected.skipped.extend(is_shown.then(|| format!("{name}: {}", error.message)));
                })
                .ok()
            });
            let marked = self.mark_live(&name, plan.as_ref(), dry_run, &mut live).await;
            marked.map_err(|error| purview.conceal(&repo, error))?;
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
        (collected.files, collected.bytes) = sweep.finish(live, dry_run).await?;
        if !dry_run {
            METRICS.collected_bytes.inc_by(collected.bytes);
            METRICS.collections.inc();
            if collected.files > 0 {
                tracing::info!(files = collected.files, bytes = collected.bytes, "collected garbage");
            }
        }
        Ok(collected)
    }

    /// Adds the files that a repository's records name. It has no `plan` if it was not settled.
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
        for (shelf, going) in [(Shelf::Blobs, &going.blobs), (Shelf::Manifests, &going.manifests)] {
            // A removal whose sync failed could otherwise come back after its file has gone.
            self.vault.sync(name, shelf.clone()).await?;
            // From the names, so that a damaged record keeps its content.
            let digests = self.vault.keys(name, shelf).await?.into_iter().filter_map(|key| key.parse().ok());
            live.extend(digests.filter(|digest| !going.contains(digest)));
        }
        for shelf in Shelf::NOTES.into_iter().chain(plan.is_none().then_some(Shelf::Tags)) {
            for key in self.vault.keys(name, shelf.clone()).await? {
                if !going.others.contains(&(shelf.clone(), key.clone())) {
                    live.extend(self.named_by(name, &shelf, &key).await?);
                }
            }
        }
        Ok(())
    }

    /// The content of a record, or all that is legible in a damaged one.
    async fn named_by(&self, name: &Name, shelf: &Shelf, item: &str) -> Result<Vec<Digest>> {
        let key = Key::new(name, shelf.clone(), &item);
        Ok(match self.vault.record(key.clone()).await {
            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                digests_in(&self.vault.text(key).await?.unwrap_or_default())
            }
            record => record?.iter().map(|record| record.content.digest.clone()).collect(),
        })
    }

    pub(super) async fn outline(&self, content: &Descriptor) -> Result<Outline> {
        super::push::parse(&self.read_manifest(content).await?).await
    }

    /// Brings `manifests` up to date with the repository, reading only those that are new to it.
    async fn survey(&self, repo: &Repo, manifests: &mut HashMap<Digest, Ties>) -> Result<Vec<Record>> {
        let mut known = std::mem::take(manifests);
        let records: Vec<_> = self
            .vault
            .scan(&repo.name, Shelf::Manifests)
            .await?
            .into_iter()
            .map(|(_, record)| record)
            .collect();
        for Record { content, .. } in &records {
            let ties = match known.remove(&content.digest) {
                Some(ties) => ties,
                None => {
                    let outline = self.outline(content).await?;
                    Ties {
                        blobs: outline.blobs().map(|blob| blob.digest.clone()).collect(),
                        children: outline
                            .children()
                            .iter()
                            .map(|child| child.digest.clone())
                            .chain(outline.mentions.clone())
                            .collect(),
                        v1_source: Self::v1_source(&outline),
                        subject: outline.subject.map(|subject| subject.digest),
                        legacy: outline.legacy,
                    }
                }
            };
            manifests.insert(content.digest.clone(), ties);
        }
        Ok(records)
    }

    pub(super) fn is_recent(&self, repo: &Repo, record: &Record, within: Duration) -> bool {
        record.written().elapsed().ok().is_none_or(|age| age < within)
            || self.promises.holds(repo, &record.content.digest)
    }

    async fn settle(&self, repo: &Repo, dry_run: bool) -> Result<Plan> {
        let rule = self.retention_rule(repo);
        // The slow work comes before the lock, so that pushes wait only for what changed since.
        let mut manifests = HashMap::new();
        let records = self.survey(repo, &mut manifests).await?;
        let mut tags = self.vault.scan(&repo.name, Shelf::Tags).await?;
        let lost = match rule {
            Some(rule) => {
                self.lost_subjects(
                    repo,
                    rule,
                    &Holdings { manifests: &manifests, records: &records, tags: &tags },
                )
                .await
            }
            None => Lost::new(),
        };
        tags.retain(|(_, tag)| !manifests.contains_key(&tag.content.digest));

        let _lock = self.exclusive(&repo.name).await?;
        let records = self.survey(repo, &mut manifests).await?;
        // What a tag with no manifest needs is unknown.
        for (tag, _) in tags {
            let key = Key::new(&repo.name, Shelf::Tags, &tag);
            if self
                .vault
                .record(key.clone())
                .await?
                .is_some_and(|tag| !manifests.contains_key(&tag.content.digest))
            {
                return Err(key.damaged(&"its manifest has no record").into());
            }
        }
        let tags = if rule.is_some() { self.vault.scan(&repo.name, Shelf::Tags).await? } else { Vec::new() };
        let holdings = Holdings { manifests: &manifests, records: &records, tags: &tags };
        let Dropped { tags, manifests: going } =
            rule.map(|rule| self.retain(repo, rule, &holdings, &lost)).unwrap_or_default();
        let mut plan = Plan { tags, manifests: going, ..Plan::default() };
        let staying = manifests.iter().filter(|(digest, _)| !plan.manifests.contains(digest));
        let (notes, mut needed) = self
            .settle_images(
                repo,
                staying.clone().filter_map(|(_, ties)| ties.v1_source.clone()).collect(),
                manifests.len() > plan.manifests.len(),
            )
            .await?;
        plan.others.extend(notes);
        let tarsums: HashMap<_, _> = self
            .vault
            .scan(&repo.name, Shelf::Tarsums)
            .await?
            .into_iter()
            .map(|(sum, record)| (sum, record.content.digest))
            .collect();
        let held = self.vault.keys(&repo.name, Shelf::Blobs).await?;
        // Any blob may be the one that a damaged record of a tarsum named.
        let is_in_doubt =
            staying.clone().flat_map(|(_, ties)| &ties.legacy).filter_map(BlobName::tarsum).any(|sum| {
                tarsums.get(&sum.to_string()).is_none_or(|blob| !held.contains(&blob.to_string()))
            });
        for (_, ties) in staying {
            let legacy = ties
                .legacy
                .iter()
                .filter_map(|name| name.digest().or_else(|| tarsums.get(&name.to_string())));
            needed.extend(ties.blobs.iter().chain(&ties.children).chain(legacy).cloned());
        }
        let blobs = self.vault.scan(&repo.name, Shelf::Blobs).await?.into_iter().map(|(_, record)| record);
        let unneeded = blobs.filter(|record| {
            !is_in_doubt
                && !needed.contains(&record.content.digest)
                && !self.is_recent(repo, record, self.gc.grace.0)
        });
        plan.blobs = unneeded.map(|record| record.content.digest).collect();

        let unnamed = tarsums.into_iter().filter(|(_, blob)| {
            plan.blobs.contains(blob) || !(is_in_doubt || held.contains(&blob.to_string()))
        });
        plan.others.extend(unnamed.map(|(sum, _)| (Shelf::Tarsums, sum)));
        for tag in self.vault.keys(&repo.name, Shelf::TagNotes).await? {
            if plan.tags.contains(&tag) || self.pushed(repo, Shelf::Tags, &tag).await?.is_none() {
                plan.others.insert((Shelf::TagNotes, tag));
            }
        }
        if !dry_run {
            let bereft: Vec<_> = holdings
                .attachments()
                .filter(|attachment| plan.manifests.contains(&attachment.subject))
                .collect();
            for attachment in &bereft {
                self.note_subject_going(repo, attachment).await?;
            }
            for tag in &plan.tags {
                self.remove_tag(repo, tag).await?;
            }
            for digest in &plan.manifests {
                self.remove_manifest(repo, digest).await?;
            }
            for (shelf, key) in &plan.others {
                self.vault.remove(Key::new(&repo.name, shelf.clone(), key)).await?;
            }
            for digest in &plan.blobs {
                self.vault.remove(Key::new(&repo.name, Shelf::Blobs, digest)).await?;
            }
            self.vault.tidy(&repo.name).await?;
        }
        Ok(plan)
    }
}
