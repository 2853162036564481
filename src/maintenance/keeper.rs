//! Looking after the tags that are held back: watching those that wait, and keeping whole what is served meanwhile.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::listing::{HOLD_MARK, split_pin_name};
use super::tree::Tree;
use crate::cache::{Cache, Pin, Pins, pin_name};
use crate::holds::{Board, TagKey};
use crate::mirror::Holdings;
use crate::oci::{Descriptor, Digest, Reference, RepoKey, Result, Tag};
use crate::registry::Registry;
use crate::upstream::{Purpose, UpstreamRepo};

const TICK: Duration = Duration::from_secs(1);
/// A waiting tag is checked this often within its minimum age, but no more than once a tick.
const CHECKS: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);
/// How soon a platform that has been pulled since is kept too, and a failure is tried again.
const KEEP_EVERY: Duration = Duration::from_secs(30);
const TAGS_AT_ONCE: usize = 8;

pub(crate) struct Keeper {
    registry: Arc<Registry>,
    cache: Arc<Cache>,
    pins: Arc<dyn Pins>,
    wake: tokio::sync::Notify,
    /// The digest that each tag was last kept at, and when that was begun.
    kept: Mutex<HashMap<TagKey, (Digest, Instant)>>,
}

fn name_of(repo: &RepoKey, tag: &Tag) -> String {
    pin_name(repo, &format_args!("{HOLD_MARK}{tag}"))
}

impl Keeper {
    pub(super) fn new(registry: Arc<Registry>, cache: Arc<Cache>, pins: Arc<dyn Pins>) -> Self {
        Self { registry, cache, pins, wake: Default::default(), kept: Mutex::default() }
    }

    /// Runs for as long as the future is polled. A long download holds up no pin and no check of a tag.
    pub(super) async fn run(&self) {
        tokio::join!(self.follow_board().boxed(), self.watch_all().boxed(), self.fetch_all().boxed());
    }

    fn resolve(&self, key: &TagKey) -> Option<(UpstreamRepo, Tag)> {
        let (repo, tag) = key.parts()?;
        Some((self.registry.remote_of(&repo)?, tag))
    }

    /// Keeps the pins those that the board asks for.
    async fn follow_board(&self) {
        let holds = self.registry.holds();
        loop {
            let (board, mut is_done) = (holds.board(), true);
            let pinning = async {
                for (key, served) in board.tags.iter().filter_map(|(key, entry)| Some((key, entry.served()?)))
                {
                    let is_new = self.kept.lock().get(key).is_none_or(|(kept, _)| kept != served);
                    if let Some((remote, tag)) = self.resolve(key).filter(|_| is_new) {
                        is_done &= self.pin_held(&remote, &tag, served).await.is_ok();
                    }
                }
                self.wake.notify_one();
                is_done & self.unpin_others().await.is_ok()
            };
            match tokio::join!(holds.tell(), pinning) {
                (Ok(()), true) => holds.changed().await,
                _ => _ = timeout(5 * TICK, holds.changed()).await,
            }
        }
    }

    async fn unpin_others(&self) -> Result<()> {
        let holds = self.registry.holds();
        for name in self.pins.all().await?.into_keys() {
            let own = split_pin_name(&name).and_then(|(repo, label)| {
                Some(TagKey::new(&repo, &label.strip_prefix(HOLD_MARK)?.parse().ok()?))
            });
            let Some(key) = own else { continue };
            // Another replica may have made the pin for a change that this one has yet to hear of.
            let is_wanted = || holds.board().tags.get(&key).is_some_and(|entry| entry.served().is_some());
            if !is_wanted() {
                holds.catch_up_now().await?;
            }
            if !is_wanted() {
                self.pins.change(name, Box::new(|_| None)).await?;
            }
        }
        Ok(())
    }

    async fn watch_all(&self) {
        let mut checked = HashMap::<TagKey, (Instant, bool)>::new();
        loop {
            sleep(TICK).await;
            // A replica that nobody pulls from must have the latest board too, in case the bucket then fails.
            if self.registry.holds().is_behind() {
                self.registry.holds().catch_up().await;
            }
            let board: Arc<Board> = self.registry.holds().board();
            board.set_gauges();
            checked.retain(|key, _| board.tags.contains_key(key));
            let mut due = Vec::new();
            for (key, entry) in
                board.tags.iter().filter(|(_, entry)| entry.waiting.is_some() || entry.is_blocked)
            {
                let Some((remote, tag)) = self.resolve(key) else { continue };
                let min_age = remote.upstream.config.min_age(&remote.name, tag.as_str());
                let is_of_age = entry.waiting.as_ref().is_some_and(|waiting| waiting.age() >= min_age);
                let pause = if entry.waiting.is_some() { min_age / CHECKS } else { LONGEST_PAUSE };
                let (last, was_of_age) = checked.entry(key.clone()).or_insert((Instant::now(), false));
                if last.elapsed() >= pause.min(LONGEST_PAUSE) || is_of_age && !*was_of_age {
                    (*last, *was_of_age) = (Instant::now(), is_of_age);
                    due.push((remote, tag));
                }
            }
            let watch = |(remote, tag): (UpstreamRepo, Tag)| {
                async move {
                    self.registry.refresh().await;
                    self.registry.tagged(&remote, &tag).watch().await;
                }
                .boxed()
            };
            stream::iter(due).for_each_concurrent(TAGS_AT_ONCE, watch).await;
        }
    }

    async fn fetch_all(&self) {
        loop {
            let _ = timeout(KEEP_EVERY, self.wake.notified()).await;
            let board = self.registry.holds().board();
            self.kept.lock().retain(|key, _| board.tags.contains_key(key));
            for (key, entry) in &board.tags {
                let is_recent = self
                    .kept
                    .lock()
                    .get(key)
                    .is_some_and(|(kept, at)| Some(kept) == entry.served() && at.elapsed() < KEEP_EVERY);
                if let Some((remote, tag)) = self.resolve(key).filter(|_| !is_recent)
                    && let Err(error) = self.keep(&remote, &tag).await
                {
                    tracing::warn!(repo = remote.key.as_str(), %tag, "cannot keep whole the image that a tag is held at: {error}");
                }
            }
        }
    }

    /// Walks an image through the platforms whose manifests are here. With `fetches_all`, through all.
    fn walk<'a>(
        &'a self,
        remote: &'a UpstreamRepo,
        top: &'a Digest,
        fetches_all: bool,
    ) -> BoxFuture<'a, Result<Tree>> {
        Box::pin(async move {
            let mirror = self.registry.mirror();
            let read = |digest| async move {
                Ok(Box::pin(mirror.manifest(remote, &Reference::Digest(digest))).await?.0)
            };
            let child = |child: Descriptor| {
                async move {
                    let is_wanted =
                        fetches_all || mirror.held(&remote.key).parts(&child.digest).await.is_some();
                    if is_wanted { read(child.digest).await.map(Some) } else { Ok(None) }
                }
                .boxed()
            };
            Tree::walk(read(top.clone()).await?, child).await
        })
    }

    /// Pins what is here of an image, and fetches nothing.
    async fn pin_held(&self, remote: &UpstreamRepo, tag: &Tag, top: &Digest) -> Result<()> {
        self.registry.mirror().reclaim(remote, top).await;
        let is_here = self.registry.mirror().held(&remote.key).parts(top).await.is_some();
        let tree = if is_here { self.walk(remote, top, false).await? } else { Tree::default() };
        self.pin(remote, tag, top, &tree).await
    }

    /// Adds to the pin of the same image, since replicas may know different platforms of it.
    async fn pin(&self, remote: &UpstreamRepo, tag: &Tag, top: &Digest, tree: &Tree) -> Result<()> {
        let wanted: Vec<_> = [top]
            .into_iter()
            .chain(tree.digests().filter(|digest| *digest != top))
            .chain(&tree.unread)
            .cloned()
            .collect();
        let change = move |old: Option<Pin>| {
            let mut digests =
                old.map(|pin| pin.digests).filter(|old| old.first() == wanted.first()).unwrap_or_default();
            let new: Vec<_> = wanted.iter().filter(|digest| !digests.contains(digest)).cloned().collect();
            digests.extend(new);
            Some(Pin { digests, until: None })
        };
        let (name, board) = (name_of(&remote.key, tag), self.registry.holds().board());
        let old = self.pins.get(name.clone()).await?;
        let is_served =
            board.tags.get(&TagKey::new(&remote.key, tag)).and_then(|entry| entry.served()) == Some(top);
        if is_served && change(old.clone()) != old {
            self.pins.change(name, Box::new(change)).await?;
        }
        Ok(())
    }

    /// Pins and fetches the image that a tag is held at, for the platforms that have been pulled, or with none for all.
    pub(crate) async fn keep(&self, remote: &UpstreamRepo, tag: &Tag) -> Result<()> {
        let (key, board, mirror) =
            (TagKey::new(&remote.key, tag), self.registry.holds().board(), self.registry.mirror());
        let Some(top) = board.tags.get(&key).and_then(|entry| entry.served()) else { return Ok(()) };
        self.kept.lock().insert(key, (top.clone(), Instant::now()));
        let mut tree = self.walk(remote, top, false).await?;
        if tree.blobs.is_empty() {
            tree = self.walk(remote, top, true).await?;
        }
        self.pin(remote, tag, top, &tree).await?;
        let (held, mut room) = (mirror.held(&remote.key), self.cache.unheld_room());
        for (blob, size) in &tree.blobs {
            if !held.has_blob(blob).await {
                // A blob that cannot be stored would cross the WAN at every try.
                room = room.checked_sub(*size).ok_or_else(super::warm::too_large)?;
                mirror
                    .blobs
                    .warm(remote, blob, Some(*size).filter(|size| *size > 0), &[], Purpose::Background)
                    .await?;
            }
        }
        Ok(())
    }
}
