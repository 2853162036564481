//! Reading and changing the catalog's repositories, accounts and notices.

use std::sync::Arc;

use tokio::time::{Instant, sleep};

use super::catalog::{Catalog, random_mark};
use super::contents::{AccountMap, CATALOG_TRUST, CatalogContents};
use crate::fs::StorageResult;
use crate::oci::Name;
use crate::support::unix_seconds;

const CLAIM_SECONDS: u64 = 24 * 3600;

impl Catalog {
    /// Tells the other replicas that a mirrored tag has moved. Within a second each checks its tags as they are used.
    pub(crate) async fn announce_move(&self) -> StorageResult<()> {
        // A notice that is written after the move covers it, whichever move it was written for.
        let (moved, mark) = (Instant::now(), random_mark());
        let mut last_sent = self.last_move_sent.lock().await;
        if *last_sent <= Some(moved) {
            let sent = Instant::now();
            let mut note = |contents: &mut CatalogContents| {
                std::mem::replace(&mut contents.last_move, mark.clone()) != mark
            };
            self.change_quietly(&mut note).await?;
            *last_sent = Some(sent);
        }
        Ok(())
    }

    /// Tells the other replicas to look for new notices of removal, and returns when each has seen that.
    pub(crate) async fn announce_removal(&self) -> StorageResult<()> {
        let mark = random_mark();
        self.change(&mut |contents| std::mem::replace(&mut contents.last_removal, mark.clone()) != mark)
            .await?;
        if self.snapshot.load().contents.replicas.len() > 1 {
            sleep(CATALOG_TRUST).await;
        }
        Ok(())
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
