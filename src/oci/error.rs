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
    /// The digests that the error is about. The reply has one error for each, whose message starts with the digest.
    digests: Vec<String>,
    /// Whether this not-found is only presumed, because upstream would not say whether the content exists.
    is_presumed: bool,
    /// Set if layby's own storage failed. Such an error is never taken for a miss.
    storage: Option<StorageFault>,
    /// Set if the error is an upstream's.
    pub(crate) fault: Option<Fault>,
}

/// How layby's own storage has failed, as far as that decides what a caller does next.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StorageFault {
    /// It is out of reach for now, and not broken.
    Outage,
    Full,
    /// A copy of mirrored content has failed its digest. That is logged already, and another try may succeed.
    BadCopy,
    Other,
}

/// Why an upstream has not given something.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Fault {
    /// It wants a login, or another one.
    Refused,
    Absent,
    /// It has given no answer that counts.
    Failed,
}

impl Error {
    pub(crate) fn new(code: Code, message: impl Into<String>) -> Self {
        let (status, message) = (code.status(), message.into());
        Self {
            code,
            status,
            message,
            retry_after: None,
            digests: Vec::new(),
            is_presumed: false,
            storage: None,
            fault: None,
        }
    }

    /// A failure of layby's own storage. `fs::StorageError` is turned into one.
    pub(crate) fn storage(fault: StorageFault, status: StatusCode, message: impl Into<String>) -> Self {
        Self { storage: Some(fault), ..Self::new(Code::Unknown, message).with_status(status) }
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
        self.storage == Some(StorageFault::Outage)
    }

    pub(crate) fn is_storage(&self) -> bool {
        self.storage.is_some()
    }

    pub(crate) fn is_bad_copy(&self) -> bool {
        self.storage == Some(StorageFault::BadCopy)
    }

    pub(crate) fn is_full(&self) -> bool {
        self.storage == Some(StorageFault::Full)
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

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.digests.first().map_or(Ok(()), |digest| write!(f, "{digest} "))?;
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

pub(crate) fn invalid_manifest(problem: impl std::fmt::Display) -> Error {
    Error::new(Code::ManifestInvalid, format!("the manifest is not valid: {problem:.300}"))
}
