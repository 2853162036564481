//! Uploads in parts, which can be sent while their file is still being written.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, TryFutureExt, TryStreamExt, stream};
use object_store::multipart::PartId;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::client::{Client, despite_outage};
use super::errors::{if_present, no_answer, s3_error};
use super::retry::ANSWER_WITHIN;
use crate::fs::{OpenFile, StorageResult, unavailable};
use crate::support::age_of;

const LEAST_PART: u64 = 16 << 20;
const PART_LIMIT: u64 = 10_000;
pub(crate) const PARTS_OF_ONE_AT_ONCE: usize = 3;
/// In bytes a second.
const SLOWEST_ASSEMBLY: u64 = 8 << 20;
const REFRESH_EVERY: Duration = Duration::from_secs(30);

/// The size of the parts of an object that has at most `size` bytes. Some stores want all but the last to be equal.
pub(crate) fn part_size(size: u64) -> u64 {
    size.div_ceil(PART_LIMIT).next_multiple_of(1 << 20).max(LEAST_PART)
}

/// The marker of a multipart upload. It is rewritten while parts are sent, so that a dead replica's can be aborted.
#[derive(Clone, Serialize, Deserialize)]
struct Marker {
    path: String,
    id: String,
}

/// Waits until a file has this many bytes or will grow no more, and gives the smaller of the two.
type Available<'a> = &'a (dyn Fn(u64) -> BoxFuture<'a, u64> + Sync);

/// An object whose parts are in the store. Nobody sees it before [`Self::complete`], and dropping it aborts it.
pub(crate) struct Multipart {
    client: Arc<Client>,
    marker: Marker,
    marker_path: String,
    parts: Vec<PartId>,
    size: u64,
    is_complete: bool,
}

impl Multipart {
    /// Sends a file in parts of `step` bytes, each as soon as it is `available`. `on_sent` is told the bytes sent so far.
    pub(crate) async fn send(
        client: &Arc<Client>,
        path: &str,
        file: &OpenFile,
        step: u64,
        available: Available<'_>,
        on_sent: &(dyn Fn(u64) + Sync),
    ) -> StorageResult<Self> {
        let location = &client.path(path);
        let id = &client.call(client.store.create_multipart(location)).await?.map_err(s3_error)?;
        let mut upload = Self {
            client: Arc::clone(client),
            marker: Marker { path: path.into(), id: id.clone() },
            marker_path: format!("multipart/{}", uuid::Uuid::new_v4()),
            parts: Vec::new(),
            size: 0,
            is_complete: false,
        };
        let marker = Bytes::from(serde_json::to_vec(&upload.marker)?);
        client.put(&upload.marker_path, marker.clone()).await?;
        let keep_marked = async {
            loop {
                sleep(REFRESH_EVERY).await;
                let _ = client.put(&upload.marker_path, marker.clone()).await;
            }
        };
        let spans = stream::unfold(0, |start: u64| async move {
            let end = available(start + step).await;
            (end > start).then_some((start..end, end))
        });
        let put = |span: std::ops::Range<u64>| async move {
            let (_turn, index, end) = (client.parts.acquire().await, (span.start / step) as usize, span.end);
            let bytes = file.span(span).read().await?;
            let part = client.call(client.store.put_part(location, id, index, bytes.into())).await?;
            part.map(|part| (part, end)).map_err(s3_error)
        };
        let send = async {
            let mut sent = spans.map(put).buffered(PARTS_OF_ONE_AT_ONCE).boxed();
            while let Some((part, end)) = sent.try_next().await? {
                upload.parts.push(part);
                upload.size = end;
                on_sent(end);
            }
            StorageResult::Ok(())
        };
        tokio::select! {
            sent = send => sent?,
            () = keep_marked => {}
        }
        Ok(upload)
    }

    pub(crate) fn holds(&self, path: &str, size: u64) -> bool {
        self.marker.path == path && self.size == size
    }

    /// Makes the object appear, whole.
    pub(crate) async fn complete(mut self) -> StorageResult<()> {
        let (client, Marker { path, id }) = (&self.client, &self.marker);
        let (location, parts) = (client.path(path), std::mem::take(&mut self.parts));
        let complete = || client.store.complete_multipart(&location, id, parts.clone()).map_ok(drop).boxed();
        // The upload is also unknown to the retry of an attempt that landed and was answered with an error.
        if !client.assemble(self.size, &complete).await? && client.size(path).await? != Some(self.size) {
            return Err(unavailable("it has lost a multipart upload"));
        }
        self.is_complete = true;
        Ok(())
    }
}

impl Drop for Multipart {
    fn drop(&mut self) {
        let (client, path) = (Arc::clone(&self.client), self.marker_path.clone());
        let unfinished = (!self.is_complete).then(|| self.marker.clone());
        // What cannot be cleared now is found later by its marker.
        let clear = async move { _ = client.clear_multipart(&path, unfinished).await };
        if tokio::runtime::Handle::try_current().is_ok() {
            self.client.spawn(Box::pin(despite_outage(Box::pin(clear))));
        }
    }
}

impl Client {
    /// Sends a request in which the store itself puts `size` bytes together, and again if that stalls. False if the store
    /// does not have what it is to be made of.
    pub(super) async fn assemble<'a>(
        &self,
        size: u64,
        request: &(dyn Fn() -> BoxFuture<'a, object_store::Result<()>> + Sync),
    ) -> StorageResult<bool> {
        let limit = ANSWER_WITHIN + Duration::from_secs(size / SLOWEST_ASSEMBLY);
        for attempt in [1, 2] {
            if let Ok(answer) = self.call(timeout(limit * attempt, request())).await? {
                return Ok(if_present(answer)?.is_some());
            }
        }
        Err(no_answer())
    }

    async fn clear_multipart(&self, marker_path: &str, unfinished: Option<Marker>) -> StorageResult<()> {
        if let Some(Marker { path, id }) = unfinished {
            if_present(self.call(self.store.abort_multipart(&self.path(&path), &id)).await?)?;
        }
        self.delete(marker_path).await
    }

    pub(crate) async fn abort_abandoned(&self, idle: Duration) -> StorageResult<()> {
        let mut markers = self.list("multipart", "");
        while let Some(listed) = markers.try_next().await? {
            let path = format!("multipart/{}", listed.name);
            if age_of(listed.modified).is_some_and(|age| age > idle)
                && let Some((marker, _)) = self.get_json(&path).await?
            {
                self.clear_multipart(&path, Some(marker)).await?;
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
