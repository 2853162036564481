//! Tests of the `layby` binary, through real sockets and files. One crate, so that it links once.

#![allow(clippy::unwrap_used)]

mod access;
mod cache;
mod clients;
mod collection;
mod commands;
mod fetching;
mod fleet;
mod issuers;
mod limits;
mod manifests;
mod networks;
mod on_bucket;
mod outages;
mod prefetch;
mod quirks;
mod reliability;
mod routing;
mod running;
mod schema1;
mod serving;
mod splitting;
#[allow(dead_code, reason = "the benchmarks use the rest")]
mod support;
mod tarsums;
mod tls;
mod together;
mod upgrade;
mod uploads;
mod v1;
mod v1_access;
mod watching;
