//! Counting the manifests and blobs that are served, by where they came from.

use prometheus::IntCounter;

use super::series::METRICS;

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Manifest,
    Blob,
}

/// Where an answer came from, as clients and metrics are told.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hit,
    Miss,
    /// From the cache, although upstream should have been asked and could not be.
    Stale,
    Pushed,
}

impl Source {
    const ALL: [Self; 4] = [Self::Hit, Self::Miss, Self::Stale, Self::Pushed];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Stale => "stale",
            Self::Pushed => "pushed",
        }
    }
}

/// One upstream's series, looked up once. They are indexed by [`Kind`] and by [`Source`].
pub(crate) struct ServedMeters {
    requests: [[IntCounter; 4]; 2],
    bytes: [IntCounter; 4],
    pub(crate) images: IntCounter,
}

impl ServedMeters {
    pub(crate) fn new(upstream: &str) -> Self {
        let results = Source::ALL.map(Source::label);
        let requests =
            |kind| results.map(|result| METRICS.cache_requests.with_label_values(&[upstream, kind, result]));
        Self {
            requests: ["manifest", "blob"].map(requests),
            images: METRICS.served_images.with_label_values(&[upstream]),
            bytes: results.map(|result| METRICS.served_bytes.with_label_values(&[upstream, result])),
        }
    }

    /// Counts an answer, and returns the counter for its bytes.
    pub(crate) fn count(&self, kind: Kind, source: Source) -> IntCounter {
        self.requests[kind as usize][source as usize].inc();
        self.bytes[source as usize].clone()
    }
}
