//! Patterns over repository names and tags.

use globset::{Glob, GlobSet};
use serde::de::{Deserialize, Deserializer, Error};

use crate::oci::Result;

/// One pattern or a list. `*` matches any run of characters, slashes included.
#[derive(Clone, Debug, Default)]
pub(crate) struct Patterns {
    set: GlobSet,
    texts: Vec<String>,
}

impl Patterns {
    pub(crate) fn new<'a>(texts: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let (texts, mut set): (Vec<String>, _) =
            (texts.into_iter().map(|text| text.trim().into()).collect(), GlobSet::builder());
        for text in &texts {
            set.add(Glob::new(text).map_err(|error| error.to_string())?);
        }
        set.build().map(|set| Self { set, texts }).map_err(|error| error.to_string())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.set.is_empty()
    }

    pub(crate) fn matches(&self, text: &str) -> bool {
        !self.is_empty() && self.set.is_match(text)
    }

    /// The patterns as they were written.
    pub(crate) fn texts(&self) -> &[String] {
        &self.texts
    }
}

impl<'de> Deserialize<'de> for Patterns {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let items = match toml::Value::deserialize(input)? {
            toml::Value::Array(items) => items,
            one => vec![one],
        };
        let texts: Option<Vec<_>> = items.iter().map(toml::Value::as_str).collect();
        let texts =
            texts.ok_or_else(|| D::Error::custom("expected a pattern in quotes, or a list of them"))?;
        Self::new(texts).map_err(D::Error::custom)
    }
}
