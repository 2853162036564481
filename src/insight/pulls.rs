//! Telling pulls from requests. The protocol has no notion of a pull, so a client's requests to a repository are
//! grouped by the manifests that it was given.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::time::Duration;

use memchr::memmem;
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::tallies::Tally;
use crate::cache::MissReason;
use crate::metrics::Source;
use crate::oci::{Digest, Document, Reference, RepoKey};

const PULLS_KEPT: usize = 2000;
/// How many of one client's pulls in a repository a request may belong to.
const OVERLAPPING: usize = 16;
/// The longest pause between a pull's first requests for its manifest.
const MANIFEST_PAUSE: Duration = Duration::from_secs(5);
/// The longest pause between its other requests, in which the client may be unpacking.
const LAYER_PAUSE: Duration = Duration::from_secs(600);
/// A pull of a manifest alone that took less than this is not worth a row of its own.
const PROMPT: Duration = Duration::from_millis(100);
const PARTS_KEPT: usize = 256;
const TEXT_SCANNED: usize = 64 << 10;
const MISSES_KEPT: usize = 32;

/// The side of a repository that content came from.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Origin {
    Mirrored(RepoKey),
    Pushed(crate::oci::Name),
}

/// A repository, with the tag or digest that was asked for if that is known.
pub(super) type ImageKey = (Origin, Option<Box<str>>);

pub(crate) enum Item {
    Manifest(Reference, Document),
    Blob {
        digest: Digest,
        size: Option<u64>,
    },
    /// A manifest that could not be served.
    Unserved(Reference),
}

impl Item {
    pub(super) fn digest(&self) -> Option<&Digest> {
        match self {
            Self::Manifest(_, Document { digest, .. })
            | Self::Blob { digest, .. }
            | Self::Unserved(Reference::Digest(digest)) => Some(digest),
            Self::Unserved(Reference::Tag(_)) => None,
        }
    }
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error("{0}")]
    Refused(http::StatusCode),
    #[error("broke off")]
    BrokeOff,
}

/// A reply with a manifest or a blob, when it has ended.
pub(crate) struct Delivery<'a> {
    pub(crate) client: IpAddr,
    pub(crate) origin: &'a Origin,
    pub(crate) item: &'a Item,
    pub(crate) source: Option<Source>,
    pub(crate) failure: Option<Failure>,
    /// The number of the pull that it has marked as running.
    pub(crate) pull: Option<usize>,
    pub(crate) is_get: bool,
    pub(crate) bytes: u64,
    pub(crate) began: Instant,
    pub(crate) ended: Instant,
}

#[derive(Clone, Serialize)]
pub(super) struct Miss {
    digest: Digest,
    fetched_bytes: u64,
    reason: MissReason,
}

#[derive(Clone)]
pub(crate) struct Pull {
    pub(crate) client: IpAddr,
    pub(super) image: ImageKey,
    pub(super) top: Option<Digest>,
    pub(super) began: Instant,
    pub(super) ended: Instant,
    pub(super) tally: Tally,
    /// What has yet to be entered in the tables, which spares each request their look-ups.
    pub(super) uncounted: Tally,
    pub(super) misses: Vec<Miss>,
    /// The latest of its requests that failed.
    pub(super) failure: Option<Failure>,
    /// How many of its long replies have yet to end.
    pub(super) running: usize,
    /// The fingerprints of all that its manifests name.
    parts: Vec<u32>,
    /// The manifest whose parts were noted last.
    scanned: u32,
    has_got_top: bool,
    has_got_parts: bool,
}

impl Pull {
    pub(super) fn names(&self, digest: &Digest) -> bool {
        self.parts.contains(&digest.fingerprint())
    }

    /// Whether a request is part of this pull.
    fn takes(&self, Delivery { item, began, is_get, .. }: &Delivery<'_>) -> bool {
        let pause = began.saturating_duration_since(self.ended);
        match item {
            Item::Manifest(reference, manifest) if self.top.as_ref() == Some(&manifest.digest) => {
                let is_same = match reference {
                    Reference::Tag(tag) => self.image.1.as_deref() == Some(tag.as_str()),
                    Reference::Digest(_) => true,
                };
                let is_notable = self.tally.misses > 0 || self.ended - self.began > PROMPT;
                is_same
                    && !self.has_got_parts
                    && pause < MANIFEST_PAUSE
                    && !(*is_get && self.has_got_top && is_notable)
            }
            // A client tries again, and by another method.
            Item::Unserved(Reference::Tag(tag)) => {
                self.top.is_none() && self.image.1.as_deref() == Some(tag.as_str()) && pause < MANIFEST_PAUSE
            }
            Item::Unserved(Reference::Digest(digest)) if self.top.as_ref() == Some(digest) => {
                pause < MANIFEST_PAUSE
            }
            Item::Manifest(Reference::Tag(_), _) => false,
            _ => pause < LAYER_PAUSE && item.digest().is_some_and(|digest| self.names(digest)),
        }
    }

    /// Searches the text for digests, which is much cheaper than parsing it.
    fn note_parts(&mut self, manifest: &Document) {
        if std::mem::replace(&mut self.scanned, manifest.digest.fingerprint())
            == manifest.digest.fingerprint()
        {
            return;
        }
        let text = &manifest.bytes[..manifest.bytes.len().min(TEXT_SCANNED)];
        let parts = memmem::find_iter(text, b"\"sha").filter_map(|at| {
            let hex = text.get(at + "\"sha256:".len()..)?.get(..8)?;
            u32::from_str_radix(str::from_utf8(hex).ok()?, 16).ok()
        });
        self.parts.extend(parts.take(PARTS_KEPT - self.parts.len()));
    }

    /// Adds a request, and says whether it is the one that makes a pull count: its first GET.
    pub(super) fn add(&mut self, delivery: &Delivery<'_>) -> bool {
        let is_top = self.top.is_some() && self.top.as_ref() == delivery.item.digest();
        // The row begins afresh if the client has pulled the manifest alone, or has only checked the tag a while ago.
        let is_again = if self.has_got_top {
            delivery.is_get && self.ended - self.began <= PROMPT
        } else {
            delivery.began > self.ended + 5 * PROMPT
        };
        if is_top && is_again && self.tally.misses == 0 && !self.has_got_parts {
            (self.began, self.tally) = (delivery.began, Tally::default());
        }
        self.failure = delivery.failure.or(self.failure);
        self.running = self.running.saturating_sub(delivery.pull.is_some().into());
        if let Item::Manifest(_, manifest) = delivery.item {
            self.note_parts(manifest);
        }
        self.ended = self.ended.max(delivery.ended);
        let is_first = (self.tally.pulls == 0 || (is_top && self.has_got_top)) && self.top.is_some();
        self.has_got_top |= is_top && delivery.is_get;
        self.has_got_parts |= !is_top;
        is_first && delivery.is_get && delivery.source.is_some()
    }

    /// Notes bytes that had to be fetched. Says whether they are the first of that digest.
    pub(super) fn add_miss(&mut self, digest: &Digest, fetched_bytes: u64, reason: MissReason) -> bool {
        if let Some(known) = self.misses.iter_mut().find(|miss| miss.digest == *digest) {
            known.fetched_bytes += fetched_bytes;
            return false;
        }
        if self.misses.len() < MISSES_KEPT {
            self.misses.push(Miss { digest: digest.clone(), fetched_bytes, reason });
        }
        true
    }
}

/// The latest pulls. Each has a number, which counts all pulls before it.
#[derive(Default)]
pub(super) struct Pulls {
    pub(super) recent: VecDeque<Pull>,
    dropped: usize,
    /// The numbers of each client's pulls in each repository, by a hash of both.
    numbers: HashMap<u64, Vec<usize>, ahash::RandomState>,
}

impl Pulls {
    /// The pull that a request belongs to, which may be a new one.
    pub(super) fn of(&mut self, delivery: &Delivery<'_>) -> &mut Pull {
        let at = delivery
            .pull
            .and_then(|number| number.checked_sub(self.dropped))
            .unwrap_or_else(|| self.place_of(delivery));
        &mut self.recent[at]
    }

    /// The pull that the next new one would push out.
    pub(super) fn next_to_go(&mut self) -> Option<&mut Pull> {
        let is_full = self.recent.len() == PULLS_KEPT;
        self.recent.front_mut().filter(|_| is_full)
    }

    pub(super) fn mark_running(&mut self, delivery: &Delivery<'_>) -> usize {
        let at = self.place_of(delivery);
        self.recent[at].running += 1;
        self.recent[at].has_got_parts = true;
        self.dropped + at
    }

    fn place_of(&mut self, delivery: &Delivery<'_>) -> usize {
        let key = self.numbers.hasher().hash_one((delivery.client, delivery.origin));
        let own = self.numbers.get(&key).into_iter().flatten().rev().map(|number| number - self.dropped);
        let mut found = own.clone().find(|at| self.recent[*at].takes(delivery));
        if found.is_none() && matches!(delivery.item, Item::Blob { .. }) {
            // The blob's manifest came from another replica, or from the client's own store.
            let is_loose = |pull: &Pull| {
                pull.image.1.is_none() && (pull.running > 0 || delivery.began < pull.ended + MANIFEST_PAUSE)
            };
            found = own.into_iter().find(|at| is_loose(&self.recent[*at]));
        }
        found.unwrap_or_else(|| self.begin(key, delivery))
    }

    fn begin(&mut self, key: u64, delivery: &Delivery<'_>) -> usize {
        if self.recent.len() == PULLS_KEPT
            && let Some(oldest) = self.recent.pop_front()
        {
            self.dropped += 1;
            let key = self.numbers.hasher().hash_one((oldest.client, &oldest.image.0));
            let numbers = self.numbers.entry(key).or_default();
            numbers.retain(|number| *number >= self.dropped);
            if numbers.is_empty() {
                self.numbers.remove(&key);
            }
        }
        let numbers = self.numbers.entry(key).or_default();
        numbers.drain(..numbers.len().saturating_sub(OVERLAPPING - 1));
        numbers.push(self.dropped + self.recent.len());
        let (reference, top) = match delivery.item {
            Item::Manifest(reference, manifest) => {
                (Some(reference.to_string().into()), Some(manifest.digest.clone()))
            }
            Item::Unserved(reference) => (Some(reference.to_string().into()), None),
            Item::Blob { .. } => (None, None),
        };
        self.recent.push_back(Pull {
            client: delivery.client,
            image: (delivery.origin.clone(), reference),
            top,
            began: delivery.began,
            ended: delivery.ended,
            tally: Tally::default(),
            uncounted: Tally::default(),
            misses: Vec::new(),
            failure: None,
            running: 0,
            parts: Vec::new(),
            scanned: 0,
            has_got_top: false,
            has_got_parts: false,
        });
        self.recent.len() - 1
    }
}
