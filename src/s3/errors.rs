//! What the errors of object_store mean.

use object_store::Error;

use crate::fs::{StorageError, StorageResult, unavailable};
use crate::metrics::METRICS;

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    text.split_once(start).and_then(|(_, rest)| rest.split(end).next())
}

fn status_in(text: &str) -> Option<&str> {
    between(text, "status code: ", ":")
}

/// Converts and counts an error. Only its status and code are kept, since S3's answer can repeat keys and tokens.
pub(super) fn s3_error(error: Error) -> StorageError {
    METRICS.bucket_errors.inc();
    let text = error.to_string();
    let mut root: &dyn std::error::Error = &error;
    while let Some(source) = root.source() {
        root = source;
    }
    match (status_in(&text), between(&text, "<Code>", "<")) {
        (Some(status), code) => {
            unavailable(format!("it answered {status:.40} {:.40}", code.unwrap_or_default()).trim())
        }
        _ => unavailable(&format!("{:.120}", root.to_string().split('<').next().unwrap_or_default())),
    }
}

/// Whether the store itself has turned a request down, as it does for a wrong key or a missing bucket.
pub(super) fn is_refusal(error: &Error) -> bool {
    status_in(&error.to_string()).is_some_and(|status| {
        status.starts_with('4') && !status.starts_with("408") && !status.starts_with("429")
    })
}

/// Turns a missing object into `None`. A missing bucket stays an error.
pub(super) fn if_present<T>(result: Result<T, Error>) -> StorageResult<Option<T>> {
    match result {
        Err(error @ Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => Ok(None),
        other => other.map(Some).map_err(s3_error),
    }
}

pub(super) fn no_answer() -> StorageError {
    unavailable("it does not answer")
}
