//! Deciding what one tag is answered with, and recording what upstream has said of it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use http::StatusCode;

use super::board::{Entry, Reason, TagKey, Waiting, now};
use super::front::{Holds, refusal};
use super::ledger::{Settled, Version};
use super::step::{Step, UpstreamAnswer, step};
use crate::config::{EventKind, UnseenTags};
use crate::metrics::{METRICS, Source};
use crate::mirror::{Holdings, Mirror, STALE_AFTER, State, platforms};
use crate::oci::{Code, Digest, Document, Error, Fault, Reference, Result, Tag};
use crate::upstream::UpstreamRepo;
use crate::webhooks::Event;

const MANIFESTS_READ: usize = 200;

/// What the mirror has for a tag.
type Mirrored = Result<(Document, Source)>;

pub(crate) struct Answer {
    pub(crate) manifest: Document,
    pub(crate) source: Source,
    pub(crate) held: Option<Reason>,
}

impl From<(Document, Source)> for Answer {
    fn from((manifest, source): (Document, Source)) -> Self {
        Self { manifest, source, held: None }
    }
}

/// One mirrored tag.
pub(crate) struct Tagged<'a> {
    pub(super) holds: &'a Holds,
    pub(super) mirror: &'a Mirror,
    pub(super) remote: &'a UpstreamRepo,
    pub(super) tag: &'a Tag,
    pub(super) key: TagKey,
    /// In milliseconds.
    pub(super) min_age: u64,
}

fn answer_in(mirrored: &Mirrored) -> UpstreamAnswer<'_> {
    match mirrored {
        Ok((manifest, source)) if *source != Source::Stale => UpstreamAnswer::Names(&manifest.digest),
        Err(error) if error.is_proof_of_absence() => UpstreamAnswer::Gone,
        _ => UpstreamAnswer::Unknown,
    }
}

/// What is served, and what that passes over.
pub(super) struct Choice {
    pub(super) digest: Option<Digest>,
    /// The blocked manifest or blob that rules out what would be served otherwise.
    blocked: Option<Digest>,
}

impl<'a> Tagged<'a> {
    pub(crate) fn new(holds: &'a Holds, mirror: &'a Mirror, remote: &'a UpstreamRepo, tag: &'a Tag) -> Self {
        let min_age = remote.upstream.config.min_age(&remote.name, tag.as_str()).as_millis() as u64;
        Self { holds, mirror, remote, tag, key: TagKey::new(&remote.key, tag), min_age }
    }

    pub(super) fn entry(&self) -> Entry {
        self.holds.ledger.board.load().tags.get(&self.key).cloned().unwrap_or_default()
    }

    /// Asks the mirror. A tag that is held back does without the mirror's older images, and need not wait long.
    pub(super) async fn ask(&self) -> Mirrored {
        if self.entry().served().is_none() {
            return self.mirror.manifest(self.remote, &Reference::Tag(self.tag.clone())).await;
        }
        let wait = if self.remote.upstream.is_silent() {
            Duration::from_millis(100)
        } else {
            STALE_AFTER.mul_f32(1.1)
        };
        let latest = tokio::time::timeout(wait, self.mirror.latest(self.remote, self.tag)).await;
        latest.unwrap_or_else(|_| Err(Error::new(Code::Unavailable, "upstream has not answered")))
    }

    /// The digests that the tag has settled at. It has none without a minimum age. The caller has the tag's turn.
    pub(super) async fn read_settled(&self, latest: Option<&Digest>) -> Result<Settled> {
        if self.min_age == 0 {
            return Ok(Settled::default());
        }
        let stored = self.holds.ledger.settled(&self.key).await;
        let entry = self.entry();
        let on_board = || entry.served().map(|digest| Version { digest: digest.clone(), first_seen: now() });
        match stored {
            Ok(Some(settled)) => return Ok(settled),
            // The cache's history is no guide then, since it has the digests that were never served too.
            Err(error) => return Ok(Arc::new(vec![on_board().ok_or(error)?])),
            Ok(None) if entry.waiting.is_some() => {
                return Ok(self.begin_at(on_board().into_iter().collect()).await);
            }
            Ok(None) => {}
        }
        // It begins at what it was answered with before the minimum age applied, or else at its first answer.
        let history = self.mirror.history(&self.remote.key, self.tag).await.0;
        let version = |known: &crate::mirror::Version| Version {
            digest: known.digest.clone(),
            first_seen: known.first_seen / 1000,
        };
        let earlier =
            history.iter().filter(|known| known.first_seen / 1000 < self.holds.in_force_since.load(Relaxed));
        let mut first: Vec<_> = earlier.map(version).collect();
        if first.is_empty() {
            let oldest = history
                .last()
                .map(version)
                .or(latest.map(|digest| Version { digest: digest.clone(), first_seen: now() }));
            let Some(oldest) = oldest else { return Ok(Settled::default()) };
            first.extend((self.remote.upstream.config.unseen_tags == UnseenTags::Serve).then_some(oldest));
        }
        Ok(self.begin_at(first).await)
    }

    async fn begin_at(&self, first: Vec<Version>) -> Settled {
        let written = self.holds.ledger.settle(&self.key, &first, None).await;
        written.inspect_err(|error| self.note_failure(error)).unwrap_or_else(|_| Arc::new(first))
    }

    /// Like [`Self::read_settled`], from memory if that will do.
    async fn settled(&self, latest: Option<&Digest>) -> Result<Settled> {
        let usable = || {
            let (settled, is_current) = self.holds.ledger.remembered(&self.key)?;
            let is_unmoved =
                settled.first().map(|version| &version.digest) == latest && self.entry() == Entry::default();
            (self.min_age > 0 && (is_current || is_unmoved)).then_some(settled)
        };
        match usable() {
            Some(settled) => Ok(settled),
            None if self.min_age == 0 => Ok(Settled::default()),
            None => {
                let _turn = self.holds.ledger.turn(&self.key).await;
                if let Some(settled) = usable() { Ok(settled) } else { self.read_settled(latest).await }
            }
        }
    }

    fn note_failure(&self, error: &dyn std::fmt::Display) {
        if self.holds.ledger.is_writable() {
            METRICS.storage_failed("record a tag's sighting", error);
        }
    }

    fn next_step(&self, settled: &Settled, waiting: Option<&Waiting>, mirrored: &Mirrored) -> Step {
        let said = match answer_in(mirrored) {
            // A pin or `keep_deleted_tags` hides a deletion, which is a break all the same.
            UpstreamAnswer::Unknown
                if self.mirror.tags.fault(self.remote, self.tag) == Some(Fault::Absent) =>
            {
                UpstreamAnswer::Gone
            }
            said => said,
        };
        match step(settled.first().map(|version| &version.digest), waiting, said, self.min_age, now()) {
            // Under a hold it would count as served, and a later rollback could choose it.
            Step::Move if self.entry().hold.is_some() => Step::Stay(waiting.cloned()),
            step => step,
        }
    }

    /// Brings the stored state in line with upstream's answer, and returns the tag's digests after that.
    async fn observe(&self, mirrored: &mut Mirrored, is_fresh: bool) -> Result<Settled> {
        let latest = mirrored.as_ref().ok().map(|(manifest, _)| manifest.digest.clone());
        let (settled, waiting) = (self.settled(latest.as_ref()).await?, self.entry().waiting);
        if self.next_step(&settled, waiting.as_ref(), mirrored) == Step::Stay(waiting)
            || !self.holds.ledger.is_writable()
        {
            return Ok(settled);
        }
        // A cached answer may name a digest that has been withdrawn since, or be older than another replica's.
        if !is_fresh && !matches!(mirrored, Ok((_, Source::Miss))) {
            let Some(fresh) = self.mirror.tags.recheck(self.remote, self.tag).await else {
                return Ok(settled);
            };
            *mirrored = fresh;
        }
        let _turn = self.holds.ledger.turn(&self.key).await;
        let settled = self.read_settled(latest.as_ref()).await?;
        Ok(self
            .record(&settled, mirrored)
            .await
            .inspect_err(|error| self.note_failure(error))
            .unwrap_or(settled))
    }

    async fn record(&self, settled: &Settled, mirrored: &Mirrored) -> Result<Settled> {
        let (before, newest) = (self.entry().waiting, mirrored.as_ref().ok().map(|(manifest, _)| manifest));
        let step = self.next_step(settled, before.as_ref(), mirrored);
        if let (Step::Move, Some(waiting), Some(manifest)) = (&step, &before, newest) {
            return self.let_through(settled, waiting, manifest).await;
        }
        if step == Step::Stay(before.clone()) {
            return Ok(Arc::clone(settled));
        }
        // The step is taken again on the stored entry, which another replica may have changed.
        let change = |entry: &mut Entry| {
            if let Step::Stay(next) = self.next_step(settled, entry.waiting.as_ref(), mirrored) {
                entry.waiting = next;
            }
        };
        let is_changed = self.holds.ledger.change_board(&|board| board.edit(&self.key, &change)).await?;
        let new = self
            .entry()
            .waiting
            .filter(|now| is_changed && before.is_none_or(|before| before.since != now.since));
        if let Some((waiting, manifest)) = new.zip(newest) {
            let (image, digest) = (self.key.shown(), &waiting.digest);
            match waiting.is_restless() {
                true => {
                    tracing::warn!(image, %digest, replaced = waiting.replaced, "a tag moves too often to settle within its min_age")
                }
                false => tracing::info!(image, %digest, "a tag's new digest waits for its min_age"),
            }
            self.announce(EventKind::Wait, manifest, settled);
        }
        Ok(Arc::clone(settled))
    }

    /// Moves the tag to the digest that has waited. The caller has the tag's turn.
    pub(super) async fn let_through(
        &self,
        old: &Settled,
        waiting: &Waiting,
        manifest: &Document,
    ) -> Result<Settled> {
        let version = Version { digest: waiting.digest.clone(), first_seen: waiting.since };
        let settled = self.holds.ledger.settle(&self.key, old, Some(&version)).await?;
        let end_wait = |entry: &mut Entry| {
            if entry.waiting.take_if(|stored| stored.digest == waiting.digest).is_some() && !entry.is_blocked
            {
                entry.stand_in = None;
            }
        };
        if self.holds.ledger.change_board(&|board| board.edit(&self.key, &end_wait)).await? {
            tracing::info!(image = self.key.shown(), digest = %waiting.digest, "a tag has moved to the digest that waited");
            if self.blocked_part(&waiting.digest).await.is_none() {
                self.announce(EventKind::Move, manifest, old);
            }
        }
        Ok(settled)
    }

    fn announce(&self, kind: EventKind, manifest: &Document, settled: &Settled) {
        let previous = settled.first().map(|version| &version.digest);
        self.holds.webhooks.send(&Event::of_mirrored_tag(kind, self.remote, self.tag, manifest, previous));
    }

    /// A blocked manifest or blob of an image, as far as its manifests are here.
    pub(super) async fn blocked_part(&self, top: &Digest) -> Option<Digest> {
        let (board, held) = (self.holds.board(), self.mirror.held(&self.remote.key));
        let mut manifests = vec![top.clone()];
        for at in (0..MANIFESTS_READ).filter(|_| !board.blocks.is_empty()) {
            let manifest = manifests.get(at)?.clone();
            if board.blocks.contains_key(&manifest) {
                return Some(manifest);
            }
            let Some(parts) = held.parts(&manifest).await else { continue };
            let mut named = parts.children().chain(parts.blobs.iter().map(|blob| &blob.digest));
            if let Some(blocked) = named.find(|digest| board.blocks.contains_key(digest)) {
                return Some(blocked.clone());
            }
            manifests.extend(parts.children().cloned());
        }
        None
    }

    /// Fetches a new index's manifests for the platforms in use, since one of them may have a blocked layer.
    async fn look_inside(&self, new: &Digest) {
        let (held, history) =
            (self.mirror.held(&self.remote.key), self.mirror.history(&self.remote.key, self.tag).await);
        let Some(earlier) = history.0.iter().find(|version| version.digest != *new) else { return };
        let mut in_use = platforms(&held, &earlier.digest).await;
        in_use.retain(|platform| platform.state != State::Absent);
        for platform in platforms(&held, new)
            .await
            .into_iter()
            .filter(|own| in_use.iter().any(|used| used.name == own.name))
        {
            let reference = Reference::Digest(platform.manifest);
            let _ = tokio::time::timeout(
                2 * STALE_AFTER,
                Box::pin(self.mirror.manifest(self.remote, &reference)),
            )
            .await;
        }
    }

    /// The digests that the tag may be answered with, the latest first.
    pub(super) async fn versions(&self, settled: &Settled) -> Vec<Digest> {
        if self.min_age > 0 {
            return settled.iter().map(|version| version.digest.clone()).collect();
        }
        let history = self.mirror.history(&self.remote.key, self.tag).await.0;
        let mut all: Vec<_> = history.into_iter().map(|version| version.digest).collect();
        // The history is lost with the cache's index, and the board is not.
        all.extend(self.entry().stand_in.filter(|kept| !all.contains(kept)));
        all
    }

    /// The first digest after `passed` among the tag's versions that is not blocked.
    pub(super) async fn before(&self, passed: &Digest, settled: &Settled) -> Option<Digest> {
        for earlier in
            self.versions(settled).await.into_iter().skip_while(|version| version != passed).skip(1)
        {
            if self.blocked_part(&earlier).await.is_none() {
                return Some(earlier);
            }
        }
        None
    }

    pub(super) async fn choose(&self, entry: &Entry, settled: &Settled, mirrored: &Mirrored) -> Choice {
        let latest = mirrored.as_ref().ok().map(|(manifest, _)| &manifest.digest);
        let is_settled =
            |digest: &&Digest| self.min_age == 0 || settled.iter().any(|version| version.digest == **digest);
        let wanted = match (&entry.hold, answer_in(mirrored)) {
            (Some(hold), _) => Some(hold),
            (None, UpstreamAnswer::Gone) => None,
            (None, UpstreamAnswer::Names(digest)) if self.min_age == 0 => Some(digest),
            // In an outage the mirror may offer an older image that is whole.
            (None, UpstreamAnswer::Unknown)
                if *entry == Entry::default() && latest.is_none_or(|digest| is_settled(&digest)) =>
            {
                latest
            }
            (None, _) if self.min_age == 0 => latest.or(entry.stand_in.as_ref()),
            (None, _) => settled.first().map(|version| &version.digest),
        };
        let Some(wanted) = wanted else { return Choice { digest: None, blocked: None } };
        match self.blocked_part(wanted).await {
            None => Choice { digest: Some(wanted.clone()), blocked: None },
            blocked => Choice { digest: self.before(wanted, settled).await, blocked },
        }
    }

    /// Notes on the board what is served in upstream's place, so that it is kept whole and shown.
    async fn note_choice(&self, entry: &Entry, choice: &Choice, said: UpstreamAnswer<'_>) {
        let is_own = |digest: &Digest| {
            Some(digest) != entry.hold.as_ref()
                && !matches!(said, UpstreamAnswer::Names(named) if named == digest)
        };
        let stand_in = choice.digest.clone().filter(is_own);
        let is_blocked = choice.blocked.is_some() && stand_in.is_some();
        let is_sure = !matches!(said, UpstreamAnswer::Unknown) || is_blocked;
        if is_sure
            && (&entry.stand_in, entry.is_blocked) != (&stand_in, is_blocked)
            && self.holds.ledger.is_writable()
        {
            let change = |stored: &mut Entry| {
                if (&stored.hold, &stored.waiting) == (&entry.hold, &entry.waiting) {
                    (stored.stand_in, stored.is_blocked) = (stand_in.clone(), is_blocked);
                }
            };
            let changed = self.holds.ledger.change_board(&|board| board.edit(&self.key, &change)).await;
            changed.map(drop).unwrap_or_else(|error| self.note_failure(&error));
        }
    }

    /// Asks upstream about a tag that waits, so that a break is noticed even if nobody pulls it.
    pub(crate) async fn watch(&self) {
        if let Some(fresh) = self.mirror.tags.recheck(self.remote, self.tag).await {
            let _ = self.decide(fresh, true).await;
        }
    }

    /// `mirrored` is what the mirror has said, if the caller has asked it already.
    pub(crate) fn answer(&self, mirrored: Option<Mirrored>) -> BoxFuture<'_, Result<Answer>> {
        Box::pin(async move {
            let mirrored = match mirrored {
                Some(mirrored) => mirrored,
                None => Box::pin(self.ask()).await,
            };
            self.decide(mirrored, false).await
        })
    }

    async fn decide(&self, mut mirrored: Mirrored, is_fresh: bool) -> Result<Answer> {
        let (generation, entry) = (self.holds.ledger.generation(), self.entry());
        if mirrored.is_err() && entry == Entry::default() {
            return mirrored.map(Answer::from);
        }
        let settled = Box::pin(self.observe(&mut mirrored, is_fresh)).await?;
        if let (UpstreamAnswer::Names(digest), true) =
            (answer_in(&mirrored), entry == Entry::default() && !self.holds.board().blocks.is_empty())
        {
            Box::pin(self.look_inside(digest)).await;
        }
        let (entry, said) = (self.entry(), answer_in(&mirrored));
        let choice = Box::pin(self.choose(&entry, &settled, &mirrored)).await;
        Box::pin(self.note_choice(&entry, &choice, said)).await;
        let reason = match (&choice.blocked, &entry.hold) {
            (Some(_), _) => Reason::Blocked,
            (None, Some(_)) => Reason::Hold,
            (None, None) if entry.is_blocked && entry.waiting.is_none() => Reason::Blocked,
            (None, None) => Reason::Waiting,
        };
        let is_confirmed = !matches!(said, UpstreamAnswer::Unknown);
        match (choice.digest, mirrored) {
            (Some(chosen), Ok((manifest, source))) if chosen == manifest.digest => {
                if is_confirmed && entry == Entry::default() {
                    self.holds.cleared.insert((&self.remote.key, self.tag), generation);
                    self.holds.cleared.insert((&self.remote.key, self.tag, &chosen), generation);
                }
                Ok(Answer { manifest, source, held: entry.hold.map(|_| reason) })
            }
            (Some(chosen), _) => self.serve_instead(chosen, reason).await,
            (None, _) if let Some(part) = choice.blocked => Err(refusal(format!(
                "{} names an image with the blocked {part}, and no earlier one is known",
                self.key.shown()
            ))),
            (None, Err(error)) => Err(error),
            (None, Ok(_)) => {
                let due = entry.waiting.map(|waiting| {
                    std::time::UNIX_EPOCH
                        + Duration::from_millis(waiting.since.saturating_add(waiting.min_age).min(1 << 46))
                });
                let until = due
                    .map(|due| format!(", until {}", humantime::format_rfc3339_seconds(due)))
                    .unwrap_or_default();
                Err(Error::new(
                    Code::Denied,
                    format!(
                        "{} is new to this mirror and waits for its min_age{until}; `layby release` lets it through",
                        self.key.shown()
                    ),
                ))
            }
        }
    }

    async fn serve_instead(&self, digest: Digest, reason: Reason) -> Result<Answer> {
        Box::pin(self.mirror.reclaim(self.remote, &digest)).await;
        match Box::pin(self.mirror.manifest(self.remote, &Reference::Digest(digest.clone()))).await {
            Ok((manifest, source)) => Ok(Answer { manifest, source, held: Some(reason) }),
            Err(error) => {
                let message = format!(
                    "{} is held back ({}) at {digest}, which cannot be had: {error}",
                    self.key.shown(),
                    reason.name()
                );
                Err(Error::new(Code::Unavailable, message).with_status(StatusCode::SERVICE_UNAVAILABLE))
            }
        }
    }
}
