//! The settings of shared storage.

use std::fmt;
use std::str::FromStr;

use serde::Deserialize;

use super::values::{Secret, Size, from_text};
use crate::oci::Result;

/// `s3://BUCKET/PREFIX`
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Storage {
    pub(crate) bucket: String,
    pub(crate) prefix: String,
    /// Settings of the S3 client by object_store's names, which win over the `AWS_*` variables.
    pub(crate) options: Vec<(&'static str, Secret)>,
}

from_text!(Storage);

impl FromStr for Storage {
    type Err = String;

    /// An error does not quote the text, since someone may have put an access key into it.
    fn from_str(text: &str) -> Result<Self, String> {
        let is_part = |part: &str| {
            !matches!(part, "" | "." | "..")
                && part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        };
        let path = text
            .trim()
            .strip_prefix("s3://")
            .map(|path| path.trim_end_matches('/'))
            .filter(|path| path.split('/').all(is_part));
        let path = path.ok_or("write it like s3://BUCKET/PREFIX, with letters, digits, . _ and -; keys and the endpoint go in the AWS_* variables")?;
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        Ok(Self { bucket: bucket.into(), prefix: prefix.into(), options: Vec::new() })
    }
}

impl fmt::Display for Storage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.bucket, self.prefix)
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct BucketConfig {
    /// The cap on mirrored content in the bucket.
    pub(crate) cache_size: Size,
    pub(crate) redirect_blobs: bool,
}

impl Default for BucketConfig {
    fn default() -> Self {
        Self { cache_size: Size(500 << 30), redirect_blobs: false }
    }
}
