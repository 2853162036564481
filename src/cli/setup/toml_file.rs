//! Changing a TOML file, which keeps its comments and its order.

use anyhow::anyhow;
use serde_json::Value as Json;
use toml_edit::{ArrayOfTables, DocumentMut, Item, Table, TableLike, Value};

use super::entry::{Entry, Format, How};

pub(super) struct Toml;

pub(super) fn parse(text: &str) -> anyhow::Result<DocumentMut> {
    text.parse().map_err(|error: toml_edit::TomlError| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
        anyhow!("it is not TOML: line {}: {}", before.matches('\n').count() + 1, error.message().trim())
    })
}

pub(super) fn lookup<'a>(document: &'a DocumentMut, keys: &[&str]) -> Option<&'a Item> {
    keys.iter().try_fold(document.as_item(), |item, key| item.get(key))
}

/// What a `[[registry]]` of registries.conf is for.
fn prefix_of(table: &Table) -> Option<&str> {
    let text = |key| table.get(key).and_then(Item::as_str).filter(|text| !text.is_empty());
    text("prefix").or(text("location"))
}

fn is_for(table: &Table, registry: &str) -> bool {
    prefix_of(table) == Some(registry)
}

/// The texts in a list.
pub(super) fn texts(list: Option<&Item>) -> impl Iterator<Item = &str> {
    list.and_then(Item::as_array).into_iter().flatten().filter_map(Value::as_str)
}

/// Each `[[registry]]` with the prefix that it is for.
pub(super) fn registries(document: &DocumentMut) -> impl Iterator<Item = (&str, &Table)> {
    let tables = document.get("registry").and_then(Item::as_array_of_tables);
    tables.into_iter().flatten().filter_map(|table| Some((prefix_of(table)?, table)))
}

fn value_of(json: &Json) -> Value {
    match json {
        Json::Bool(yes) => (*yes).into(),
        Json::Array(items) => Value::Array(items.iter().map(value_of).collect()),
        other => other.as_str().unwrap_or_default().into(),
    }
}

fn table_of(json: &Json) -> Table {
    let mut fields: Vec<_> = json.as_object().into_iter().flatten().collect();
    fields.sort_by_key(|(key, _)| *key != "location");
    fields.into_iter().map(|(key, value)| (key, value_of(value))).collect()
}

/// Makes a table or a list of tables that was written inline into one with headers, so that it can be added to.
fn unfold(item: &mut Item) {
    *item = match std::mem::take(item).into_table() {
        Ok(table) => Item::Table(table),
        Err(other) => other.into_array_of_tables().map_or_else(|other| other, Item::ArrayOfTables),
    };
}

fn table_at<'a>(root: &'a mut Table, keys: &[String]) -> Option<&'a mut Table> {
    keys.iter().try_fold(root, |table, key| {
        let mut hidden = Table::new();
        hidden.set_implicit(true);
        let item = table.entry(key).or_insert(Item::Table(hidden));
        unfold(item);
        item.as_table_mut()
    })
}

fn tables_at<'a>(table: &'a mut Table, key: &str) -> Option<&'a mut ArrayOfTables> {
    let item = table.entry(key).or_insert(Item::None);
    if item.is_none() || item.as_array().is_some_and(|list| list.is_empty()) {
        *item = Item::ArrayOfTables(ArrayOfTables::new());
    }
    unfold(item);
    item.as_array_of_tables_mut()
}

fn is_same_mirror(table: &dyn TableLike, entry: &Entry) -> bool {
    table.get("location").and_then(Item::as_str) == entry.value["location"].as_str()
}

/// Says whether it changed anything. `None` if the file has something of another kind there.
fn add(root: &mut Table, entry: &Entry) -> Option<bool> {
    let (last, parents) = entry.keys.split_last()?;
    let table = table_at(root, parents)?;
    match entry.how {
        How::First => {
            let list = table.entry(last).or_insert(Value::Array(Default::default()).into()).as_array_mut()?;
            if list.iter().any(|item| item.as_str() == entry.value.as_str()) {
                return Some(false);
            }
            list.insert(0, value_of(&entry.value));
        }
        How::Default if table.get(last).is_some_and(|item| item.as_str() != Some("")) => return Some(false),
        How::Default => table[last] = value_of(&entry.value).into(),
        How::FirstTable if table.contains_key(last) => return Some(false),
        How::FirstTable => {
            // A table with no position is written right after the one before it in this order.
            let others: Vec<_> = table.iter().map(|(key, _)| key.to_owned()).collect();
            table.insert(last, table_of(&entry.value).into());
            for key in others {
                let (key, mut item) = table.remove_entry(&key)?;
                unfold(&mut item);
                table.insert_formatted(&key, item);
            }
        }
        How::FirstMirror => {
            let registries = tables_at(table, "registry")?;
            if !registries.iter().any(|table| is_for(table, last)) {
                registries.push(Table::from_iter([("location", last.as_str())]));
            }
            let registry = registries.iter_mut().filter(|table| is_for(table, last)).last()?;
            let mirrors = tables_at(registry, "mirror")?;
            if mirrors.iter().any(|table| is_same_mirror(table, entry)) {
                return Some(false);
            }
            *mirrors = std::iter::once(table_of(&entry.value)).chain(std::mem::take(mirrors)).collect();
        }
    }
    Some(true)
}

fn remove(root: &mut Table, entry: &Entry) -> Option<()> {
    let (last, parents) = entry.keys.split_last()?;
    let table = table_at(root, parents)?;
    match entry.how {
        How::First => {
            let list = table.get_mut(last)?.as_array_mut()?;
            list.retain(|item| item.as_str() != entry.value.as_str());
            if list.is_empty() {
                table.remove(last);
            }
        }
        How::Default => {
            let mut current = table.get(last)?.as_value()?.clone();
            current.decor_mut().clear();
            if current.to_string() == value_of(&entry.value).to_string() {
                table.remove(last);
            }
        }
        How::FirstTable => drop(table.remove(last)),
        How::FirstMirror => {
            let registries = table.get_mut("registry")?.as_array_of_tables_mut()?;
            let at = registries.iter().position(|table| is_for(table, last))?;
            let registry = registries.get_mut(at)?;
            let mirrors = tables_at(registry, "mirror")?;
            mirrors.retain(|table| !is_same_mirror(table, entry));
            // A table with only its location says nothing, and would still hide those of earlier files.
            if mirrors.is_empty() && registry.iter().all(|(key, _)| matches!(key, "location" | "mirror")) {
                registries.remove(at);
            }
        }
    }
    for end in (1..entry.keys.len()).rev() {
        let (name, parent) = (&entry.keys[end - 1], table_at(root, &entry.keys[..end - 1])?);
        if parent.get(name)?.as_table()?.is_empty() {
            parent.remove(name);
        }
    }
    Some(())
}

impl Format for Toml {
    fn add(&self, text: &str, entry: &Entry) -> anyhow::Result<Option<String>> {
        let mut document = parse(text)?;
        let is_changed = add(&mut document, entry).ok_or_else(|| entry.misfit())?;
        let changed = is_changed.then(|| document.to_string());
        changed.as_deref().map(parse).transpose()?;
        Ok(changed)
    }

    fn remove(&self, text: &str, entry: &Entry) -> anyhow::Result<String> {
        let mut document = parse(text)?;
        Ok(remove(&mut document, entry).map_or_else(|| text.into(), |()| document.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_new_host_comes_before_the_others_and_after_the_top_keys() {
        let entry = Entry::new(How::FirstTable, &["host", "http://new"], json!({ "ca": "x" }));
        for old in [
            "server = 's' # kept\n[host.old]\nca = 'y'\n[host.old.header]\na = 'b'\n",
            "server = 's' # kept\n[host]\n[host.old]\n",
            "server = 's' # kept\nhost = { old = { ca = 'y' } }\n",
        ] {
            let new = Toml.add(old, &entry).unwrap().unwrap();
            assert!(new.starts_with("server = 's' # kept\n"), "{new}");
            assert!(new.find("http://new").unwrap() < new.find("old").unwrap(), "{new}");
            assert_eq!(Toml.add(&new, &entry).unwrap(), None);
            let tree = |text: &str| text.parse::<toml::Table>().unwrap();
            assert_eq!(tree(&Toml.remove(&new, &entry).unwrap()), tree(old));
        }
    }

    #[test]
    fn a_mirror_goes_first_in_its_own_registry() {
        let entry = Entry::new(How::FirstMirror, &["b.io"], json!({ "location": "new" }));
        for mirrors in ["[[registry.mirror]]\nlocation = 'old'", "mirror = [{ location = 'old' }]"] {
            let old = format!(
                "[[registry]]\nlocation = 'a.io'\n[[registry]]\nprefix = 'b.io'\nlocation = 'c'\n{mirrors}\n[[registry]]\nlocation = 'z.io'\n"
            );
            let new: toml::Table = Toml.add(&old, &entry).unwrap().unwrap().parse().unwrap();
            assert_eq!(
                json!(new)["registry"][1]["mirror"],
                json!([{ "location": "new" }, { "location": "old" }])
            );
        }
    }
}
