//! Answering a tag with its last whole image while upstream cannot deliver the current one.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::cached_repo::CachedRepo;
use super::choice::{Choice, choose};
use super::downloads::Downloads;
use super::history::Histories;
use super::manifests::Manifests;

use super::singleflight::SingleFlight;
use super::store::MirrorStore;
use super::whole::{Holdings, PlatformState, State, platforms};
use crate::cache::Role;
use crate::metrics::{METRICS, Source};
use crate::oci::{Code, Digest, Document, Error, RepoKey, Result, Tag};
use crate::support::{LruMap, Seen, unix_seconds};
use crate::upstream::{Cause, Failure, UpstreamRepo};

const TAGS_REMEMBERED: u64 = 200_000;
/// For how many seconds at most a tag counts as needing no older image, so that its hits cost one look-up.
const SETTLED_FOR: u64 = 60;
/// How long a choice that had to ask the bucket is used again.
const SHARED_CHOICE_FOR: Duration = Duration::from_secs(1);
/// How long upstream has to show that it can deliver. Clients wait 30 s for a manifest.
const PROBE_WAIT: Duration = Duration::from_secs(5);

/// A tag is busy once its probes have passed for this long, with no gap as long. Its clients then wait for none. A pull
/// that began so shortly before an outage would be lost in it too.
const STEADY: Duration = Duration::from_secs(2);
/// How often a busy tag's probe is repeated at most.
const PROBE_EVERY: Duration = Duration::from_millis(250);

type Key = (RepoKey, Tag);
/// The current digest, upstream's count of recoveries, and the client's login.
type ProbeKey = (RepoKey, Digest, u64, Option<Digest>);

/// What a choice was made for. It is used again only for the same.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Occasion {
    /// Upstream has confirmed this digest.
    Confirmed(Digest),
    /// An outage, at this generation of the cache.
    Outage(u64),
}

/// A manifest or blob of a tag's current image that layby lacks.
struct Missing {
    digest: Digest,
    role: Role,
}

/// What a tag is answered with.
pub(super) struct Answer {
    pub(super) result: Result<(Document, Source)>,
    /// Older versions that count as in use, because no later one is whole.
    pub(super) still_in_use: Vec<Digest>,
}

pub(super) struct Fallback {
    store: Arc<MirrorStore>,
    downloads: Arc<Downloads>,
    manifests: Arc<Manifests>,
    histories: Histories,
    /// The tags that need no older image, with the digest of which that was found.
    settled: Seen,
    shared_choices: LruMap<(Key, Occasion), Option<Choice>>,
    choices: SingleFlight<(Key, Occasion), Option<Choice>>,
    probes: SingleFlight<ProbeKey, ()>,
    /// When the first and the last of an unbroken run of good probes were sent.
    passed: LruMap<ProbeKey, (Instant, Instant)>,
}

impl Fallback {
    pub(super) fn new(downloads: Arc<Downloads>, manifests: Arc<Manifests>) -> Arc<Self> {
        Arc::new(Self {
            store: Arc::clone(&downloads.store),
            histories: Histories(Arc::clone(&downloads.store)),
            downloads,
            manifests,
            settled: Seen::new(),
            shared_choices: LruMap::expiring(TAGS_REMEMBERED, SHARED_CHOICE_FOR),
            choices: SingleFlight::default(),
            probes: SingleFlight::default(),
            passed: LruMap::new(TAGS_REMEMBERED),
        })
    }

    /// Whether the result of a tag's check can be served without asking if its image is whole. A usual hit ends here.
    pub(super) fn stands(
        &self,
        remote: &UpstreamRepo,
        tag: &Tag,
        checked: &Result<(Document, Source)>,
    ) -> bool {
        remote.upstream.config.serve_last_whole == Some(false)
            || match checked {
                Ok((_, Source::Stale)) => false,
                Ok((current, _)) => {
                    self.settled.contains((&remote.key, tag, &current.digest), unix_seconds() / SETTLED_FOR)
                }
                Err(error) => error.is_proof_of_absence() || error.is_storage(),
            }
    }

    /// The version that an outage would answer with, by all that the replicas hold.
    pub(super) async fn choice(&self, repo: &RepoKey, tag: &Tag) -> Option<Choice> {
        let history = self.histories.anywhere(repo, tag).await;
        choose(&CachedRepo::anywhere(&self.store, repo), &history, &|digest| {
            self.store.cache.is_pinned(digest)
        })
        .await
    }

    /// Like [`Self::choice`], for any number of clients at once.
    async fn shared_choice(self: &Arc<Self>, key: Key, occasion: Occasion) -> Option<Choice> {
        let (fallback, key) = (Arc::clone(self), (key, occasion));
        if let Some(choice) = self.shared_choices.get(&key) {
            return choice;
        }
        let own_key = key.clone();
        let choose = async move {
            let ((repo, tag), _) = &own_key;
            let choice = fallback.choice(repo, tag).await;
            if fallback.store.cluster.is_some() {
                fallback.shared_choices.insert(own_key, choice.clone());
            }
            Ok(choice)
        };
        self.choices.join(key, Box::pin(choose)).wait().await.ok()?
    }

    /// Like [`Self::choice`], while upstream answers. The bucket is asked only if this replica is in doubt.
    async fn quick_choice(self: &Arc<Self>, key: &Key, current: &Digest) -> Option<Choice> {
        if !self.histories.has_moved(&key.0, &key.1).await {
            return None;
        }
        let history = self.histories.here(&key.0, &key.1).await;
        history.live().nth(1)?;
        let here = choose(&CachedRepo::here(&self.store, &key.0), &history, &|digest| {
            self.store.cache.is_pinned(digest)
        })
        .await;
        if self.store.cluster.is_none() || here.as_ref().is_some_and(|choice| choice.digest == *current) {
            return here;
        }
        self.shared_choice(key.clone(), Occasion::Confirmed(current.clone())).await
    }

    /// Takes a second look at what the tag's check gave.
    pub(super) async fn review(
        self: &Arc<Self>,
        remote: &UpstreamRepo,
        tag: &Tag,
        checked: Result<(Document, Source)>,
    ) -> Answer {
        let key = (remote.key.clone(), tag.clone());
        let current = checked.as_ref().ok().map(|(current, _)| current.digest.clone());
        let confirmed = current.as_ref().filter(|_| !matches!(checked, Ok((_, Source::Stale))));
        let choice = match confirmed {
            Some(current) => self.quick_choice(&key, current).await,
            None => self.shared_choice(key.clone(), Occasion::Outage(self.store.cache.generation())).await,
        };
        let mut still_in_use = choice.as_ref().map(|choice| choice.needed.clone()).unwrap_or_default();
        still_in_use.retain(|digest| Some(digest) != current.as_ref());
        if let Some(current) = confirmed.filter(|_| still_in_use.is_empty()) {
            self.settled.insert((&remote.key, tag, current), unix_seconds() / SETTLED_FOR);
        }
        let Some(other) = choice.filter(|choice| Some(&choice.digest) != current.as_ref()) else {
            return Answer { result: checked, still_in_use };
        };
        if let Some(current) = confirmed
            && self.can_deliver(remote, current, &other).await
        {
            return Answer { result: checked, still_in_use };
        }
        let Some(manifest) = self.store.held_document(remote, &other.digest, Role::Manifest).await else {
            return Answer { result: checked, still_in_use };
        };
        METRICS.older_answers.with_label_values(&[remote.upstream.label()]).inc();
        Answer { result: Ok((manifest, Source::Stale)), still_in_use }
    }

    /// Some of what the current image lacks for the platforms in use.
    async fn missing(held: CachedRepo<'_>, current: &Digest, choice: &Choice) -> Vec<Missing> {
        let (all, mut missing) = (platforms(&held, current).await, Vec::new());
        // An image with no index may not have shown its platform yet.
        let is_in_use = |platform: &&PlatformState| {
            platform.manifest == *current || choice.in_use.contains(&platform.key())
        };
        for platform in all.iter().filter(|platform| platform.state != State::Whole).filter(is_in_use) {
            let Some(parts) = held.parts(&platform.manifest).await else {
                missing.push(Missing { digest: platform.manifest.clone(), role: Role::Manifest });
                continue;
            };
            for blob in &parts.blobs {
                if !held.has_blob(&blob.digest).await {
                    missing.push(Missing { digest: blob.digest.clone(), role: Role::Blob });
                }
            }
        }
        missing
    }

    /// Asks upstream for one missing part. A tag can be fresh while upstream is down, or only its CDN is.
    async fn can_deliver(self: &Arc<Self>, remote: &UpstreamRepo, current: &Digest, choice: &Choice) -> bool {
        if remote.upstream.is_silent() {
            return false;
        }
        let key =
            (remote.key.clone(), current.clone(), remote.upstream.recoveries(), remote.upstream.login());
        let run = self.passed.get(&key).filter(|(_, last)| last.elapsed() < STEADY);
        let busy = run.filter(|(first, last)| *last - *first >= STEADY);
        if busy.is_some_and(|(_, last)| last.elapsed() < PROBE_EVERY) {
            return true;
        }
        let (fallback, owned, own_key, choice) =
            (Arc::clone(self), remote.clone(), key.clone(), choice.clone());
        let probe = async move {
            let sent = Instant::now();
            let outcome = fallback.probe_image(&owned, &own_key.1, &choice).await;
            match outcome {
                Ok(()) => fallback.passed.insert(own_key, (run.map_or(sent, |(first, _)| first), sent)),
                Err(_) => _ = fallback.passed.remove(&own_key),
            }
            outcome
        };
        let flight = self.probes.join(key, Box::pin(probe));
        if busy.is_some() {
            return true;
        }
        let started = flight.started;
        let answer = timeout_at(started + PROBE_WAIT, flight.wait()).await;
        answer
            .inspect_err(|_| remote.upstream.suspect(&remote.name, started))
            .is_ok_and(|answer| answer.is_ok())
    }

    async fn probe_image(&self, remote: &UpstreamRepo, current: &Digest, choice: &Choice) -> Result<()> {
        let failures = self.store.failures.of(&remote.key).await;
        // What has failed may lie below a manifest that only another replica has fetched.
        let held = if failures.is_empty() { CachedRepo::here } else { CachedRepo::anywhere };
        let missing = Self::missing(held(&self.store, &remote.key), current, choice).await;
        if missing.iter().any(|part| failures.is_broken(&part.digest)) {
            return Err(Error::new(Code::Unavailable, "its replies break off"));
        }
        let failed = missing.iter().find(|part| failures.has_failed(&part.digest));
        match failed.or(missing.first()) {
            Some(part) => self.probe(remote, part, failed.is_some()).await,
            None => Ok(()),
        }
    }

    /// A HEAD costs no quota, but proves less than a GET. So it is trusted only if it succeeds and no GET has failed.
    async fn probe(
        &self,
        remote: &UpstreamRepo,
        Missing { digest, role }: &Missing,
        has_failed: bool,
    ) -> Result<()> {
        let UpstreamRepo { upstream, name, .. } = remote;
        let refusal = |failure: Failure| remote.error(failure, Code::BlobUnknown);
        if !has_failed {
            let head = match role {
                Role::Blob => upstream.stated_size(name, digest).await.map(drop),
                _ => upstream.find_manifest(name, digest).await,
            };
            match head {
                Err(Failure {
                    cause: Cause::NotFound | Cause::Unauthorized | Cause::Denied | Cause::Protocol,
                    ..
                }) => {}
                head => return head.map_err(refusal),
            }
        }
        if *role != Role::Blob {
            return self.manifests.get(remote, digest).await.map(drop);
        }
        match remote.open_blob(digest, 0..1, false, &self.downloads.on_demand()).await {
            // Some servers take no ranges.
            Err(Failure { cause: Cause::Protocol, .. }) | Ok(_) => Ok(()),
            Err(failure) => Err(refusal(failure)),
        }
    }
}
