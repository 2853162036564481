//! Large objects, in and out.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use object_store::signer::Signer;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use tokio::time::timeout;

use super::client::{Client, READ_WITHIN};
use super::errors::{if_present, no_answer, s3_error};
use super::multipart::{Multipart, part_size};
use crate::fs::{OpenFile, StorageResult, unavailable};

/// Objects up to this size, such as most manifests, are uploaded without queueing behind the parts of large ones.
pub(crate) const SMALL_OBJECT: u64 = 64 << 10;
const SIGNED_FOR: Duration = Duration::from_secs(1200);

/// Part of an object, and the size of all of it.
pub(crate) struct ObjectRange {
    pub(crate) span: Range<u64>,
    pub(crate) total: u64,
    pub(crate) chunks: BoxStream<'static, StorageResult<Bytes>>,
}

impl Client {
    /// Streams part of an object. `span` may go past its end.
    pub(crate) async fn get_range(&self, path: &str, span: Range<u64>) -> StorageResult<Option<ObjectRange>> {
        let range = match span {
            Range { start: 0, end: u64::MAX } => None,
            Range { start, end: u64::MAX } => Some((start..).into()),
            span => Some(span.into()),
        };
        let options = GetOptions { range, ..GetOptions::default() };
        let found = if_present(self.call(self.store.get_opts(&self.path(path), options)).await?)?;
        Ok(found.map(|found| {
            let (span, total) = (found.range.clone(), found.meta.size);
            let chunks = stream::try_unfold(found.into_stream(), async |mut chunks| {
                let next = timeout(READ_WITHIN, chunks.try_next()).await.map_err(|_| no_answer())?;
                Ok(next.map_err(s3_error)?.map(|chunk| (chunk, chunks)))
            });
            ObjectRange { span, total, chunks: chunks.boxed() }
        }))
    }

    pub(crate) async fn signed_url(&self, path: &str) -> StorageResult<String> {
        self.check_up()?;
        let signer = self.signer.as_ref().ok_or_else(|| unavailable("it signs no URLs"))?;
        Ok(signer.signed_url(http::Method::GET, &self.path(path), SIGNED_FOR).await.map_err(s3_error)?.into())
    }

    /// Uploads a file, in parts if it is large. The object appears whole or not at all. The file is not sent again if
    /// `sent` has all of it.
    pub(crate) async fn upload(
        self: &Arc<Self>,
        path: &str,
        file: &OpenFile,
        sent: Option<Multipart>,
    ) -> StorageResult<()> {
        let (size, step) = (file.size(), part_size(file.size()));
        if let Some(sent) = sent.filter(|sent| sent.holds(path, size))
            && sent.complete().await.is_ok()
        {
            return Ok(());
        }
        if size <= step {
            let _turn = if size > SMALL_OBJECT { Some(self.parts.acquire().await) } else { None };
            return self.put(path, file.span(0..size).read().await?).await.map(drop);
        }
        let available = |wanted: u64| std::future::ready(wanted.min(size)).boxed();
        Box::pin(Multipart::send(self, path, file, step, &available, &drop)).await?.complete().await
    }

    /// Copies an object of this size within the bucket. False if there is none.
    pub(crate) async fn copy(&self, from: &str, to: &str, size: u64) -> StorageResult<bool> {
        let (from, to) = (self.path(from), self.path(to));
        self.assemble(size, &|| self.store.copy(&from, &to).boxed()).await
    }
}
