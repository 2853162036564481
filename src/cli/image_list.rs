//! Image names from the command line, from lists, and from Kubernetes and Compose files.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use yaml_rust2::{Yaml, YamlLoader};

use crate::config::text;
use crate::oci::ImageName;

#[derive(clap::Args)]
#[group(required = true, multiple = true)]
pub(super) struct Images {
    /// Such as alpine:3 or ghcr.io/org/app@sha256:...
    #[arg(value_name = "IMAGE")]
    named: Vec<ImageName>,
    /// A list with an image on each line, or Kubernetes YAML, or a Compose file; repeatable
    #[arg(long, short)]
    file: Vec<PathBuf>,
}

impl Images {
    /// The images from the arguments and then from the files, without duplicates.
    pub(super) fn gather(&self) -> anyhow::Result<Vec<ImageName>> {
        let mut images = self.named.clone();
        for path in &self.file {
            let found = parse(path, &text::read(path)?)?;
            ensure!(!found.is_empty(), "{} names no image", path.display());
            images.extend(found);
        }
        let mut seen = std::collections::HashSet::new();
        images.retain(|image| seen.insert(image.to_string()));
        Ok(images)
    }
}

fn parse(path: &Path, text: &str) -> anyhow::Result<Vec<ImageName>> {
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim());
    let lines: Vec<_> = lines.zip(1..).filter(|(line, _)| !line.is_empty()).collect();
    // No image name ends in a colon, has one before a space, or starts with a brace.
    if !lines.iter().any(|(line, _)| line.ends_with(':') || line.contains(": ") || line.starts_with('{')) {
        return lines
            .iter()
            .map(|(line, number)| line.parse().with_context(|| format!("{}:{number}", path.display())))
            .collect();
    }
    let mut names = Vec::new();
    let documents = YamlLoader::load_from_str(text).with_context(|| path.display().to_string())?;
    documents.iter().for_each(|document| find(document, &mut names));
    let parse = |name: &&str| anyhow::Ok(substitute(name, |variable| std::env::var(variable).ok())?.parse()?);
    names.iter().map(|name| parse(name).with_context(|| path.display().to_string())).collect()
}

/// Collects every `image:` at any depth, which covers each kind of workload and custom resources too.
fn find<'a>(node: &'a Yaml, names: &mut Vec<&'a str>) {
    match node {
        Yaml::Array(items) => items.iter().for_each(|item| find(item, names)),
        Yaml::Hash(fields) => {
            // A Compose service with `build` builds its image locally, so there is nothing to pull.
            names.extend(node["image"].as_str().filter(|_| node["build"].is_badvalue()));
            let holds_images =
                |key: &Yaml| !matches!(key.as_str(), Some("labels" | "annotations" | "environment" | "data"));
            fields.iter().filter(|(key, _)| holds_images(key)).for_each(|(_, value)| find(value, names));
        }
        _ => {}
    }
}

/// Expands Compose's `${NAME}` and `${NAME:-default}`.
fn substitute(text: &str, variable: impl Fn(&str) -> Option<String>) -> anyhow::Result<String> {
    let mut parts = text.split("${");
    let mut result = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (inside, after) =
            part.split_once('}').with_context(|| format!("{text:?} lacks a closing brace"))?;
        let (name, default) = inside
            .split_once('-')
            .filter(|(name, _)| !name.contains('?'))
            .map_or((inside, None), |(name, default)| (name, Some(default.into())));
        let value = variable(name.split([':', '?']).next().unwrap_or(name))
            .filter(|value| !value.is_empty())
            .or(default);
        result =
            result + &value.with_context(|| format!("{text:?} needs a variable that is not set"))? + after;
    }
    Ok(result)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_kubernetes_and_compose_give_the_same_images() {
        for text in [
            "# base\n\n  a:1  # note\nghcr.io/b\n",
            "kind: CronJob\nspec: {template: {initContainers: [{image: 'a:1'}]}}\n---\nmetadata: {labels: {image: x}}\nspec:\n  containers:\n  - image: ghcr.io/b",
            "services:\n  a:\n    image: a:${LAYBY_UNSET:-1}\n  own: {image: own, build: .}\n  b: {image: ghcr.io/b}",
        ] {
            let names: Vec<_> =
                parse(Path::new("f"), text).unwrap().iter().map(ToString::to_string).collect();
            assert_eq!(names, ["a:1", "ghcr.io/b"]);
        }
        assert_eq!(parse(Path::new("f"), "a\n\nB").unwrap_err().to_string(), "f:3");
        assert!(substitute("a:${TAG}", |_| None).is_err());
        assert!(substitute("a:${TAG:?must-be-set}", |_| None).is_err());
    }
}
