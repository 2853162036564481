//! A caching pull-through proxy and mirror registry for container images.
//!
//! The library exists for the `layby` binary. Each module uses only those listed after it:
//! `cli`, `server`, `api`, `access`, `registry`, `mirror`, `upstream` and `store`, `config`, `metrics`,
//! `dns` and `offload`, `oci`.

mod access;
mod api;
mod cli;
mod config;
mod dns;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod metrics;
mod mirror;
mod oci;
mod offload;
mod registry;
mod server;
mod store;
mod upstream;

pub use cli::main;
