//! The hosts to keep spare connections to while an upstream is in use: its registry, its token server and its CDN.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::spread::{MOST_RANGES, SpreadHistory};

/// dockerd asks for a config and three layers at once.
const SPARES: usize = 4;
/// A CDN gets enough for two of those layers to be spread over several connections.
const CDN_SPARES: usize = SPARES + 2 * (MOST_RANGES - 1);

const HOST_LIMIT: usize = 4;
/// A plain connection takes only one round trip. One with TLS that is made faster than this is not worth making in advance.
const WORTHWHILE: Duration = Duration::from_millis(10);
const TOP_UP_EVERY: Duration = Duration::from_secs(10);
const IN_USE_FOR: Duration = Duration::from_secs(3600);

struct Known {
    /// Only its origin is kept, since the rest may be a signature.
    url: Url,
    used: Instant,
    /// The least time that connecting has taken.
    connecting: Duration,
    topped_up: Option<Instant>,
    spreads: SpreadHistory,
}

impl Known {
    fn is_far(&self) -> bool {
        self.url.scheme() == "https" && self.connecting >= WORTHWHILE
    }

    fn takes_spreads(&self) -> bool {
        self.is_far() && self.spreads.is_promising()
    }
}

/// The most recently used first.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Known>>);

impl Spares {
    /// Notes that a host has answered, and how long `connecting` to it took if the connection was new.
    pub(super) fn note(&self, url: &Url, connecting: Option<Duration>) {
        let (mut hosts, origin) = (self.0.lock(), url.origin());
        let old = hosts.extract_if(.., |known| known.url.origin() == origin).next();
        let used = Instant::now();
        let known = match (old, connecting, origin.ascii_serialization().parse()) {
            (Some(old), None, _) => Known { used, ..old },
            (Some(old), Some(took), _) => Known { used, connecting: took.min(old.connecting), ..old },
            (None, Some(connecting), Ok(url)) => {
                Known { url, used, connecting, topped_up: None, spreads: SpreadHistory::default() }
            }
            _ => return,
        };
        hosts.truncate(HOST_LIMIT - 1);
        hosts.insert(0, known);
    }

    fn with<T>(&self, url: &Url, visit: impl FnOnce(&mut Known) -> T) -> Option<T> {
        self.0.lock().iter_mut().find(|known| known.url.origin() == url.origin()).map(visit)
    }

    /// Reads or changes how spreading has gone at a host, if that is one of the known ones.
    pub(super) fn spreads<T>(&self, url: &Url, visit: impl FnOnce(&mut SpreadHistory) -> T) -> Option<T> {
        self.with(url, |known| visit(&mut known.spreads))
    }

    pub(super) fn may_spread_to(&self, url: &Url) -> bool {
        self.with(url, |known| known.takes_spreads()) == Some(true)
    }

    /// The hosts whose spare connections are to be counted and made up now, and how many each is to have.
    pub(super) fn due(&self) -> Vec<(Url, usize)> {
        let mut hosts = self.0.lock();
        let due = hosts.iter_mut().filter(|known| {
            known.is_far()
                && known.used.elapsed() < IN_USE_FOR
                && known.topped_up.is_none_or(|at| at.elapsed() >= TOP_UP_EVERY)
        });
        due.map(|known| {
            known.topped_up = Some(Instant::now());
            (known.url.clone(), if known.takes_spreads() { CDN_SPARES } else { SPARES })
        })
        .collect()
    }
}
