//! distribution's settings as a flat list, from its file and its `REGISTRY_*` variables. A key is taken out as it is
//! translated, so whatever is left has not been honoured.

use std::collections::BTreeMap;
use std::path::Path;
use std::str::FromStr;

use anyhow::{anyhow, bail, ensure};

use crate::cli::tree::{self, Node, Value};
use crate::config::text;

const KEY_LIMIT: usize = 10_000;

struct Setting {
    /// Empty for a key that has no value, such as `inmemory:`.
    text: String,
    /// The variable, or the place in the file.
    origin: String,
}

/// By lower-case paths such as `http.tls.clientcas.0`.
#[derive(Default)]
pub(super) struct Keys(BTreeMap<String, Setting>);

fn is_below(key: &str, section: &str) -> bool {
    key.strip_prefix(section).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
}

impl Keys {
    pub(super) fn load(
        file: Option<&Path>,
        variables: impl Iterator<Item = (String, String)>,
    ) -> anyhow::Result<Self> {
        let mut keys = Self::default();
        if let Some(file) = file {
            match tree::parse(file, &text::read(file)?).into_iter().next() {
                Some(Ok(root)) if matches!(root.value, Value::Map(_)) => {
                    for (key, node) in root.fields() {
                        keys.insert(&key.to_lowercase(), node, &|node| node.place(file))?;
                    }
                }
                Some(Err((place, problem))) => bail!("{place}: {problem}"),
                _ => bail!("{} holds no settings", file.display()),
            }
        }
        // They apply in sorted order, so that REGISTRY_AUTH comes before REGISTRY_AUTH_HTPASSWD_PATH.
        for (name, value) in variables.collect::<BTreeMap<_, _>>() {
            if let Some(path) = name.strip_prefix("REGISTRY_").filter(|path| *path != "CONFIGURATION_PATH") {
                keys.set(&path.to_lowercase().replace('_', "."), &name, &value)?;
            }
        }
        Ok(keys)
    }

    fn insert(&mut self, path: &str, node: &Node, origin: &dyn Fn(&Node) -> String) -> anyhow::Result<()> {
        ensure!(self.0.len() < KEY_LIMIT, "there are over {KEY_LIMIT} settings");
        for (index, (key, child)) in node.children().enumerate() {
            self.insert(
                &format!("{path}.{}", key.map_or_else(|| index.to_string(), str::to_lowercase)),
                child,
                origin,
            )?;
        }
        if node.children().next().is_none() {
            let text = if let Value::Text(text) = &node.value { text.clone() } else { String::new() };
            self.0.insert(path.into(), Setting { text, origin: origin(node) });
        }
        Ok(())
    }

    /// A variable replaces all that is below its key. Its value may be YAML.
    fn set(&mut self, path: &str, name: &str, value: &str) -> anyhow::Result<()> {
        self.skip(&[path]);
        let is_secret = ["password", "secret", "secretkey"].iter().any(|end| path.ends_with(end));
        let is_yaml = value.starts_with(['"', '\''])
            || (!is_secret
                && (value.trim_start().starts_with(['[', '{', '-'])
                    || value.contains(": ")
                    || value.contains(":\n")));
        match is_yaml.then(|| tree::parse(Path::new(name), value).pop()).flatten() {
            Some(Ok(node)) => self.insert(path, &node, &|_| name.into())?,
            _ => drop(self.0.insert(path.into(), Setting { text: value.into(), origin: name.into() })),
        }
        Ok(())
    }

    /// Drops these sections.
    pub(super) fn skip(&mut self, sections: &[&str]) {
        self.0.retain(|key, _| !sections.iter().any(|section| is_below(key, section)));
    }

    /// Drops a key if it has one of these values, in any case, which are what layby does anyway.
    pub(super) fn allow(&mut self, key: &str, values: &[&str]) {
        if self
            .0
            .get(key)
            .is_some_and(|setting| values.iter().any(|value| setting.text.eq_ignore_ascii_case(value)))
        {
            self.0.remove(key);
        }
    }

    /// `None` if the key is absent or empty.
    pub(super) fn text(&mut self, key: &str) -> Option<String> {
        self.0.remove(key).map(|setting| setting.text).filter(|text| !text.is_empty())
    }

    pub(super) fn required(&mut self, key: &str) -> anyhow::Result<String> {
        self.text(key).ok_or_else(|| anyhow!("{key} is not set"))
    }

    /// Reads a value with `parse`, whose error must not quote it.
    pub(super) fn read<T>(
        &mut self,
        key: &str,
        parse: &dyn Fn(&str) -> Result<T, String>,
    ) -> anyhow::Result<Option<T>> {
        let Some(Setting { text, origin }) = self.0.remove(key).filter(|setting| !setting.text.is_empty())
        else {
            return Ok(None);
        };
        parse(text.trim()).map(Some).map_err(|cause| anyhow!("{key} ({origin}): {cause}"))
    }

    pub(super) fn parsed<T: FromStr<Err = String>>(&mut self, key: &str) -> anyhow::Result<Option<T>> {
        self.read(key, &str::parse)
    }

    pub(super) fn flag(&mut self, key: &str) -> anyhow::Result<Option<bool>> {
        self.read(key, &|text| match &*text.to_lowercase() {
            "true" | "yes" | "y" | "on" | "1" => Ok(true),
            "false" | "no" | "n" | "off" | "0" => Ok(false),
            _ => Err("expected true or false".into()),
        })
    }

    /// The keys right below a section.
    pub(super) fn names(&self, section: &str) -> Vec<String> {
        let below =
            self.0.keys().filter_map(|key| key.strip_prefix(section)?.strip_prefix('.')?.split('.').next());
        let mut names: Vec<_> = below.map(String::from).collect();
        names.sort_by_key(|name| (name.parse::<usize>().ok(), name.clone()));
        names.dedup();
        names
    }

    /// A list's items, or one value alone.
    pub(super) fn list(&mut self, key: &str) -> Vec<String> {
        let items: Vec<_> =
            self.names(key).iter().map(|index| format!("{key}.{index}")).chain([key.into()]).collect();
        items.iter().filter_map(|item| self.text(item)).collect()
    }

    /// What has not been taken out and has a value: whether each is in one of these sections, and its name for a user.
    pub(super) fn left<'a>(&'a self, sections: &'a [&str]) -> impl Iterator<Item = (bool, String)> + 'a {
        let set = self.0.iter().filter(|(_, setting)| !setting.text.is_empty());
        set.map(|(key, setting)| {
            (sections.iter().any(|section| is_below(key, section)), format!("{key} ({})", setting.origin))
        })
    }
}

/// Whether layby's own file sets one of its keys, which then wins over distribution's default.
pub(super) type IsOwn<'a> = &'a dyn Fn(&str) -> bool;
