//! Large objects, in and out, within S3's limits on parts.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use object_store::multipart::MultipartStore;
use object_store::signer::Signer;
use object_store::{GetOptions, ObjectStore, ObjectStoreExt};
use serde::{Deserialize, Serialize};

use super::client::{Client, count, failure, if_present, unavailable};
use crate::store::OpenFile;

const LEAST_PART: u64 = 16 << 20;
/// Up to this, as for most manifests, an object does not queue behind parts.
pub(super) const SMALL: u64 = 64 << 10;
const PART_LIMIT: u64 = 10_000;
const PARTS_OF_ONE_AT_ONCE: usize = 3;
const SIGNED_FOR: Duration = Duration::from_secs(1200);
const REFRESH_EVERY: Duration = Duration::from_secs(30);

/// Written before the first part and again while they go, so that what a dead replica began can be found.
#[derive(Serialize, Deserialize)]
struct Multipart {
    path: String,
    id: String,
}

/// Part of an object, and the size of all of it.
pub(crate) struct Stretch {
    pub(crate) span: Range<u64>,
    pub(crate) total: u64,
    pub(crate) chunks: BoxStream<'static, io::Result<Bytes>>,
}

fn part_size(size: u64) -> u64 {
    size.div_ceil(PART_LIMIT).next_multiple_of(1 << 20).max(LEAST_PART)
}

impl Client {
    /// `span` may go past the end.
    pub(super) async fn stretch(&self, path: &str, span: Range<u64>) -> io::Result<Option<Stretch>> {
        let range = match span {
            Range { start: 0, end: u64::MAX } => None,
            Range { start, end: u64::MAX } => Some((start..).into()),
            span => Some(span.into()),
        };
        let found = self
            .call("get", self.bulk.get_opts(&self.path(path), GetOptions { range, ..GetOptions::default() }))
            .await?;
        Ok(if_present(found)?.map(|found| Stretch {
            span: found.range.clone(),
            total: found.meta.size,
            chunks: found.into_stream().map_err(failure).boxed(),
        }))
    }

    pub(super) async fn signed_url(&self, path: &str) -> io::Result<String> {
        self.check_up()?;
        Ok(self
            .bulk
            .signed_url(http::Method::GET, &self.path(path), SIGNED_FOR)
            .await
            .map_err(failure)?
            .into())
    }

    /// The object appears whole or not at all.
    pub(super) async fn upload(&self, path: &str, file: &OpenFile) -> io::Result<()> {
        let (location, size, step) = (self.path(path), file.size(), part_size(file.size()));
        let read = async |start: u64| {
            let turn = if size > SMALL { Some(self.parts.acquire().await) } else { None };
            file.span(start..size.min(start + step)).read().await.map(|bytes| (turn, bytes))
        };
        if size <= step {
            let (_turn, bytes) = read(0).await?;
            return self
                .call("put", self.bulk.put(&location, bytes.into()))
                .await?
                .map(drop)
                .map_err(failure);
        }
        let id = self.call("put", self.bulk.create_multipart(&location)).await?.map_err(failure)?;
        let (marker, note) =
            (format!("multipart/{}", uuid::Uuid::new_v4()), Multipart { path: path.into(), id: id.clone() });
        let send = async {
            let (text, mut parts, mut marked) =
                (Bytes::from(serde_json::to_vec(&note)?), Vec::new(), Instant::now());
            self.put(&marker, text.clone()).await?;
            let (read, location, id) = (&read, &location, &id);
            let put = |index: u64| async move {
                let (_turn, bytes) = read(index * step).await?;
                count("put");
                self.bulk.put_part(location, id, index as usize, bytes.into()).await.map_err(failure)
            };
            let mut sent = stream::iter(0..size.div_ceil(step)).map(put).buffered(PARTS_OF_ONE_AT_ONCE);
            while let Some(part) = sent.try_next().await? {
                parts.push(part);
                if marked.elapsed() > REFRESH_EVERY && self.put(&marker, text.clone()).await.is_ok() {
                    marked = Instant::now();
                }
            }
            count("put");
            self.bulk.complete_multipart(location, id, parts).await.map(drop).map_err(failure)
        };
        let result = send.await;
        // What cannot be cleared now is found later by its marker.
        let _ = if result.is_ok() { self.delete(&marker).await } else { self.abort(&marker, &note).await };
        result
    }

    /// S3 can fail a copy after it has answered 200, so the result is looked at.
    pub(super) async fn copy(&self, from: &str, to: &str, size: u64) -> io::Result<()> {
        self.call("put", self.bulk.copy(&self.path(from), &self.path(to))).await?.map_err(failure)?;
        if self.size(to).await? == Some(size) { Ok(()) } else { Err(unavailable("a copy within it failed")) }
    }

    async fn abort(&self, marker: &str, Multipart { path, id }: &Multipart) -> io::Result<()> {
        if_present(self.call("delete", self.bulk.abort_multipart(&self.path(path), id)).await?)?;
        self.delete(marker).await
    }

    pub(super) async fn abort_abandoned(&self, idle: Duration) -> io::Result<()> {
        let mut markers = self.list("multipart", "");
        while let Some(listed) = markers.try_next().await? {
            let marker = format!("multipart/{}", listed.name);
            if listed.modified.elapsed().is_ok_and(|age| age > idle)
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
