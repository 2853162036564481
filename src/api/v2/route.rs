//! Which endpoint a path names. The parts stay text here, and are parsed before any use.

use crate::cluster::{DEMAND_PATH, NEWS_PATH, PEER_PATH, REPOSITORIES_PATH};

/// Where `layby setup` learns which registries are mirrored.
pub(crate) const UPSTREAMS_PATH: &str = "/v2/_layby/upstreams";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::api) enum Route<'a> {
    /// `/`, which health checks of distribution ask for.
    Root,
    Base,
    Catalog,
    Upstreams,
    Token,
    V1,
    Peer(&'a str),
    PeerDemand,
    PeerNews,
    PeerRepositories,
    Repository(&'a str, Endpoint<'a>),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::api) enum Endpoint<'a> {
    Manifest(&'a str),
    Blob(&'a str),
    Tags,
    Referrers(&'a str),
    Uploads,
    Upload(&'a str),
}

impl<'a> Route<'a> {
    pub(super) const LABELS: [&'static str; 11] = [
        "base",
        "token",
        "catalog",
        "manifest",
        "blob",
        "tags",
        "referrers",
        "upload",
        "v1",
        "peer",
        "unknown",
    ];

    /// Parses a path from the right, because a repository's name may itself contain `manifests` or `blobs`.
    pub(in crate::api) fn parse(path: &'a str) -> Self {
        match path {
            "/" => return Self::Root,
            "/v2/" | "/v2" => return Self::Base,
            UPSTREAMS_PATH => return Self::Upstreams,
            crate::access::TOKEN_PATH => return Self::Token,
            DEMAND_PATH => return Self::PeerDemand,
            NEWS_PATH => return Self::PeerNews,
            REPOSITORIES_PATH => return Self::PeerRepositories,
            "/v2/_catalog" => return Self::Catalog,
            "/_ping" | "/users" | "/users/" => return Self::V1,
            _ if path.starts_with("/v1/") => return Self::V1,
            _ if path.starts_with(PEER_PATH) => return Self::Peer(&path[PEER_PATH.len()..]),
            _ => {}
        }
        let mut parts = path.strip_prefix("/v2/").unwrap_or_default().rsplitn(3, '/');
        let (Some(last), Some(kind), Some(name)) = (parts.next(), parts.next(), parts.next()) else {
            return Self::Unknown;
        };
        match (kind, last) {
            ("manifests", reference) => Self::Repository(name, Endpoint::Manifest(reference)),
            ("blobs", "uploads") => Self::Repository(name, Endpoint::Uploads),
            ("uploads", id) => match name.strip_suffix("/blobs") {
                Some(name) if id.is_empty() => Self::Repository(name, Endpoint::Uploads),
                Some(name) => Self::Repository(name, Endpoint::Upload(id)),
                None => Self::Unknown,
            },
            ("referrers", subject) => Self::Repository(name, Endpoint::Referrers(subject)),
            ("blobs", digest) => Self::Repository(name, Endpoint::Blob(digest)),
            ("tags", "list") => Self::Repository(name, Endpoint::Tags),
            _ => Self::Unknown,
        }
    }

    /// The `route` label of metrics.
    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Root | Self::Base | Self::Upstreams => "base",
            Self::Catalog => "catalog",
            Self::Token => "token",
            Self::V1 => "v1",
            Self::Peer(_) | Self::PeerDemand | Self::PeerNews | Self::PeerRepositories => "peer",
            Self::Repository(_, Endpoint::Referrers(_)) => "referrers",
            Self::Repository(_, Endpoint::Uploads | Endpoint::Upload(_)) => "upload",
            Self::Repository(_, Endpoint::Manifest(_)) => "manifest",
            Self::Repository(_, Endpoint::Blob(_)) => "blob",
            Self::Repository(_, Endpoint::Tags) => "tags",
            Self::Unknown => "unknown",
        }
    }

    /// The Allow header.
    pub(super) fn methods(self) -> &'static str {
        match self {
            Self::Repository(_, Endpoint::Manifest(_)) => "GET, HEAD, PUT, DELETE",
            Self::Repository(_, Endpoint::Blob(_)) => "GET, HEAD, DELETE",
            Self::Repository(_, Endpoint::Uploads) => "POST",
            Self::Repository(_, Endpoint::Upload(_)) => "GET, HEAD, PATCH, PUT, DELETE",
            Self::Token => "GET, POST",
            _ => "GET, HEAD",
        }
    }
}

/// Parses the last part of a path, in which some clients escape a digest's colon.
pub(super) fn parse<T: std::str::FromStr<Err = crate::oci::Error>>(part: &str) -> crate::oci::Result<T> {
    if part.contains('%') {
        percent_encoding::percent_decode_str(part).decode_utf8_lossy().parse()
    } else {
        part.parse()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_may_contain_the_words_of_routes() {
        assert_eq!(
            Route::parse("/v2/a/blobs/manifests/list"),
            Route::Repository("a/blobs", Endpoint::Manifest("list"))
        );
        assert_eq!(Route::parse("/v2/manifests/tags/list"), Route::Repository("manifests", Endpoint::Tags));
        for path in ["/v2/a", "/v2/manifests/x", "/v3/a/manifests/x", "/v2/a/tags/x"] {
            assert_eq!(Route::parse(path), Route::Unknown, "{path}");
        }
    }
}
