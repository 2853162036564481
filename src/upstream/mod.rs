//! Talking to other registries. Nothing here knows about the cache.

mod any_host;
mod auth;
mod blobs;
mod body;
mod calls;
mod challenge;
mod client;
mod connections;
mod credentials;
mod dial;
mod explanation;
mod failure;
mod failure_log;
mod fetch_log;
mod fetcher;
#[cfg(any(test, fuzzing))]
mod fuzz;
mod guard;
mod health;
mod host;
mod limits;
mod link_use;
mod logins;
mod poster;
mod priority;
mod proxy;
mod puller;
mod readers;
mod repo;
mod request;
mod response;
mod schedule;
mod slots;
mod spares;
mod spread;
#[cfg(test)]
mod tests;
mod throttle;
mod tls;
mod transport;
mod width;

pub(crate) use self::any_host::AnyHost;
pub(crate) use self::blobs::BlobReply;
pub(crate) use self::client::Upstream;
pub(crate) use self::credentials::{ClientLogin, Login};
pub(crate) use self::failure::{Cause, Failure};
pub(crate) use self::failure_log::FailureLog;
pub(crate) use self::fetch_log::Fetch;
pub(crate) use self::fetcher::Fetcher;
#[cfg(any(test, fuzzing))]
pub(crate) use self::fuzz::fuzz_replies;
pub(crate) use self::link_use::LinkUse;
pub(crate) use self::poster::Poster;
pub(crate) use self::priority::{Place, Priority, Purpose};
pub(crate) use self::puller::Puller;
pub(crate) use self::readers::{Readers, Reading};
pub(crate) use self::repo::UpstreamRepo;
pub(crate) use self::request::{INSTANCE, INSTANCE_HEADER};
pub(crate) use self::schedule::{SHORT, Schedule};
pub(crate) use self::slots::{Slot, Slots};
pub(crate) use self::tls::tls_trusting;
