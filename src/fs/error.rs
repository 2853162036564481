//! How storage can fail, and what a client is told about it.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;

use crate::oci::{Digest, Error, StorageFault};

/// When clients are told to try again after an outage.
const OUTAGE_RETRY: Duration = Duration::from_secs(5);

pub(crate) type StorageResult<T> = std::result::Result<T, StorageError>;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StorageError {
    /// The bucket is out of reach for now. Nothing is known to be broken.
    #[error("the bucket is unavailable: {0}")]
    Outage(String),
    #[error("{0}")]
    Full(Arc<io::Error>),
    /// What was read is not what was written.
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Io(Arc<io::Error>),
}

pub(crate) fn unavailable(cause: &str) -> StorageError {
    StorageError::Outage(cause.into())
}

/// The error for pushed content that has a record, and no usable file.
pub(crate) fn missing_file(digest: &Digest) -> Error {
    let message = format!("the pushed file of {digest} is missing or damaged; push it again");
    Error::storage(StorageFault::Other, StatusCode::INTERNAL_SERVER_ERROR, message)
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full(error.into()),
            _ => Self::Io(error.into()),
        }
    }
}

impl From<serde_json::Error> for StorageError {
    fn from(error: serde_json::Error) -> Self {
        io::Error::from(error).into()
    }
}

impl From<StorageError> for Error {
    fn from(error: StorageError) -> Self {
        let (fault, status) = match &error {
            StorageError::Outage(_) => {
                return Self::storage(
                    StorageFault::Outage,
                    StatusCode::SERVICE_UNAVAILABLE,
                    error.to_string(),
                )
                .retry_after(OUTAGE_RETRY);
            }
            StorageError::Full(_) => (StorageFault::Full, StatusCode::INSUFFICIENT_STORAGE),
            // Descriptors come free again, and clients retry after this status.
            StorageError::Io(cause) if matches!(cause.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                (StorageFault::Other, StatusCode::SERVICE_UNAVAILABLE)
            }
            StorageError::Io(_) | StorageError::Damaged(_) => {
                (StorageFault::Other, StatusCode::INTERNAL_SERVER_ERROR)
            }
        };
        Self::storage(fault, status, format!("layby's storage failed: {error}"))
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        StorageError::from(error).into()
    }
}
