//! The durable home of pushed content: files by digest, and records that link them to repositories. It is
//! the data directory or a bucket, and nothing in it is ever evicted.

mod local;
mod record;
mod records;
mod uploads;

use std::collections::{BTreeSet, HashSet};
use std::io;
use std::sync::Arc;

use bytes::Bytes;

pub(crate) use self::local::Local;
use self::local::LocalSweep;
pub(crate) use self::record::{Key, Location, PRIVATE_MARK, Record, Shelf, SubjectHome};
pub(crate) use self::uploads::{Upload, UploadId};
use super::bucket::{Bucket, BucketSweep, Check, Lease, Supply};
use super::is_intact;
use crate::oci::{Descriptor, Digest, Name, Page};

/// V1's accounts by name. The vault does not look into them.
pub(crate) type AccountMap = std::collections::BTreeMap<String, serde_json::Value>;

/// Where the content of a new link comes from.
pub(crate) enum Origin {
    /// It is in the vault already, unless it has just been collected.
    Held,
    Memory(Bytes),
    /// An upload whose digest has been checked.
    Upload(Upload),
    /// It is in the bucket, where this lease keeps it.
    Staged(Lease),
}

pub(crate) enum Vault {
    Local(Arc<Local>),
    Bucket(Arc<Bucket>),
}

/// Calls the method of the same name. A bucket's futures are large, so they are boxed.
macro_rules! either {
    ($self:ident.$method:ident($($argument:expr),*).await) => {
        match $self {
            Self::Local(local) => local.$method($($argument),*).await,
            Self::Bucket(bucket) => Box::pin(bucket.$method($($argument),*)).await,
        }
    };
    ($self:ident.$method:ident($($argument:expr),*)) => {
        match $self {
            Self::Local(local) => local.$method($($argument),*),
            Self::Bucket(bucket) => bucket.$method($($argument),*),
        }
    };
}

impl Vault {
    pub(crate) fn bucket(&self) -> Option<&Arc<Bucket>> {
        if let Self::Bucket(bucket) = self { Some(bucket) } else { None }
    }

    pub(crate) fn is_empty(&self) -> bool {
        either!(self.is_empty())
    }

    pub(crate) fn holds(&self, repo: &Name) -> bool {
        either!(self.holds(repo))
    }

    pub(crate) fn is_private(&self, repo: &Name) -> bool {
        either!(self.is_private(repo))
    }

    pub(crate) fn repositories(&self) -> Vec<Name> {
        either!(self.repositories())
    }

    pub(crate) fn accounts(&self) -> Arc<AccountMap> {
        either!(self.accounts())
    }

    /// `change` says whether it changed anything, and may be called more than once.
    pub(crate) async fn change_accounts(
        &self,
        change: impl FnMut(&mut AccountMap) -> bool,
    ) -> io::Result<()> {
        either!(self.change_accounts(change).await)
    }

    pub(crate) async fn record(&self, key: Key) -> io::Result<Option<Arc<Record>>> {
        match self {
            Self::Local(local) => local.record(key).await,
            Self::Bucket(bucket) => bucket.record(key).await,
        }
    }

    /// Durable on return. Like every change of a record, it needs the repository's lock.
    pub(crate) async fn write(&self, key: Key, record: impl Into<Record>) -> io::Result<()> {
        either!(self.write(key, record.into()).await)
    }

    /// Restarts the clock of a record and changes nothing else in it. Says whether there is such a record.
    pub(crate) async fn touch(&self, key: Key) -> io::Result<bool> {
        let Some(record) = self.sound_record(key.clone()).await? else { return Ok(false) };
        self.write(key, Arc::unwrap_or_clone(record).renewed()).await.map(|()| true)
    }

    /// Like [`Self::record`], for a caller that would overwrite a damaged one.
    pub(crate) async fn sound_record(&self, key: Key) -> io::Result<Option<Arc<Record>>> {
        match self.record(key).await {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => Ok(None),
            record => record,
        }
    }

    /// Says whether there was such a record.
    pub(crate) async fn remove(&self, key: Key) -> io::Result<bool> {
        either!(self.remove(key).await)
    }

    pub(crate) async fn list(&self, repo: &Name, shelf: Shelf, page: &Page) -> io::Result<Vec<String>> {
        either!(self.list(repo, shelf, page).await)
    }

    pub(crate) async fn keys(&self, repo: &Name, shelf: Shelf) -> io::Result<BTreeSet<String>> {
        either!(self.keys(repo, shelf).await)
    }

    /// Every record of a shelf, with its key, in order.
    pub(crate) async fn scan(&self, repo: &Name, shelf: Shelf) -> io::Result<Vec<(String, Record)>> {
        either!(self.scan(repo, shelf).await)
    }

    /// The manifests that a repository has referrers of.
    pub(crate) async fn subjects(&self, repo: &Name) -> io::Result<Vec<Digest>> {
        either!(self.subjects(repo).await)
    }

    /// The repositories that have a record, from the one that has had it longest. Staging ones are left out.
    pub(crate) async fn holders(&self, shelf: Shelf, item: &impl ToString) -> io::Result<Vec<Name>> {
        either!(self.holders(shelf, item.to_string()).await)
    }

    /// Makes durable the records that are visible. In a bucket they are.
    pub(crate) async fn sync(&self, repo: &Name, shelf: Shelf) -> io::Result<()> {
        if let Self::Local(local) = self { local.sync(repo, shelf).await } else { Ok(()) }
    }

    /// Forgets a repository that has no records. The data directory does that as the last one goes.
    pub(crate) async fn tidy(&self, repo: &Name) -> io::Result<()> {
        if let Self::Bucket(bucket) = self { Box::pin(bucket.tidy(repo)).await } else { Ok(()) }
    }

    /// A record as it is stored, damaged or not.
    pub(crate) async fn text(&self, key: Key) -> io::Result<Option<Vec<u8>>> {
        either!(self.text(key).await)
    }

    /// `None` if there is no such file.
    pub(crate) async fn size(&self, digest: &Digest) -> io::Result<Option<u64>> {
        either!(self.size(digest).await)
    }

    pub(crate) async fn has(&self, content: &Descriptor) -> io::Result<bool> {
        Ok(self.size(&content.digest).await? == Some(content.size))
    }

    /// Reads a manifest or a note whole. `None` if its file is missing or damaged.
    pub(crate) async fn read_small(&self, content: &Descriptor) -> io::Result<Option<Bytes>> {
        either!(self.read_small(content).await)
    }

    /// Hashes a file, and puts it out of use if it is damaged. `rate` is for the local disk.
    pub(crate) async fn check(&self, content: &Descriptor, rate: Option<u64>) -> io::Result<bool> {
        match self {
            Self::Bucket(bucket) => Box::pin(bucket.check(&content.digest)).await,
            Self::Local(local) => match local.read(content).await? {
                Some(file) if is_intact(&file, &content.digest, rate).await => Ok(true),
                Some(file) => local.set_aside(content.digest.clone(), file).await.map(|()| false),
                None => Ok(false),
            },
        }
    }

    /// The slow half of [`Self::link`], which needs no lock. `None` if [`Origin::Held`] turns out not to be.
    pub(crate) async fn stage(&self, content: &Descriptor, origin: Origin) -> io::Result<Option<Origin>> {
        let Self::Bucket(bucket) = self else { return Ok(Some(origin)) };
        let stage = |supply| Box::pin(bucket.stage(content, supply));
        let lease = match origin {
            Origin::Staged(lease) => Some(lease),
            Origin::Held => stage(None).await?,
            Origin::Memory(bytes) => stage(Some(Supply::Memory(bytes))).await?,
            Origin::Upload(upload) => {
                let staged = async { stage(Some(Supply::File(upload.open().await?))).await }.await;
                upload.cancel().await.and(staged)?
            }
        };
        Ok(lease.map(Origin::Staged))
    }

    /// Stores content and then its record, both durably. False if [`Origin::Held`] turns out not to be.
    pub(crate) async fn link(&self, key: Key, record: impl Into<Record>, origin: Origin) -> io::Result<bool> {
        let record = record.into();
        match (self, self.stage(&record.content, origin).await?) {
            (Self::Local(local), Some(origin)) => local.link(key, record, origin).await,
            (_, Some(Origin::Staged(lease))) => {
                lease.check()?;
                self.write(key, record).await?;
                // Had it lapsed meanwhile, a sweep could have taken the file.
                lease.check().map(|()| true)
            }
            _ => Ok(false),
        }
    }

    /// Checks the list of repositories against the records, and says whether it had to be mended.
    pub(crate) async fn mend_catalog(&self) -> io::Result<bool> {
        match self {
            Self::Local(local) => local.find_repositories().await,
            Self::Bucket(bucket) => Ok(Box::pin(bucket.rebuild_catalog(Check::Everything)).await?.1),
        }
    }

    /// Starts a collection, and gives every repository that has records, whatever was listed before. The caller
    /// then reads all of those records, and passes their digests to the sweep.
    pub(crate) async fn begin_sweep(&self) -> io::Result<(Sweep, Vec<Name>)> {
        match self {
            Self::Local(local) => {
                let sweep = local.begin_sweep();
                local.find_repositories().await?;
                Ok((Sweep::Local(sweep), local.repositories()))
            }
            Self::Bucket(bucket) => {
                let mut sweep = bucket.begin_sweep().await?;
                let repositories = std::mem::take(&mut sweep.repositories);
                Ok((Sweep::Bucket(sweep), repositories))
            }
        }
    }
}

/// At most one may exist at a time.
pub(crate) enum Sweep {
    Local(LocalSweep),
    Bucket(BucketSweep),
}

impl Sweep {
    /// Deletes the files that are not `live` and were not linked meanwhile. Returns their count and bytes.
    pub(crate) async fn finish(self, live: HashSet<Digest>, dry_run: bool) -> io::Result<(u64, u64)> {
        either!(self.finish(live, dry_run).await)
    }
}
