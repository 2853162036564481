//! Tests of the `layby` binary, through real sockets and files. One crate, so that it links once.

#![allow(clippy::unwrap_used)]
#![allow(clippy::disallowed_methods, reason = "these tests watch other processes, on the real clock")]

mod access;
mod access_log;
mod access_model;
mod any_registry;
mod archives;
mod attachments;
mod cache;
mod chart;
mod checking;
mod client_logins;
mod client_logins_real;
mod clients;
mod collection;
mod commands;
mod far_upstreams;
mod fetching;
mod fleet;
mod holds;
mod immutable;
mod imports;
mod insight;
mod issuers;
mod layout;
mod lending;
mod limits;
mod lists;
mod long_downloads;
mod loopback;
mod manifests;
mod networks;
mod offline_clients;
mod on_bucket;
mod outages;
mod packages;
mod page;
mod prefetch;
mod pushers;
mod quirks;
mod real_registries;
mod reliability;
mod rights;
mod routing;
mod running;
mod sandbox;
mod schema1;
mod serving;
mod setup;
mod splitting;
mod stand_in;
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod support;
mod tarsums;
mod tls;
mod together;
mod tokens;
mod upgrade;
mod uploads;
mod v1;
mod v1_access;
mod watching;
mod webhooks;
mod whole;

/// The store of the modules that `on_bucket` runs again with its own.
const STORE: support::Store = support::Store::Disk;
