//! Removing a repository's garbage in short batches.
//!
//! Each batch is planned anew under the repository's lock, so no manifest is accepted between a decision and its
//! removal. Requests get their turn between batches.

use std::collections::HashSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::plan::{Plan, Planner};
use super::retention::{Holdings, RetentionRule};
use crate::hosted::{Contents, RecordKey, RecordKind};
use crate::oci::{Digest, Result};
use crate::registry::{Registry, Repo};
use crate::s3::LONGEST_PAUSE;
use crate::support::try_each;

/// How long a batch goes on removing.
const BATCH_TIME: Duration = Duration::from_millis(500);
/// The records that are removed between two looks at the clock.
const STEP: usize = 32;

pub(super) struct Pruned {
    /// What has gone, or in a dry run would go.
    pub(super) plan: Plan,
    /// Whether the records may no longer be those that were listed.
    pub(super) has_changed: bool,
    /// Whether there will be no garbage until the repository changes.
    pub(super) is_settled: bool,
}

pub(super) struct Pruner<'a> {
    pub(super) registry: &'a Registry,
    pub(super) repo: &'a Repo,
    pub(super) retention: Option<&'a RetentionRule<'a>>,
}

/// When a batch has to end. Its first step is always taken, so that every batch gets somewhere.
struct Deadline {
    at: Instant,
    has_begun: bool,
}

impl Deadline {
    fn has_passed(&mut self) -> bool {
        std::mem::replace(&mut self.has_begun, true) && Instant::now() > self.at
    }
}

/// Groups manifests so that an index comes before its children. One that stays for now is then still whole.
fn parents_first(going: &HashSet<Digest>, held: &Holdings<'_>) -> Vec<Vec<Digest>> {
    let (mut rest, mut levels): (Vec<_>, _) = (going.iter().cloned().collect(), Vec::new());
    while !rest.is_empty() {
        let references = rest.iter().filter_map(|digest| held.manifests.get(digest));
        let children: HashSet<_> = references.flat_map(|references| &references.children).collect();
        let (mut below, mut level): (Vec<_>, Vec<_>) =
            rest.into_iter().partition(|digest| children.contains(digest));
        if level.is_empty() {
            level.append(&mut below);
        }
        levels.push(level);
        rest = below;
    }
    levels
}

impl Pruner<'_> {
    fn planner(&self) -> Planner<'_> {
        Planner::new(self.registry, self.repo, self.retention)
    }

    /// Decides what goes from the repository and, unless it is a dry run, removes those records.
    pub(super) async fn prune(&self, contents: &Contents, dry_run: bool) -> Result<Pruned> {
        let untouched = |is_settled| Pruned { plan: Plan::default(), has_changed: false, is_settled };
        if !contents.is_empty()
            && matches!(Box::pin(self.planner().finds_it_settled(contents)).await, Ok(true))
        {
            return Ok(untouched(true));
        }
        // The slow work comes before the lock, so that pushes wait only for what has changed since.
        let mut planner = self.planner();
        planner.survey(contents).await?;
        planner.find_lost_subjects().await;
        let plan = planner.plan(contents).await?;
        if plan.is_empty() && !contents.is_empty() {
            return Ok(untouched(!plan.waits));
        }
        let mut done = Plan::default();
        while !Box::pin(self.batch(&mut planner, dry_run, &mut done)).await? {
            if self.registry.store().is_shared() {
                // Long enough for a replica that waits for the lease to find it free.
                sleep(3 * LONGEST_PAUSE).await;
            }
        }
        Ok(Pruned { plan: done, has_changed: true, is_settled: false })
    }

    /// Says whether it was the last batch.
    async fn batch(&self, planner: &mut Planner<'_>, dry_run: bool, done: &mut Plan) -> Result<bool> {
        let (store, name) = (self.registry.store(), self.repo.name());
        let (_lock, locked) = (self.registry.hosted().exclusive(name).await?, Instant::now());
        let contents = store.contents(name).await?;
        planner.survey(&contents).await?;
        let plan = planner.plan(&contents).await?;
        if let Some(tag) = &plan.broken_tag {
            return Err(RecordKey::new(name, RecordKind::Tags, tag)
                .damaged(&"its manifest has no record")
                .into());
        }
        if dry_run {
            *done = plan;
            return Ok(true);
        }
        // In a huge repository planning takes long too, and must not take nearly all of the time.
        let mut deadline =
            Deadline { at: Instant::now() + BATCH_TIME.max(locked.elapsed()), has_begun: false };
        let (held, before) = (planner.holdings(), done.tags.len());
        let is_last = self.remove_images(&plan, &held, &mut deadline, done).await?
            && self.remove_rest(plan, &mut deadline).await?;
        let untagged = held.tags.iter().filter(|(tag, _)| done.tags[before..].binary_search(tag).is_ok());
        let released: Vec<_> = untagged.map(|(_, record)| record.content.digest.clone()).collect();
        planner.released.extend(released);
        Ok(is_last)
    }

    /// Removes tags and then manifests, which leaves nothing without what it needs, wherever it stops.
    async fn remove_images(
        &self,
        plan: &Plan,
        held: &Holdings<'_>,
        deadline: &mut Deadline,
        done: &mut Plan,
    ) -> Result<bool> {
        let (registry, repo, at_once) = (self.registry, self.repo, self.registry.store().parallelism());
        let log = |image: String| tracing::info!(image, "dropped by retention");
        let is_going = |tag: &str| plan.tags.binary_search_by(|going| going.as_str().cmp(tag)).is_ok();
        let tags: Vec<_> = held.tags.iter().filter(|(tag, _)| is_going(tag)).collect();
        for step in tags.chunks(STEP) {
            if deadline.has_passed() {
                return Ok(false);
            }
            registry.remove_tags(repo, step).await?;
            step.iter().for_each(|(tag, _)| log(format!("{}:{tag}", repo.name())));
            done.tags.extend(step.iter().map(|(tag, _)| tag.clone()));
        }
        let mut attachments: Vec<_> = held.attachments().collect();
        attachments.retain(|attachment| {
            plan.manifests.contains(&attachment.subject) && !attachment.tag.is_some_and(is_going)
        });
        let levels = parents_first(&plan.manifests, held);
        for step in levels.iter().flat_map(|level| level.chunks(STEP)) {
            if deadline.has_passed() {
                return Ok(false);
            }
            let losing = attachments.iter().filter(|attachment| {
                step.contains(&attachment.subject)
                    && !done.manifests.contains(&attachment.record.content.digest)
            });
            try_each(at_once, losing.collect::<Vec<_>>(), |attachment| {
                registry.note_subject_going(repo, attachment)
            })
            .await?;
            try_each(at_once, step, |digest| registry.remove_manifest(repo, digest)).await?;
            step.iter().for_each(|digest| log(format!("{}@{digest}", repo.name())));
            done.manifests.extend(step.iter().cloned());
        }
        Ok(true)
    }

    /// Removes what only the images that have gone needed, with the blobs last.
    async fn remove_rest(&self, plan: Plan, deadline: &mut Deadline) -> Result<bool> {
        let (store, name) = (self.registry.store(), self.repo.name());
        for step in plan.aliases.chunks(STEP) {
            if deadline.has_passed() {
                return Ok(false);
            }
            let write = |(tag, record): &(String, _)| {
                store.write_record(RecordKey::new(name, RecordKind::Tags, tag), Clone::clone(record))
            };
            try_each(store.parallelism(), step, write).await?;
        }
        let others: Vec<_> =
            plan.others.into_iter().map(|(kind, item)| RecordKey::new(name, kind, &item)).collect();
        let blobs: Vec<_> =
            plan.blobs.iter().map(|digest| RecordKey::new(name, RecordKind::Blobs, digest)).collect();
        for step in others.chunks(STEP).chain(blobs.chunks(STEP)) {
            if deadline.has_passed() {
                return Ok(false);
            }
            try_each(store.parallelism(), step, |key| store.remove_listed(key.clone())).await?;
        }
        store.tidy(name).await?;
        Ok(true)
    }
}
