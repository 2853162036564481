//! Where an answer came from, as clients and metrics are told.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Hit,
    Miss,
    /// From the cache, although upstream should have been asked and could not be.
    Stale,
    Pushed,
}

impl Source {
    pub(crate) const ALL: [Self; 4] = [Self::Hit, Self::Miss, Self::Stale, Self::Pushed];

    pub(crate) fn label(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Miss => "miss",
            Self::Stale => "stale",
            Self::Pushed => "pushed",
        }
    }
}
