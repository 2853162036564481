//! Proofs that a client's login may read a repository at its upstream. Only a proof leads to a repository's private
//! side, whether its content is cached or not.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use super::proof_store::{Page, ProofStore, slow_hash};
use super::singleflight::{Flight, SingleFlight};
use super::store::MirrorStore;
use super::tags::STALE_AFTER;
use crate::fs::blocking;
use crate::oci::{Code, Digest, Fault, Reference, RepoKey, Result};
use crate::support::LruMap;
use crate::upstream::{Cause, ClientLogin, Failure, UpstreamRepo};

const PROOF_LIMIT: u64 = 4096;
/// How long background work may use a login after it was last proved.
const BORROWED_FOR: Duration = Duration::from_secs(600);
/// How often a login that goes on through an outage is tried at upstream.
const RETRY_EVERY: Duration = Duration::from_secs(5);
const PRUNE_EVERY: Duration = Duration::from_secs(3600);
/// A stored proof is renewed when this share of `client_outage_ttl` has gone, and not for every proof.
const RENEWALS: u32 = 24;

/// A public repository, and a login's hash.
type Key = (RepoKey, Digest);

#[derive(Clone)]
struct Proof {
    private: UpstreamRepo,
    /// When upstream last accepted the login, if that was in this process.
    proved: Option<Instant>,
    trusted_until: Instant,
    /// The login, until it has been used to renew the proof.
    renewal: Arc<parking_lot::Mutex<Option<ClientLogin>>>,
}

pub(crate) struct Proofs {
    store: Arc<MirrorStore>,
    stored: ProofStore,
    recent: LruMap<Key, Proof>,
    /// For each public repository, the login that was last proved there.
    latest: LruMap<RepoKey, Digest>,
    /// Each says whether the repository is private.
    checks: SingleFlight<(Key, Option<Reference>, u64), bool>,
}

/// A manifest that upstream has shown to a login.
struct ShownManifest {
    digest: Digest,
    /// Whether the stored one has gone.
    is_replacement: bool,
}

/// Asks for the manifest that the client wants, or else for one that the repository is known or said to have.
async fn ask(
    private: &UpstreamRepo,
    wanted: Option<Reference>,
    page: &Page,
) -> Result<ShownManifest, Failure> {
    let (UpstreamRepo { upstream, name, .. }, mut absence) = (private, None);
    for reference in wanted.iter().cloned().chain(page.witness.clone().map(Reference::Digest)) {
        match upstream.prove(name, &reference).await {
            Err(failure) if failure.cause == Cause::NotFound => _ = absence.get_or_insert(failure),
            answer => return answer.map(|digest| ShownManifest { digest, is_replacement: false }),
        }
    }
    // With no witness nothing is cached, so the manifest's own not-found is all that the client needs.
    if let Some(absence) = absence.filter(|_| page.witness.is_none()) {
        return Err(absence);
    }
    let first = crate::oci::Page { after: String::new(), limit: 1 };
    let tag = upstream.tags(name).await?.page(&first).pop().and_then(|tag| tag.parse().ok());
    let tag = tag.ok_or_else(|| Cause::NotFound.because("it lists no tag by which to prove this login"))?;
    Ok(ShownManifest { digest: upstream.prove(name, &Reference::Tag(tag)).await?, is_replacement: true })
}

/// What upstream says when it is asked for a manifest with no client's login. `None` if it gives it.
async fn without_login(public: &UpstreamRepo, manifest: &Digest) -> Option<Failure> {
    public.upstream.prove(&public.name, &Reference::Digest(manifest.clone())).await.err()
}

impl Proofs {
    pub(super) fn new(store: Arc<MirrorStore>) -> Arc<Self> {
        Arc::new(Self {
            stored: ProofStore::new(Arc::clone(&store)),
            store,
            recent: LruMap::new(PROOF_LIMIT),
            latest: LruMap::expiring(PROOF_LIMIT, BORROWED_FOR),
            checks: SingleFlight::default(),
        })
    }

    /// A proof from before a reload does not count, since the upstream may be another now.
    fn known(&self, public: &UpstreamRepo, login: &Digest) -> Option<Proof> {
        let proof = self.recent.get(&(public.key.clone(), login.clone()));
        proof.filter(|proof| proof.private.upstream.is(&public.upstream))
    }

    /// The private side, if this login's proof still counts. A use in its last third renews it, so that no client waits.
    pub(crate) fn live(self: &Arc<Self>, public: &UpstreamRepo, login: &Digest) -> Option<UpstreamRepo> {
        let proof = self.known(public, login)?;
        let left =
            proof.trusted_until.checked_duration_since(Instant::now()).filter(|left| !left.is_zero())?;
        if left < public.upstream.config.client_proof_ttl.0 / 3
            && let Some(login) = proof.renewal.lock().take()
        {
            self.start_check(public, &login, None);
        }
        Some(proof.private)
    }

    /// The private side, with a login that was lately proved there.
    pub(crate) fn borrow(&self, public: &UpstreamRepo) -> Option<UpstreamRepo> {
        Some(self.known(public, &self.latest.get(&public.key)?)?.private)
    }

    /// Whether any login has been proved in this repository.
    pub(crate) async fn has_any(&self, public: &UpstreamRepo) -> bool {
        !self
            .stored
            .read(&RepoKey::new(&public.upstream.config.private_name(), &public.name))
            .await
            .is_empty()
    }

    /// The private side, once upstream has accepted the login or, in an outage, if it did so lately. `None` if
    /// the repository is public.
    pub(crate) async fn prove(
        self: &Arc<Self>,
        public: &UpstreamRepo,
        login: &ClientLogin,
        wanted: Option<Reference>,
    ) -> Result<Option<UpstreamRepo>> {
        if let Some(private) = self.live(public, &login.id) {
            return Ok(Some(private));
        }
        let (private, upstream) = (public.for_client(login), &public.upstream);
        let (key, flight) = ((public.key.clone(), login.id.clone()), self.start_check(public, login, wanted));
        let wait = if upstream.is_silent() { Duration::ZERO } else { STALE_AFTER };
        let early = timeout_at(flight.started + wait, flight.clone().wait()).await;
        let is_outage = match &early {
            Ok(answer) => answer.as_ref().is_err_and(|error| error.fault == Some(Fault::Failed)),
            Err(_) => true,
        };
        let proved = self.known(public, &login.id).and_then(|proof| proof.proved);
        if is_outage && let Some(left) = self.time_left(&private, &login.id, proved).await {
            if early.is_err() {
                upstream.suspect(&public.name, flight.started);
            }
            let trusted_until =
                Instant::now() + left.min(RETRY_EVERY).min(upstream.config.client_proof_ttl.0);
            self.recent.insert(
                key,
                Proof { private: private.clone(), proved, trusted_until, renewal: Arc::default() },
            );
            return Ok(Some(private));
        }
        Ok(flight.wait().await?.then(|| self.known(public, &login.id).map_or(private, |proof| proof.private)))
    }

    fn start_check(
        self: &Arc<Self>,
        public: &UpstreamRepo,
        login: &ClientLogin,
        wanted: Option<Reference>,
    ) -> Flight<bool> {
        let key = ((public.key.clone(), login.id.clone()), wanted.clone(), public.upstream.recoveries());
        self.checks.join(key, Box::pin(Arc::clone(self).check(public.clone(), login.clone(), wanted)))
    }

    /// How much longer a login may go on in an outage.
    async fn time_left(
        &self,
        private: &UpstreamRepo,
        id: &Digest,
        proved: Option<Instant>,
    ) -> Option<Duration> {
        let page = Some(self.stored.read(&private.key).await).filter(|page| !page.is_empty())?;
        let stored = page.age(&slow_hash(id, &private.key).await?)?;
        let age = proved.map_or(stored, |proved| proved.elapsed().min(stored));
        private.upstream.config.client_outage_ttl.0.checked_sub(age).filter(|left| !left.is_zero())
    }

    /// Runs to its end even if the client has been answered, so that a late refusal still ends the login's proof.
    async fn check(
        self: Arc<Self>,
        public: UpstreamRepo,
        brought: ClientLogin,
        wanted: Option<Reference>,
    ) -> Result<bool> {
        // It has no tokens yet, so that one from before a change of password cannot pass for a proof.
        let (key, private) = ((public.key.clone(), brought.id.clone()), public.for_client(&brought));
        let (config, asked) = (&private.upstream.config, Instant::now());
        let unknown = if wanted.is_some() { Code::ManifestUnknown } else { Code::NameUnknown };
        let page = self.stored.read(&private.key).await;
        let witness = match ask(&private, wanted, &page).await {
            Ok(witness) => witness,
            Err(failure) => {
                // Some registries answer 404 to a login that may not read.
                if failure.fault() != Fault::Failed {
                    self.recent.remove(&key);
                    self.strike(&private.key, &key.1, &page).await;
                }
                let is_throttled = matches!(failure.cause, Cause::RateLimited(_));
                let mut error = private.error(failure, unknown);
                // A login can use up its own rate limit at will. That is no outage while upstream answers others.
                if let Some(witness) = page.witness.as_ref().filter(|_| is_throttled)
                    && without_login(&public, witness)
                        .await
                        .is_none_or(|other| other.fault() != Fault::Failed)
                {
                    error.fault = None;
                }
                return Err(error);
            }
        };
        let login =
            slow_hash(&key.1, &private.key).await.ok_or_else(|| std::io::Error::other("it was stopped"))?;
        let age = page.age(&login);
        if witness.is_replacement || age.is_none_or(|age| age > config.client_outage_ttl.0 / RENEWALS) {
            // What anyone may read proves nothing of a login, and the repository may be private later.
            match without_login(&public, &witness.digest).await {
                Some(failure) if failure.fault() != Fault::Failed || !page.is_empty() => {}
                Some(failure) => return Err(private.error(failure, unknown)),
                None => {
                    self.recent.remove(&key);
                    self.strike(&private.key, &key.1, &page).await;
                    return Ok(false);
                }
            }
            self.stored.change(&private.key, &|page| page.add(&login, &witness.digest)).await;
        }
        let cache = Arc::clone(&self.store.cache);
        blocking(move || cache.mark_private()).await?;
        let trusted_until = asked + config.client_proof_ttl.0;
        self.latest.insert(key.0.clone(), key.1.clone());
        let renewal = Arc::new(Some(brought).into());
        self.recent.insert(key, Proof { private, proved: Some(asked), trusted_until, renewal });
        Ok(true)
    }

    async fn strike(&self, repo: &RepoKey, id: &Digest, page: &Page) {
        if !page.is_empty()
            && let Some(login) = slow_hash(id, repo).await.filter(|login| page.age(login).is_some())
        {
            self.stored.change(repo, &|page| page.remove(&login)).await;
        }
    }

    /// Drops from memory the logins that are no longer in use, for as long as the future is polled.
    pub(super) async fn maintain(self: &Arc<Self>) {
        let mut pruned = Instant::now();
        loop {
            sleep(BORROWED_FOR).await;
            let proofs = Arc::clone(self);
            let is_in_use = |proof: &Proof| proof.trusted_until.elapsed() < BORROWED_FOR;
            let _ = crate::support::run_blocking(move || proofs.recent.retain(is_in_use)).await;
            if pruned.elapsed() > PRUNE_EVERY {
                pruned = Instant::now();
                self.stored.prune().await;
            }
        }
    }
}
