//! Copying a data directory into a bucket. What is there already is skipped, so it can be run again.

use std::io;

use anyhow::{Context, ensure};

use super::Registry;
use crate::oci::{Descriptor, Name};
use crate::store::{Bucket, Key, Record, RepoKey, Shelf, Supply, Vault, is_intact};

#[derive(Default, serde::Serialize)]
pub(crate) struct Migrated {
    records: u64,
    /// Records that the bucket had already.
    skipped: u64,
    cached: u64,
    /// Where the bucket has something else under the same name, which stays.
    pub(crate) conflicts: Vec<String>,
}

impl Registry {
    pub(crate) async fn migrate(&self) -> anyhow::Result<Migrated> {
        let (bucket, mut done) = (self.vault.bucket().context("pass --storage")?, Migrated::default());
        let local = Vault::Local(self.local.clone());
        for name in local.repositories() {
            // Or the bucket would have two repositories for one name, of which clients reach only one.
            let held = self.resolve(name.as_str(), None).ok().filter(|repo| repo.is_pushed);
            let home = held.map(|repo| repo.name).filter(|held| !local.holds(held)).unwrap_or(name.clone());
            let mut shelves = vec![
                Shelf::Marks,
                Shelf::Blobs,
                Shelf::Manifests,
                Shelf::Tarsums,
                Shelf::Images,
                Shelf::TagNotes,
            ];
            shelves.extend(local.subjects(&name).await?.into_iter().map(Shelf::Referrers));
            // Tags come last, so that none is seen before its image is whole.
            for shelf in shelves.into_iter().chain([Shelf::Tags]) {
                for (item, record) in local.scan(&name, shelf.clone()).await? {
                    let copy = self.migrate_record(bucket, &home, &shelf, &item, record, &mut done);
                    copy.await.with_context(|| format!("cannot copy {item} of {name}"))?;
                }
            }
        }
        let accounts = local.accounts();
        if !accounts.is_empty() {
            self.vault
                .change_accounts(|all| {
                    accounts.iter().for_each(|(name, account)| {
                        _ = all.entry(name.clone()).or_insert_with(|| account.clone())
                    });
                    true
                })
                .await?;
        }
        for (name, digests) in self.cache.pins().await? {
            bucket.pin(name, digests).await?;
        }
        done.cached = self.migrate_cache().await?;
        Ok(done)
    }

    async fn migrate_record(
        &self,
        bucket: &Bucket,
        name: &Name,
        shelf: &Shelf,
        item: &str,
        record: Record,
        done: &mut Migrated,
    ) -> anyhow::Result<()> {
        let (key, content) = (Key::new(name, shelf.clone(), &item), record.content.clone());
        let is_there = async |done: &mut Migrated| {
            let there = self.vault.record(key.clone()).await?;
            match there.as_ref().map(|there| there.content.digest == content.digest) {
                Some(true) => done.skipped += 1,
                Some(false) => done.conflicts.push(format!("{name}:{item}")),
                None => {}
            }
            io::Result::Ok(there.is_some())
        };
        if is_there(done).await? {
            return Ok(());
        }
        let _staged = self.migrate_file(bucket, &content).await?;
        let _lock = self.exclusive(name).await?;
        if !is_there(done).await? {
            // Retention counts tags by their times. The rest start a new grace period, for a fleet that is running.
            bucket.write(key, if *shelf == Shelf::Tags { record } else { record.renewed() }).await?;
            done.records += 1;
        }
        Ok(())
    }

    async fn migrate_file(
        &self,
        bucket: &Bucket,
        content: &Descriptor,
    ) -> anyhow::Result<Option<crate::store::Lease>> {
        if let Some(lease) = bucket.stage(content, None).await? {
            return Ok(Some(lease));
        }
        let advice = "its file is missing or damaged; run `layby verify` and push or delete what that names";
        let file = self.local.read(content).await?.context(advice)?;
        ensure!(is_intact(&file, &content.digest, None).await, advice);
        Ok(bucket.stage(content, Some(Supply::File(file))).await?)
    }

    async fn migrate_cache(&self) -> io::Result<u64> {
        let mut entries = self.cache.entries(None).await?;
        entries.sort_by_key(|entry| entry.last_used());
        for entry in &entries {
            for link in entry.links() {
                self.mirror.publish(&entry.digest, link).await?;
            }
        }
        let repos: std::collections::BTreeSet<RepoKey> =
            entries.iter().flat_map(|entry| entry.links()).map(|link| link.repo).collect();
        for repo in repos {
            for (label, _) in self.cache.pointers(repo.clone()).await? {
                let pointer = self.cache.pointer(repo.clone(), label.clone()).await?;
                self.mirror.share_pointer(&repo, &label, pointer.as_ref()).await?;
            }
        }
        Ok(entries.len() as u64)
    }
}
