//! HTTP headers that the operator chooses.

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::de::{Deserialize, Deserializer, Error};

/// These say where a message ends, or what it is.
const RESERVED: [&str; 8] = [
    "connection",
    "content-encoding",
    "content-length",
    "content-range",
    "content-type",
    "host",
    "transfer-encoding",
    "upgrade",
];

/// A table of names, each with a value or a list of them. No value is ever shown, since it may be a secret.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Headers(pub(crate) HeaderMap);

impl Headers {
    pub(crate) fn add(&mut self, name: &str, value: &str) -> Result<(), String> {
        let name: HeaderName = name.parse().map_err(|_| format!("{name:?} is not a header's name"))?;
        if RESERVED.contains(&name.as_str()) {
            return Err(format!("layby sets the header {name} itself"));
        }
        let value = HeaderValue::from_str(value.trim()).ok().filter(|value| value.to_str().is_ok());
        let mut value = value.ok_or_else(|| format!("the header {name} may have only printable ASCII"))?;
        value.set_sensitive(true);
        self.0.try_append(name, value).map(drop).map_err(|_| "there are too many headers".into())
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default()))
    }
}

impl<'de> Deserialize<'de> for Headers {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let mut headers = Self::default();
        let toml::Value::Table(table) = toml::Value::deserialize(input)? else {
            return Err(D::Error::custom("expected a table of headers"));
        };
        for (name, values) in &table {
            for value in values.as_array().map_or(std::slice::from_ref(values), Vec::as_slice) {
                let value = value.as_str().ok_or_else(|| format!("the header {name:?} needs text in quotes"));
                value.and_then(|value| headers.add(name, value)).map_err(D::Error::custom)?;
            }
        }
        Ok(headers)
    }
}
