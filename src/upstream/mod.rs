//! Talking to other registries. Nothing here knows about the store.

mod auth;
mod calls;
mod client;
mod credentials;
mod dial;
mod download;
mod failure;
mod fetcher;
mod guard;
mod health;
mod limits;
mod proxy;
mod response;
mod site;
mod transport;

pub(crate) use client::Upstream;
pub(crate) use download::{Download, Wanted};
pub(crate) use failure::{Cause, Failure};
pub(crate) use fetcher::Fetcher;
pub(crate) use limits::Slot;
pub(crate) use transport::{INSTANCE, INSTANCE_HEADER};
