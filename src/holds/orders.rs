//! What an operator does to tags and digests. An order is in force on every replica when it returns.

use http::StatusCode;
use serde_json::{Value, json};

use super::board::{Entry, TagKey, now};
use super::front::Holds;
use super::ledger::Settled;
use super::review::Tagged;
use crate::oci::{Code, Digest, Document, Error, Reference, Result};

pub(crate) enum Order {
    /// With `None`, at the digest that the tag is answered with.
    Hold(Option<Digest>),
    Rollback,
    /// With a digest, only if that is the one that waits.
    Release(Option<Digest>),
}

fn conflict(message: String) -> Error {
    Error::new(Code::Unsupported, message).with_status(StatusCode::CONFLICT)
}

impl Holds {
    /// Says whether this changed anything.
    pub(crate) async fn set_blocked(&self, digest: &Digest, is_blocked: bool) -> Result<bool> {
        let is_changed = self
            .ledger
            .change_board(&|board| match is_blocked {
                true => _ = board.blocks.entry(digest.clone()).or_insert_with(now),
                false => _ = board.blocks.remove(digest),
            })
            .await?;
        self.ledger.tell(true).await?;
        Ok(is_changed)
    }

    /// Drops all that is on the board for a tag that is no longer mirrored. Says whether there was anything.
    pub(crate) async fn forget(&self, key: &TagKey) -> Result<bool> {
        let is_changed = self.ledger.change_board(&|board| _ = board.tags.remove(key)).await?;
        self.ledger.tell(is_changed).await?;
        Ok(is_changed)
    }
}

impl Tagged<'_> {
    /// Returns what was done.
    pub(crate) async fn obey(&self, order: Order) -> Result<&'static str> {
        let done = match order {
            Order::Hold(Some(digest)) => self.hold(digest).await?,
            Order::Hold(None) => self.hold(self.answer(None).await?.manifest.digest).await?,
            Order::Rollback => self.hold(self.previous().await?).await?,
            Order::Release(expected) => self.release(expected).await?,
        };
        // This brings the rest of the entry up to date.
        let _ = self.answer(None).await;
        self.holds.ledger.tell(true).await?;
        Ok(done)
    }

    async fn fetch(&self, digest: &Digest) -> Result<Document> {
        Ok(Box::pin(self.mirror.manifest(self.remote, &Reference::Digest(digest.clone()))).await?.0)
    }

    async fn current_settled(&self) -> Result<Settled> {
        let _turn = self.holds.ledger.turn(&self.key).await;
        self.read_settled(None).await
    }

    /// The digest before the one that clients last got. Upstream is not asked first, since it may have moved on again.
    async fn previous(&self) -> Result<Digest> {
        let (settled, entry) = (self.current_settled().await?, self.entry());
        let served = entry.served().cloned().or(self.versions(&settled).await.into_iter().next());
        let unknown = || {
            conflict(format!(
                "no earlier digest of {} is known; name one with `layby hold --digest`",
                self.key.shown()
            ))
        };
        self.before(&served.ok_or_else(unknown)?, &settled).await.ok_or_else(unknown)
    }

    async fn hold(&self, digest: Digest) -> Result<&'static str> {
        self.fetch(&digest).await?;
        if let Some(part) = self.blocked_part(&digest).await {
            return Err(conflict(format!("that image has the blocked {part}; unblock it first")));
        }
        let change = |entry: &mut Entry| {
            *entry = Entry { hold: Some(digest.clone()), waiting: entry.waiting.take(), ..Entry::default() }
        };
        self.holds.ledger.change_board(&|board| board.edit(&self.key, &change)).await?;
        Ok("held")
    }

    async fn release(&self, expected: Option<Digest>) -> Result<&'static str> {
        let _turn = self.holds.ledger.turn(&self.key).await;
        let (entry, image) = (self.entry(), self.key.shown());
        match (entry.hold, entry.waiting, expected) {
            (Some(_), _, None) => {
                let change =
                    |entry: &mut Entry| *entry = Entry { waiting: entry.waiting.take(), ..Entry::default() };
                self.holds.ledger.change_board(&|board| board.edit(&self.key, &change)).await?;
                Ok("hold ended")
            }
            (_, Some(waiting), Some(expected)) if waiting.digest != expected => {
                Err(conflict(format!("{} is what waits for {image}, and not {expected}", waiting.digest)))
            }
            (_, Some(waiting), _) => {
                let (settled, manifest) =
                    (self.read_settled(None).await?, self.fetch(&waiting.digest).await?);
                self.let_through(&settled, &waiting, &manifest).await.map(|_| "let through")
            }
            (None, None, _) if entry.is_blocked => {
                Err(conflict(format!("{image} names a blocked image; use `layby unblock`")))
            }
            (Some(_), None, _) => {
                Err(conflict(format!("no digest waits for {image}; leave out --digest to end its hold")))
            }
            (None, None, _) => Err(conflict(format!("{image} has no hold, and no digest waits for it"))),
        }
    }

    /// The tag's digests, the latest first. Upstream is not asked.
    pub(crate) async fn describe(&self) -> Result<Value> {
        let (settled, entry) = (self.current_settled().await?, self.entry());
        let history = self.mirror.history(&self.remote.key, self.tag).await.0;
        let mut all: Vec<_> =
            entry.waiting.iter().map(|waiting| (&waiting.digest, Some(waiting.since))).collect();
        all.extend(history.iter().map(|version| (&version.digest, Some(version.first_seen / 1000))));
        all.extend(settled.iter().map(|version| (&version.digest, Some(version.first_seen))));
        all.extend(entry.served().map(|digest| (digest, None)));
        let latest = self.versions(&settled).await.into_iter().next();
        let (served, mut rows) = (entry.served().or(latest.as_ref()), Vec::<Value>::new());
        for (at, (digest, _)) in all.iter().enumerate() {
            if all[..at].iter().any(|(earlier, _)| earlier == digest) {
                continue;
            }
            let first_seen =
                all.iter().filter(|(same, _)| same == digest).filter_map(|(_, time)| *time).min();
            let is_waiting = entry.waiting.as_ref().is_some_and(|waiting| waiting.digest == **digest);
            let state = match () {
                () if self.blocked_part(digest).await.is_some() => "blocked",
                () if entry.hold.as_ref() == Some(digest) => "held",
                () if served == Some(digest) => "served",
                () if is_waiting => "waiting",
                () if self.min_age > 0 && settled.iter().all(|version| version.digest != **digest) => {
                    "never served"
                }
                () if latest.as_ref() == Some(digest) => "held back",
                () => "earlier",
            };
            let due = is_waiting.then(|| entry.describe()["due"].take());
            rows.push(json!({ "digest": digest, "first_seen": first_seen.map(|time| time / 1000), "state": state, "due": due }));
        }
        let held = (entry != Entry::default()).then(|| entry.describe());
        Ok(
            json!({ "image": self.key.shown(), "min_age_seconds": self.min_age / 1000, "held": held, "versions": rows }),
        )
    }
}
