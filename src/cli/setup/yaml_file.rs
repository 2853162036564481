//! Changing a YAML file by inserting text, since writing it anew would lose its comments and respell its passwords.

use anyhow::{Context, bail, ensure};
use serde_json::{Value, json};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::TScalarStyle;

use super::entry::{Entry, Format, How};

const DEPTH_LIMIT: usize = 64;

pub(super) struct Yaml;

enum Shape {
    Null,
    Text(String),
    List,
    /// Its children are keys and values in turn.
    Map,
    /// An alias, or the value that aliases stand for. A change to it would show in other places too.
    Shared,
}

struct Node {
    shape: Shape,
    /// Where it begins, in bytes.
    at: usize,
    children: Vec<Node>,
}

fn parse(text: &str) -> anyhow::Result<Option<Node>> {
    let (mut parser, mut open, mut root) = (Parser::new_from_str(text), Vec::<Node>::new(), None);
    let lines: Vec<_> = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
    loop {
        let not_yaml = |error: yaml_rust2::ScanError| {
            anyhow::anyhow!("it is not YAML: line {}: {}", error.marker().line(), error.info())
        };
        let (event, mark) = parser.next_token().map_err(not_yaml)?;
        let line = lines.get(mark.line().saturating_sub(1)).copied().unwrap_or(text.len());
        let at = line + text[line..].chars().take(mark.col()).map(char::len_utf8).sum::<usize>();
        let node = |shape| Node { shape, at, children: Vec::new() };
        let ended = match event {
            Event::StreamEnd => return Ok(root),
            Event::SequenceStart(anchor, _) | Event::MappingStart(anchor, _) => {
                ensure!(open.len() < DEPTH_LIMIT, "it nests too deeply");
                let is_map = matches!(event, Event::MappingStart(..));
                open.push(node(if anchor > 0 {
                    Shape::Shared
                } else if is_map {
                    Shape::Map
                } else {
                    Shape::List
                }));
                continue;
            }
            Event::SequenceEnd | Event::MappingEnd => open.pop().context("it is not YAML")?,
            Event::Scalar(text, TScalarStyle::Plain, ..) if matches!(&*text, "" | "~" | "null") => {
                node(Shape::Null)
            }
            Event::Scalar(text, ..) => node(Shape::Text(text)),
            Event::Alias(_) => node(Shape::Shared),
            _ => continue,
        };
        match open.last_mut() {
            Some(parent) => parent.children.push(ended),
            None => drop(root.get_or_insert(ended)),
        }
    }
}

impl Node {
    fn is(&self, wanted: Option<&str>) -> bool {
        matches!(&self.shape, Shape::Text(text) if Some(text.trim_end_matches('/')) == wanted)
    }

    /// Follows `keys` as far as they go. Returns the last key found, its value, and the keys that are left.
    fn descend<'a>(&self, mut keys: &'a [String]) -> (Option<&Self>, &Self, &'a [String]) {
        let (mut key, mut value) = (None, self);
        while let (Shape::Map, Some((first, rest))) = (&value.shape, keys.split_first())
            && let Some([name, child]) =
                value.children.as_chunks().0.iter().find(|[name, _]| name.is(Some(first)))
        {
            (key, value, keys) = (Some(name), child, rest);
        }
        (key, value, keys)
    }

    fn has(&self, entry: &Entry) -> bool {
        let (_, value, rest) = self.descend(&entry.keys);
        rest.is_empty()
            && match entry.how {
                How::First => value.children.iter().any(|item| item.is(entry.value.as_str())),
                _ => matches!(value.shape, Shape::Text(_)),
            }
    }
}

fn line_start(text: &str, at: usize) -> usize {
    text[..at].rfind('\n').map_or(0, |end| end + 1)
}

fn line_end(text: &str, at: usize) -> usize {
    text[at..].find('\n').map_or(text.len(), |end| at + end + 1)
}

/// The entry below `keys`, as lines with this indent.
fn block(keys: &[String], entry: &Entry, indent: usize) -> String {
    let Some((key, rest)) = keys.split_first() else { return format!("{:indent$}- {}\n", "", entry.value) };
    let is_plain = key.chars().all(|letter| letter.is_ascii_alphanumeric() || "._-".contains(letter));
    let key = if is_plain { key.clone() } else { json!(key).to_string() };
    if rest.is_empty() && entry.how != How::First {
        return format!("{:indent$}{key}: {}\n", "", entry.value);
    }
    format!("{:indent$}{key}:\n{}", "", block(rest, entry, indent + 2))
}

/// The entry below `keys`, as JSON.
fn flow(keys: &[String], entry: &Entry) -> String {
    let leaf = if entry.how == How::First { json!([entry.value]) } else { entry.value.clone() };
    keys.iter()
        .rev()
        .fold(leaf, |inner, key| Value::Object([(key.clone(), inner)].into_iter().collect()))
        .to_string()
}

fn insert(text: &str, root: Option<&Node>, entry: &Entry) -> Option<String> {
    let splice = |from: usize, to: usize, new: &str| Some([text.get(..from)?, new, text.get(to..)?].concat());
    let Some(root) = root.filter(|root| !matches!(root.shape, Shape::Null)) else {
        return Some(format!("{text}{}", block(&entry.keys, entry, 0)));
    };
    let (key, value, rest) = root.descend(&entry.keys);
    let column = |at: usize| at - line_start(text, at);
    match (&value.shape, value.children.first()) {
        (Shape::Null, _) => {
            let key = key?;
            match ["~", "null"].iter().find(|word| text[value.at..].starts_with(**word)) {
                Some(word) => splice(value.at, value.at + word.len(), &flow(rest, entry)),
                None => splice(
                    line_end(text, key.at),
                    line_end(text, key.at),
                    &block(rest, entry, column(key.at) + 2),
                ),
            }
        }
        (Shape::Map, _) if rest.is_empty() => None,
        (Shape::List, _) if !rest.is_empty() => None,
        (Shape::Map | Shape::List, first) if text[value.at..].starts_with(['[', '{']) => {
            let whole = flow(rest, entry);
            let joint = if first.is_some() { ", " } else { "" };
            splice(value.at + 1, value.at + 1, &format!("{}{joint}", &whole[1..whole.len() - 1]))
        }
        (Shape::Map | Shape::List, Some(first)) => {
            let start = line_start(text, first.at);
            let indent = text[start..].len() - text[start..].trim_start_matches(' ').len();
            splice(start, start, &block(rest, entry, indent))
        }
        _ => None,
    }
}

impl Format for Yaml {
    fn add(&self, text: &str, entry: &Entry) -> anyhow::Result<Option<String>> {
        let text = if text.is_empty() || text.ends_with('\n') { text.into() } else { format!("{text}\n") };
        let root = parse(&text)?;
        if root.as_ref().is_some_and(|root| root.has(entry)) {
            return Ok(None);
        }
        let is_right = |new: &String| matches!(parse(new), Ok(Some(root)) if root.has(entry));
        match insert(&text, root.as_ref(), entry).filter(is_right) {
            Some(new) => Ok(Some(new)),
            None => bail!(
                "`{}` is of another kind, or is shared through an anchor; add {} there by hand",
                entry.keys.join("."),
                entry.value
            ),
        }
    }

    fn remove(&self, text: &str, entry: &Entry) -> anyhow::Result<String> {
        let Some(root) = parse(text)? else { return Ok(text.into()) };
        let (key, value, _) = root.descend(&entry.keys);
        let found = if entry.how == How::First {
            value.children.iter().find(|item| item.is(entry.value.as_str()))
        } else {
            Some(value)
        };
        let Some(found) = found.filter(|found| root.has(entry) && found.is(entry.value.as_str())) else {
            return Ok(text.into());
        };
        let from = if entry.how == How::First { found.at } else { key.map_or(found.at, |key| key.at) };
        let (start, spelled) = (line_start(text, from), entry.value.as_str().unwrap_or_default());
        let (from, to) = if matches!(text[start..from].trim(), "" | "-") && !text[value.at..].starts_with('[')
        {
            (start, line_end(text, found.at))
        } else {
            let end = text[found.at..].find(spelled).map_or(found.at, |at| found.at + at + spelled.len());
            let rest = text[end..].trim_start_matches(['"', '\'', '/']).trim_start_matches([',', ' ']);
            (from, text.len() - rest.len())
        };
        let new = [&text[..from], &text[to..]].concat();
        ensure!(parse(&new).is_ok(), "take {} out of `{}` by hand", entry.value, entry.keys.join("."));
        Ok(new)
    }
}

#[cfg(test)]
mod tests {
    use yaml_rust2::YamlLoader;

    use super::*;

    #[test]
    fn an_endpoint_goes_first_however_the_file_is_written_and_the_rest_stays() {
        let entry = Entry::new(How::First, &["mirrors", "docker.io", "endpoint"], "http://new:5000");
        for (old, others) in [
            ("", 0),
            ("# é only a comment", 0),
            ("---\n", 0),
            ("configs:\n  a: {auth: {password: 0123}} # é\n", 0),
            ("mirrors:\nconfigs: {}\n", 0),
            ("mirrors: ~\n", 0),
            ("mirrors: {}\n", 0),
            ("mirrors:\n    \"*\":\n    docker.io:\n", 0),
            ("mirrors:\n  docker.io:\n    endpoint:\n    - old # kept\n", 1),
            ("mirrors:\n  'docker.io':\n    rewrite: {a: b}\n    endpoint: [old]", 1),
            (r#"{"mirrors": {"é": {}, "docker.io": {"endpoint": ["old"]}}}"#, 1),
        ] {
            let endpoints = |text: &str| {
                let all =
                    YamlLoader::load_from_str(text).unwrap()[0]["mirrors"]["docker.io"]["endpoint"].clone();
                all.into_iter().map(|item| item.into_string().unwrap()).collect::<Vec<_>>()
            };
            let new = Yaml.add(old, &entry).unwrap().unwrap();
            assert_eq!(endpoints(&new), ["http://new:5000", "old"][..=others], "{new}");
            let mut kept = new.chars();
            assert!(old.chars().all(|letter| letter == '~' || kept.any(|same| same == letter)), "{new}");
            assert_eq!(Yaml.add(&new, &entry).unwrap(), None);
            assert_eq!(endpoints(&Yaml.remove(&new, &entry).unwrap()), ["old"][..others], "{new}");
        }
        for odd in ["mirrors: [a]", "mirrors: text", "a: &a {}\nmirrors: *a", "mirrors: [", "- a"] {
            assert!(Yaml.add(odd, &entry).is_err(), "{odd}");
        }
    }
}
