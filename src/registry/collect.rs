//! Garbage collection of pushed content, while the registry serves and takes pushes.
//!
//! Each repository is settled under its lock, so no manifest is accepted between the decision and the
//! removal. Files are then swept apart from any repository; the vault spares those linked meanwhile.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use super::retention::{Ties, attached_to, reachable, surplus_tags};
use super::{Registry, Repo};
use crate::config::Retention;
use crate::metrics::METRICS;
use crate::oci::{Descriptor, Digest, Outline, Reference, Result};
use crate::store::{Key, Record, Shelf};

/// What a collection removed, or in a dry run would remove.
#[derive(Default, serde::Serialize)]
pub(crate) struct Collected {
    tags: Vec<String>,
    manifests: Vec<String>,
    files: u64,
    bytes: u64,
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
    pub(crate) async fn collect(&self, dry_run: bool) -> Result<Collected> {
        let (_alone, _change) = (self.collecting.lock().await, self.begin_change()?);
        let (sweep, mut live, mut collected) =
            (self.vault.begin_sweep(), HashSet::new(), Collected::default());
        for name in self.vault.repositories() {
            // One damaged repository keeps all that it has, and does not stop the others.
            let plan = self.settle(&self.resolve_pushed(&name), dry_run).await;
            let plan = plan
                .inspect_err(|error| METRICS.storage_failed("collect garbage in a repository", error))
                .unwrap_or_default();
            for (shelf, going) in [(Shelf::Blobs, &plan.blobs), (Shelf::Manifests, &plan.manifests)] {
                // A removal whose sync failed could otherwise come back after its file has gone.
                self.vault.sync(&name, shelf.clone()).await?;
                // From the names, so that a damaged record keeps its content. After a real removal, a record of
                // the same digest is a new push's.
                let digests =
                    self.vault.keys(&name, shelf).await?.into_iter().filter_map(|key| key.parse().ok());
                live.extend(digests.filter(|digest| !(dry_run && going.contains(digest))));
            }
            for shelf in Shelf::NOTES {
                for key in self.vault.keys(&name, shelf.clone()).await? {
                    if !(dry_run && plan.others.contains(&(shelf.clone(), key.clone()))) {
                        let record = match self.vault.record(Key::new(&name, shelf.clone(), &key)).await {
                            Err(error) if error.kind() == std::io::ErrorKind::InvalidData => None,
                            record => record?,
                        };
                        live.extend(record.map(|record| record.content.digest.clone()));
                    }
                }
            }
            collected.tags.extend(plan.tags.iter().map(|tag| format!("{name}:{tag}")));
            collected.manifests.extend(plan.manifests.iter().map(|digest| format!("{name}@{digest}")));
        }
        (collected.files, collected.bytes) = sweep.finish(live, dry_run).await?;
        if !dry_run {
            METRICS.collected_bytes.inc_by(collected.bytes);
            METRICS.collections.inc();
            collected
                .tags
                .iter()
                .chain(&collected.manifests)
                .for_each(|image| tracing::info!(image, "dropped by retention"));
            if collected.files > 0 {
                tracing::info!(files = collected.files, bytes = collected.bytes, "collected garbage");
            }
        }
        Ok(collected)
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
            || self.is_promised(repo, &record.content.digest, self.gc.grace.0)
    }

    async fn settle(&self, repo: &Repo, dry_run: bool) -> Result<Plan> {
        let rule = self.retention.iter().find(|rule| repo.matches(&rule.repositories));
        // The slow work comes before the lock, so that pushes wait only for what changed since.
        let mut manifests = HashMap::new();
        self.survey(repo, &mut manifests).await?;
        let lost_subjects = match rule.and_then(|rule| rule.untagged_after) {
            Some(_) => self.lost_subjects(repo, &manifests).await,
            None => HashSet::new(),
        };

        let _lock = self.lock(&repo.name).write().await;
        let records = self.survey(repo, &mut manifests).await?;
        let mut plan = match rule {
            Some(rule) => self.retain(repo, rule, &records, &manifests, &lost_subjects).await?,
            None => Plan::default(),
        };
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
        for (_, ties) in staying {
            let legacy = ties
                .legacy
                .iter()
                .filter_map(|name| name.digest().or_else(|| tarsums.get(&name.to_string())));
            needed.extend(ties.blobs.iter().chain(&ties.children).chain(legacy).cloned());
        }
        let blobs = self.vault.scan(&repo.name, Shelf::Blobs).await?.into_iter().map(|(_, record)| record);
        let unneeded = blobs.filter(|record| {
            !needed.contains(&record.content.digest) && !self.is_recent(repo, record, self.gc.grace.0)
        });
        plan.blobs = unneeded.map(|record| record.content.digest).collect();
        let held = self.vault.keys(&repo.name, Shelf::Blobs).await?;
        let unnamed = tarsums
            .into_iter()
            .filter(|(_, blob)| plan.blobs.contains(blob) || !held.contains(&blob.to_string()));
        plan.others.extend(unnamed.map(|(sum, _)| (Shelf::Tarsums, sum)));
        for tag in self.vault.keys(&repo.name, Shelf::TagNotes).await? {
            if plan.tags.contains(&tag) || self.pushed(repo, Shelf::Tags, &tag).await?.is_none() {
                plan.others.insert((Shelf::TagNotes, tag));
            }
        }
        if !dry_run {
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
        }
        Ok(plan)
    }

    /// The subjects that exist neither here nor upstream. One that upstream cannot rule out is not lost.
    async fn lost_subjects(&self, repo: &Repo, manifests: &HashMap<Digest, Ties>) -> HashSet<Digest> {
        let subjects: HashSet<_> = manifests.values().filter_map(|ties| ties.subject.clone()).collect();
        let mut lost = HashSet::new();
        for subject in subjects.into_iter().filter(|subject| !manifests.contains_key(subject)) {
            let is_lost = match repo.remote() {
                Some(remote) => {
                    let found = super::pull::promptly(
                        remote,
                        self.mirror.manifest(remote, &Reference::Digest(subject.clone())),
                    )
                    .await;
                    found.is_err_and(|error| error.is_proof_of_absence())
                }
                // A mirror that is only closed may open again.
                None => repo.is_local_only,
            };
            lost.extend(is_lost.then_some(subject));
        }
        lost
    }

    async fn retain(
        &self,
        repo: &Repo,
        rule: &Retention,
        records: &[Record],
        manifests: &HashMap<Digest, Ties>,
        lost: &HashSet<Digest>,
    ) -> Result<Plan> {
        let (tags, mut plan) = (self.vault.scan(&repo.name, Shelf::Tags).await?, Plan::default());
        if let Some(keep) = rule.keep_tags {
            let movable: Vec<_> =
                tags.iter().filter(|(tag, _)| !self.is_immutable(repo, tag)).cloned().collect();
            plan.tags.extend(surplus_tags(&movable, keep.get()).into_iter().map(String::from));
        }
        let Some(after) = rule.untagged_after.map(|after| after.0.max(self.gc.grace.0)) else {
            return Ok(plan);
        };
        // A tag that goes now still counts, since its manifest's time as an untagged one is only beginning.
        let (mut roots, mut attachments) = (Vec::new(), Vec::new());
        for (tag, record) in &tags {
            match attached_to(tag).filter(|subject| {
                manifests.contains_key(subject)
                    && *subject != record.content.digest
                    && !self.is_immutable(repo, tag)
            }) {
                Some(subject) => attachments.push((subject, record.content.digest.clone())),
                None => roots.push(&record.content.digest),
            }
        }
        roots.extend(
            records
                .iter()
                .filter(|record| self.is_recent(repo, record, after))
                .map(|record| &record.content.digest),
        );
        let subjects = manifests.values().filter_map(|ties| ties.subject.as_ref());
        roots.extend(subjects.filter(|subject| !manifests.contains_key(subject) && !lost.contains(subject)));
        let kept = reachable(manifests, &attachments, roots);

        plan.tags.extend(
            tags.iter()
                .filter(|(_, record)| !kept.contains(&record.content.digest))
                .map(|(tag, _)| tag.clone()),
        );
        plan.manifests = manifests.keys().filter(|digest| !kept.contains(digest)).cloned().collect();
        Ok(plan)
    }
}
