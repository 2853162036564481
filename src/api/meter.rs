//! Counting a reply's bytes as they are sent, and recording the request when its reply has ended.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus::IntCounter;
use tokio::time::Instant;

use crate::insight::{AccessLog, Delivery, Failure, Insight, Item, LogLine, Origin};
use crate::metrics::{METRICS, Source};
use crate::registry::Repo;
use crate::upstream::Upstream;

/// The manifest or blob that a pull has asked for.
pub(super) struct Served {
    pub(super) bytes: Option<IntCounter>,
    pub(super) origin: Origin,
    pub(super) upstream: Option<Arc<Upstream>>,
    pub(super) item: Item,
    /// `None` if it could not be served.
    pub(super) source: Option<Source>,
}

impl Served {
    pub(super) fn new(repo: &Repo, item: Item, source: Option<Source>, bytes: Option<IntCounter>) -> Self {
        let remote = repo.upstream().filter(|_| source != Some(Source::Pushed));
        let origin = remote.map_or_else(
            || Origin::Pushed(repo.name().clone()),
            |remote| Origin::Mirrored(remote.key.clone()),
        );
        Self { bytes, origin, upstream: remote.map(|remote| Arc::clone(&remote.upstream)), item, source }
    }
}

/// What the access log needs of a request that is gone by the end of its reply.
pub(super) struct Logged {
    pub(super) log: Arc<AccessLog>,
    pub(super) id: String,
    pub(super) user: Option<String>,
    pub(super) agent: Option<String>,
    pub(super) method: &'static str,
    pub(super) path: String,
    pub(super) ns: Option<String>,
    pub(super) repository: Option<String>,
}

pub(super) struct Visit {
    pub(super) insight: Arc<Insight>,
    pub(super) client: IpAddr,
    pub(super) is_get: bool,
    pub(super) began: Instant,
    /// When the reply's headers were ready.
    pub(super) answered: Instant,
    pub(super) logged: Option<Logged>,
    pub(super) status: http::StatusCode,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub(super) served: Option<Served>,
    visit: Option<Visit>,
    /// The number of the pull that is shown as running for this reply.
    pull: Option<usize>,
    sent: AtomicU64,
    is_aborted: bool,
}

/// A body of this size leaves with the headers, so the clock need not be read again.
const SENT_AT_ONCE: u64 = 16 << 10;

/// A pull is shown as running while a blob of this size is sent, or one that is still arriving.
const LONG: u64 = 1 << 20;

impl Meter {
    fn delivery(&self, ended: Instant) -> Option<Delivery<'_>> {
        let (Served { origin, item, source, .. }, &Visit { client, is_get, began, status, .. }) =
            (self.served.as_ref()?, self.visit.as_ref()?);
        let failure = if source.is_none() {
            Some(Failure::Refused(status))
        } else {
            self.is_aborted.then_some(Failure::BrokeOff)
        };
        Some(Delivery {
            client,
            origin,
            item,
            source: *source,
            failure,
            pull: self.pull,
            is_get,
            bytes: self.sent.load(Relaxed),
            began,
            ended,
        })
    }

    /// Arranges for the request to be recorded when its reply has ended.
    pub(super) fn watch(&mut self, visit: Visit) {
        let is_long = |served: &Served| matches!(served.item, Item::Blob { size, .. } if size >= Some(LONG) || served.source == Some(Source::Miss));
        let (is_long, answered) = (visit.is_get && self.served.as_ref().is_some_and(is_long), visit.answered);
        self.visit = Some(visit);
        if is_long {
            self.pull = self
                .visit
                .as_ref()
                .zip(self.delivery(answered))
                .map(|(visit, delivery)| visit.insight.begin(&delivery));
        }
    }

    pub(crate) fn count(&self, bytes: u64) {
        // Only the reply's own task counts.
        self.sent.store(self.sent.load(Relaxed) + bytes, Relaxed);
        self.served.iter().flat_map(|served| &served.bytes).for_each(|counter| counter.inc_by(bytes));
    }

    pub(crate) fn abort(&mut self) {
        METRICS.aborted_replies.inc();
        self.is_aborted = true;
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let Some(Visit { ref insight, client, began, answered, ref logged, status, .. }) = self.visit else {
            return;
        };
        let bytes = self.sent.load(Relaxed);
        let is_prompt = bytes <= SENT_AT_ONCE
            && !self.is_aborted
            && self.served.as_ref().is_none_or(|served| served.source != Some(Source::Miss));
        let ended = if is_prompt { answered } else { Instant::now() };
        if let Some((delivery, served)) = self.delivery(ended).zip(self.served.as_ref()) {
            insight.record(&delivery, served.upstream.as_deref());
        }
        if let Some(logged) = logged {
            logged.log.write(&LogLine {
                id: &logged.id,
                client,
                user: logged.user.as_deref(),
                agent: logged.agent.as_deref(),
                method: logged.method,
                path: &logged.path,
                ns: logged.ns.as_deref(),
                repository: logged.repository.as_deref(),
                status: status.as_u16(),
                cache: self.served.as_ref().and_then(|served| served.source).map(Source::label),
                bytes,
                complete: !self.is_aborted,
                seconds: (ended - began).as_micros() as f64 / 1e6,
            });
        }
    }
}
