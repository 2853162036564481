//! Everything that is held back or blocked. Every replica keeps all of it in memory. Times are in milliseconds since 1970.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::metrics::{METRICS, set};
use crate::oci::{Digest, RepoKey, Tag};
use crate::support::{micros, wall_clock};

/// After this many digests were replaced while they waited, a tag is reported even before its `min_age` has passed.
const RESTLESS_AFTER: u32 = 3;

pub(super) fn now() -> u64 {
    micros(wall_clock()) / 1000
}

/// `<upstream>/<name>:<tag>`
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct TagKey(pub(super) String);

impl TagKey {
    pub(crate) fn new(repo: &RepoKey, tag: &Tag) -> Self {
        Self(format!("{}:{tag}", repo.as_str()))
    }

    /// For messages, which name a private repository like its public side.
    pub(super) fn shown(&self) -> String {
        RepoKey::from_text(&self.0).public().as_str().into()
    }

    pub(crate) fn parts(&self) -> Option<(RepoKey, Tag)> {
        let (repo, tag) = self.0.rsplit_once(':')?;
        Some((RepoKey::from_text(repo), tag.parse().ok()?))
    }
}

/// Why a tag is not answered with upstream's digest.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Reason {
    Waiting,
    Hold,
    Blocked,
}

impl Reason {
    pub(crate) fn name(self) -> &'static str {
        ["waiting", "hold", "blocked"][self as usize]
    }
}

/// A digest that upstream's tag names, and that has yet to come of age.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Waiting {
    pub(super) digest: Digest,
    pub(super) since: u64,
    pub(super) min_age: u64,
    /// How many digests before it were replaced while they waited, and when the first of them began to.
    pub(super) replaced: u32,
    pub(super) began: u64,
}

impl Waiting {
    pub(crate) fn age(&self) -> std::time::Duration {
        std::time::Duration::from_millis(now().saturating_sub(self.since))
    }

    /// Whether the tag moves too often to settle.
    pub(super) fn is_restless(&self) -> bool {
        self.replaced >= RESTLESS_AFTER
            || (self.replaced > 0 && now() >= self.began.saturating_add(self.min_age))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Entry {
    /// An operator's choice.
    pub(super) hold: Option<Digest>,
    pub(crate) waiting: Option<Waiting>,
    /// What is served in upstream's place, if the hold is not.
    pub(super) stand_in: Option<Digest>,
    /// Whether a block is the cause of that.
    pub(crate) is_blocked: bool,
}

impl Entry {
    /// The digest that must be kept whole.
    pub(crate) fn served(&self) -> Option<&Digest> {
        self.stand_in.as_ref().or(self.hold.as_ref())
    }

    fn state(&self) -> &'static str {
        match &self.waiting {
            _ if self.is_blocked => "blocked",
            _ if self.hold.is_some() => "hold",
            Some(waiting) if waiting.is_restless() => "unsettled",
            _ => "waiting",
        }
    }

    /// For the admin API, with times in seconds.
    pub(crate) fn describe(&self) -> Value {
        let waiting = self.waiting.as_ref();
        json!({
            "state": self.state(),
            "served": self.served(),
            "waiting": waiting.map(|waiting| &waiting.digest),
            "since": waiting.map(|waiting| waiting.since / 1000),
            "due": waiting.map(|waiting| waiting.since.saturating_add(waiting.min_age).div_ceil(1000)),
            "replaced": waiting.map(|waiting| waiting.replaced),
        })
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Board {
    pub(crate) tags: HashMap<TagKey, Entry>,
    /// Each blocked digest, with when it was blocked.
    pub(crate) blocks: HashMap<Digest, u64>,
}

impl Board {
    pub(super) fn is_empty(&self) -> bool {
        self.tags.is_empty() && self.blocks.is_empty()
    }

    /// Changes a tag's entry, and drops it if nothing is left in it.
    pub(super) fn edit(&mut self, key: &TagKey, change: &dyn Fn(&mut Entry)) {
        let mut entry = self.tags.remove(key).unwrap_or_default();
        change(&mut entry);
        self.tags.extend((entry != Entry::default()).then(|| (key.clone(), entry)));
    }

    pub(crate) fn set_gauges(&self) {
        for state in ["waiting", "unsettled", "hold", "blocked"] {
            let count = self.tags.values().filter(|entry| entry.state() == state).count();
            set(&METRICS.held_tags.with_label_values(&[state]), count as u64);
        }
        set(&METRICS.blocked_digests, self.blocks.len() as u64);
    }
}
