//! Registry errors: every code with its status, in one table.

use std::fmt;
use std::time::Duration;

use http::StatusCode;
use serde_json::{Value, json};

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($variant:ident $name:literal $status:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(crate) enum Code {
            $($variant,)*
        }

        impl Code {
            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            fn status(self) -> StatusCode {
                match self {
                    $(Self::$variant => StatusCode::$status,)*
                }
            }
        }
    };
}

codes! {
    BlobUnknown "BLOB_UNKNOWN" NOT_FOUND,
    BlobUploadInvalid "BLOB_UPLOAD_INVALID" BAD_REQUEST,
    BlobUploadUnknown "BLOB_UPLOAD_UNKNOWN" NOT_FOUND,
    Denied "DENIED" FORBIDDEN,
    DigestInvalid "DIGEST_INVALID" BAD_REQUEST,
    ManifestBlobUnknown "MANIFEST_BLOB_UNKNOWN" BAD_REQUEST,
    ManifestInvalid "MANIFEST_INVALID" BAD_REQUEST,
    ManifestUnknown "MANIFEST_UNKNOWN" NOT_FOUND,
    ManifestUnverified "MANIFEST_UNVERIFIED" BAD_REQUEST,
    NameInvalid "NAME_INVALID" BAD_REQUEST,
    NameUnknown "NAME_UNKNOWN" NOT_FOUND,
    PaginationNumberInvalid "PAGINATION_NUMBER_INVALID" BAD_REQUEST,
    RangeInvalid "RANGE_INVALID" RANGE_NOT_SATISFIABLE,
    SizeInvalid "SIZE_INVALID" BAD_REQUEST,
    TagInvalid "TAG_INVALID" BAD_REQUEST,
    TooManyRequests "TOOMANYREQUESTS" TOO_MANY_REQUESTS,
    Unauthorized "UNAUTHORIZED" UNAUTHORIZED,
    Unavailable "UNAVAILABLE" BAD_GATEWAY,
    Unknown "UNKNOWN" INTERNAL_SERVER_ERROR,
    Unsupported "UNSUPPORTED" METHOD_NOT_ALLOWED,
}

#[derive(Clone, Debug)]
pub(crate) struct Error {
    pub(crate) code: Code,
    pub(crate) status: StatusCode,
    pub(crate) message: String,
    pub(crate) retry_after: Option<Duration>,
    /// If there are any, the reply has one error for each, whose message starts with it.
    digests: Vec<String>,
    /// A not-found that only stands in for "upstream would not say".
    is_presumed: bool,
}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        let (status, message) = (code.status(), message.into());
        Self { code, status, message, retry_after: None, digests: Vec::new(), is_presumed: false }
    }

    /// An error about a piece of outside text, which is shortened and escaped.
    pub(crate) fn quoting(code: Code, text: &str, problem: &str) -> Self {
        let shown = &text[..text.floor_char_boundary(300)];
        Self::new(code, format!("{shown:?} {problem}"))
    }

    pub(crate) fn with_status(mut self, status: StatusCode) -> Self {
        self.status = status;
        self
    }

    pub(crate) fn retry_after(mut self, wait: Duration) -> Self {
        self.retry_after = Some(wait);
        self
    }

    pub(crate) fn about(mut self, digests: Vec<String>) -> Self {
        self.digests = digests;
        self
    }

    pub(crate) fn presumed(mut self) -> Self {
        self.is_presumed = true;
        self
    }

    /// Whether the content is known not to exist, which is what deleting anything must rest on.
    pub(crate) fn is_proof_of_absence(&self) -> bool {
        self.is_not_found() && !self.is_presumed
    }

    /// Whether layby's storage is out of reach for now, and not broken.
    pub(crate) fn is_outage(&self) -> bool {
        self.code == Code::Unknown && self.retry_after.is_some()
    }

    pub(crate) fn is_not_found(&self) -> bool {
        self.status == StatusCode::NOT_FOUND
    }

    pub(crate) fn to_json(&self) -> Value {
        let (code, message) = (self.code.name(), &self.message);
        let each = |digest| json!({ "code": code, "message": format!("{digest} {message}"), "detail": { "digest": digest } });
        match &self.digests[..] {
            [] => json!({ "errors": [{ "code": code, "message": message }] }),
            digests => json!({ "errors": digests.iter().map(each).collect::<Vec<_>>() }),
        }
    }
}

/// A failing disk is never mistaken for a miss.
impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        if error.kind() == std::io::ErrorKind::NetworkDown {
            return Self::new(Code::Unknown, error.to_string())
                .with_status(StatusCode::SERVICE_UNAVAILABLE)
                .retry_after(Duration::from_secs(5));
        }
        let status = match error.raw_os_error() {
            _ if matches!(
                error.kind(),
                std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded
            ) =>
            {
                StatusCode::INSUFFICIENT_STORAGE
            }
            // Clients try again after this one.
            Some(libc::EMFILE | libc::ENFILE) => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(Code::Unknown, format!("layby's storage failed: {error}")).with_status(status)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.digests.first().map_or(Ok(()), |digest| write!(f, "{digest} "))?;
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}
