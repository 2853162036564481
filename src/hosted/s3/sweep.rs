//! Deleting pushed files without racing a push on another replica.
//!
//! Each file has a lease, which a push holds from before it looks for the file until its record is written.
//! A sweep notes the leases' ETags before it reads any record, and deletes a file only if it can take its
//! lease by that ETag: that is, if no push has touched the file since.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::TryStreamExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::blobs::{blob_path, lease_path};
use super::locks::repo_of_folder;
use super::records::{RECORDS_AT_ONCE, S3Records};
use crate::fs::StorageResult;
use crate::hosted::backend::{Findings, Freed, Sweep};
use crate::hosted::contents::Contents;
use crate::hosted::record::{PRIVATE_MARK, RecordKind};
use crate::oci::{Digest, Name};
use crate::s3::{Attempt, Begun, Catalog, Client, Job, Lease, LeaseObject, ListedObject};
use crate::support::{Start, age_of, try_each};

const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A repository's lease that has not been renewed for this long is a dead replica's, whatever the clocks differ by.
const STALE_LEASE: Duration = Duration::from_secs(3600);

pub(super) struct S3Sweep {
    client: Arc<Client>,
    catalog: Arc<Catalog>,
    /// Its findings are the fingerprints of the settled repositories.
    job: Job<BTreeSet<String>>,
    /// The ETags of the files' leases, by digest, as they were at `noted`.
    etags: HashMap<String, String>,
    noted: Instant,
    contents: Mutex<HashMap<Name, Contents>>,
}

#[async_trait]
impl Sweep for S3Sweep {
    fn repositories(&self) -> Vec<Name> {
        self.contents.lock().keys().cloned().collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn take_contents(&self, repo: &Name) -> Option<Contents> {
        self.contents.lock().remove(repo)
    }

    fn is_settled(&self, fingerprint: &str) -> bool {
        self.job.last_findings().contains(fingerprint)
    }

    async fn finish(
        self: Box<Self>,
        Findings { live, settled, is_full }: Findings,
        dry_run: bool,
    ) -> StorageResult<Freed> {
        // A lease with no file, which a failed mount leaves, goes the same way.
        let dead_digest = |name: &str| name.parse().ok().filter(|digest| !live.contains(digest));
        let mut dead: HashMap<Digest, _> =
            self.etags.keys().filter_map(|name| Some((dead_digest(name)?, None))).collect();
        let (client, mut freed) = (Arc::clone(&self.client), Freed::default());
        let mut files = client.list("blobs", "");
        while let Some(file) = files.try_next().await? {
            dead.extend(dead_digest(&file.name).map(|digest| (digest, Some(file.size))));
        }
        let sweep = &*self;
        let free = |(digest, size): (Digest, Option<u64>)| async move {
            let is_gone = dry_run || sweep.delete(&digest, size.is_some()).await?;
            StorageResult::Ok(size.filter(|_| is_gone))
        };
        for size in try_each(RECORDS_AT_ONCE, dead, free).await?.into_iter().flatten() {
            freed.files += 1;
            freed.bytes += size;
        }
        if !dry_run {
            self.delete_unused_leases().await?;
            self.job.finish(settled.into_iter().collect(), is_full).await?;
        }
        Ok(freed)
    }
}

impl S3Sweep {
    pub(crate) async fn begin(records: &S3Records, start: Start) -> StorageResult<Option<Self>> {
        let (client, catalog) = (&records.client, &records.catalog);
        let Begun::Running(job) = Job::begin(client, "collection", start).await? else { return Ok(None) };
        let etags =
            client.list("leases/blobs", "").map_ok(|listed| (listed.name, listed.etag)).try_collect().await?;
        let noted = Instant::now();

        // One listing of all records costs a request for each thousand, however many repositories they are in.
        let (mut objects, mut contents) = (client.list("repositories", ""), HashMap::<Name, Contents>::new());
        while let Some(listed) = objects.try_next().await? {
            let (folder, path) = listed.name.split_once('/').unwrap_or_default();
            if let Some(name) = repo_of_folder(folder) {
                contents.entry(name).or_default().add_path(path, listed.etag);
            }
        }
        catalog.as_of(Instant::now()).await?;
        let is_omitted = |(name, held): &(&Name, &Contents)| {
            !catalog.holds(name) || (held.has(&RecordKind::Marks, &PRIVATE_MARK) && !catalog.is_private(name))
        };
        records.enter(contents.iter().filter(is_omitted).map(|(name, _)| name.clone()).collect()).await?;
        catalog.repositories().into_iter().for_each(|name| _ = contents.entry(name).or_default());
        let (client, catalog) = (Arc::clone(client), Arc::clone(catalog));
        Ok(Some(Self { client, catalog, job, etags, noted, contents: contents.into() }))
    }

    async fn delete(&self, digest: &Digest, has_file: bool) -> StorageResult<bool> {
        let (client, lease_path, etag) =
            (&self.client, lease_path(digest), self.etags.get(&digest.to_string()));
        let mut was_held = false;
        while let Some((LeaseObject { holder, .. }, now)) = client.get_json(&lease_path).await? {
            if Some(&now) != etag {
                return Ok(false);
            }
            was_held = holder.is_some();
            if !was_held || self.noted.elapsed() > Lease::LAPSE {
                break;
            }
            sleep(LOOK_EVERY).await;
        }
        let lease = Lease::seize(client, &lease_path, "", etag.map(|etag| &**etag)).await?;
        // A holder that has died may first have written a record that this sweep did not see, so its lease is
        // only released, and the next sweep decides.
        let Some(lease) = lease.filter(|_| !was_held) else { return Ok(false) };
        self.job.lease.check().await?;
        if has_file {
            lease.delete(client, &blob_path(digest)).await?;
        }
        lease.delete_on_release();
        Ok(true)
    }

    /// Deletes the leases of repositories that do not exist, which refused requests and older laybys leave.
    async fn delete_unused_leases(&self) -> StorageResult<()> {
        let is_unused = |name: &str| repo_of_folder(name).is_some_and(|name| !self.catalog.holds(&name));
        let leases = self.client.list("leases/repositories", "");
        let unused: Vec<_> =
            leases.try_filter(|listed| std::future::ready(is_unused(&listed.name))).try_collect().await?;
        let delete = |listed: ListedObject| async move {
            let lapsed = (age_of(listed.modified) > Some(STALE_LEASE)).then_some(&*listed.etag);
            let path = format!("leases/repositories/{}", listed.name);
            if let Attempt::Taken(lease) = Lease::attempt(&self.client, &path, "", lapsed).await? {
                lease.delete_on_release();
            }
            Ok(())
        };
        try_each(RECORDS_AT_ONCE, unused, delete).await.map(drop)
    }
}
