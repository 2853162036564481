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
        let (mut set, mut texts) = (GlobSet::builder(), Vec::new());
        for item in items {
            let text = item
                .as_str()
                .ok_or_else(|| D::Error::custom("expected a pattern in quotes, or a list of them"))?;
            set.add(Glob::new(text.trim()).map_err(D::Error::custom)?);
            texts.push(text.trim().to_owned());
        }
        set.build().map(|set| Self { set, texts }).map_err(D::Error::custom)
    }
}
