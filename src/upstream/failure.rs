//! How a call to upstream can fail, and what a client is told about it.

use std::time::Duration;

use http::StatusCode;

use crate::oci::{Code, Error, Fault, RepoKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cause {
    NotFound,
    Offline,
    /// A 401 that a fresh token did not cure. Docker Hub says this of repositories that do not exist.
    Unauthorized,
    Denied,
    RateLimited(Duration),
    Dns,
    Connect,
    Tls,
    Timeout,
    /// The connection broke after it was made.
    Cut,
    ServerError,
    /// An answer that no registry should give.
    Protocol,
    /// Content that does not match its digest.
    Corrupt,
}

impl Cause {
    pub(crate) const LABELS: [&str; 11] = [
        "unauthorized",
        "denied",
        "rate_limited",
        "dns",
        "connect",
        "tls",
        "timeout",
        "cut",
        "server_error",
        "protocol",
        "corrupt",
    ];

    /// The label in `layby_upstream_errors_total`. Not-found is an answer, not an error.
    pub(crate) fn label(self) -> Option<&'static str> {
        Some(match self {
            Self::NotFound | Self::Offline => return None,
            Self::Unauthorized => "unauthorized",
            Self::Denied => "denied",
            Self::RateLimited(_) => "rate_limited",
            Self::Dns => "dns",
            Self::Connect => "connect",
            Self::Tls => "tls",
            Self::Timeout => "timeout",
            Self::Cut => "cut",
            Self::ServerError => "server_error",
            Self::Protocol => "protocol",
            Self::Corrupt => "corrupt",
        })
    }

    /// Whether no reply came at all.
    pub(super) fn is_unreachable(self) -> bool {
        matches!(self, Self::Dns | Self::Connect | Self::Tls | Self::Timeout | Self::Cut)
    }

    pub(crate) fn because(self, reason: impl Into<String>) -> Failure {
        Failure {
            cause: self,
            reason: reason.into(),
            is_doubtful: false,
            is_explained: false,
            is_excused: false,
        }
    }
}

/// A failed call to upstream. The reason never holds a URL's path or query, or a header, since those can carry
/// secrets. Of a body it has only the cleaned message.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct Failure {
    pub(crate) cause: Cause,
    pub(crate) reason: String,
    /// Set for a 404 that may come from a proxy and not from the registry.
    pub(super) is_doubtful: bool,
    /// Whether the reason has upstream's own words.
    pub(super) is_explained: bool,
    /// Set for a 429 that pauses no other request.
    pub(super) is_excused: bool,
}

impl Failure {
    /// Whether it may pass within minutes.
    pub(crate) fn is_outage(&self) -> bool {
        self.cause.is_unreachable()
            || self.is_doubtful
            || matches!(self.cause, Cause::ServerError | Cause::RateLimited(_))
    }

    /// Whether the registry itself has said that it lacks something.
    pub(crate) fn is_absence(&self) -> bool {
        self.cause == Cause::NotFound && !self.is_doubtful
    }

    pub(crate) fn fault(&self) -> Fault {
        match self.cause {
            Cause::Unauthorized | Cause::Denied => Fault::Refused,
            _ if self.is_absence() => Fault::Absent,
            _ => Fault::Failed,
        }
    }

    /// The error that a client is sent. `unknown` is the code for "no such thing" on the route that it used.
    pub(crate) fn into_error(self, repo: &RepoKey, unknown: Code) -> Error {
        let error = |code| {
            let mut error = Error::new(code, format!("upstream {}: {}", repo.public().as_str(), self.reason));
            error.fault = Some(self.fault());
            error
        };
        match self.cause {
            Cause::NotFound if !self.is_doubtful => error(unknown),
            Cause::NotFound | Cause::Unauthorized | Cause::Offline => error(unknown).presumed(),
            Cause::Denied => error(Code::Denied),
            Cause::RateLimited(wait) => {
                error(Code::TooManyRequests).retry_after(wait.max(Duration::from_secs(1)))
            }
            Cause::Timeout => error(Code::Unavailable).with_status(StatusCode::GATEWAY_TIMEOUT),
            Cause::Dns | Cause::Connect | Cause::Tls | Cause::Cut => error(Code::Unavailable),
            Cause::ServerError | Cause::Protocol | Cause::Corrupt => error(Code::Unavailable),
        }
    }
}
