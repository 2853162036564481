//! What the catalog lists, as the registry reads and changes it: repositories, accounts and pins.

use std::io;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use tokio::time::{Instant, sleep};

use super::Bucket;
use super::catalog::{Contents, TRUST};
use crate::oci::{Digest, Name};
use crate::store::AccountMap;

const CLAIM_SECONDS: u64 = 24 * 3600;

impl Bucket {
    /// Makes the calls below that do not wait up to date, unless the bucket is down.
    pub(crate) async fn freshen(&self) {
        if !self.catalog.is_trusted() {
            let _ = Box::pin(self.catalog.as_of(Instant::now() - TRUST)).await;
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.catalog.copy.load().contents.repositories.is_empty()
    }

    pub(crate) fn holds(&self, repo: &Name) -> bool {
        self.catalog.copy.load().contents.repositories.contains_key(repo.as_str())
    }

    pub(crate) fn is_private(&self, repo: &Name) -> bool {
        self.catalog.copy.load().contents.repositories.get(repo.as_str()).is_some_and(|repo| repo.private)
    }

    pub(crate) fn repositories(&self) -> Vec<Name> {
        self.catalog.copy.load().contents.repositories.keys().filter_map(|name| Name::stored(name)).collect()
    }

    pub(crate) fn accounts(&self) -> Arc<AccountMap> {
        Arc::clone(&self.catalog.copy.load().contents.accounts)
    }

    pub(crate) async fn change_accounts(
        &self,
        mut change: impl FnMut(&mut AccountMap) -> bool,
    ) -> io::Result<()> {
        self.catalog.change(|contents| change(Arc::make_mut(&mut contents.accounts))).await?;
        sleep(TRUST).await;
        Ok(())
    }

    /// Like the cache's call of this name, for every replica.
    pub(crate) async fn pin(&self, name: String, digests: Vec<Digest>) -> io::Result<Vec<Digest>> {
        let mut before = Vec::new();
        let change = |contents: &mut Contents| {
            let old = if digests.is_empty() {
                contents.pins.remove(&name)
            } else {
                contents.pins.insert(name.clone(), digests.clone())
            };
            before = old.unwrap_or_default();
            before != digests
        };
        self.catalog.change(change).await?;
        self.apply_pins().await?;
        if before != digests {
            sleep(TRUST).await;
        }
        Ok(before)
    }

    async fn apply_pins(&self) -> io::Result<()> {
        let catalog = Arc::clone(&self.catalog);
        self.cache
            .set_pins(move || catalog.copy.load().contents.pins.values().flatten().cloned().collect())
            .await
    }

    /// Keeps the cache's pins those of the bucket, for as long as the future is polled.
    pub(crate) async fn follow_pins(&self) {
        while self.apply_pins().await.is_ok() {
            self.catalog.changed.notified().await;
        }
    }

    /// The spelling under which the fleet stores a repository that has no content yet.
    pub(crate) async fn claim(&self, name: &Name, spellings: &[String]) -> io::Result<Name> {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let agreed = |contents: &Contents| {
            let is_claimed = |name: &&String| {
                contents.claims.get(*name).is_some_and(|at| now.saturating_sub(*at) < CLAIM_SECONDS)
            };
            let held = spellings.iter().find(|name| contents.repositories.contains_key(*name));
            held.or_else(|| spellings.iter().find(is_claimed))?.parse().ok()
        };
        let mut found = agreed(&self.catalog.copy.load().contents);
        if found.is_none() && spellings.len() > 1 {
            let claim = |contents: &mut Contents| {
                found = agreed(contents);
                contents.claims.retain(|_, at| now.saturating_sub(*at) < CLAIM_SECONDS);
                contents.claims.insert(name.to_string(), now);
                found.is_none()
            };
            self.catalog.change(claim).await?;
        }
        Ok(found.unwrap_or_else(|| name.clone()))
    }
}
