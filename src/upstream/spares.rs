//! The hosts to keep spare connections to while an upstream is in use: its registry, its token server and its CDN.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

use super::spread::{DEADLINE, MOST_RANGES};

/// dockerd asks for a config and three layers at once.
const SPARES: usize = 4;
/// A CDN gets enough for two of those layers to be spread over several connections.
const CDN_SPARES: usize = SPARES + 2 * (MOST_RANGES - 1);
/// How long no blob is spread over a host's connections after that has failed.
const SPREAD_REST: Duration = Duration::from_secs(600);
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
    /// Whether it has sent a blob after a redirect.
    is_cdn: bool,
    spread_began: Option<Instant>,
    spread_failed: Option<Instant>,
}

impl Known {
    fn is_far(&self) -> bool {
        self.url.scheme() == "https" && self.connecting >= WORTHWHILE
    }

    fn takes_spreads(&self) -> bool {
        self.is_cdn && self.is_far() && self.spread_failed.is_none_or(|at| at.elapsed() > SPREAD_REST)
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
        let (used, connecting) = (Instant::now(), connecting.unwrap_or(Duration::MAX));
        let known = match (old, origin.ascii_serialization().parse()) {
            (Some(old), _) => Known { used, connecting: connecting.min(old.connecting), ..old },
            (None, Ok(url)) if connecting < Duration::MAX => Known {
                url,
                used,
                connecting,
                topped_up: None,
                is_cdn: false,
                spread_began: None,
                spread_failed: None,
            },
            _ => return,
        };
        hosts.truncate(HOST_LIMIT - 1);
        hosts.insert(0, known);
    }

    fn with<T>(&self, url: &Url, visit: impl FnOnce(&mut Known) -> T) -> Option<T> {
        self.0.lock().iter_mut().find(|known| known.url.origin() == url.origin()).map(visit)
    }

    pub(super) fn note_cdn(&self, url: &Url) {
        self.with(url, |known| known.is_cdn = true);
    }

    pub(super) fn note_spread(&self, url: &Url) {
        self.with(url, |known| known.spread_began = Some(Instant::now()));
    }

    /// When the ranges that may still be running at a host will have ended.
    pub(super) fn spreading_until(&self, url: &Url) -> Option<Instant> {
        self.with(url, |known| Some(known.spread_began? + DEADLINE))?.filter(|end| *end > Instant::now())
    }

    pub(super) fn note_failed_spread(&self, url: &Url) {
        self.with(url, |known| known.spread_failed = Some(Instant::now()));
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
