//! The additions that `layby setup` makes to a client's file, whatever its format.

use serde_json::Value;

/// One addition. It can be taken out again by itself, whatever else has changed in the file.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Entry {
    pub(super) keys: Vec<String>,
    pub(super) how: How,
    pub(super) value: Value,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum How {
    /// The value goes to the front of a list.
    First,
    /// The value is set, unless the key has one already.
    Default,
    /// The value is a table, which goes in front of its siblings.
    FirstTable,
    /// The value becomes the first mirror of the `[[registry]]` that the one key names.
    FirstMirror,
}

const NAMES: [(How, &str); 4] = [
    (How::First, "first"),
    (How::Default, "default"),
    (How::FirstTable, "first_table"),
    (How::FirstMirror, "first_mirror"),
];

impl Entry {
    pub(super) fn new(how: How, keys: &[&str], value: impl Into<Value>) -> Self {
        Self { keys: keys.iter().map(|key| (*key).into()).collect(), how, value: value.into() }
    }

    pub(super) fn to_json(&self) -> Value {
        let how = NAMES.iter().find(|(how, _)| *how == self.how).map(|(_, name)| name);
        serde_json::json!({ "keys": self.keys, "how": how, "value": self.value })
    }

    pub(super) fn from_json(json: &Value) -> Option<Self> {
        let keys = json["keys"].as_array()?.iter().map(Value::as_str).collect::<Option<Vec<_>>>()?;
        let (how, _) = NAMES.iter().find(|(_, name)| json["how"] == *name)?;
        (!keys.is_empty()).then(|| Self::new(*how, &keys, json["value"].clone()))
    }

    /// The error for a file that has something of another kind at these keys.
    pub(super) fn misfit(&self) -> anyhow::Error {
        anyhow::anyhow!("`{}` is not of the kind that its client expects", self.keys.join("."))
    }
}

/// A file format. An error never quotes the file, which may hold passwords.
pub(super) trait Format {
    /// `None` if the text has the entry already.
    fn add(&self, text: &str, entry: &Entry) -> anyhow::Result<Option<String>>;

    fn remove(&self, text: &str, entry: &Entry) -> anyhow::Result<String>;
}
