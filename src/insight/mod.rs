//! What operators are told about use: savings, who pulls what, why a pull missed, and how large the cache should be.

mod access_log;
mod activity;
mod front;
mod ledger;
mod pulls;
mod reuse;
mod sizes;
mod tallies;

pub(crate) use self::access_log::{AccessLog, LogLine};
pub(crate) use self::front::Insight;
pub(crate) use self::pulls::{Delivery, Failure, Item, Origin};
pub(crate) use self::tallies::Tally;
