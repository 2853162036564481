//! The images of a Compose file's services, with those of the files that it includes or extends.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::found::Found;
use super::kubernetes::TAG_KEYS;
use super::variables::{Environment, Variables};
use crate::cli::tree::{self, Node, Value};
use crate::config::text;

const SECTIONS: [&str; 9] =
    ["version", "name", "include", "services", "networks", "volumes", "configs", "secrets", "models"];
const DEPTH_LIMIT: usize = 32;

/// Helm values can have `services` too, but then also other keys, or images that are split.
pub(super) fn is_compose(file: &Path, root: &Node) -> bool {
    let services = root.get("services").map_or(&[][..], Node::fields);
    let is_split = |service: &Node| {
        TAG_KEYS.iter().chain(&["version"]).any(|key| service.get(key).is_some())
            || service.get("image").is_some_and(|image| image.get("repository").is_some())
    };
    let is_named_so = file.file_name().is_some_and(|name| name.to_string_lossy().contains("compose"));
    let has_only_sections =
        root.fields().iter().all(|(key, _)| SECTIONS.contains(&&**key) || key.starts_with("x-"));
    (!services.is_empty() || root.get("include").is_some())
        && (is_named_so || has_only_sections)
        && !services.iter().any(|(_, service)| is_split(service))
}

pub(super) fn folder_of(file: &Path) -> &Path {
    file.parent().unwrap_or(Path::new(""))
}

/// The first document of another file.
fn load(file: &Path) -> Result<Rc<Node>, String> {
    let text = text::read(file).map_err(|error| format!("{error:#}"))?;
    let first =
        tree::parse(file, &text).into_iter().next().ok_or_else(|| format!("{} is empty", file.display()))?;
    first.map_err(|(place, problem)| format!("{place}: {problem}"))
}

/// The variables of the `given` files, or else of the `.env` in a project's folder.
pub(super) fn variables_of<'a>(
    folder: &Path,
    given: &[PathBuf],
    environment: Environment<'a>,
    found: &mut Found,
) -> Variables<'a> {
    found.has_variables = true;
    let (mut variables, usual) = (Variables::new(environment), folder.join(".env"));
    for file in given.iter().chain(Some(&usual).filter(|usual| given.is_empty() && usual.is_file())) {
        match text::read(file) {
            Ok(text) => {
                let note =
                    |line| format!("{}:{line}: this is not NAME=VALUE, and is left out", file.display());
                found.notes.extend(variables.define(&text).into_iter().map(note));
            }
            Err(error) => found.add(file.display().to_string(), Err(format!("{error:#}"))),
        }
    }
    variables
}

/// What a service has, itself or by `extends`.
#[derive(Default)]
struct Service {
    /// The place of its `image`, and the text there.
    image: Option<(String, Result<String, String>)>,
    is_built: bool,
    pull_policy: Option<String>,
}

struct Project<'a> {
    environment: Environment<'a>,
    found: &'a mut Found,
    included: HashSet<PathBuf>,
}

fn service(
    file: &Path,
    root: &Node,
    own: &Node,
    variables: &Variables<'_>,
    depth: usize,
) -> Result<Service, String> {
    let expand = |text| variables.expand(text, &mut Vec::new());
    let mut result = match own.get("extends").filter(|extends| !extends.items().is_empty()) {
        Some(_) if depth == DEPTH_LIMIT => return Err("its `extends` goes round in a circle".into()),
        Some(extends) => {
            let name = expand(
                extends.text().or(extends.text_of(&["service"])).ok_or("its `extends` names no service")?,
            )?;
            let other_file =
                extends.text_of(&["file"]).map(expand).transpose()?.map(|path| folder_of(file).join(path));
            let other_root = other_file.as_deref().map(load).transpose()?;
            let (file, root) = (other_file.as_deref().unwrap_or(file), other_root.as_deref().unwrap_or(root));
            let base = root.get("services").and_then(|services| services.get(&name));
            service(
                file,
                root,
                base.ok_or_else(|| format!("{} has no service {name}", file.display()))?,
                variables,
                depth + 1,
            )?
        }
        None => Service::default(),
    };
    if let Some(image) = own.get("image") {
        result.image = match &image.value {
            Value::List(_) | Value::Map(_) => {
                Some((image.place(file), Err("its `image` is not a name".into())))
            }
            _ => image.text().map(|text| (image.place(file), Ok(text.into()))),
        };
    }
    if let Some(build) = own.get("build") {
        result.is_built = !matches!(build.value, Value::Null);
    }
    result.pull_policy = own.text_of(&["pull_policy"]).map(expand).transpose()?.or(result.pull_policy);
    Ok(result)
}

impl Project<'_> {
    fn read(&mut self, file: &Path, root: &Node, variables: &Variables<'_>) {
        for include in root.get("include").map(Node::items).unwrap_or_default() {
            if let Err(problem) = self.include(file, include, variables) {
                self.found.add(include.place(file), Err(problem));
            }
        }
        let services = root.get("services").map_or(&[][..], Node::fields).iter().map(|(_, own)| {
            let broken =
                |problem| Service { image: Some((own.place(file), Err(problem))), ..Service::default() };
            service(file, root, own, variables, 0).unwrap_or_else(broken)
        });
        let services: Vec<_> = services.collect();
        let name_of = |service: &Service| service.image.as_ref().and_then(|(_, name)| name.clone().ok());
        let built: HashSet<_> =
            services.iter().filter(|service| service.is_built).filter_map(name_of).collect();
        for service in services {
            let is_built = service.is_built || name_of(&service).is_some_and(|name| built.contains(&name));
            let Service { image, pull_policy, .. } = service;
            // An image that is built here is mostly in no registry, unless the service says to pull it.
            let is_pulled = pull_policy.map_or(!is_built, |policy| !matches!(&*policy, "never" | "build"));
            if let Some((place, text)) = image.filter(|_| is_pulled) {
                let mut unset = Vec::new();
                let text = text.and_then(|text| variables.expand(&text, &mut unset));
                self.found.add_expanded(place, text, &unset);
            }
        }
    }

    /// An included project has variables of its own, which the including one's beat.
    fn include(&mut self, file: &Path, include: &Node, variables: &Variables<'_>) -> Result<(), String> {
        let paths = |node: Option<&Node>| -> Result<Vec<_>, String> {
            let texts = node.map(Node::items).unwrap_or_default().into_iter().filter_map(Node::text);
            texts.map(|text| Ok(folder_of(file).join(variables.expand(text, &mut Vec::new())?))).collect()
        };
        let files = paths(include.get("path").or(Some(include)))?;
        let first = files.first().ok_or("this `include` names no file")?;
        let folder =
            paths(include.get("project_directory"))?.pop().unwrap_or_else(|| folder_of(first).into());
        let own = variables_of(&folder, &paths(include.get("env_file"))?, self.environment, self.found);
        for file in &files {
            let root = load(file)?;
            if self.included.insert(file.canonicalize().unwrap_or_else(|_| file.clone())) {
                self.read(file, &root, &variables.over(own.clone()));
            }
        }
        Ok(())
    }
}

pub(super) fn read(
    file: &Path,
    root: &Node,
    env_files: &[PathBuf],
    environment: Environment<'_>,
    found: &mut Found,
) {
    let variables = variables_of(folder_of(file), env_files, environment, found);
    Project { environment, found, included: file.canonicalize().into_iter().collect() }
        .read(file, root, &variables);
}
