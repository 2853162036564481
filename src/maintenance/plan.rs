//! Deciding what goes from one repository.

use std::collections::{HashMap, HashSet};

use super::retention::{Dropped, Holdings, Lost, References, RetentionRule};
use crate::hosted::{Contents, Items, Record, RecordKind, V1Plan};
use crate::oci::{Digest, Result};
use crate::registry::{Registry, Repo};
use crate::support::try_each;

/// What goes from one repository.
#[derive(Default)]
pub(super) struct Plan {
    pub(super) tags: Vec<String>,
    pub(super) manifests: HashSet<Digest>,
    pub(super) blobs: HashSet<Digest>,
    /// The records of tarsums and of V1 notes, by kind and key.
    pub(super) others: HashSet<(RecordKind, String)>,
    /// The tags that are to be rewritten with the alias by which they are immutable.
    pub(super) aliases: Vec<(String, Record)>,
    /// A tag whose manifest has no record. What it needs is unknown, so nothing may go.
    pub(super) broken_tag: Option<String>,
    /// Whether something stays only for now, until its time is up or upstream has dropped its subject.
    pub(super) waits: bool,
}

impl Plan {
    pub(super) fn is_empty(&self) -> bool {
        let counts =
            [self.tags.len(), self.manifests.len(), self.blobs.len(), self.others.len(), self.aliases.len()];
        counts == [0; 5] && self.broken_tag.is_none()
    }
}

/// Reads a repository and plans for it, as often as it is listed anew. It reads each manifest only once.
pub(super) struct Planner<'a> {
    registry: &'a Registry,
    repo: &'a Repo,
    retention: Option<&'a RetentionRule<'a>>,
    manifests: HashMap<Digest, References>,
    /// The manifests' records.
    records: Vec<Record>,
    tags: Vec<(String, Record)>,
    lost: Lost,
    /// The manifests that this collection has taken a tag from.
    pub(super) released: HashSet<Digest>,
}

impl<'a> Planner<'a> {
    pub(super) fn new(
        registry: &'a Registry,
        repo: &'a Repo,
        retention: Option<&'a RetentionRule<'a>>,
    ) -> Self {
        let (manifests, records, tags, lost, released) = Default::default();
        Self { registry, repo, retention, manifests, records, tags, lost, released }
    }

    pub(super) fn holdings(&self) -> Holdings<'_> {
        Holdings { manifests: &self.manifests, records: &self.records, tags: &self.tags }
    }

    async fn scan(&self, kind: RecordKind, items: &Items) -> Result<Vec<(String, Record)>> {
        Ok(self.registry.store().scan_listed(self.repo.name(), kind, items).await?)
    }

    /// Says whether the repository has no garbage, and will have none until it changes.
    ///
    /// To save requests, a tag's record stands in for its manifest's. Nothing is removed on that basis.
    pub(super) async fn finds_it_settled(mut self, contents: &Contents) -> Result<bool> {
        self.tags = self.scan(RecordKind::Tags, contents.of(&RecordKind::Tags)).await?;
        let mut unread = contents.of(&RecordKind::Manifests).clone();
        let records = self.tags.iter().map(|(_, record)| record);
        let borrowed: Vec<_> =
            records.filter(|tag| unread.remove(&tag.content.digest.to_string()).is_some()).cloned().collect();
        let tagged: Vec<_> = borrowed.iter().map(|record| record.content.digest.clone()).collect();
        self.read_manifests(&unread, borrowed).await?;
        // Only a referrer's own record says where its subject lives.
        if tagged
            .iter()
            .any(|digest| self.manifests.get(digest).is_some_and(|manifest| manifest.subject.is_some()))
        {
            return Ok(false);
        }
        let plan = self.plan(contents).await?;
        Ok(plan.is_empty() && !plan.waits)
    }

    /// Brings the planner up to date with a listing.
    pub(super) async fn survey(&mut self, contents: &Contents) -> Result<()> {
        self.tags = self.scan(RecordKind::Tags, contents.of(&RecordKind::Tags)).await?;
        self.read_manifests(contents.of(&RecordKind::Manifests), Vec::new()).await
    }

    /// Reads the manifests that are `listed`, and those of `records`.
    async fn read_manifests(&mut self, listed: &Items, mut records: Vec<Record>) -> Result<()> {
        records.extend(self.scan(RecordKind::Manifests, listed).await?.into_iter().map(|(_, record)| record));
        let (store, mut known) = (self.registry.store(), std::mem::take(&mut self.manifests));
        let read = |Record { content, .. }: &Record| {
            let (known, content) = (known.remove(&content.digest), content.clone());
            async move {
                let references = match known {
                    Some(references) => references,
                    None => References::of(store.parsed_manifest(&content).await?),
                };
                Result::<_>::Ok((content.digest, references))
            }
        };
        self.manifests = try_each(store.parallelism(), &records, read).await?.into_iter().collect();
        self.records = records;
        Ok(())
    }

    /// Asks upstream about the subjects that are not here. That can be slow, so it comes before any lock.
    pub(super) async fn find_lost_subjects(&mut self) {
        if let Some(retention) = self.retention {
            self.lost = retention.lost_subjects(&self.holdings()).await;
        }
    }

    /// Plans the removal of what retention drops, and of the blobs, tarsums and notes that nothing then needs.
    pub(super) async fn plan(&self, contents: &Contents) -> Result<Plan> {
        let broken_tag = self.tags.iter().find(|(_, tag)| !self.manifests.contains_key(&tag.content.digest));
        if let Some((tag, _)) = broken_tag {
            return Ok(Plan { broken_tag: Some(tag.clone()), ..Plan::default() });
        }
        let (hosted, name) = (self.registry.hosted(), self.repo.name());
        let dropped =
            self.retention.map(|retention| retention.apply(&self.holdings(), &self.lost, &self.released));
        let Dropped { tags, manifests, waits } = dropped.unwrap_or_default();
        let mut plan = Plan { tags, manifests, waits, ..Plan::default() };
        let is_going = |tag: &String| plan.tags.binary_search(tag).is_ok();
        plan.aliases = self.registry.unnoted_aliases(self.repo, &self.tags);
        plan.aliases.retain(|(tag, _)| !is_going(tag));
        let notes = contents.of(&RecordKind::TagNotes).keys();
        let notes = notes.filter(|tag| is_going(tag) || !contents.has(&RecordKind::Tags, tag));
        plan.others.extend(notes.map(|tag| (RecordKind::TagNotes, tag.clone())));

        let staying = self.manifests.iter().filter(|(digest, _)| !plan.manifests.contains(digest));
        let staying: Vec<_> = staying.map(|(_, references)| references).collect();
        let v1_roots = staying.iter().filter_map(|references| references.v1_source.clone()).collect();
        let V1Plan { dropped_notes, kept_layers: mut needed, waits } =
            hosted.plan_v1_images(name, contents, v1_roots, !staying.is_empty()).await?;
        plan.others.extend(dropped_notes);
        plan.waits |= waits;

        let tarsums = self.scan(RecordKind::Tarsums, contents.of(&RecordKind::Tarsums)).await?.into_iter();
        let tarsums: HashMap<_, _> = tarsums.map(|(sum, record)| (sum, record.content.digest)).collect();
        let is_held = |blob: &Digest| contents.has(&RecordKind::Blobs, blob);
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
        let mut unneeded = contents.of(&RecordKind::Blobs).clone();
        unneeded.retain(|item, _| !is_in_doubt && item.parse().is_ok_and(|digest| !needed.contains(&digest)));
        for (_, record) in self.scan(RecordKind::Blobs, &unneeded).await? {
            if hosted.grace.is_recent(name, &record, hosted.grace.length) {
                plan.waits = true;
            } else {
                plan.blobs.insert(record.content.digest);
            }
        }
        for (sum, blob) in tarsums {
            if plan.blobs.contains(&blob) || !(is_in_doubt || is_held(&blob)) {
                plan.others.insert((RecordKind::Tarsums, sum));
            }
        }
        Ok(plan)
    }
}
