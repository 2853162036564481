//! A blob's bytes in order, carried across broken connections. The caller verifies them.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use futures_util::TryStreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::source::BlobSource;
use crate::cache::RESUMABLE_FROM;
use crate::oci::Result;
use crate::oci::range::ContentRange;
use crate::upstream::{BlobReply, Cause, Failure, SHORT};

/// How many retries in a row may bring no new byte before the download fails.
const FRUITLESS_LIMIT: u32 = 5;
/// Attempts at the first reply, while clients still wait for headers.
const OPENING_LIMIT: u32 = 3;
/// How long a layer that has lost its start to the schedule waits out an outage, if it is small or has no bytes yet.
const HELD_BACK_OUTAGE: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
/// The longest Retry-After that a running download sits out.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
const HEAD_WAIT: Duration = Duration::from_secs(2);

/// Whether a download might have been done by now, had it not waited for lower layers.
fn was_held_back(source: &dyn BlobSource, size: Option<u64>) -> bool {
    size > Some(SHORT)
        && source.priority().is_some_and(|priority| source.slots().may_have_held_back(priority))
}

/// Decides how long a download waits for its source to come back.
#[derive(Default)]
pub(super) struct Outage {
    /// When the failures began, and how many bytes had arrived then.
    since: Option<(Instant, u64)>,
}

impl Outage {
    /// Pauses and says yes if the download is to try again.
    pub(super) async fn wait_out(
        &mut self,
        source: &dyn BlobSource,
        failure: &Failure,
        size: Option<u64>,
        received: u64,
    ) -> bool {
        let (began, _) = *self
            .since
            .insert(self.since.filter(|(_, then)| *then == received).unwrap_or((Instant::now(), received)));
        let pause = if let Cause::RateLimited(wait) = failure.cause { wait } else { Duration::from_secs(1) };
        let waited = began.elapsed() + pause;
        let is_worth_it = failure.is_outage()
            && waited < source.slots().resume_timeout
            && (size >= Some(RESUMABLE_FROM) || (waited < HELD_BACK_OUTAGE && was_held_back(source, size)));
        if is_worth_it {
            tokio::time::sleep(pause).await;
        }
        is_worth_it
    }
}

/// Decides whether a download asks again for its first reply.
struct Opening {
    began: Instant,
    attempts: u32,
    outage: Outage,
}

impl Opening {
    /// Pauses and says yes if the source is down, and the download would have been under way but for the schedule.
    async fn waits_out(&mut self, source: &dyn BlobSource, failure: &Failure, size: Option<u64>) -> bool {
        // A server's error counts as an outage only once a request without a range has met it too.
        let is_down = matches!(failure.cause, Cause::Cut | Cause::Connect)
            || (failure.cause == Cause::ServerError && self.is_last());
        was_held_back(source, size)
            && is_down
            && self.began.elapsed() < HELD_BACK_OUTAGE
            && self.outage.wait_out(source, failure, size, 0).await
    }

    /// Pauses and says yes if the failure may pass, and an attempt is left.
    async fn tries_again(&mut self, failure: &Failure) -> bool {
        let is_worth_it = !self.is_last() && matches!(failure.cause, Cause::Cut | Cause::ServerError);
        if is_worth_it {
            tokio::time::sleep(FIRST_PAUSE * self.attempts).await;
            self.attempts += 1;
        }
        is_worth_it
    }

    fn is_last(&self) -> bool {
        self.attempts == OPENING_LIMIT
    }
}

pub(crate) struct Download {
    source: Arc<dyn BlobSource>,
    size: Option<u64>,
    /// What a manifest or a HEAD said of the size. Some registries get that wrong, so it is only a hint.
    likely_size: Option<u64>,
    /// The position of the next byte to hand out.
    offset: u64,
    reply: Option<OpenReply>,
    fruitless: u32,
    /// Where a reply of unknown length last ended.
    ended_at: Option<u64>,
}

struct OpenReply {
    /// The lock is never contended; it only lets a download be shared across awaits.
    chunks: Mutex<BoxStream<'static, Result<Bytes, Failure>>>,
    is_ranged: bool,
    /// Bytes that were read and not yet handed out.
    rest: Bytes,
    /// The position of `rest`, which may lie before the download's offset.
    position: u64,
    end: Option<u64>,
}

impl Download {
    /// Asks for the bytes before `end`, or for all, and returns once upstream has agreed to send them.
    pub(crate) async fn open(
        source: Arc<dyn BlobSource>,
        likely_size: Option<u64>,
        mut end: u64,
    ) -> Result<Self, Failure> {
        let mut download = Self::resume(source, None, 0);
        let mut opening = Opening { began: Instant::now(), attempts: 1, outage: Outage::default() };
        loop {
            match download.connect(end, false).await {
                // Some servers refuse ranges, or do not tell the total.
                Err(Failure { cause: Cause::Protocol | Cause::Denied, .. }) if end != u64::MAX => {
                    end = u64::MAX
                }
                Ok(()) if download.size.is_none() && download.is_ranged() && end != u64::MAX => {
                    end = u64::MAX
                }
                Ok(()) => break,
                Err(failure) => {
                    let (source, failure) = (&*download.source, download.source.failures().failed(failure));
                    if opening.waits_out(source, &failure, likely_size).await {
                        continue;
                    }
                    if !opening.tries_again(&failure).await {
                        return Err(failure);
                    }
                    // The range may be what the server fails at.
                    if opening.is_last() && failure.cause == Cause::ServerError {
                        end = u64::MAX;
                    }
                }
            }
        }
        download.likely_size = download.size.or(likely_size);
        if download.likely_size.is_none() {
            download.likely_size =
                tokio::time::timeout(HEAD_WAIT, download.source.stated_size()).await.ok().flatten();
        }
        Ok(download)
    }

    /// Asks for `span` of a blob whose size is known, and returns once upstream has agreed to send it.
    pub(super) async fn reopen(
        source: Arc<dyn BlobSource>,
        size: u64,
        span: Range<u64>,
    ) -> Result<Self, Failure> {
        let mut download = Self::resume(source, Some(size), span.start);
        download
            .connect(span.end, false)
            .await
            .map_err(|failure| download.source.failures().failed(failure))?;
        download.source.failures().count_resume();
        Ok(download)
    }

    /// A download from `offset` on, which connects when it is first read.
    pub(crate) fn resume(source: Arc<dyn BlobSource>, size: Option<u64>, offset: u64) -> Self {
        Self { source, size, likely_size: size, offset, reply: None, fruitless: 0, ended_at: None }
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
    pub(super) async fn connect_beside(&mut self, end: u64) -> Result<bool, Failure> {
        match self.connect(end, true).await {
            Ok(()) => Ok(self.is_ranged()),
            Err(Failure { cause: Cause::Protocol, .. }) => Ok(false),
            Err(failure) => {
                if matches!(failure.cause, Cause::RateLimited(_)) {
                    self.source.slots().note_crowded();
                }
                Err(self.source.failures().failed(failure))
            }
        }
    }

    /// One attempt to get a reply for the bytes before `end`.
    async fn connect(&mut self, end: u64, is_extra: bool) -> Result<(), Failure> {
        self.reply = None;
        let span = self.offset..if end < self.size.unwrap_or(u64::MAX) { end } else { u64::MAX };
        let BlobReply { range: ContentRange { span, total }, is_ranged, chunks } =
            self.source.open(span, is_extra).await?;
        if !(span.contains(&self.offset) || span.end == 0)
            || self.size.zip(total).is_some_and(|(known, stated)| known != stated)
        {
            return Err(Cause::Protocol.because(format!(
                "its answer does not continue {} at byte {}",
                self.source.digest(),
                self.offset
            )));
        }
        self.size = self.size.or(total);
        let end = self.size.map(|size| size.min(span.end));
        self.reply = Some(OpenReply {
            chunks: chunks.into(),
            is_ranged,
            rest: Bytes::new(),
            position: span.start,
            end,
        });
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
                    return Err(Cause::Cut.because(format!("{} ended early", self.source.digest())));
                };
                if reply.end.is_some_and(|end| reply.position + chunk.len() as u64 > end) {
                    return Err(
                        Cause::Corrupt.because(format!("{} is longer than stated", self.source.digest()))
                    );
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
                Err(failure) => self.source.failures().failed(failure),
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
            self.source.failures().count_resume();
            tokio::time::sleep(pause).await;
        }
    }
}
