//! A caching pull-through proxy and mirror registry for container images.
//!
//! The library exists for the `layby` binary. docs/architecture.md says what each module is for and in which order
//! they may use each other, and a test holds them to it.

mod access;
mod api;
mod cache;
#[allow(clippy::disallowed_methods, reason = "commands run outside the runtime, on the real clock")]
mod cli;
mod cluster;
mod config;
mod fill;
mod fs;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod holds;
mod hosted;
mod insight;
mod maintenance;
mod metrics;
mod mirror;
mod oci;
mod registry;
mod s3;
mod server;
mod support;
#[cfg(test)]
mod testing;
mod upstream;
mod v1;
mod webhooks;

pub use cli::main;
