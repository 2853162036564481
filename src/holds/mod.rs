//! Answering a mirrored tag with another digest than upstream's: a minimum age, an operator's holds, and blocks.

mod board;
mod documents;
mod front;
mod ledger;
mod orders;
mod review;
mod step;

pub(crate) use self::board::{Board, TagKey};
pub(crate) use self::front::Holds;
pub(crate) use self::orders::Order;
pub(crate) use self::review::{Answer, Tagged};
