//! Changing the lists at the top of a JSON file. Its other values keep their order and their spelling.

use anyhow::{Context, ensure};
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;

use super::entry::{Entry, Format};

pub(super) struct Json;

/// Each key with the text of its value.
type Fields = Vec<(String, String)>;

impl<'de> Visitor<'de> for Json {
    type Value = Fields;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Fields, A::Error> {
        let mut fields = Vec::new();
        while let Some((key, value)) = map.next_entry::<String, Box<RawValue>>()? {
            fields.push((key, value.get().to_owned()));
        }
        Ok(fields)
    }
}

/// Runs `change` on the entry's list. `None` if that stays as it was.
fn edit(text: &str, entry: &Entry, change: &dyn Fn(&mut Vec<Value>)) -> anyhow::Result<Option<String>> {
    // dockerd takes an empty file for an empty object.
    let text = if text.trim().is_empty() { "{}" } else { text };
    ensure!(text.trim_start().starts_with('{'), "it is not a JSON object");
    let mut input = serde_json::Deserializer::from_str(text);
    let mut fields = input
        .deserialize_map(Json)
        .and_then(|fields| input.end().map(|()| fields))
        .context("it is not JSON")?;
    let key = entry.keys.concat();
    let at = fields.iter().rposition(|(name, _)| *name == key).unwrap_or_else(|| {
        fields.push((key, "[]".into()));
        fields.len() - 1
    });
    let before = match serde_json::from_str(&fields[at].1)? {
        Value::Array(list) => list,
        Value::Null => Vec::new(),
        _ => return Err(entry.misfit()),
    };
    let mut list = before.clone();
    change(&mut list);
    if list == before {
        return Ok(None);
    }
    fields[at].1 = format!("[{}]", list.iter().map(Value::to_string).collect::<Vec<_>>().join(", "));
    if list.is_empty() {
        fields.remove(at);
    }
    let first_line = text.lines().skip(1).find(|line| line.trim_start().starts_with('"'));
    let indent = first_line.map_or("  ", |line| &line[..line.len() - line.trim_start().len()]);
    let lines: Vec<_> =
        fields.iter().map(|(key, value)| format!("\n{indent}{}: {value}", Value::from(&**key))).collect();
    Ok(Some(format!("{{{}\n}}\n", lines.join(","))))
}

impl Format for Json {
    fn add(&self, text: &str, entry: &Entry) -> anyhow::Result<Option<String>> {
        edit(text, entry, &|list| {
            let is_same =
                |item: &Value| item.as_str().map(|item| item.trim_end_matches('/')) == entry.value.as_str();
            if !list.iter().any(is_same) {
                list.insert(0, entry.value.clone());
            }
        })
    }

    fn remove(&self, text: &str, entry: &Entry) -> anyhow::Result<String> {
        Ok(edit(text, entry, &|list| list.retain(|item| *item != entry.value))?
            .unwrap_or_else(|| text.into()))
    }
}
