//! Image names as people write them: `alpine:3`, `ghcr.io/org/app@sha256:…`.

use std::fmt;
use std::str::FromStr;

use super::error::{Error, Result};
use super::name::{Name, Reference, Tag};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ImageName {
    /// The registry, if one was named.
    pub(crate) host: Option<String>,
    pub(crate) name: Name,
    pub(crate) reference: Option<Reference>,
}

impl ImageName {
    pub(crate) fn reference_or_latest(&self) -> Reference {
        self.reference.clone().unwrap_or_else(|| "latest".parse().expect("a valid tag"))
    }

    pub(crate) fn tag(&self) -> Option<&Tag> {
        if let Some(Reference::Tag(tag)) = &self.reference { Some(tag) } else { None }
    }

    /// The name as containerd keeps it, with Docker Hub and `library/` spelled out.
    pub(crate) fn qualified(&self) -> String {
        let host = self.host.as_deref().unwrap_or("docker.io");
        let library = if host == "docker.io" && !self.name.as_str().contains('/') { "library/" } else { "" };
        format!("{host}/{library}{}", Self { host: None, ..self.clone() })
    }

    /// The repository as layby's routes take it, where a port's colon is a dash.
    pub(crate) fn path(&self) -> String {
        self.host
            .as_ref()
            .map_or_else(|| self.name.to_string(), |host| format!("{}/{}", host.replace(':', "-"), self.name))
    }
}

impl FromStr for ImageName {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let text = text.trim().trim_start_matches("docker://");
        let (named, digest) =
            text.split_once('@').map_or((text, None), |(named, digest)| (named, Some(digest)));
        let (host, named) = match named.split_once('/') {
            Some(("index.docker.io" | "registry-1.docker.io", rest)) => (Some("docker.io".into()), rest),
            Some((host, rest)) if host.contains(['.', ':']) || host == "localhost" => {
                host.to_lowercase().replace(':', "-").parse::<Name>()?;
                (Some(host.to_lowercase()), rest)
            }
            _ => (None, named),
        };
        let (name, tag) = named.split_once(':').map_or((named, None), |(name, tag)| (name, Some(tag)));
        // With both, the digest decides, as it does for every client.
        let reference = digest
            .map(|digest| digest.parse().map(Reference::Digest))
            .or(tag.map(|tag| tag.parse().map(Reference::Tag)));
        Ok(Self { host, name: name.parse()?, reference: reference.transpose()? })
    }
}

impl fmt::Display for ImageName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.host.iter().try_for_each(|host| write!(f, "{host}/"))?;
        match &self.reference {
            Some(Reference::Tag(tag)) => write!(f, "{}:{tag}", self.name),
            Some(Reference::Digest(digest)) => write!(f, "{}@{digest}", self.name),
            None => write!(f, "{}", self.name),
        }
    }
}

impl<'de> serde::Deserialize<'de> for ImageName {
    fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_tags_and_digests_are_told_apart() {
        let digest = format!("sha256:{}", "0".repeat(64));
        for (text, path, reference) in [
            ("alpine", "alpine", "latest"),
            (" org/app:v1 ", "org/app", "v1"),
            ("index.docker.io/org/app", "docker.io/org/app", "latest"),
            (&format!("localhost:5000/app:v1@{digest}"), "localhost-5000/app", &digest),
        ] {
            let image: ImageName = text.parse().unwrap();
            assert_eq!((&*image.path(), &*image.reference_or_latest().to_string()), (path, reference));
        }
        assert!(["", "App", "a:b:c", "a@b", "../a"].iter().all(|text| text.parse::<ImageName>().is_err()));
    }
}
