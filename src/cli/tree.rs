//! YAML and JSON as one kind of tree, in which each value knows its place and keeps its spelling: `1.10` is no `1.1`.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::rc::Rc;

use yaml_rust2::parser::{Event, Parser, Tag};
use yaml_rust2::scanner::TScalarStyle;

const DEPTH_LIMIT: usize = 128;
/// The most fields that merge keys may copy in a document, since each can copy all before it.
const MERGE_LIMIT: usize = 2_000_000;

pub(super) enum Value {
    Null,
    Text(String),
    List(Vec<Rc<Node>>),
    Map(Vec<(Rc<str>, Rc<Node>)>),
}

enum Place {
    Line(usize),
    /// JSON often has no lines, so it gets a path such as `.items[0].spec`.
    Path(String),
}

pub(super) struct Node {
    pub(super) value: Value,
    place: Place,
    height: usize,
}

/// A place and what is wrong there.
pub(super) type Problem = (String, String);

impl Node {
    fn new(value: Value, place: Place) -> Rc<Self> {
        let mut node = Self { value, place, height: 0 };
        node.height = node.children().map(|(_, child)| child.height + 1).max().unwrap_or(0);
        Rc::new(node)
    }

    pub(super) fn place(&self, file: &Path) -> String {
        match &self.place {
            Place::Line(line) => format!("{}:{line}", file.display()),
            Place::Path(path) => format!("{} at {path}", file.display()),
        }
    }

    pub(super) fn fields(&self) -> &[(Rc<str>, Rc<Self>)] {
        if let Value::Map(fields) = &self.value { fields } else { &[] }
    }

    /// The items of a list. Any other value that is not null is its own only item.
    pub(super) fn items(&self) -> Vec<&Self> {
        match &self.value {
            Value::List(items) => items.iter().map(|item| &**item).collect(),
            Value::Null => Vec::new(),
            _ => vec![self],
        }
    }

    /// The fields of a map, or the items of a list with no key.
    pub(super) fn children(&self) -> impl DoubleEndedIterator<Item = (Option<&str>, &Self)> {
        let items = if let Value::List(items) = &self.value { &items[..] } else { &[] };
        self.fields()
            .iter()
            .map(|(key, value)| (Some(&**key), &**value))
            .chain(items.iter().map(|item| (None, &**item)))
    }

    pub(super) fn get(&self, key: &str) -> Option<&Self> {
        self.fields().iter().find(|(name, _)| &**name == key).map(|(_, value)| &**value)
    }

    /// `None` unless it is text that is not empty.
    pub(super) fn text(&self) -> Option<&str> {
        if let Value::Text(text) = &self.value {
            Some(text.trim()).filter(|text| !text.is_empty())
        } else {
            None
        }
    }

    /// The text of the first of these fields that has any.
    pub(super) fn text_of(&self, keys: &[&str]) -> Option<&str> {
        keys.iter().find_map(|key| self.get(key)?.text())
    }
}

fn from_json(json: serde_json::Value, path: String) -> Rc<Node> {
    use serde_json::Value as Json;
    let value = match json {
        Json::Null => Value::Null,
        Json::String(text) => Value::Text(text),
        Json::Array(items) => Value::List(
            items.into_iter().zip(0..).map(|(item, at)| from_json(item, format!("{path}[{at}]"))).collect(),
        ),
        Json::Object(fields) => {
            let field =
                |(key, value): (String, _)| (Rc::from(&*key), from_json(value, format!("{path}.{key:.60}")));
            Value::Map(fields.into_iter().map(field).collect())
        }
        other => Value::Text(other.to_string()),
    };
    Node::new(value, Place::Path(path))
}

/// A list or a map whose end has yet to come.
struct Open {
    is_map: bool,
    items: Vec<Rc<Node>>,
    line: usize,
    anchor: usize,
    tag: Option<Tag>,
}

/// Pairs keys with values. A repeated key's last value counts, and a map's own keys beat those that `<<` merges in.
fn fields_of(items: &[Rc<Node>], merged: &mut usize) -> Vec<(Rc<str>, Rc<Node>)> {
    let pairs = items
        .as_chunks()
        .0
        .iter()
        .map(|[key, value]| (Rc::from(key.text().unwrap_or_default()), Rc::clone(value)));
    let (merges, mut fields): (Vec<(Rc<str>, _)>, Vec<_>) = pairs.partition(|(key, _)| &**key == "<<");
    let mut seen = HashSet::new();
    fields.reverse();
    fields.retain(|(key, _)| seen.insert(Rc::clone(key)));
    fields.reverse();
    for source in merges.iter().flat_map(|(_, sources)| sources.items()) {
        *merged += source.fields().len();
        if *merged <= MERGE_LIMIT {
            fields.extend(source.fields().iter().filter(|(key, _)| seen.insert(Rc::clone(key))).cloned());
        }
    }
    fields
}

/// Parses one document that begins after `offset` lines. `None` if it is empty. An error has its line.
fn from_yaml(text: &str, offset: usize) -> Result<Option<Rc<Node>>, (usize, String)> {
    let (mut parser, mut open, mut anchors) =
        (Parser::new_from_str(text), Vec::<Open>::new(), HashMap::new());
    let (mut root, mut merged) = (None, 0);
    // Compose's `!reset` takes a value away.
    let unless_reset = |value, tag: &Option<Tag>| {
        if tag.as_ref().is_some_and(|tag| tag.suffix == "reset") { Value::Null } else { value }
    };
    loop {
        let (event, mark) =
            parser.next_token().map_err(|error| (offset + error.marker().line(), error.info().to_owned()))?;
        let (line, is_map) = (offset + mark.line(), matches!(event, Event::MappingStart(..)));
        let (node, anchor) = match event {
            Event::StreamEnd => return Ok(root),
            Event::SequenceStart(anchor, tag) | Event::MappingStart(anchor, tag)
                if open.len() < DEPTH_LIMIT =>
            {
                open.push(Open { is_map, items: Vec::new(), line, anchor, tag });
                continue;
            }
            Event::SequenceStart(..) | Event::MappingStart(..) => {
                return Err((line, "it nests too deeply".into()));
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { is_map, items, line, anchor, tag }) = open.pop() else { continue };
                let value =
                    if is_map { Value::Map(fields_of(&items, &mut merged)) } else { Value::List(items) };
                (Node::new(unless_reset(value, &tag), Place::Line(line)), anchor)
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_null =
                    style == TScalarStyle::Plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (
                    Node::new(
                        unless_reset(if is_null { Value::Null } else { Value::Text(text) }, &tag),
                        Place::Line(line),
                    ),
                    anchor,
                )
            }
            Event::Alias(anchor) => (
                anchors
                    .get(&anchor)
                    .map(Rc::clone)
                    .ok_or((line, "an alias is inside its own anchor".into()))?,
                0,
            ),
            _ => continue,
        };
        if node.height > DEPTH_LIMIT || merged > MERGE_LIMIT {
            return Err((line, "its aliases make it too large".into()));
        }
        anchors.extend((anchor > 0).then(|| (anchor, Rc::clone(&node))));
        match open.last_mut() {
            Some(parent) => parent.items.push(node),
            None => root = Some(node),
        }
    }
}

/// Cuts a stream of YAML at its markers, so that a broken document spoils no other. Each has the lines before it.
fn yaml_documents(text: &str) -> Vec<(usize, String)> {
    let mut documents = vec![(0, String::new())];
    for (offset, line) in text.split_inclusive('\n').enumerate() {
        let marker = line.get(..3).filter(|_| line[3..].chars().next().is_none_or(char::is_whitespace));
        if matches!(marker, Some("---" | "...")) {
            documents.push((offset, String::new()));
        }
        if let Some((_, document)) = documents.last_mut() {
            document.push_str(if line.starts_with('%') || marker == Some("...") { "\n" } else { line });
        }
    }
    documents
}

/// Every document of a file.
pub(super) fn parse(file: &Path, text: &str) -> Vec<Result<Rc<Node>, Problem>> {
    let at = |line: usize| format!("{}:{line}", file.display());
    let yaml = || {
        let read = |(offset, text): (usize, String)| {
            let advice = if text.contains("{{") { "; if it is a template, render it first" } else { "" };
            from_yaml(&text, offset)
                .map_err(|(line, problem)| (at(line), format!("it is not YAML: {problem}{advice}")))
                .transpose()
        };
        yaml_documents(text).into_iter().filter_map(read).collect::<Vec<_>>()
    };
    if !text.trim_start().starts_with(['{', '[']) {
        return yaml();
    }
    let mut documents = Vec::new();
    for json in serde_json::Deserializer::from_str(text).into_iter() {
        match json {
            Ok(json) => documents.push(Ok(from_json(json, String::new()))),
            Err(error) => {
                // YAML can begin with a brace too.
                let as_yaml = yaml();
                if as_yaml.iter().all(Result::is_ok) {
                    return as_yaml;
                }
                documents.push(Err((at(error.line()), format!("it is not JSON: {error}"))));
                break;
            }
        }
    }
    documents
}
