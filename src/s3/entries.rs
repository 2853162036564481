//! Reading and changing the catalog's repositories and accounts.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::catalog::{AccountMap, CATALOG_TRUST, Catalog, CatalogContents};
use crate::fs::StorageResult;
use crate::oci::Name;
use crate::support::unix_seconds;

const CLAIM_SECONDS: u64 = 24 * 3600;

impl Catalog {
    /// Brings this replica's snapshot of the catalog up to date, unless the bucket is down.
    pub(crate) async fn refresh(&self) {
        let _ = self.as_of(Instant::now() - CATALOG_TRUST).await;
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.snapshot.load().contents.repositories.is_empty()
    }

    pub(crate) fn holds(&self, repo: &Name) -> bool {
        self.snapshot.load().contents.repositories.contains_key(repo.as_str())
    }

    pub(crate) fn is_private(&self, repo: &Name) -> bool {
        self.snapshot.load().contents.repositories.get(repo.as_str()).is_some_and(|repo| repo.private)
    }

    pub(crate) fn repositories(&self) -> Vec<Name> {
        self.snapshot.load().contents.repositories.keys().filter_map(|name| Name::stored(name)).collect()
    }

    pub(crate) fn accounts(&self) -> Arc<AccountMap> {
        Arc::clone(&self.snapshot.load().contents.accounts)
    }

    pub(crate) async fn change_accounts(
        &self,
        mut change: impl FnMut(&mut AccountMap) -> bool + Send,
    ) -> StorageResult<()> {
        self.change(&mut |contents| change(Arc::make_mut(&mut contents.accounts))).await?;
        sleep(CATALOG_TRUST).await;
        Ok(())
    }

    /// Makes all replicas agree on the alias under which a new repository is stored: `name`, unless another came first.
    pub(crate) async fn claim(&self, name: &Name, aliases: &[String]) -> StorageResult<Name> {
        let now = unix_seconds();
        let agreed = |contents: &CatalogContents| {
            let is_claimed = |name: &&String| {
                contents.claims.get(*name).is_some_and(|at| now.saturating_sub(*at) < CLAIM_SECONDS)
            };
            let held = aliases.iter().find(|name| contents.repositories.contains_key(*name));
            held.or_else(|| aliases.iter().find(is_claimed))?.parse().ok()
        };
        let mut found = agreed(&self.snapshot.load().contents);
        if found.is_none() && aliases.len() > 1 {
            let mut claim = |contents: &mut CatalogContents| {
                found = agreed(contents);
                contents.claims.retain(|_, at| now.saturating_sub(*at) < CLAIM_SECONDS);
                contents.claims.insert(name.to_string(), now);
                found.is_none()
            };
            self.change(&mut claim).await?;
        }
        Ok(found.unwrap_or_else(|| name.clone()))
    }
}
