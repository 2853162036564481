//! Single requests to the bucket, by paths below its prefix.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::client::{HttpClient, HttpConnector, ReqwestConnector};
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientConfigKey, ClientOptions, Error, GetOptions, ObjectStore, ObjectStoreExt, PutMode,
    RetryConfig, UpdateVersion,
};
use tokio::sync::{Semaphore, watch};
use tokio_util::task::TaskTracker;

use crate::config::Storage;
use crate::fs::{StorageError, StorageResult, unavailable};
use crate::metrics::METRICS;
use crate::oci::Result;
use crate::support::Resolver;

const KINDS: [&str; 5] = ["get", "head", "put", "delete", "list"];
/// Each part that is being uploaded is held in memory.
const PARTS_AT_ONCE: usize = 8;

pub(super) trait BulkStore: ObjectStore + MultipartStore {}

impl<S: ObjectStore + MultipartStore> BulkStore for S {}

pub(crate) struct Client {
    /// The client for small objects, with a short time-out.
    small: Arc<dyn ObjectStore>,
    /// The client for large transfers, with a longer time-out.
    pub(super) bulk: Arc<dyn BulkStore>,
    pub(crate) signer: Option<AmazonS3>,
    prefix: String,
    /// Whether the bucket is down. Requests then fail at once, so that nobody waits for their time-outs.
    pub(super) is_down: watch::Sender<bool>,
    pub(crate) parts: Semaphore,
    /// The tasks that renew and release leases, which a shutdown waits for.
    pub(crate) tasks: TaskTracker,
}

/// object_store's own HTTP client, with DNS look-ups that do not occupy the blocking threads that the disk needs.
#[derive(Debug)]
struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        ReqwestConnector::default().connect(&options.clone().with_dns_resolver(Arc::new(Resolver)))
    }
}

pub(crate) struct ListedObject {
    /// What follows the listed folder.
    pub(crate) name: String,
    pub(crate) size: u64,
    pub(crate) etag: String,
    pub(crate) modified: SystemTime,
}

/// Converts and counts an error. Only its status and code are kept, since S3's answer can repeat keys and tokens.
pub(super) fn s3_error(error: Error) -> StorageError {
    METRICS.bucket_errors.inc();
    let text = error.to_string();
    let between = |start, end| text.split_once(start).and_then(|(_, rest)| rest.split(end).next());
    let mut root: &dyn std::error::Error = &error;
    while let Some(source) = root.source() {
        root = source;
    }
    match (between("status code: ", ":"), between("<Code>", "<")) {
        (Some(status), code) => {
            unavailable(format!("it answered {status:.40} {:.40}", code.unwrap_or_default()).trim())
        }
        _ => unavailable(&format!("{:.120}", root.to_string().split('<').next().unwrap_or_default())),
    }
}

/// Turns a missing object into `None`. A missing bucket stays an error.
pub(super) fn if_present<T>(result: Result<T, Error>) -> StorageResult<Option<T>> {
    match result {
        Err(error @ Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => Ok(None),
        other => other.map(Some).map_err(s3_error),
    }
}

pub(super) fn count_request(kind: &str) {
    METRICS.bucket_requests.with_label_values(&[kind]).inc();
}

impl Client {
    pub(crate) fn new(storage: &Storage) -> anyhow::Result<Arc<Self>> {
        KINDS.iter().for_each(|kind| _ = METRICS.bucket_requests.with_label_values(&[kind]));
        crate::config::pem::provider()?;
        let build = |timeout: &str, retry_timeout| {
            let builder =
                AmazonS3Builder::from_env().with_bucket_name(&storage.bucket).with_disable_bulk_delete(true);
            // Whoever writes http:// into the endpoint means it.
            let endpoints = [AmazonS3ConfigKey::Endpoint, AmazonS3ConfigKey::S3Endpoint];
            let is_plain = endpoints
                .iter()
                .filter_map(|key| builder.get_config_value(key))
                .any(|url| url.starts_with("http://"));
            let backoff = BackoffConfig {
                init_backoff: Duration::from_millis(50),
                max_backoff: Duration::from_secs(2),
                base: 2.0,
            };
            builder
                .with_http_connector(Connector)
                .with_allow_http(is_plain)
                .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::Timeout), timeout)
                .with_config(AmazonS3ConfigKey::Client(ClientConfigKey::ReadTimeout), "60s")
                .with_retry(RetryConfig { backoff, max_retries: 8, retry_timeout })
                .build()
        };
        let (small, bulk) = (build("10s", Duration::from_secs(3))?, build("24h", Duration::from_secs(15))?);
        Ok(Self::over(Arc::new(small), Arc::new(bulk.clone()), Some(bulk), storage.prefix.clone()))
    }

    /// A client of a store in this process.
    #[cfg(test)]
    pub(crate) fn in_memory(store: &Arc<object_store::memory::InMemory>) -> Arc<Self> {
        Self::over(Arc::clone(store) as _, Arc::clone(store) as _, None, "test".into())
    }

    fn over(
        small: Arc<dyn ObjectStore>,
        bulk: Arc<dyn BulkStore>,
        signer: Option<AmazonS3>,
        prefix: String,
    ) -> Arc<Self> {
        let (is_down, tasks) = Default::default();
        Arc::new(Self { small, bulk, signer, prefix, is_down, parts: Semaphore::new(PARTS_AT_ONCE), tasks })
    }

    pub(crate) fn path(&self, path: &str) -> Path {
        Path::from(format!("{}/{path}", self.prefix))
    }

    pub(crate) fn check_up(&self) -> StorageResult<()> {
        if *self.is_down.borrow() { Err(unavailable("it does not answer")) } else { Ok(()) }
    }

    /// Counts and runs a request, and gives up on it as soon as the bucket counts as down.
    pub(crate) async fn call<T>(&self, kind: &str, request: impl Future<Output = T>) -> StorageResult<T> {
        self.check_up()?;
        count_request(kind);
        let mut is_down = self.is_down.subscribe();
        tokio::select! {
            result = request => Ok(result),
            _ = is_down.wait_for(|is_down| *is_down) => Err(unavailable("it does not answer")),
        }
    }

    /// The content and the ETag of a small object. It is tried even while the bucket counts as down.
    pub(crate) async fn read(&self, path: &str, unless: Option<String>) -> Result<(Bytes, String), Error> {
        let found = self
            .small
            .get_opts(&self.path(path), GetOptions { if_none_match: unless, ..GetOptions::default() })
            .await?;
        let etag = found.meta.e_tag.clone().unwrap_or_default();
        Ok((found.bytes().await?, etag))
    }

    pub(crate) async fn get(&self, path: &str) -> StorageResult<Option<(Bytes, String)>> {
        if_present(self.call("get", self.read(path, None)).await?)
    }

    /// A small JSON object and its ETag. One that does not parse counts as absent.
    pub(crate) async fn get_json<T: serde::de::DeserializeOwned>(
        &self,
        path: &str,
    ) -> StorageResult<Option<(T, String)>> {
        Ok(self.get(path).await?.and_then(|(bytes, etag)| Some((serde_json::from_slice(&bytes).ok()?, etag))))
    }

    pub(crate) async fn size(&self, path: &str) -> StorageResult<Option<u64>> {
        Ok(if_present(self.call("head", self.small.head(&self.path(path))).await?)?.map(|object| object.size))
    }

    /// Writes a small object, and returns its new ETag.
    pub(crate) async fn put(&self, path: &str, content: Bytes) -> StorageResult<String> {
        let put = self.call("put", self.small.put(&self.path(path), content.into())).await?;
        Ok(put.map_err(s3_error)?.e_tag.unwrap_or_default())
    }

    /// Writes only if the object has this ETag, or with `None` is absent. Returns the new ETag if it did.
    pub(crate) async fn put_if(
        &self,
        path: &str,
        content: Bytes,
        etag: Option<&str>,
    ) -> StorageResult<Option<String>> {
        let mode = etag.map_or(PutMode::Create, |etag| {
            PutMode::Update(UpdateVersion { e_tag: Some(etag.into()), version: None })
        });
        match self.call("put", self.small.put_opts(&self.path(path), content.into(), mode.into())).await? {
            Err(Error::AlreadyExists { .. } | Error::Precondition { .. }) => Ok(None),
            put => Ok(Some(put.map_err(s3_error)?.e_tag.unwrap_or_default())),
        }
    }

    pub(crate) async fn delete(&self, path: &str) -> StorageResult<()> {
        if_present(self.call("delete", self.small.delete(&self.path(path))).await?).map(drop)
    }

    /// The folders directly below a folder.
    pub(crate) async fn folders(&self, folder: &str) -> StorageResult<Vec<String>> {
        let listing = self.call("list", self.small.list_with_delimiter(Some(&self.path(folder)))).await?;
        let folders = listing.map_err(s3_error)?.common_prefixes;
        Ok(folders.iter().filter_map(|folder| folder.filename().map(String::from)).collect())
    }

    /// Everything below a folder, in order from `after` on, a page at a time.
    pub(crate) fn list(&self, folder: &str, after: &str) -> BoxStream<'static, StorageResult<ListedObject>> {
        if let Err(error) = self.check_up() {
            return futures_util::stream::iter([Err(error)]).boxed();
        }
        count_request("list");
        let path = self.path(folder);
        let objects = match after {
            "" => self.small.list(Some(&path)),
            after => self.small.list_with_offset(Some(&path), &self.path(&format!("{folder}/{after}"))),
        };
        let listed = move |object: object_store::ObjectMeta| ListedObject {
            name: object.location.as_ref().get(path.as_ref().len() + 1..).unwrap_or_default().into(),
            size: object.size,
            etag: object.e_tag.unwrap_or_default(),
            modified: object.last_modified.into(),
        };
        objects.map_ok(listed).map_err(s3_error).boxed()
    }
}
