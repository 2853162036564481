//! Which of a tag's versions to answer with when upstream cannot deliver.

use std::collections::BTreeSet;
use std::time::Duration;

use super::history::History;
use super::whole::{Holdings, PlatformState, State, platforms};
use crate::oci::Digest;

/// A platform that is whole only in older versions counts as in use for this long after the tag has left them.
const IN_USE_FOR: Duration = Duration::from_secs(30 * 86_400);

#[derive(Clone, Debug)]
pub(super) struct Choice {
    /// The newest version that is whole for the platforms in use, or else for the most of them.
    pub(super) digest: Digest,
    /// The platforms in use, by [`PlatformState::key`].
    pub(super) in_use: BTreeSet<String>,
    /// This version's manifests for the platforms that are in use and whole only in others.
    pub(super) lacking: Vec<Digest>,
    /// The versions that have to stay: this one, and those that have what it lacks.
    pub(super) needed: Vec<Digest>,
}

struct Candidate<'a> {
    digest: &'a Digest,
    platforms: Vec<PlatformState>,
    whole: BTreeSet<String>,
}

/// `None` if no version is whole for any platform.
pub(super) async fn choose(
    held: &dyn Holdings,
    history: &History,
    is_pinned: &(dyn Fn(&Digest) -> bool + Sync),
) -> Option<Choice> {
    let mut candidates = Vec::new();
    for (digest, left) in history.live().collect::<Vec<_>>() {
        if !candidates.is_empty() && left > IN_USE_FOR && !is_pinned(digest) {
            continue;
        }
        let platforms = platforms(held, digest).await;
        let whole: BTreeSet<_> =
            platforms.iter().filter(|one| one.state == State::Whole).map(PlatformState::key).collect();
        let is_beyond_doubt = candidates.is_empty() && whole.len() == platforms.len();
        if !whole.is_empty() {
            candidates.push(Candidate { digest, platforms, whole });
            if is_beyond_doubt {
                break;
            }
        }
    }
    let newest = candidates.first()?;
    // A platform that the image has dropped is no reason to go back.
    let offered = newest.platforms.iter().map(PlatformState::key);
    let in_use: BTreeSet<_> =
        offered.filter(|name| candidates.iter().any(|one| one.whole.contains(name))).collect();
    // Whatever is whole in the newest must be whole in the answer too, since that is what `ls` shows.
    let safe = candidates.iter().rev().filter(|one| one.whole.is_superset(&newest.whole));
    let best = safe.max_by_key(|one| one.whole.intersection(&in_use).count())?;
    let lacking: Vec<_> = best
        .platforms
        .iter()
        .filter(|one| one.state != State::Whole && in_use.contains(&one.key()))
        .collect();
    let others = lacking
        .iter()
        .filter_map(|platform| candidates.iter().find(|one| one.whole.contains(&platform.key())));
    Some(Choice {
        digest: best.digest.clone(),
        needed: [best].into_iter().chain(others).map(|one| one.digest.clone()).collect(),
        lacking: lacking.iter().map(|platform| platform.manifest.clone()).collect(),
        in_use,
    })
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures_util::future::BoxFuture;

    use super::*;
    use crate::mirror::parts::{Child, Parts};
    use crate::oci::Platform;
    use crate::testing::describe;

    /// Each version is a word with a letter for each platform that it has, in upper case if that is whole.
    struct Versions(&'static [&'static str]);

    fn digest(version: usize, platform: Option<char>) -> Digest {
        describe(format!("{version} {platform:?}").as_bytes()).digest
    }

    impl Holdings for Versions {
        fn parts<'a>(&'a self, manifest: &'a Digest) -> BoxFuture<'a, Option<Arc<Parts>>> {
            Box::pin(async move {
                for (version, word) in self.0.iter().enumerate() {
                    let child = |letter: char| Child {
                        digest: digest(version, Some(letter)),
                        platform: Some(letter.to_lowercase().collect()),
                    };
                    if *manifest == digest(version, None) {
                        return Some(Arc::new(Parts {
                            children: word.chars().map(child).collect(),
                            ..Parts::default()
                        }));
                    }
                    if word.chars().any(|letter| letter.is_uppercase() && child(letter).digest == *manifest) {
                        return Some(Arc::default());
                    }
                }
                None
            })
        }

        fn has_blob<'a>(&'a self, _: &'a Digest) -> BoxFuture<'a, bool> {
            Box::pin(async move { false })
        }

        fn platform<'a>(&'a self, _: &'a Digest) -> BoxFuture<'a, Option<Platform>> {
            Box::pin(async move { None })
        }
    }

    /// The chosen version's place from the oldest, and how many platforms it lacks.
    async fn chosen(
        words: &'static [&'static str],
        days_apart: u64,
        pinned: Option<usize>,
    ) -> Option<(usize, usize)> {
        let mut history = History::default();
        for version in 0..words.len() {
            history.advance(Some(&digest(version, None)));
            tokio::time::advance(Duration::from_secs(days_apart * 86_400)).await;
        }
        let is_pinned = |top: &Digest| pinned.is_some_and(|version| *top == digest(version, None));
        let choice = choose(&Versions(words), &history, &is_pinned).await?;
        Some((
            (0..words.len()).position(|version| digest(version, None) == choice.digest)?,
            choice.lacking.len(),
        ))
    }

    #[tokio::test(start_paused = true)]
    async fn the_newest_version_that_is_whole_for_the_platforms_in_use_is_chosen() {
        assert_eq!(chosen(&["ab", "ab"], 1, None).await, None);
        assert_eq!(chosen(&["Ab", "Ab", "ab"], 1, None).await, Some((1, 0)));
        assert_eq!(chosen(&["AB", "AB", "Ab"], 1, None).await, Some((1, 0)));
        assert_eq!(chosen(&["AB", "A"], 1, None).await, Some((1, 0)));
        assert_eq!(chosen(&["ABc", "abC"], 1, None).await, Some((1, 2)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_platform_that_nobody_pulls_any_more_holds_nothing_back_unless_it_is_pinned() {
        assert_eq!(chosen(&["AB", "Ab"], 29, None).await, Some((0, 0)));
        assert_eq!(chosen(&["AB", "Ab"], 31, None).await, Some((1, 0)));
        assert_eq!(chosen(&["AB", "Ab"], 31, Some(0)).await, Some((0, 0)));
        assert_eq!(chosen(&["AB", "ab"], 400, None).await, Some((0, 0)));
    }
}
