//! Which tags and manifests of a repository stay. `collect` carries the decisions out.

use std::collections::{HashMap, HashSet};

use super::attachments::{Attachment, subject_of_tag};
use super::{Registry, Repo};
use crate::config::Retention;
use crate::oci::Digest;
use crate::oci::legacy::{BlobName, ImageId};
use crate::store::{Record, SubjectHome};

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

/// Subjects that their homes no longer have.
pub(super) type Lost = HashSet<(Digest, SubjectHome)>;

/// A repository as retention sees it.
pub(super) struct Holdings<'a> {
    pub(super) manifests: &'a HashMap<Digest, Ties>,
    /// Those of the manifests.
    pub(super) records: &'a [Record],
    pub(super) tags: &'a [(String, Record)],
}

impl<'a> Holdings<'a> {
    pub(super) fn attachments(&self) -> impl Iterator<Item = Attachment<'a>> {
        let referrers = self.records.iter().filter_map(|record| {
            let subject = self.manifests.get(&record.content.digest)?.subject.clone()?;
            Some(Attachment { subject, tag: None, record })
        });
        referrers.chain(self.tags.iter().filter_map(|(tag, record)| Attachment::by_tag(tag, record)))
    }
}

/// The tags beyond the `keep` most recently pushed. Attached tags are not counted.
fn surplus_tags(tags: &[(String, Record)], keep: usize) -> Vec<&str> {
    let mut counted: Vec<_> = tags.iter().filter(|(tag, _)| subject_of_tag(tag).is_none()).collect();
    counted.sort_by_key(|(_, record)| std::cmp::Reverse(record.written()));
    counted.into_iter().skip(keep).map(|(tag, _)| tag.as_str()).collect()
}

/// The `roots`, and all that they keep: an index its children, and a subject its attachments.
fn reachable<'a>(
    manifests: &'a HashMap<Digest, Ties>,
    attachments: &'a [Attachment<'a>],
    roots: Vec<&'a Digest>,
) -> HashSet<&'a Digest> {
    let mut keeps: HashMap<&Digest, Vec<&Digest>> = HashMap::new();
    for (digest, ties) in manifests {
        keeps.entry(digest).or_default().extend(&ties.children);
    }
    for Attachment { subject, record, .. } in attachments {
        keeps.entry(subject).or_default().push(&record.content.digest);
    }
    let (mut kept, mut queue) = (HashSet::new(), roots);
    while let Some(digest) = queue.pop() {
        if kept.insert(digest) {
            queue.extend(keeps.get(digest).into_iter().flatten());
        }
    }
    kept
}

impl Registry {
    /// The rule that applies. A pattern that matches only an alias drops nothing, since aliases change with the
    /// upstreams, but it still keeps later rules off the repository.
    pub(super) fn retention_rule(&self, repo: &Repo) -> Option<&Retention> {
        let first = self.retention.iter().find(|rule| repo.matches(&rule.repositories));
        first.filter(|rule| rule.repositories.matches(repo.name.as_str()))
    }

    pub(super) async fn lost_subjects(&self, repo: &Repo, rule: &Retention, held: &Holdings<'_>) -> Lost {
        let absent: Lost = held
            .attachments()
            .filter(|attachment| !held.manifests.contains_key(&attachment.subject))
            .filter(|attachment| attachment.tag.is_some() || rule.untagged_after.is_some())
            .filter_map(|attachment| Some((attachment.subject, attachment.record.subject_home.clone()?)))
            .collect();
        let mut lost = Lost::new();
        for (subject, home) in absent {
            if self.is_lost(repo, &subject, &home).await {
                lost.insert((subject, home));
            }
        }
        lost
    }

    pub(super) fn retain(&self, repo: &Repo, rule: &Retention, held: &Holdings<'_>, lost: &Lost) -> Dropped {
        let Holdings { manifests, records, tags } = *held;
        let (mut plan, wait) = (
            Dropped::default(),
            rule.untagged_after.map(|after| after.0).unwrap_or_default().max(self.gc.grace.0),
        );
        if let Some(keep) = rule.keep_tags {
            let movable: Vec<_> = tags
                .iter()
                .filter(|(tag, record)| !self.is_immutable(repo, tag, Some(record)))
                .cloned()
                .collect();
            plan.tags.extend(surplus_tags(&movable, keep.get()).into_iter().map(String::from));
        }
        // An attachment shares the fate of its subject only where that fate is known. The others are kept.
        let (bound, free): (Vec<_>, Vec<_>) =
            held.attachments().partition(|Attachment { subject, tag, record }| {
                let is_known = match record.subject_home.clone() {
                    Some(home) if manifests.contains_key(subject) => home == SubjectHome::Here,
                    Some(home) => lost.contains(&(subject.clone(), home)),
                    None => false,
                };
                is_known && tag.is_none_or(|tag| !self.is_immutable(repo, tag, Some(record)))
            });
        let orphans = bound.iter().filter(|attachment| {
            !manifests.contains_key(&attachment.subject) && !self.is_recent(repo, attachment.record, wait)
        });
        plan.tags.extend(orphans.filter_map(|attachment| attachment.tag).map(String::from));
        if rule.untagged_after.is_some() {
            // A tag that goes now still counts, since its manifest's time as an untagged one is only beginning.
            let bound_tags: HashSet<_> = bound.iter().filter_map(|attachment| attachment.tag).collect();
            let tagged =
                tags.iter().filter(|(tag, _)| !bound_tags.contains(tag.as_str())).map(|(_, record)| record);
            let recent = records.iter().filter(|record| self.is_recent(repo, record, wait));
            let roots = tagged.chain(recent).chain(free.iter().map(|attachment| attachment.record));
            let kept = reachable(manifests, &bound, roots.map(|record| &record.content.digest).collect());
            plan.tags.extend(
                tags.iter()
                    .filter(|(_, record)| !kept.contains(&record.content.digest))
                    .map(|(tag, _)| tag.clone()),
            );
            plan.manifests = manifests.keys().filter(|digest| !kept.contains(digest)).cloned().collect();
        }
        plan.tags.sort();
        plan.tags.dedup();
        plan
    }
}
