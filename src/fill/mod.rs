//! Fills: the one download of a blob into the cache, from any source, which any number of clients read as it arrives.

mod checkpoints;
mod content;
mod fills;
mod handover;
mod parts;
mod reader;
mod resume;
mod source;
mod state;
mod task;
#[cfg(test)]
mod tests;
mod transfer;
mod window;

pub(crate) use self::content::Content;
pub(crate) use self::fills::{Commits, Fills, Running};
pub(crate) use self::reader::{FillReader, SHORT_RANGE};
pub(crate) use self::source::{BlobSource, UpstreamBlob, bucket_reply, nearby_reply};
pub(crate) use self::state::{Fill, FillObserver, FillStatus};
pub(crate) use self::task::{FillRequest, StartedFill, overloaded};
