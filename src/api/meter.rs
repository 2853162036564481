//! Counting a reply's bytes as they are sent, and recording the request when its reply has ended.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use prometheus::IntCounter;
use tokio::time::Instant;

use crate::insight::{AccessLog, Delivery, Insight, Item, LogLine, Origin};
use crate::metrics::{METRICS, Source};
use crate::upstream::Upstream;

/// The manifest or blob in a reply.
pub(super) struct Served {
    pub(super) bytes: IntCounter,
    pub(super) origin: Origin,
    pub(super) upstream: Option<Arc<Upstream>>,
    pub(super) item: Item,
    pub(super) source: Source,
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
    pub(super) status: u16,
}

pub(super) struct Visit {
    pub(super) insight: Arc<Insight>,
    pub(super) client: IpAddr,
    pub(super) is_get: bool,
    pub(super) began: Instant,
    /// When the reply's headers were ready.
    pub(super) answered: Instant,
    pub(super) logged: Option<Logged>,
}

#[derive(Default)]
pub(crate) struct Meter {
    pub(super) served: Option<Served>,
    pub(super) visit: Option<Visit>,
    sent: AtomicU64,
    is_aborted: bool,
}

/// A body of this size leaves with the headers, so the clock need not be read again.
const SENT_AT_ONCE: u64 = 16 << 10;

impl Meter {
    pub(crate) fn count(&self, bytes: u64) {
        // Only the reply's own task counts.
        self.sent.store(self.sent.load(Relaxed) + bytes, Relaxed);
        self.served.iter().for_each(|served| served.bytes.inc_by(bytes));
    }

    pub(crate) fn abort(&mut self) {
        METRICS.aborted_replies.inc();
        self.is_aborted = true;
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        let Some(Visit { ref insight, client, is_get, began, answered, ref logged }) = self.visit else {
            return;
        };
        let bytes = *self.sent.get_mut();
        let is_prompt = bytes <= SENT_AT_ONCE
            && !self.is_aborted
            && self.served.as_ref().is_none_or(|served| served.source != Source::Miss);
        let ended = if is_prompt { answered } else { Instant::now() };
        if let Some(Served { origin, upstream, item, source, .. }) = &self.served {
            insight.record(
                &Delivery { client, origin, item, source: *source, is_get, bytes, began, ended },
                upstream.as_deref(),
            );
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
                status: logged.status,
                cache: self.served.as_ref().map(|served| served.source.label()),
                bytes,
                complete: !self.is_aborted,
                seconds: (ended - began).as_micros() as f64 / 1e6,
            });
        }
    }
}
