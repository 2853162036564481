//! The images in Kubernetes resources and in Helm values. Any `image` at any depth counts, which covers each kind of
//! workload and custom resources too.

use std::collections::HashSet;
use std::path::Path;

use super::found::Found;
use super::variables::Variables;
use crate::cli::tree::{Node, Value};

/// Below these keys, an `image` is what is running now, or no image at all.
const SKIPPED: [&str; 10] = [
    "rbd",
    "status",
    "labels",
    "annotations",
    "matchLabels",
    "selector",
    "nodeSelector",
    "env",
    "environment",
    "openAPIV3Schema",
];
/// The same, at the top of a resource.
const SKIPPED_IN_RESOURCES: [&str; 4] = ["metadata", "data", "stringData", "binaryData"];
const CONTAINER_LISTS: [&str; 3] = ["containers", "initContainers", "ephemeralContainers"];
pub(super) const TAG_KEYS: [&str; 4] = ["tag", "imageTag", "image_tag", "imageVersion"];
const REGISTRY_KEYS: [&str; 4] = ["registry", "imageRegistry", "hub", "defaultRegistry"];
/// Below these keys, a resource of Flux or Argo CD has a chart's values.
const VALUES_KEYS: [&str; 2] = ["values", "valuesObject"];
/// Istio's stand-in for the image that it injects.
const INJECTED: &str = "auto";

/// A map, and where it stands.
#[derive(Clone, Copy)]
struct Visit<'a> {
    node: &'a Node,
    is_container: bool,
    is_in_resource: bool,
    /// The top of the Helm values that it may be part of.
    values: &'a Node,
}

/// Every map or list of a document in order, each once however many aliases it has.
fn walk(root: &Node) -> Vec<Visit<'_>> {
    let (mut visits, mut seen) = (Vec::new(), HashSet::new());
    let mut stack = vec![Visit { node: root, is_container: false, is_in_resource: false, values: root }];
    while let Some(mut visit) = stack.pop() {
        let is_resource = visit.node.text_of(&["kind"]).is_some()
            && ["apiVersion", "metadata"].iter().any(|key| visit.node.get(key).is_some());
        visit.is_in_resource |= is_resource;
        for (key, node) in visit.node.children().rev().filter(|(_, node)| node.children().next().is_some()) {
            let is_skipped = key.is_some_and(|key| {
                SKIPPED.contains(&key) || (is_resource && SKIPPED_IN_RESOURCES.contains(&key))
            });
            let is_container = key.map_or(visit.is_container, |key| CONTAINER_LISTS.contains(&key));
            if !is_skipped
                && !key.is_some_and(|key| is_split_image(key, node))
                && seen.insert(std::ptr::from_ref(node))
            {
                let is_values = visit.is_in_resource && key.is_some_and(|key| VALUES_KEYS.contains(&key));
                let values = if is_values { node } else { visit.values };
                stack.push(Visit {
                    node,
                    is_container,
                    is_in_resource: visit.is_in_resource && !is_values,
                    values,
                });
            }
        }
        visits.push(visit);
    }
    visits
}

/// The name in a map that has an image's parts.
fn split_name<'a>(key: &str, parts: &'a Node) -> Option<&'a str> {
    match key {
        "image" => parts.text_of(&["reference", "image", "name", "repository", "repo"]),
        _ if key.ends_with("Image") || parts.get("tag").is_some() => {
            parts.text_of(&["repository"]).filter(|name| !name.contains("://"))
        }
        _ => None,
    }
}

fn is_split_image(key: &str, parts: &Node) -> bool {
    split_name(key, parts).is_some()
}

fn has_reference(name: &str) -> bool {
    name.rsplit('/').next().is_some_and(|last| last.contains([':', '@']))
}

fn has_host(name: &str) -> bool {
    name.split_once('/').is_some_and(|(first, _)| first.contains(['.', ':']) || first == "localhost")
}

/// Puts in front of a name the registry that its own fields or the chart's values give it.
fn with_registry(name: String, parts: &Node, values: &Node) -> String {
    let global = values.get("global");
    let for_all = || global?.get("image")?.text_of(&["registry"]);
    let registry = (global.and_then(|global| global.text_of(&["imageRegistry"])))
        .or(parts.text_of(&REGISTRY_KEYS))
        .or_else(for_all)
        .or(values.text_of(&["imageRegistry"]));
    let namespace = values.text_of(&["imageNamespace"]).filter(|_| !name.contains('/'));
    let prefixes = registry.into_iter().chain(namespace).filter(|_| !has_host(&name));
    prefixes.map(|prefix| prefix.trim_end_matches('/')).chain([&*name]).collect::<Vec<_>>().join("/")
}

struct Document<'a> {
    root: &'a Node,
    /// Whether a name with no tag may get one from elsewhere: from another key, or from its chart.
    splits_tags: bool,
}

impl Document<'_> {
    /// Joins a name with the fields beside it.
    fn join(visit: Visit<'_>, name: &str, parts: &Node, may_be_latest: bool) -> Result<String, String> {
        let repository = parts
            .text_of(&["repository", "repo"])
            .filter(|repository| *repository != name && !has_host(name));
        let name = repository.map_or(name.into(), |repository| format!("{repository}/{name}"));
        let name = with_registry(name, parts, visit.values);
        match (parts.text_of(&["digest", "sha"]), parts.text_of(&TAG_KEYS).or(parts.text_of(&["version"]))) {
            _ if has_reference(&name) || name.contains(['$', '{']) => Ok(name),
            (Some(digest), _) if !digest.contains(':') => Ok(format!("{name}@sha256:{digest}")),
            (Some(digest), _) => Ok(format!("{name}@{digest}")),
            (None, Some(tag)) if tag.starts_with("sha256:") => Ok(format!("{name}@{tag}")),
            (None, Some(tag)) => Ok(format!("{name}:{tag}")),
            (None, None) if may_be_latest && TAG_KEYS.iter().all(|key| parts.get(key).is_none()) => Ok(name),
            (None, None) => Err(format!(
                "{name:.200} has its tag elsewhere; give the tag here, or use the output of `helm template`"
            )),
        }
    }

    /// The image that a field names, if it names one.
    fn image_in(&self, visit: Visit<'_>, key: &str, value: &Node) -> Option<Result<String, String>> {
        if let Some(name) = split_name(key, value) {
            return Some(Self::join(visit, name, value, value.get("reference").is_some()));
        }
        if let Some(stem) = key.strip_suffix("Repository")
            && let Some(tag) = visit.node.get(&format!("{stem}Tag"))
        {
            let name = value.text()?;
            let name = tag.text().map_or(name.into(), |tag| format!("{name}:{tag}"));
            return Some(Self::join(visit, &name, tag, false));
        }
        let is_whole =
            |name: &&str| has_reference(name) && !name.contains([' ', ',']) && !name.contains("://");
        let is_named_so =
            |name: &&str| key.ends_with("Image") || (key.starts_with("image") && name.contains('/'));
        match &value.value {
            _ if key != "image" => Some(Ok(value.text().filter(is_whole).filter(is_named_so)?.into())),
            // YAML reads a bare `{{ … }}` as a map whose key is a map.
            Value::Map(fields) if fields.iter().any(|(key, _)| key.is_empty()) => Some(Ok("{{".into())),
            Value::Map(_) if value.get("repository").is_some() => {
                let tag = value.text_of(&TAG_KEYS)?;
                Some(Err(format!(
                    "the tag {tag:.200} has its name elsewhere; use the output of `helm template`"
                )))
            }
            _ if visit.is_container => Some(Ok(value.text().filter(|name| *name != INJECTED)?.into())),
            _ => {
                let is_of_chart = self.splits_tags || !std::ptr::eq(visit.values, self.root);
                Some(Self::join(visit, value.text()?, visit.node, visit.is_in_resource || !is_of_chart))
            }
        }
    }
}

pub(super) fn read(file: &Path, root: &Node, variables: &Variables<'_>, found: &mut Found) {
    let mut add = |node: &Node, name: Result<String, String>| {
        let mut unset = Vec::new();
        let name = name.and_then(|name| variables.expand(&name, &mut unset));
        found.add_expanded(node.place(file), name, &unset);
    };
    if let Value::List(items) = &root.value {
        items.iter().for_each(|item| item.text().into_iter().for_each(|name| add(item, Ok(name.into()))));
    }
    let visits = walk(root);
    let names_a_version =
        |key: &str| ["tag", "version"].iter().any(|word| key.to_lowercase().ends_with(word));
    let document = Document {
        root,
        splits_tags: file.file_name().is_some_and(|name| name.to_string_lossy().contains("values"))
            || visits.iter().flat_map(|visit| visit.node.fields()).any(|(key, _)| names_a_version(key)),
    };
    for visit in visits {
        for (key, value) in visit.node.fields() {
            document.image_in(visit, key, value).into_iter().for_each(|name| add(value, name));
        }
    }
}
