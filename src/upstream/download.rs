//! A blob's bytes in order, carried across broken connections. The caller verifies them.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use futures_util::stream::{BoxStream, try_unfold};
use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, Method, StatusCode};
use parking_lot::Mutex;

use super::calls::header;
use super::site::Target;
use super::{Cause, Failure, Upstream};
use crate::metrics::METRICS;
use crate::oci::range::{ContentRange, asking_for};
use crate::oci::{Digest, Name};

/// Attempts in a row that may bring no new byte.
const FRUITLESS_LIMIT: u32 = 5;
/// The same before the first answer, while clients still wait for headers.
const OPENING_LIMIT: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The longest Retry-After that a running download sits out.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const HEAD_WAIT: Duration = Duration::from_secs(2);

/// One blob of one upstream repository.
#[derive(Clone)]
pub(crate) struct Wanted {
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) name: Name,
    pub(crate) digest: Digest,
    /// While it is set, the blob gets only the bandwidth that others leave.
    pub(crate) can_wait: Arc<AtomicBool>,
    pub(crate) detour: Option<Arc<dyn Detour>>,
}

/// Somewhere nearer than upstream. It is asked again for every connection, so a download can change over.
#[async_trait::async_trait]
pub(crate) trait Detour: Send + Sync {
    /// `None` means that upstream is to be asked.
    async fn open(&self, span: Range<u64>, is_extra: bool) -> Result<Option<Found>, Failure>;
}

pub(crate) struct Found {
    pub(crate) range: ContentRange,
    pub(crate) chunks: BoxStream<'static, Result<Bytes, Failure>>,
}

pub(crate) struct Download {
    blob: Wanted,
    size: Option<u64>,
    /// What a manifest or a HEAD said of the size. Some registries get that wrong, so it is only a hint.
    likely_size: Option<u64>,
    /// The position of the next byte to hand out.
    offset: u64,
    reply: Option<Reply>,
    fruitless: u32,
    /// Where a reply of unknown length last ended.
    ended_at: Option<u64>,
}

struct Reply {
    /// The lock is never contended; it only lets a download be shared across awaits.
    chunks: Mutex<BoxStream<'static, Result<Bytes, Failure>>>,
    is_ranged: bool,
    /// Bytes that were read and not yet handed out.
    rest: Bytes,
    /// The position of `rest`, which may lie before the download's offset.
    position: u64,
    end: Option<u64>,
}

impl Wanted {
    /// Also says whether the reply is a 206. It always goes through the registry's own URL, because the
    /// signed ones that it redirects to expire.
    async fn ask_upstream(&self, span: Range<u64>, is_extra: bool) -> Result<(Found, bool), Failure> {
        let headers = if span == (0..u64::MAX) { HeaderMap::new() } else { header(RANGE, asking_for(&span)) };
        let path = format!("blobs/{}", self.digest);
        let target = if is_extra { Target::Extra(&path) } else { Target::Path(&path) };
        let response = self.upstream.request(Method::GET, &self.name, target, headers).await?;
        let (is_ranged, length) = (response.status == StatusCode::PARTIAL_CONTENT, response.content_length());
        // After a 200, `read` skips what was already handed out.
        let range = ContentRange::of_reply(response.status.as_u16(), length, response.header(CONTENT_RANGE));
        let range = range.ok_or_else(|| {
            Cause::Protocol.because(format!("its {} is no part of {}", response.status, self.digest))
        })?;
        let paced = (response, Arc::clone(&self.upstream.limits), Arc::clone(&self.can_wait));
        let chunks = try_unfold(paced, |(mut response, limits, can_wait)| async move {
            let Some(chunk) = response.chunk().await? else { return Ok(None) };
            limits.pace(chunk.len(), &can_wait).await;
            Ok(Some((chunk, (response, limits, can_wait))))
        });
        Ok((Found { range, chunks: Box::pin(chunks) }, is_ranged))
    }
}

impl Download {
    /// Asks for the bytes before `end`, or for all, and returns once upstream has agreed to send them.
    pub(crate) async fn open(blob: Wanted, likely_size: Option<u64>, mut end: u64) -> Result<Self, Failure> {
        let (mut download, mut attempts) = (Self::resume(blob, None, 0), 1);
        loop {
            match download.connect(end, false).await {
                // Some servers refuse ranges, or do not tell the total.
                Err(Failure { cause: Cause::Protocol, .. }) if end != u64::MAX => end = u64::MAX,
                Ok(()) if download.size.is_none() && download.is_ranged() && end != u64::MAX => {
                    end = u64::MAX
                }
                Ok(()) => break,
                Err(failure) => {
                    let failure = download.blob.upstream.failed(failure);
                    if attempts == OPENING_LIMIT || !matches!(failure.cause, Cause::Cut | Cause::ServerError)
                    {
                        return Err(failure);
                    }
                    tokio::time::sleep(FIRST_PAUSE * attempts).await;
                    attempts += 1;
                }
            }
        }
        download.likely_size = download.size.or(likely_size);
        if download.likely_size.is_none() {
            let Wanted { upstream, name, digest, .. } = &download.blob;
            let told = tokio::time::timeout(HEAD_WAIT, upstream.stated_size(name, digest)).await;
            download.likely_size = told.ok().and_then(Result::ok).flatten();
        }
        Ok(download)
    }

    /// A download from `offset` on, which connects when it is first read.
    pub(crate) fn resume(blob: Wanted, size: Option<u64>, offset: u64) -> Self {
        Self { blob, size, likely_size: size, offset, reply: None, fruitless: 0, ended_at: None }
    }

    pub(crate) fn size(&self) -> Option<u64> {
        self.size
    }

    pub(crate) fn likely_size(&self) -> Option<u64> {
        self.likely_size
    }

    pub(crate) fn offset(&self) -> u64 {
        self.offset
    }

    /// Whether the open reply is a 206.
    pub(crate) fn is_ranged(&self) -> bool {
        self.reply.as_ref().is_some_and(|reply| reply.is_ranged)
    }

    /// How far the open reply goes, if it has anything left.
    pub(crate) fn reach(&self) -> Option<u64> {
        Some(self.reply.as_ref()?.end.unwrap_or(u64::MAX)).filter(|end| *end > self.offset)
    }

    /// One attempt at a further connection for a blob that is arriving. False if upstream takes no ranges.
    pub(crate) async fn connect_beside(&mut self, end: u64) -> Result<bool, Failure> {
        match self.connect(end, true).await {
            Ok(()) => Ok(self.is_ranged()),
            Err(Failure { cause: Cause::Protocol, .. }) => Ok(false),
            Err(failure) => {
                if matches!(failure.cause, Cause::RateLimited(_)) {
                    *self.blob.upstream.limits.crowded.lock() = Some(tokio::time::Instant::now());
                }
                Err(self.blob.upstream.failed(failure))
            }
        }
    }

    /// One attempt to get a reply for the bytes before `end`.
    async fn connect(&mut self, end: u64, is_extra: bool) -> Result<(), Failure> {
        self.reply = None;
        let span = self.offset..if end < self.size.unwrap_or(u64::MAX) { end } else { u64::MAX };
        let nearer = match &self.blob.detour {
            Some(detour) => detour.open(span.clone(), is_extra).await?,
            None => None,
        };
        let (Found { range: ContentRange { span, total }, chunks }, is_ranged) = match nearer {
            Some(found) => {
                let is_ranged = found.range.total.is_some();
                (found, is_ranged)
            }
            None => Box::pin(self.blob.ask_upstream(span, is_extra)).await?,
        };
        if !(span.contains(&self.offset) || span.end == 0)
            || self.size.zip(total).is_some_and(|(known, stated)| known != stated)
        {
            return Err(Cause::Protocol.because(format!(
                "its answer does not continue {} at byte {}",
                self.blob.digest, self.offset
            )));
        }
        self.size = self.size.or(total);
        let end = self.size.map(|size| size.min(span.end));
        self.reply =
            Some(Reply { chunks: chunks.into(), is_ranged, rest: Bytes::new(), position: span.start, end });
        Ok(())
    }

    async fn read(&mut self, end: u64) -> Result<Option<Bytes>, Failure> {
        loop {
            if self.offset >= end || self.size == Some(self.offset) {
                return Ok(None);
            }
            let Some(reply) = self.reply.as_mut().filter(|reply| reply.end != Some(self.offset)) else {
                self.connect(end, false).await?;
                continue;
            };
            if reply.rest.is_empty() {
                let Some(chunk) = reply.chunks.get_mut().try_next().await? else {
                    // A cut looks like the end when no length was stated, so a short blob is asked for again.
                    let is_last = self.size.is_none() && reply.position == self.offset;
                    let is_repeat = is_last && self.ended_at.replace(self.offset) == Some(self.offset);
                    if is_last && (is_repeat || self.likely_size <= Some(self.offset)) {
                        return Ok(None);
                    }
                    return Err(Cause::Cut.because(format!("{} ended early", self.blob.digest)));
                };
                if reply.end.is_some_and(|end| reply.position + chunk.len() as u64 > end) {
                    return Err(Cause::Corrupt.because(format!("{} is longer than stated", self.blob.digest)));
                }

                reply.rest = chunk;
            }
            let known = (self.offset - reply.position).min(reply.rest.len() as u64);
            reply.rest.advance(known as usize);
            let chunk = reply.rest.split_to((end - self.offset).min(reply.rest.len() as u64) as usize);
            reply.position += known + chunk.len() as u64;
            if !chunk.is_empty() {
                (self.offset, self.fruitless) = (reply.position, 0);
                return Ok(Some(chunk));
            }
        }
    }

    /// The next bytes before `end`. `None` there, or at the end of the blob.
    pub(crate) async fn next(&mut self, end: u64) -> Result<Option<Bytes>, Failure> {
        loop {
            let failure = match self.read(end).await {
                Ok(chunk) => return Ok(chunk),
                // A 416: that was the end after all.
                Err(Failure { cause: Cause::Protocol, .. }) if self.ended_at == Some(self.offset) => {
                    return Ok(None);
                }
                Err(failure) => self.blob.upstream.failed(failure),
            };
            self.reply = None;
            let pause = match failure.cause {
                _ if self.fruitless == FRUITLESS_LIMIT => return Err(failure),
                Cause::NotFound | Cause::Corrupt => return Err(failure),
                Cause::RateLimited(wait) if wait > LONGEST_PAUSE => return Err(failure),
                Cause::RateLimited(wait) => wait,
                // At once after progress, then 0.1, 0.3, 0.9 and 2.7 seconds.
                _ => self
                    .fruitless
                    .checked_sub(1)
                    .map_or(Duration::ZERO, |power| FIRST_PAUSE * 3u32.pow(power)),
            };
            self.fruitless += 1;
            METRICS.resumes.with_label_values(&[self.blob.upstream.name()]).inc();
            tokio::time::sleep(pause).await;
        }
    }
}
