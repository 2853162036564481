//! Reading and changing the catalog's repositories, accounts and notices.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;
use tokio::time::{Instant, sleep};

use super::catalog::{Catalog, random_mark};
use super::contents::{CATALOG_TRUST, CatalogContents};
use super::pending_changes::{CatalogChange, agreed_alias};
use crate::fs::StorageResult;
use crate::oci::Name;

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
        self.await_replicas().await;
        Ok(())
    }

    /// The same for the holds and blocks.
    pub(crate) async fn announce_hold(&self) -> StorageResult<()> {
        let mark = random_mark();
        self.change(&mut |contents| std::mem::replace(&mut contents.last_hold, mark.clone()) != mark).await?;
        self.await_replicas().await;
        Ok(())
    }

    async fn await_replicas(&self) {
        if self.has_other_replicas() {
            sleep(CATALOG_TRUST).await;
        }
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

    pub(crate) fn accounts(&self) -> Arc<BTreeMap<String, Value>> {
        Arc::clone(&self.snapshot.load().contents.accounts)
    }

    pub(crate) async fn change_accounts(
        &self,
        mut change: impl FnMut(&mut BTreeMap<String, Value>) -> bool + Send,
    ) -> StorageResult<()> {
        self.change(&mut |contents| change(Arc::make_mut(&mut contents.accounts))).await?;
        sleep(CATALOG_TRUST).await;
        Ok(())
    }

    async fn apply(&self, change: CatalogChange) -> StorageResult<()> {
        let _waiting = self.pending_changes.add(change);
        self.change(&mut |contents| self.pending_changes.apply_all(contents)).await
    }

    /// Lists a repository, unless the snapshot has it.
    pub(crate) async fn enter(&self, name: &Name) -> StorageResult<()> {
        if self.holds(name) { Ok(()) } else { self.apply(CatalogChange::Enter(name.clone())).await }
    }

    /// Makes all replicas agree on the alias under which a new repository is stored: `name`, unless another came first.
    pub(crate) async fn claim(&self, name: &Name, aliases: &[String]) -> StorageResult<Name> {
        let agreed = || agreed_alias(&self.snapshot.load().contents, aliases);
        if agreed().is_none() && aliases.len() > 1 {
            self.apply(CatalogChange::Claim(name.clone(), aliases.into())).await?;
        }
        Ok(agreed().unwrap_or_else(|| name.clone()))
    }

    /// Whether any other replica has run lately.
    pub(crate) fn has_other_replicas(&self) -> bool {
        self.snapshot.load().contents.replicas.len() > 1
    }
}
