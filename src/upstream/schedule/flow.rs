//! What the schedule knows of one request.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::oci::Digest;
use crate::upstream::priority::Priority;

/// A reply of up to this size takes less time than waiting for it would.
pub(crate) const SHORT: u64 = 1 << 20;
/// A layer that a client waits for gets this much in each such time, so that nobody on its way gives it up.
pub(in crate::upstream) const TRICKLE: (u64, Duration) = (64 << 10, Duration::from_secs(10));

pub(super) type Flows = HashMap<u64, Flow>;

/// One request for a part of a blob.
pub(super) struct Flow {
    pub(super) blob: Digest,
    pub(super) start: u64,
    pub(super) priority: Arc<Priority>,
    /// The bytes that are still to come, if that is known.
    pub(super) left: Option<u64>,
    pub(super) is_short: bool,
    /// Whether the last part of its blob has been queued.
    pub(super) is_end_queued: bool,
    pub(super) has_unqueued_parts: bool,
    pub(super) is_running: bool,
    /// Whether it is likely to end before a new request would bring bytes.
    pub(super) is_ending: bool,
    /// Whether its turn is so close that a trickle would still be on its way then.
    pub(super) is_next_soon: bool,
    /// Whether this turn is only to see if one more reply adds to the rate.
    pub(super) is_on_trial: bool,
    /// Whether it has had a 429 that was put down to the number of replies.
    pub(super) was_crowded_out: bool,
    /// The most that it may ask for in this turn.
    pub(super) limit: Option<u64>,
    /// When it last got bytes or its turn. While it waits, the earliest time for that turn.
    pub(super) active: Instant,
    pub(super) received: Option<Received>,
}

/// When the first bytes of a turn came, and how many have since.
#[derive(Clone, Copy)]
pub(super) struct Received {
    pub(super) since: Instant,
    pub(super) bytes: u64,
    /// What the whole link had brought by then.
    pub(super) link_total: u64,
}

impl Flow {
    /// A trickle is too little to count as a use of the link.
    pub(super) fn takes_a_share(&self) -> bool {
        self.is_running && self.limit != Some(TRICKLE.0)
    }

    pub(super) fn run(&mut self, limit: Option<u64>, now: Instant) {
        if !self.is_running {
            tracing::debug!(blob = %self.blob, start = self.start, left = self.left, limit, "asking for a part");
            (self.is_running, self.limit, self.active, self.received) = (true, limit, now, None);
            (self.is_ending, self.is_on_trial) = (false, false);
        }
    }
}
