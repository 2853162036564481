//! Which tags and manifests of a repository stay. `prune` carries the decisions out.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::time::Duration;

use crate::config::Retention;
use crate::hosted::{Record, SubjectHome, v1_source};
use crate::oci::legacy::{BlobName, ImageId};
use crate::oci::{Digest, Manifest, subject_of_tag};
use crate::registry::{Attachment, Registry, Repo};

/// What a manifest refers to.
#[derive(Clone, Default)]
pub(super) struct References {
    pub(crate) blobs: Vec<Digest>,
    pub(crate) children: Vec<Digest>,
    pub(crate) subject: Option<Digest>,
    pub(crate) legacy: Vec<BlobName>,
    pub(crate) v1_source: Option<ImageId>,
}

impl References {
    pub(crate) fn of(manifest: Manifest) -> Self {
        let children = manifest.children().iter().map(|child| &child.digest).chain(&manifest.mentions);
        Self {
            blobs: manifest.blobs().map(|blob| blob.digest.clone()).collect(),
            children: children.cloned().collect(),
            v1_source: v1_source(&manifest),
            subject: manifest.subject.map(|subject| subject.digest),
            legacy: manifest.legacy,
        }
    }
}

#[derive(Default)]
pub(crate) struct Dropped {
    /// In order.
    pub(crate) tags: Vec<String>,
    pub(crate) manifests: HashSet<Digest>,
    /// Whether more may go with no change to the repository.
    pub(crate) waits: bool,
}

/// Subjects of attachments that are known to be gone, each with the place where it lived.
pub(super) type Lost = HashSet<(Digest, SubjectHome)>;

/// A repository as retention sees it.
pub(super) struct Holdings<'a> {
    pub(crate) manifests: &'a HashMap<Digest, References>,
    /// The manifests' records.
    pub(crate) records: &'a [Record],
    pub(crate) tags: &'a [(String, Record)],
}

impl<'a> Holdings<'a> {
    pub(crate) fn attachments(&self) -> impl Iterator<Item = Attachment<'a>> {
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
    manifests: &'a HashMap<Digest, References>,
    attachments: &'a [Attachment<'a>],
    roots: Vec<&'a Digest>,
) -> HashSet<&'a Digest> {
    let mut keeps: HashMap<&Digest, Vec<&Digest>> = HashMap::new();
    for (digest, references) in manifests {
        keeps.entry(digest).or_default().extend(&references.children);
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

/// A rule, with the repository that it is applied to.
pub(super) struct RetentionRule<'a> {
    registry: &'a Registry,
    repo: &'a Repo,
    keep_tags: Option<NonZeroUsize>,
    untagged_after: Option<Duration>,
}

impl<'a> RetentionRule<'a> {
    /// Finds the first rule that matches the stored name. An earlier rule that matches an alias, under any order of the
    /// upstreams, may have been meant for this repository. So what that one would keep is kept too.
    pub(crate) fn find(registry: &'a Registry, rules: &[Retention], repo: &'a Repo) -> Option<Self> {
        let at = rules.iter().position(|rule| rule.repositories.matches(repo.name().as_str()))?;
        let (mut keep_tags, mut untagged_after) =
            (rules[at].keep_tags, rules[at].untagged_after.map(|after| after.0));
        let aliases = if at > 0 { registry.router().possible_aliases(repo) } else { Vec::new() };
        for earlier in
            rules[..at].iter().filter(|rule| aliases.iter().any(|alias| rule.repositories.matches(alias)))
        {
            keep_tags = keep_tags.zip(earlier.keep_tags).map(|(own, other)| own.max(other));
            untagged_after = untagged_after.zip(earlier.untagged_after).map(|(own, other)| own.max(other.0));
        }
        Some(Self { registry, repo, keep_tags, untagged_after })
    }

    /// All that decides whether it could ever drop anything from an unchanged repository.
    pub(super) fn summary(&self) -> (Option<NonZeroUsize>, bool) {
        (self.keep_tags, self.untagged_after.is_some())
    }

    /// The subjects that are not here, and whose loss would cost an attachment its place.
    fn absent_subjects(&self, held: &Holdings<'_>) -> Lost {
        held.attachments()
            .filter(|attachment| !held.manifests.contains_key(&attachment.subject))
            .filter(|attachment| attachment.tag.is_some() || self.untagged_after.is_some())
            .filter_map(|attachment| Some((attachment.subject, attachment.record.subject_home.clone()?)))
            .collect()
    }

    pub(super) async fn lost_subjects(&self, held: &Holdings<'_>) -> Lost {
        let mut lost = Lost::new();
        for (subject, home) in self.absent_subjects(held) {
            if self.registry.is_lost(self.repo, &subject, &home).await {
                lost.insert((subject, home));
            }
        }
        lost
    }

    /// `released` are the manifests that have lost a tag earlier in this collection.
    pub(crate) fn apply(&self, held: &Holdings<'_>, lost: &Lost, released: &HashSet<Digest>) -> Dropped {
        let (repo, grace) = (self.repo, &self.registry.hosted().grace);
        let Holdings { manifests, records, tags } = *held;
        let (mut plan, wait) =
            (Dropped::default(), self.untagged_after.unwrap_or_default().max(grace.length));
        plan.waits = !self.absent_subjects(held).is_empty();
        if let Some(keep) = self.keep_tags {
            let movable: Vec<_> = tags
                .iter()
                .filter(|(tag, record)| !self.registry.is_immutable(repo, tag, Some(record)))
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
                is_known && tag.is_none_or(|tag| !self.registry.is_immutable(repo, tag, Some(record)))
            });
        let orphans = bound.iter().filter(|attachment| {
            !manifests.contains_key(&attachment.subject)
                && !grace.is_recent(repo.name(), attachment.record, wait)
        });
        plan.tags.extend(orphans.filter_map(|attachment| attachment.tag).map(String::from));
        if self.untagged_after.is_some() {
            // A tag that goes now still counts, since its manifest's time as an untagged one is only beginning.
            let bound_tags: HashSet<_> = bound.iter().filter_map(|attachment| attachment.tag).collect();
            let tagged =
                tags.iter().filter(|(tag, _)| !bound_tags.contains(tag.as_str())).map(|(_, record)| record);
            let lasting = tagged.chain(free.iter().map(|attachment| attachment.record));
            let mut roots: Vec<_> = lasting.map(|record| &record.content.digest).collect();
            let kept_for_good = reachable(manifests, &bound, roots.clone()).len();
            let recent = records.iter().filter(|record| grace.is_recent(repo.name(), record, wait));
            roots.extend(recent.map(|record| &record.content.digest).chain(released));
            let kept = reachable(manifests, &bound, roots);
            plan.waits |= kept.len() > kept_for_good;
            plan.tags.extend(
                tags.iter()
                    .filter(|(_, record)| !kept.contains(&record.content.digest))
                    .map(|(tag, _)| tag.clone()),
            );
            plan.manifests = manifests.keys().filter(|digest| !kept.contains(digest)).cloned().collect();
        }
        plan.tags.sort_unstable();
        plan.tags.dedup();
        plan
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tokio::time::advance;

    use super::*;
    use crate::hosted::{RecordKey, RecordKind};
    use crate::testing::{Node, Store, describe, manifest, on_both_stores};

    const HOUR: Duration = Duration::from_secs(3600);

    on_both_stores!(
        the_newest_tags_stay_and_immutable_ones_do_not_count,
        an_image_counts_as_untagged_from_when_its_tag_left,
        an_unused_blob_goes_a_grace_period_after_a_pusher_last_relied_on_it,
    );

    async fn the_newest_tags_stay_and_immutable_ones_do_not_count(store: Store) {
        let settings = r#"
            retention = [{ repositories = ["ci/*"], keep_tags = 2 }]
            immutable = [{ repositories = ["ci/*"], tags = ["v*"] }]"#;
        let node = Node::open(&store, settings).await;
        for tag in ["v1", "c", "b", "a", "c", "v2"] {
            node.push_image("ci/app", "config", tag).await;
            node.push_image("other", "config", tag).await;
            advance(HOUR).await;
        }
        assert_eq!(node.collect().await["tags"], json!(["ci/app:b"]));
        assert_eq!(node.tags("ci/app").await, ["a", "c", "v1", "v2"]);
        assert_eq!(node.tags("other").await.len(), 5);
    }

    async fn an_image_counts_as_untagged_from_when_its_tag_left(store: Store) {
        let node =
            Node::open(&store, r#"retention = [{ repositories = ["app"], untagged_after = "7d" }]"#).await;
        node.push_image("app", "old", "latest").await;
        advance(30 * 24 * HOUR).await;
        node.push_image("app", "new", "latest").await;
        advance(7 * 24 * HOUR - HOUR).await;
        assert_eq!(node.collect().await["manifests"], json!([]));

        advance(2 * HOUR).await;
        let collected = node.collect().await;
        assert_eq!(collected["manifests"], json!([format!("app@{}", manifest("old").digest)]));
        assert_eq!(collected["files"], 2);
        assert_eq!(node.pull_blob("app", &describe(b"new").digest).await.unwrap(), b"new");
    }

    #[tokio::test(start_paused = true)]
    async fn a_head_restarts_the_whole_grace_period_on_every_replica() {
        for age in [HOUR / 2, 2 * HOUR, 5 * HOUR] {
            let store = Store::Bucket(Default::default());
            let (asked, other) = (Node::open(&store, "").await, Node::open(&store, "").await);
            let (blob, grace) = (asked.push_blob("app", "layer").await, asked.config.gc.grace.0);
            advance(age).await;
            let key = RecordKey::new(asked.repo("app").name(), RecordKind::Blobs, &blob.digest);
            asked.hosted().restart_grace(key, &blob.digest).await;
            advance(grace - HOUR / 60).await;
            assert_eq!(other.collect().await["files"], 0);
            advance(HOUR).await;
            assert_eq!(other.collect().await["files"], 1);
        }
    }

    async fn an_unused_blob_goes_a_grace_period_after_a_pusher_last_relied_on_it(store: Store) {
        let node = Node::open(&store, "").await;
        let (blob, grace) = (node.push_blob("app", "layer").await, node.config.gc.grace.0);
        advance(grace - HOUR).await;
        assert_eq!(node.collect().await["files"], 0);
        let key = RecordKey::new(node.repo("app").name(), RecordKind::Blobs, &blob.digest);
        node.hosted().restart_grace(key, &blob.digest).await;
        advance(grace - HOUR).await;
        assert_eq!(node.collect().await["files"], 0);
        advance(2 * HOUR).await;
        assert_eq!(node.collect().await["bytes"], blob.size);
    }
}
