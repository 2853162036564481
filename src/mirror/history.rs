//! The digests that each mirrored tag has named.
//!
//! A tag that has never moved has no history of its own, since its pointer says all there is to say.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::store::MirrorStore;
use crate::cache::{CachedRef, Table};
use crate::cluster::Note;
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::{micros, wall_clock};

const VERSIONS_KEPT: usize = 16;

/// One digest that a tag has named. Times are in microseconds since 1970.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub(crate) digest: Digest,
    pub(crate) first_seen: u64,
    /// When the tag last came to name it, which is later than `first_seen` after a rollback.
    pub(crate) since: u64,
    /// Whether the tag was deleted while it named this.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    ended: bool,
}

/// A tag's versions, the newest first.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct History(pub(crate) Vec<Version>);

impl History {
    /// Adds what another replica knows. The result is the same in either order.
    fn merge(&mut self, other: &Self) {
        for version in &other.0 {
            match self.0.iter_mut().find(|known| known.digest == version.digest) {
                Some(known) => {
                    known.first_seen = known.first_seen.min(version.first_seen);
                    (known.since, known.ended) =
                        (known.since, known.ended).max((version.since, version.ended));
                }
                None => self.0.push(version.clone()),
            }
        }
        self.0.sort_unstable_by(|a, b| (b.since, &b.digest).cmp(&(a.since, &a.digest)));
    }

    /// Adds the digest of a stored pointer, whose time is when it was first seen.
    fn include(&mut self, pointer: Option<CachedRef>) {
        let Some(CachedRef { digest, checked }) = pointer else { return };
        if self.0.iter().all(|known| known.digest != digest) {
            let time = micros(checked);
            self.merge(&Self(vec![Version { digest, first_seen: time, since: time, ended: false }]));
        }
    }

    /// Notes that the tag now names this digest, or with `None` that it has been deleted.
    pub(super) fn advance(&mut self, digest: Option<&Digest>) {
        match (digest, self.0.first_mut()) {
            (None, newest) => newest.into_iter().for_each(|newest| newest.ended = true),
            (Some(digest), Some(newest)) if newest.digest == *digest && !newest.ended => {}
            (Some(digest), newest) => {
                // Replicas' clocks differ, and a later version must still sort first.
                let since =
                    micros(wall_clock()).max(newest.map_or(0, |newest| newest.since.saturating_add(1)));
                self.merge(&Self(vec![Version {
                    digest: digest.clone(),
                    first_seen: since,
                    since,
                    ended: false,
                }]));
            }
        }
    }

    /// Whether one more version would push out an old one.
    pub(super) fn is_full(&self) -> bool {
        self.0.len() >= VERSIONS_KEPT
    }

    /// Drops the oldest versions to stay within the bound, and the `spared` ones last.
    fn trim(&mut self, spared: &[Digest]) {
        while self.0.len() > VERSIONS_KEPT {
            let oldest = self.0.iter().rposition(|version| !spared.contains(&version.digest));
            self.0.remove(oldest.filter(|at| *at > 0).unwrap_or(self.0.len() - 1));
        }
    }

    /// The versions since the tag was last deleted, each with how long ago the tag left it.
    pub(super) fn live(&self) -> impl Iterator<Item = (&Digest, Duration)> {
        let now = micros(wall_clock());
        let left = [now].into_iter().chain(self.0.iter().map(|successor| successor.since));
        let live = self.0.iter().take_while(|version| !version.ended).zip(left);
        live.map(move |(version, left)| (&version.digest, Duration::from_micros(now.saturating_sub(left))))
    }
}

#[derive(Clone)]
pub(super) struct Histories(pub(super) Arc<MirrorStore>);

fn row_key(repo: &RepoKey, tag: &Tag) -> String {
    format!("{}:{tag}", repo.as_str())
}

impl Histories {
    /// Whether a tag may have named another digest before, as far as this replica knows. It answers from memory if it
    /// can.
    pub(super) async fn has_moved(&self, repo: &RepoKey, tag: &Tag) -> bool {
        let key = (repo.clone(), tag.clone());
        if let Some(has_moved) = self.0.moved_tags.get(&key) {
            return has_moved;
        }
        let has_moved = self.here(repo, tag).await.0.len() > 1;
        self.0.moved_tags.get_or_insert_with(&key, || has_moved)
    }

    /// What this replica knows.
    pub(super) async fn here(&self, repo: &RepoKey, tag: &Tag) -> History {
        let cache = &self.0.cache;
        let mut history: History =
            cache.row(Table::Histories, row_key(repo, tag)).await.ok().flatten().unwrap_or_default();
        history.include(cache.pointer(repo.clone(), tag.to_string()).await.ok().flatten());
        history
    }

    /// What all replicas know, as far as the bucket answers.
    pub(super) async fn anywhere(&self, repo: &RepoKey, tag: &Tag) -> History {
        let mut history = self.here(repo, tag).await;
        if let Some(cluster) = &self.0.cluster {
            let (shared, label) = (&cluster.shared, tag.as_str());
            let (note, pointer) = Box::pin(futures_util::future::join(
                shared.note(Note::History, repo, label),
                shared.pointer(repo, label),
            ))
            .await;
            let mut others: History = note.ok().flatten().unwrap_or_default();
            others.include(pointer.ok().flatten());
            history.merge(&others);
        }
        history
    }

    pub(super) async fn save_here(&self, repo: &RepoKey, tag: &Tag, history: &History, spared: &[Digest]) {
        let mut history = history.clone();
        history.trim(spared);
        self.0.cache.set_row(Table::Histories, row_key(repo, tag), Some(&history)).await;
        self.0.moved_tags.update(&(repo.clone(), tag.clone()), |_| history.0.len() > 1);
    }

    /// Stores a history here and in the bucket. If it is too long, the `spared` versions stay.
    pub(super) async fn save(&self, repo: &RepoKey, tag: &Tag, history: &History, spared: &[Digest]) {
        self.save_here(repo, tag, history, spared).await;
        if let Some(cluster) = &self.0.cluster {
            let change = |shared: &mut History| {
                shared.merge(history);
                shared.trim(spared);
            };
            // If this fails, the next change of the tag brings the bucket up to date.
            let _ = Box::pin(cluster.shared.change_note(Note::History, repo, tag.as_str(), change)).await;
        }
    }

    /// Forgets the histories of which nothing is cached, which bounds their number.
    pub(super) async fn prune(&self) {
        let is_needed = |cache: &crate::cache::Cache, history: History| {
            history.0.iter().any(|version| cache.contains(&version.digest))
        };
        self.0.cache.retain_rows(Table::Histories, is_needed).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::describe;

    fn digest(id: u8) -> Digest {
        describe(&[id]).digest
    }

    fn after(ids: impl IntoIterator<Item = u8>) -> History {
        let mut history = History::default();
        ids.into_iter().for_each(|id| history.advance(Some(&digest(id))));
        history
    }

    fn live(history: &History) -> Vec<Digest> {
        history.live().map(|(digest, _)| digest.clone()).collect()
    }

    #[test]
    fn a_rollback_keeps_the_first_sight_and_a_delete_ends_all_before_it() {
        let mut history = after([1, 2]);
        let first_seen = history.0[1].first_seen;
        history.advance(Some(&digest(1)));
        assert_eq!((live(&history), history.0[0].first_seen), (vec![digest(1), digest(2)], first_seen));

        let unaware = history.clone();
        history.advance(None);
        history.merge(&unaware);
        assert_eq!(live(&history), []);
        history.advance(Some(&digest(3)));
        assert_eq!((live(&history), history.0.len()), (vec![digest(3)], 3));
    }

    #[test]
    fn the_bound_spares_what_is_still_needed() {
        let mut history = after(0..40);
        history.trim(&[digest(3)]);
        assert_eq!(live(&history), (25..40).rev().chain([3]).map(digest).collect::<Vec<_>>());
    }
}
