//! Large objects, in and out, within S3's limits on parts.

use std::ops::Range;
use std::time::Duration;
use tokio::time::Instant;

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};

use object_store::signer::Signer;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};

use super::client::{Client, count_request, if_present, s3_error};
use crate::fs::{OpenFile, StorageResult, unavailable};
use crate::support::age_of;

const LEAST_PART: u64 = 16 << 20;
/// Objects up to this size, such as most manifests, are uploaded without queueing behind the parts of large ones.
pub(crate) const SMALL_OBJECT: u64 = 64 << 10;
const PART_LIMIT: u64 = 10_000;
const PARTS_OF_ONE_AT_ONCE: usize = 3;
const SIGNED_FOR: Duration = Duration::from_secs(1200);
const REFRESH_EVERY: Duration = Duration::from_secs(30);

/// The marker of a multipart upload. It is rewritten while parts are sent, so that a dead replica's can be aborted.
#[derive(Serialize, Deserialize)]
struct Multipart {
    path: String,
    id: String,
}

/// Part of an object, and the size of all of it.
pub(crate) struct ObjectRange {
    pub(crate) span: Range<u64>,
    pub(crate) total: u64,
    pub(crate) chunks: BoxStream<'static, StorageResult<Bytes>>,
}

fn part_size(size: u64) -> u64 {
    size.div_ceil(PART_LIMIT).next_multiple_of(1 << 20).max(LEAST_PART)
}

impl Client {
    /// Streams part of an object. `span` may go past its end.
    pub(crate) async fn get_range(&self, path: &str, span: Range<u64>) -> StorageResult<Option<ObjectRange>> {
        let range = match span {
            Range { start: 0, end: u64::MAX } => None,
            Range { start, end: u64::MAX } => Some((start..).into()),
            span => Some(span.into()),
        };
        let found = self
            .call("get", self.bulk.get_opts(&self.path(path), GetOptions { range, ..GetOptions::default() }))
            .await?;
        Ok(if_present(found)?.map(|found| ObjectRange {
            span: found.range.clone(),
            total: found.meta.size,
            chunks: found.into_stream().map_err(s3_error).boxed(),
        }))
    }

    pub(crate) async fn signed_url(&self, path: &str) -> StorageResult<String> {
        self.check_up()?;
        let signer = self.signer.as_ref().ok_or_else(|| unavailable("it signs no URLs"))?;
        Ok(signer.signed_url(http::Method::GET, &self.path(path), SIGNED_FOR).await.map_err(s3_error)?.into())
    }

    /// Uploads a file, in parts if it is large. The object appears whole or not at all.
    pub(crate) async fn upload(&self, path: &str, file: &OpenFile) -> StorageResult<()> {
        let (location, size, step) = (self.path(path), file.size(), part_size(file.size()));
        let read = async |start: u64| {
            let turn = if size > SMALL_OBJECT { Some(self.parts.acquire().await) } else { None };
            file.span(start..size.min(start + step)).read().await.map(|bytes| (turn, bytes))
        };
        if size <= step {
            let (_turn, bytes) = read(0).await?;
            return self
                .call("put", self.bulk.put(&location, bytes.into()))
                .await?
                .map(drop)
                .map_err(s3_error);
        }
        let id = self.call("put", self.bulk.create_multipart(&location)).await?.map_err(s3_error)?;
        let (marker, note) =
            (format!("multipart/{}", uuid::Uuid::new_v4()), Multipart { path: path.into(), id: id.clone() });
        let send = async {
            let (text, mut parts, mut marked) =
                (Bytes::from(serde_json::to_vec(&note)?), Vec::new(), Instant::now());
            self.put(&marker, text.clone()).await?;
            let (read, location, id) = (&read, &location, &id);
            let put = |index: u64| async move {
                let (_turn, bytes) = read(index * step).await?;
                count_request("put");
                self.bulk.put_part(location, id, index as usize, bytes.into()).await.map_err(s3_error)
            };
            let mut sent = stream::iter(0..size.div_ceil(step)).map(put).buffered(PARTS_OF_ONE_AT_ONCE);
            while let Some(part) = sent.try_next().await? {
                parts.push(part);
                if marked.elapsed() > REFRESH_EVERY && self.put(&marker, text.clone()).await.is_ok() {
                    marked = Instant::now();
                }
            }
            count_request("put");
            self.bulk.complete_multipart(location, id, parts).await.map(drop).map_err(s3_error)
        };
        let result = send.await;
        // What cannot be cleared now is found later by its marker.
        let _ = if result.is_ok() { self.delete(&marker).await } else { self.abort(&marker, &note).await };
        result
    }

    /// Copies an object within the bucket. S3 can fail a copy after it has answered 200, so the size is checked.
    pub(crate) async fn copy(&self, from: &str, to: &str, size: u64) -> StorageResult<()> {
        self.call("put", self.bulk.copy(&self.path(from), &self.path(to))).await?.map_err(s3_error)?;
        if self.size(to).await? == Some(size) { Ok(()) } else { Err(unavailable("a copy within it failed")) }
    }

    async fn abort(&self, marker: &str, Multipart { path, id }: &Multipart) -> StorageResult<()> {
        if_present(self.call("delete", self.bulk.abort_multipart(&self.path(path), id)).await?)?;
        self.delete(marker).await
    }

    pub(crate) async fn abort_abandoned(&self, idle: Duration) -> StorageResult<()> {
        let mut markers = self.list("multipart", "");
        while let Some(listed) = markers.try_next().await? {
            let marker = format!("multipart/{}", listed.name);
            if age_of(listed.modified).is_some_and(|age| age > idle)
                && let Some((note, _)) = self.get_json(&marker).await?
            {
                self.abort(&marker, &note).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_within_the_limits_of_s3_up_to_its_largest_object() {
        for size in [0, LEAST_PART + 1, 5 << 30, (5 << 30) + 1, 200 << 30, 5 << 40] {
            assert!(
                (5 << 20..=5 << 30).contains(&part_size(size)) && size.div_ceil(part_size(size)) <= 10_000,
                "{size}"
            );
        }
    }
}
