//! The stored record of which logins have been proved in a private repository. It lets them go on in an outage, after a
//! restart and on other replicas.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use ring::pbkdf2;
use serde::{Deserialize, Serialize};

use super::store::MirrorStore;
use crate::cache::Table;
use crate::cluster::Note;
use crate::config::LONGEST_PROOF;
use crate::oci::{Digest, RepoKey};
use crate::support::{micros, run_blocking, wall_clock};

const LOGIN_LIMIT: usize = 256;
const ROUNDS: NonZeroU32 = NonZeroU32::new(20_000).unwrap();

/// One repository's record. Times are in microseconds since 1970.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Page {
    /// A manifest by which a login can be proved when a client asks for something else first.
    pub(super) witness: Option<Digest>,
    /// When each login was last proved, by its [`slow_hash`].
    logins: BTreeMap<Digest, u64>,
}

/// The key of the logins' hashes is stored beside them, so these are also made slow to guess.
pub(super) async fn slow_hash(id: &Digest, repo: &RepoKey) -> Option<Digest> {
    let (id, repo) = (id.clone(), repo.clone());
    let derive = move || {
        let mut hash = [0; 32];
        pbkdf2::derive(
            pbkdf2::PBKDF2_HMAC_SHA256,
            ROUNDS,
            repo.as_str().as_bytes(),
            id.as_bytes(),
            &mut hash,
        );
        Digest::from_bytes(&hash)
    };
    run_blocking(derive).await.ok()?
}

fn age(time: u64) -> Duration {
    Duration::from_micros(micros(wall_clock()).saturating_sub(time))
}

impl Page {
    pub(super) fn is_empty(&self) -> bool {
        self.logins.is_empty()
    }

    /// How long ago this login was proved.
    pub(super) fn age(&self, login: &Digest) -> Option<Duration> {
        self.logins.get(login).copied().map(age)
    }

    pub(super) fn add(&mut self, login: &Digest, witness: &Digest) {
        self.witness = Some(witness.clone());
        self.logins.insert(login.clone(), micros(wall_clock()));
        let oldest = self.logins.iter().min_by_key(|(_, time)| **time).map(|(login, _)| login.clone());
        oldest.filter(|_| self.logins.len() > LOGIN_LIMIT).inspect(|oldest| self.remove(oldest));
    }

    pub(super) fn remove(&mut self, login: &Digest) {
        self.logins.remove(login);
    }
}

pub(super) struct ProofStore {
    store: Arc<MirrorStore>,
    /// A row is read and then written whole.
    writing: tokio::sync::Mutex<()>,
}

impl ProofStore {
    pub(super) fn new(store: Arc<MirrorStore>) -> Self {
        Self { store, writing: Default::default() }
    }

    async fn here(&self, repo: &RepoKey) -> Page {
        self.store.cache.row(Table::Proofs, repo.as_str().into()).await.ok().flatten().unwrap_or_default()
    }

    /// The bucket's record wins while it can be read, since another replica may have seen a login refused.
    pub(super) async fn read(&self, repo: &RepoKey) -> Page {
        if let Some(cluster) = &self.store.cluster
            && let Ok(page) = cluster.shared.note(Note::Proofs, repo, "").await
        {
            return page.unwrap_or_default();
        }
        self.here(repo).await
    }

    pub(super) async fn change(&self, repo: &RepoKey, change: &(dyn Fn(&mut Page) + Sync)) {
        {
            let _turn = self.writing.lock().await;
            let mut page = self.here(repo).await;
            change(&mut page);
            self.store.cache.set_row(Table::Proofs, repo.as_str().into(), Some(&page)).await;
        }
        if let Some(cluster) = &self.store.cluster {
            let _ = cluster.shared.change_note(Note::Proofs, repo, "", change).await;
        }
    }

    /// Removes the records that are too old to count under any settings.
    pub(super) async fn prune(&self) {
        let keep = |_: &_, page: Page| page.logins.values().any(|time| age(*time) < LONGEST_PROOF);
        self.store.cache.retain_rows(Table::Proofs, keep).await;
    }
}
