//! Single requests to the bucket, by paths below its prefix.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::AmazonS3;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode, UpdateVersion};
use tokio::sync::{Notify, Semaphore, watch};
use tokio::time::timeout;
use tokio_util::task::TaskTracker;

use super::connect::{Stores, connect};
use super::errors::{if_present, no_answer, s3_error};
use crate::config::Storage;
use crate::fs::StorageResult;
use crate::oci::Result;

/// Each part that is being uploaded is held in memory.
const PARTS_AT_ONCE: usize = 8;
const DELETES_AT_ONCE: usize = 16;
/// A request that takes this long has the bucket checked.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// The longest wait for a small object, for a page of a listing, or for the next bytes of a large object.
pub(super) const READ_WITHIN: Duration = Duration::from_secs(60);

tokio::task_local! {
    static DESPITE_OUTAGE: ();
}

/// Runs work that sits out an outage. Its requests are tried until their own deadline, even while the bucket counts
/// as down.
pub(crate) fn despite_outage<'a, T: 'a>(work: BoxFuture<'a, T>) -> impl Future<Output = T> + Send + 'a {
    DESPITE_OUTAGE.scope((), work)
}

pub(super) fn waits_out_outage() -> bool {
    DESPITE_OUTAGE.try_with(|()| ()).is_ok()
}

pub(super) trait Store: ObjectStore + MultipartStore {}

impl<S: ObjectStore + MultipartStore> Store for S {}

/// How stores differ. The probe at start finds it out.
#[derive(Default)]
pub(super) struct Quirks {
    /// Whether the ETag in `If-Match` must have no quotes.
    pub(super) wants_bare_etags: AtomicBool,
    pub(super) deletes_in_batches: AtomicBool,
}

pub(crate) struct Client {
    pub(super) store: Arc<dyn Store>,
    batching: Arc<dyn ObjectStore>,
    pub(super) signer: Option<AmazonS3>,
    prefix: String,
    pub(super) quirks: Quirks,
    /// Whether the bucket is down. Requests then fail at once, so that nobody waits for their time-outs.
    pub(super) is_down: watch::Sender<bool>,
    /// Asks for a poll of the catalog, which also tells whether the bucket is down.
    pub(super) poll_wanted: Notify,
    pub(super) parts: Semaphore,
    /// The tasks that renew and release leases or abort uploads, which a shutdown waits for.
    pub(super) tasks: TaskTracker,
    /// Holds every request up while it is set.
    #[cfg(test)]
    pub(crate) is_cut: watch::Sender<bool>,
}

pub(crate) struct ListedObject {
    /// What follows the listed folder.
    pub(crate) name: String,
    pub(crate) size: u64,
    pub(crate) etag: String,
    pub(crate) modified: SystemTime,
}

impl Client {
    pub(crate) fn new(storage: &Storage) -> anyhow::Result<Arc<Self>> {
        let Stores { main, batching } = connect(storage)?;
        Ok(Self::over(Arc::new(main.clone()), Arc::new(batching), Some(main), storage.prefix.clone()))
    }

    /// A client of a store in this process.
    #[cfg(test)]
    pub(crate) fn in_memory(store: &Arc<object_store::memory::InMemory>) -> Arc<Self> {
        Self::over(Arc::clone(store) as _, Arc::clone(store) as _, None, "test".into())
    }

    fn over(
        store: Arc<dyn Store>,
        batching: Arc<dyn ObjectStore>,
        signer: Option<AmazonS3>,
        prefix: String,
    ) -> Arc<Self> {
        let (quirks, is_down, poll_wanted, tasks) = Default::default();
        let parts = Semaphore::new(PARTS_AT_ONCE);
        Arc::new(Self {
            store,
            batching,
            signer,
            prefix,
            quirks,
            is_down,
            poll_wanted,
            parts,
            tasks,
            #[cfg(test)]
            is_cut: watch::Sender::default(),
        })
    }

    /// Starts a task that a shutdown waits for.
    pub(super) fn spawn(&self, task: BoxFuture<'static, ()>) {
        crate::support::spawn_task(self.tasks.track_future(task));
    }

    pub(super) fn path(&self, path: &str) -> Path {
        Path::from(format!("{}/{path}", self.prefix))
    }

    pub(crate) fn check_up(&self) -> StorageResult<()> {
        if *self.is_down.borrow() { Err(no_answer()) } else { Ok(()) }
    }

    /// Returns when the bucket counts as down, and until then has it checked every so often.
    async fn outage(&self) {
        let mut is_down = self.is_down.subscribe();
        while timeout(SUSPECT_AFTER, is_down.wait_for(|is_down| *is_down)).await.is_err() {
            self.poll_wanted.notify_one();
        }
    }

    /// Runs a request, and gives up on it as soon as the bucket counts as down, except within [`despite_outage`].
    pub(crate) async fn call<T>(&self, request: impl Future<Output = T>) -> StorageResult<T> {
        #[cfg(test)]
        let _ = self.is_cut.subscribe().wait_for(|is_cut| !is_cut).await;
        let gives_up = !waits_out_outage();
        tokio::select! {
            biased;
            () = self.outage(), if gives_up => Err(no_answer()),
            result = request => Ok(result),
        }
    }

    /// The content and the ETag of a small object. It is tried even while the bucket counts as down.
    pub(super) async fn read(&self, path: &str, unless: Option<String>) -> Result<(Bytes, String), Error> {
        let options = GetOptions { if_none_match: unless, ..GetOptions::default() };
        let read = async || {
            let found = self.store.get_opts(&self.path(path), options.clone()).await?;
            let etag = found.meta.e_tag.clone().unwrap_or_default();
            Ok::<_, Error>(found.bytes().await.map(|bytes| (bytes, etag)))
        };
        // A body that breaks off is past the retries of its request.
        match read().await? {
            Err(_) => read().await?,
            whole => whole,
        }
    }

    pub(crate) fn get<'a>(&'a self, path: &'a str) -> BoxFuture<'a, StorageResult<Option<(Bytes, String)>>> {
        Box::pin(async move {
            if_present(
                self.call(timeout(READ_WITHIN, self.read(path, None))).await?.map_err(|_| no_answer())?,
            )
        })
    }

    /// A small JSON object and its ETag. One that does not parse counts as absent.
    pub(crate) async fn get_json<T: serde::de::DeserializeOwned>(
        &self,
        path: &str,
    ) -> StorageResult<Option<(T, String)>> {
        Ok(self.get(path).await?.and_then(|(bytes, etag)| Some((serde_json::from_slice(&bytes).ok()?, etag))))
    }

    pub(crate) fn size<'a>(&'a self, path: &'a str) -> BoxFuture<'a, StorageResult<Option<u64>>> {
        Box::pin(async move {
            Ok(if_present(self.call(self.store.head(&self.path(path))).await?)?.map(|object| object.size))
        })
    }

    /// Writes an object from memory, and returns its new ETag.
    pub(crate) fn put<'a>(&'a self, path: &'a str, content: Bytes) -> BoxFuture<'a, StorageResult<String>> {
        Box::pin(async move {
            let put = self.call(self.store.put(&self.path(path), content.into())).await?;
            Ok(put.map_err(s3_error)?.e_tag.unwrap_or_default())
        })
    }

    /// Writes only if the object has this ETag, or with `None` is absent. Returns the new ETag if it did.
    pub(crate) async fn put_if(
        &self,
        path: &str,
        content: Bytes,
        etag: Option<&str>,
    ) -> StorageResult<Option<String>> {
        let own = content.clone();
        Ok(self.put_or_find(path, content, etag, &|stored| *stored == own).await?.map(|(_, etag)| etag))
    }

    /// Like [`Self::put_if`], but returns the object as it is stored.
    ///
    /// A write can land and still be answered with an error, and its retry is then refused like a rival's. So after a
    /// refusal the object is read, and `is_own` says whether it has this write in it.
    pub(crate) fn put_or_find<'a>(
        &'a self,
        path: &'a str,
        content: Bytes,
        etag: Option<&'a str>,
        is_own: &'a (dyn Fn(&[u8]) -> bool + Sync),
    ) -> BoxFuture<'a, StorageResult<Option<(Bytes, String)>>> {
        Box::pin(async move {
            let mode = etag.map_or(PutMode::Create, |etag| {
                let etag =
                    if self.quirks.wants_bare_etags.load(Relaxed) { etag.trim_matches('"') } else { etag };
                PutMode::Update(UpdateVersion { e_tag: Some(etag.into()), version: None })
            });
            match self
                .call(self.store.put_opts(&self.path(path), content.clone().into(), mode.into()))
                .await?
            {
                Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => {
                    Ok(self.get(path).await?.filter(|(stored, _)| is_own(stored)))
                }
                put => Ok(Some((content, put.map_err(s3_error)?.e_tag.unwrap_or_default()))),
            }
        })
    }

    pub(crate) async fn delete(&self, path: &str) -> StorageResult<()> {
        if_present(self.call(self.store.delete(&self.path(path))).await?).map(drop)
    }

    /// Deletes with S3's request for many objects. Says whether that worked, since not every store has it.
    pub(super) async fn delete_batch(&self, paths: &[String]) -> StorageResult<bool> {
        let paths: Vec<_> = paths.iter().map(|path| Ok(self.path(path))).collect();
        let deleted = self.batching.delete_stream(stream::iter(paths).boxed()).all(async |one| one.is_ok());
        Ok(self.call(timeout(READ_WITHIN, deleted)).await?.unwrap_or(false))
    }

    /// Deletes objects in no particular order.
    pub(crate) async fn delete_all(&self, paths: &[String]) -> StorageResult<()> {
        if paths.len() > 1 && self.quirks.deletes_in_batches.load(Relaxed) && self.delete_batch(paths).await?
        {
            return Ok(());
        }
        crate::support::try_each(DELETES_AT_ONCE, paths, |path| self.delete(path)).await.map(drop)
    }

    /// The folders directly below a folder.
    pub(crate) async fn folders(&self, folder: &str) -> StorageResult<Vec<String>> {
        let path = self.path(folder);
        let listing = self.call(timeout(READ_WITHIN, self.store.list_with_delimiter(Some(&path)))).await?;
        let folders = listing.map_err(|_| no_answer())?.map_err(s3_error)?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| folder.filename().map(String::from)).collect())
    }

    /// Everything below a folder, in order from `after` on, a page at a time.
    pub(crate) fn list(&self, folder: &str, after: &str) -> BoxStream<'_, StorageResult<ListedObject>> {
        let path = self.path(folder);
        let objects = match after {
            "" => self.store.list(Some(&path)),
            after => self.store.list_with_offset(Some(&path), &self.path(&format!("{folder}/{after}"))),
        };
        let listed = move |object: object_store::ObjectMeta| ListedObject {
            name: object.location.as_ref().get(path.as_ref().len() + 1..).unwrap_or_default().into(),
            size: object.size,
            etag: object.e_tag.unwrap_or_default(),
            modified: object.last_modified.into(),
        };
        let guarded = stream::try_unfold(objects, move |mut objects| async move {
            // A page's thousand objects come without a wait, and must not hold the event loop for all of them.
            tokio::task::consume_budget().await;
            let next = self.call(timeout(READ_WITHIN, objects.try_next())).await?.map_err(|_| no_answer())?;
            Ok(next.map_err(s3_error)?.map(|object| (object, objects)))
        });
        guarded.map_ok(listed).boxed()
    }
}
