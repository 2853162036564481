//! The formats of 2015 and before: schema 1 manifests, tarsums, and V1 images.

mod image;
pub(super) mod jws;
mod keys;
pub(crate) mod layer;
mod p521;
mod schema1;
mod tarsum;

pub(crate) use self::image::{Fields, ImageId, ImageJson, v2_config};
pub(crate) use self::jws::Signatures;
pub(crate) use self::schema1::Schema1;
pub(crate) use self::tarsum::{BlobName, Tarsum, TarsumVersion};
