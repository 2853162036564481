//! The behavioural suite once more, with pushed content in a bucket.

#![allow(clippy::duplicate_mod)]

#[path = "access.rs"]
mod access;
#[path = "access_model.rs"]
mod access_model;
#[path = "attachments.rs"]
mod attachments;
#[path = "client_logins.rs"]
mod client_logins;
#[path = "collection.rs"]
mod collection;
#[path = "commands.rs"]
mod commands;
#[path = "holds.rs"]
mod holds;
#[path = "immutable.rs"]
mod immutable;
#[path = "imports.rs"]
mod imports;
#[path = "insight.rs"]
mod insight;
#[path = "lending.rs"]
mod lending;
#[path = "long_downloads.rs"]
mod long_downloads;
#[path = "manifests.rs"]
mod manifests;
#[path = "rights.rs"]
mod rights;
#[path = "schema1.rs"]
mod schema1;
#[path = "serving.rs"]
mod serving;
#[path = "tarsums.rs"]
mod tarsums;
#[path = "together.rs"]
mod together;
#[path = "tokens.rs"]
mod tokens;
#[path = "uploads.rs"]
mod uploads;
#[path = "v1.rs"]
mod v1;
#[path = "v1_access.rs"]
mod v1_access;
#[path = "whole.rs"]
mod whole;

const STORE: crate::support::Store = crate::support::Store::Bucket;
