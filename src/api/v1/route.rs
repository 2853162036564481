//! Which V1 endpoint a path names. The parts stay text here, and are parsed before any use.

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::api) enum Route<'a> {
    Ping,
    Search,
    Users,
    User(&'a str),
    Image(&'a str, Part),
    Repository(&'a str, Endpoint<'a>),
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::api) enum Part {
    Json,
    Layer,
    Checksum,
    Ancestry,
    Files,
    Diff,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::api) enum Endpoint<'a> {
    Whole,
    Images,
    Auth,
    Properties,
    Json,
    Tags,
    Tag(&'a str),
    TagJson(&'a str),
}

impl<'a> Route<'a> {
    pub(in crate::api) fn parse(path: &'a str) -> Self {
        if let Some(rest) = path.strip_prefix("/v1/repositories/") {
            return Self::of_repository(rest);
        }
        let parts: Vec<_> = path.trim_end_matches('/').splitn(6, '/').skip(1).collect();
        match parts[..] {
            ["_ping"] | ["v1", "_ping"] => Self::Ping,
            ["v1", "search"] => Self::Search,
            ["v1", "users"] | ["users"] => Self::Users,
            ["v1", "users", name] => Self::User(name),
            ["v1", "images" | "private_images", id, "json"] => Self::Image(id, Part::Json),
            ["v1", "images" | "private_images", id, "layer"] => Self::Image(id, Part::Layer),
            ["v1", "images" | "private_images", id, "files"] => Self::Image(id, Part::Files),
            ["v1", "images", id, "checksum"] => Self::Image(id, Part::Checksum),
            ["v1", "images", id, "ancestry"] => Self::Image(id, Part::Ancestry),
            ["v1", "images", id, "diff"] => Self::Image(id, Part::Diff),
            _ => Self::Unknown,
        }
    }

    /// Parses a repository's path from the right. A trailing slash means the repository itself, whatever its name.
    fn of_repository(path: &'a str) -> Self {
        let tagged = |path: &'a str| {
            path.rsplit_once("/tags/").filter(|(_, tag)| !tag.is_empty() && !tag.contains('/'))
        };
        if let Some((name, tag)) = tagged(path) {
            return Self::Repository(name, Endpoint::Tag(tag));
        }
        match path.rsplit_once('/') {
            Some((name, "")) => Self::Repository(name, Endpoint::Whole),
            Some((name, "images")) => Self::Repository(name, Endpoint::Images),
            Some((name, "auth")) => Self::Repository(name, Endpoint::Auth),
            Some((name, "properties")) => Self::Repository(name, Endpoint::Properties),
            Some((name, "tags")) => Self::Repository(name, Endpoint::Tags),
            Some((rest, "json")) => match tagged(rest) {
                Some((name, tag)) => Self::Repository(name, Endpoint::TagJson(tag)),
                None => Self::Repository(rest, Endpoint::Json),
            },
            _ => Self::Repository(path, Endpoint::Whole),
        }
    }

    /// The Allow header.
    pub(super) fn methods(self) -> &'static str {
        match self {
            Self::Users => "GET, HEAD, POST",
            Self::User(_) | Self::Repository(_, Endpoint::Auth) => "PUT",
            Self::Image(_, Part::Json | Part::Layer | Part::Checksum) => "GET, HEAD, PUT",
            Self::Repository(_, Endpoint::Images | Endpoint::Properties) => "GET, HEAD, PUT",
            Self::Repository(_, Endpoint::Whole) => "PUT, DELETE",
            Self::Repository(_, Endpoint::Tag(_)) => "GET, HEAD, PUT, DELETE",
            Self::Repository(_, Endpoint::TagJson(_)) => "GET, HEAD, DELETE",
            _ => "GET, HEAD",
        }
    }
}
