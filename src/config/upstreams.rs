//! The list of upstreams, as the config file and `--upstream` give it.

use std::fmt;

use serde::de::value::MapAccessDeserializer;
use serde::de::{Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

use super::endpoint::HUB_NAME;
use super::upstream::UpstreamConfig;

#[derive(Debug)]
pub(crate) struct Upstreams {
    /// Those with a URL, in order; the first is the default.
    pub(crate) listed: Vec<UpstreamConfig>,
    /// The tables of `hosts`, in order; the first that admits a host counts.
    pub(crate) patterns: Vec<UpstreamConfig>,
}

impl Default for Upstreams {
    fn default() -> Self {
        Self { listed: HUB_NAME.parse().into_iter().collect(), patterns: Vec::new() }
    }
}

impl Upstreams {
    /// Those of a plain registry.
    pub(crate) fn none() -> Self {
        Self { listed: Vec::new(), patterns: Vec::new() }
    }

    fn new(all: Vec<UpstreamConfig>) -> Result<Self, String> {
        for (index, upstream) in all.iter().enumerate() {
            let clashes = |earlier: &UpstreamConfig| {
                earlier.name == upstream.name
                    || (!upstream.is_by_pattern() && earlier.prefix == upstream.prefix)
            };
            if all[..index].iter().any(clashes) {
                return Err(format!("two upstreams are named {}", upstream.name));
            }
        }
        let (patterns, listed) = all.into_iter().partition(UpstreamConfig::is_by_pattern);
        Ok(Self { listed, patterns })
    }

    pub(crate) fn all(&self) -> impl Iterator<Item = &UpstreamConfig> {
        self.listed.iter().chain(&self.patterns)
    }

    pub(crate) fn all_mut(&mut self) -> impl Iterator<Item = &mut UpstreamConfig> {
        self.listed.iter_mut().chain(&mut self.patterns)
    }

    pub(crate) fn take_client_logins(&self) -> bool {
        self.all().any(|upstream| upstream.client_credentials)
    }

    /// Replaces the listed ones with `[NAME=]URL` values. One that the file has too keeps its finer settings.
    pub(crate) fn replace(&self, values: &[String]) -> Result<Self, String> {
        if values.iter().any(|value| value == "none") {
            return if values.len() == 1 { Ok(Self::none()) } else { Err("`none` must stand alone".into()) };
        }
        let merge = |given: UpstreamConfig| {
            let same = self
                .listed
                .iter()
                .find(|known| known.name == given.name && known.endpoint().url == given.endpoint().url);
            let Some(mut known) = same.cloned() else { return given };
            if !given.endpoint().name_prefix.is_empty() {
                known.url = given.url;
            }
            if given.username.is_some() {
                (known.username, known.password) = (given.username, given.password);
            }
            known
        };
        let listed = values.iter().map(|value| value.parse().map(merge));
        Self::new(listed.chain(self.patterns.iter().cloned().map(Ok)).collect::<Result<_, _>>()?)
    }
}

/// `upstream` is `"none"`, `"[NAME=]URL"`, a table, or a list of either.
struct UpstreamsVisitor;

impl<'de> Visitor<'de> for UpstreamsVisitor {
    type Value = Upstreams;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a URL, \"none\", or [[upstream]] tables")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<Upstreams, E> {
        Upstreams::none().replace(&[text.to_owned()]).map_err(E::custom)
    }

    fn visit_map<A: MapAccess<'de>>(self, table: A) -> Result<Upstreams, A::Error> {
        let upstream = UpstreamConfig::deserialize(MapAccessDeserializer::new(table))?;
        upstream.complete().and_then(|upstream| Upstreams::new(vec![upstream])).map_err(A::Error::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Upstreams, A::Error> {
        let mut all = Vec::new();
        while let Some(Upstreams { listed, patterns }) = items.next_element()? {
            all.extend(listed.into_iter().chain(patterns));
        }
        Upstreams::new(all).map_err(A::Error::custom)
    }
}

impl<'de> Deserialize<'de> for Upstreams {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(UpstreamsVisitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_prefix_in_a_flag_wins_over_the_files() {
        let file = Upstreams::new(vec!["corp.example/v2/file".parse().unwrap()]).unwrap();
        for (flag, prefix) in [("corp.example/v2/flag", "flag/"), ("corp.example", "file/")] {
            assert_eq!(file.replace(&[flag.into()]).unwrap().listed[0].endpoint().name_prefix, prefix);
        }
    }

    #[test]
    fn the_default_is_docker_hub() {
        assert!(Upstreams::default().listed[0].is_docker_hub());
    }
}
