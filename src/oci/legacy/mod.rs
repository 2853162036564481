//! The formats of 2015 and before: schema 1 manifests, tarsums, and V1 images.

mod image;
mod jws;
pub(crate) mod layer;
mod schema1;
mod tarsum;

pub(crate) use image::{Fields, ImageId, ImageJson, v2_config};
pub(crate) use jws::Signatures;
pub(crate) use schema1::Schema1;
pub(crate) use tarsum::{BlobName, Tarsum, TarsumVersion};
