//! Which tags and manifests of a repository stay. `collect` carries the decisions out.

use std::collections::{HashMap, HashSet};

use super::{Registry, Repo};
use crate::config::Retention;
use crate::oci::legacy::{BlobName, ImageId};
use crate::oci::{Digest, Reference, Result};
use crate::store::{Record, Shelf};

/// What a manifest is tied to.
#[derive(Clone, Default)]
pub(super) struct Ties {
    pub(super) blobs: Vec<Digest>,
    pub(super) children: Vec<Digest>,
    pub(super) subject: Option<Digest>,
    pub(super) legacy: Vec<BlobName>,
    pub(super) v1_source: Option<ImageId>,
}

#[derive(Default)]
pub(super) struct Dropped {
    pub(super) tags: Vec<String>,
    pub(super) manifests: HashSet<Digest>,
}

/// The manifest that a tag such as cosign's `sha256-<hex>.sig` is attached to.
fn attached_to(tag: &str) -> Option<Digest> {
    tag.split('.').next()?.replacen('-', ":", 1).parse().ok()
}

/// The tags beyond the `keep` most recently pushed. Attached tags are not counted.
fn surplus_tags(tags: &[(String, Record)], keep: usize) -> Vec<&str> {
    let mut counted: Vec<_> = tags.iter().filter(|(tag, _)| attached_to(tag).is_none()).collect();
    counted.sort_by_key(|(_, record)| std::cmp::Reverse(record.written()));
    counted.into_iter().skip(keep).map(|(tag, _)| tag.as_str()).collect()
}

/// The `roots`, and all that they keep: an index its children, and a subject its referrers and the
/// manifests that tags attach to it.
fn reachable<'a>(
    manifests: &'a HashMap<Digest, Ties>,
    attachments: &'a [(Digest, Digest)],
    roots: Vec<&'a Digest>,
) -> HashSet<&'a Digest> {
    let mut keeps: HashMap<&Digest, Vec<&Digest>> = HashMap::new();
    for (digest, ties) in manifests {
        keeps.entry(digest).or_default().extend(&ties.children);
        ties.subject.iter().for_each(|subject| keeps.entry(subject).or_default().push(digest));
    }
    attachments.iter().for_each(|(subject, attached)| keeps.entry(subject).or_default().push(attached));
    let (mut kept, mut queue) = (HashSet::new(), roots);
    while let Some(digest) = queue.pop() {
        if kept.insert(digest) {
            queue.extend(keeps.get(digest).into_iter().flatten());
        }
    }
    kept
}

impl Registry {
    /// The subjects that exist neither here nor upstream. One that upstream cannot rule out is not lost.
    pub(super) async fn lost_subjects(
        &self,
        repo: &Repo,
        manifests: &HashMap<Digest, Ties>,
    ) -> HashSet<Digest> {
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

    pub(super) async fn retain(
        &self,
        repo: &Repo,
        rule: &Retention,
        records: &[Record],
        manifests: &HashMap<Digest, Ties>,
        lost: &HashSet<Digest>,
    ) -> Result<Dropped> {
        let (tags, mut plan) = (self.vault.scan(&repo.name, Shelf::Tags).await?, Dropped::default());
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
