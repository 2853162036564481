//! What begins a job of upkeep, such as a collection.

use std::time::Duration;

/// Why a job is to run.
#[derive(Clone, Copy)]
pub(crate) enum Start {
    /// An operator has asked for it, and waits for any other replica's run to end.
    Asked,
    /// It is due, unless another replica is at it or has done it within this time.
    Every(Duration),
}
