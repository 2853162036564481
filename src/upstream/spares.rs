//! The hosts to keep spare connections to while an upstream is in use: its registry, its token server and its CDN.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use url::Url;

/// dockerd asks for a config and three layers at once.
pub(super) const SPARES: usize = 4;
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
}

/// The most recently used first.
#[derive(Default)]
pub(super) struct Spares(Mutex<Vec<Known>>);

impl Spares {
    /// Notes that a host has answered, and how long `connecting` to it took if the connection was new.
    pub(super) fn note(&self, url: &Url, connecting: Option<Duration>) {
        let (mut hosts, origin) = (self.0.lock(), url.origin());
        let old = hosts.extract_if(.., |known| known.url.origin() == origin).next();
        let connecting = connecting.into_iter().chain(old.as_ref().map(|old| old.connecting)).min();
        let (Ok(url), Some(connecting)) = (origin.ascii_serialization().parse(), connecting) else { return };
        hosts.truncate(HOST_LIMIT - 1);
        hosts.insert(
            0,
            Known { url, used: Instant::now(), connecting, topped_up: old.and_then(|old| old.topped_up) },
        );
    }

    /// The hosts whose spare connections are to be counted and made up now.
    pub(super) fn due(&self) -> Vec<Url> {
        let mut hosts = self.0.lock();
        let due = hosts.iter_mut().filter(|known| {
            known.url.scheme() == "https"
                && known.connecting >= WORTHWHILE
                && known.used.elapsed() < IN_USE_FOR
                && known.topped_up.is_none_or(|at| at.elapsed() >= TOP_UP_EVERY)
        });
        due.map(|known| {
            known.topped_up = Some(Instant::now());
            known.url.clone()
        })
        .collect()
    }
}
