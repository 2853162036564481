//! containerd's config, and the hosts files that it and dockerd read.

use anyhow::ensure;
use serde_json::json;
use toml_edit::Item;

use super::entry::{Entry, How};
use super::journal::Draft;
use super::mirror::{ANY, CA_NAME, Mirror};
use super::toml_file::{lookup, texts};
use crate::config::Patterns;

const FOLDER: &str = "etc/containerd";
const USUAL_HOSTS: &str = "/etc/containerd/certs.d";

/// The main config and then the files that it imports.
fn config_files(draft: &mut Draft) -> anyhow::Result<Vec<String>> {
    let mut files = vec![format!("{FOLDER}/config.toml")];
    if draft.text(&files[0])?.is_none_or(|text| text.trim().is_empty()) {
        // containerd 1 and 2 both read this version.
        draft.put(&files[0], "version = 2\n".into())?;
    }
    for import in texts(draft.toml(&files[0])?.get("imports")) {
        let path = import.strip_prefix('/').map_or_else(|| format!("{FOLDER}/{import}"), String::from);
        let (folder, pattern) = path.rsplit_once('/').unwrap_or_default();
        let pattern = Patterns::new([pattern]).unwrap_or_default();
        files.extend(
            draft
                .list(folder)
                .iter()
                .filter(|name| pattern.matches(name) && !name.ends_with(".before-layby"))
                .map(|name| format!("{folder}/{name}")),
        );
    }
    Ok(files)
}

/// The folder in which containerd's CRI looks for hosts files. If its settings name none, they are given the usual one.
pub(super) fn hosts_folder(draft: &mut Draft) -> anyhow::Result<String> {
    let files = config_files(draft)?;
    let plugin = match draft.toml(&files[0])?.get("version").and_then(Item::as_integer) {
        Some(3..) => "io.containerd.cri.v1.images",
        Some(2) => "io.containerd.grpc.v1.cri",
        _ => "cri",
    };
    // In containerd 1, the last file that has the plugin's table replaces all earlier ones.
    let (mut home, mut named) = (&files[0], None);
    for file in &files {
        let config = draft.toml(file)?;
        let setting = |key| lookup(&config, &["plugins", plugin, "registry", key]);
        let tables =
            |key| setting(key).and_then(Item::as_table_like).into_iter().flat_map(|table| table.iter());
        ensure!(
            tables("mirrors").next().is_none()
                && tables("configs").all(|(_, host)| host.get("tls").is_none()),
            "{}: containerd does not start with both hosts files and its `registry.mirrors` or `registry.configs.*.tls`; move those into hosts files first",
            draft.untouched(file)
        );
        if lookup(&config, &["plugins", plugin]).is_some() {
            home = file;
            named = setting("config_path")
                .and_then(Item::as_str)
                .filter(|paths| !paths.is_empty())
                .map(String::from)
                .or(named);
        }
    }
    let paths = named.as_deref().unwrap_or(USUAL_HOSTS);
    draft.add(home, Entry::new(How::Default, &["plugins", plugin, "registry", "config_path"], paths))?;
    Ok(paths.split(':').next().unwrap_or(paths).trim_matches('/').into())
}

/// Makes the relative paths of certificates in a copy of `_default`'s file lead back there.
fn rebase(item: &mut Item) {
    fn rebase_value(value: &mut toml_edit::Value) {
        if let Some(path) = value.as_str().filter(|path| !path.is_empty() && !path.starts_with('/')) {
            *value = format!("../_default/{path}").into();
        }
        value.as_array_mut().into_iter().flat_map(|paths| paths.iter_mut()).for_each(rebase_value);
    }
    for (key, inner) in item.as_table_like_mut().into_iter().flat_map(|table| table.iter_mut()) {
        match inner.as_value_mut().filter(|_| matches!(key.get(), "ca" | "client")) {
            Some(paths) => rebase_value(paths),
            None => rebase(inner),
        }
    }
}

/// The text to begin a registry's first hosts.toml with. A new file hides what has applied so far: `_default`, or the
/// certificates in its own folder.
fn inherited(hosts: &str, folder: &str, draft: &mut Draft) -> anyhow::Result<String> {
    let names = draft.list(folder);
    let ending = |end: &'static str| names.iter().filter(move |name| name.ends_with(end) && *name != CA_NAME);
    let authorities: Vec<_> = ending(".crt").collect();
    let pairs: Vec<_> =
        ending(".cert").map(|name| [name.clone(), format!("{}key", name.trim_end_matches("cert"))]).collect();
    if authorities.is_empty() && pairs.is_empty() {
        let mut default = draft.toml(&format!("{hosts}/_default/hosts.toml"))?;
        rebase(default.as_item_mut());
        return Ok(default.to_string());
    }
    let lists = [("ca", json!(authorities)), ("client", json!(pairs))];
    Ok(lists
        .iter()
        .filter(|(_, list)| *list != json!([]))
        .map(|(key, list)| format!("{key} = {list}\n"))
        .collect())
}

/// Writes a hosts.toml for each registry. A new one for Docker Hub lists `other_hub_mirrors` after layby.
pub(super) fn hosts_files(
    mirror: &Mirror,
    registries: &[String],
    hosts: &str,
    other_hub_mirrors: &[&str],
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let capabilities = json!({ "capabilities": ["pull", "resolve"] });
    let mut settings = capabilities.clone();
    settings["dial_timeout"] = format!("{}ms", mirror.dial_timeout.as_millis().max(1)).into();
    if mirror.install_authority(&format!("{hosts}/{}", mirror.host), draft)?.is_some() {
        settings["ca"] = format!("../{}/{CA_NAME}", mirror.host).into();
    }
    // `_default` comes last, so that no other file inherits layby from it.
    for registry in
        registries.iter().filter(|name| *name != ANY).chain(registries.iter().find(|name| *name == ANY))
    {
        // containerd looks for `host_port_` before `host:port`.
        let escaped = registry.rsplit_once(':').map(|(host, port)| format!("{host}_{port}_"));
        let name = escaped
            .filter(|escaped| draft.list(hosts).contains(escaped))
            .or((registry == ANY).then(|| "_default".into()));
        let folder = format!("{hosts}/{}", name.as_ref().unwrap_or(registry));
        let file = format!("{folder}/hosts.toml");
        if draft.text(&file)?.is_none_or(|text| text.is_empty()) {
            let start = inherited(hosts, &folder, draft)?;
            draft.put(&file, start)?;
            let others = other_hub_mirrors.iter().rev().map(|url| url.trim_end_matches('/'));
            for other in others.filter(|url| registry == "docker.io" && *url != mirror.url) {
                draft.add(&file, Entry::new(How::FirstTable, &["host", other], capabilities.clone()))?;
            }
        }
        draft.add(&file, Entry::new(How::FirstTable, &["host", &mirror.url], settings.clone()))?;
        // This is for a table that was there already.
        draft.add(
            &file,
            Entry::new(
                How::Default,
                &["host", &mirror.url, "dial_timeout"],
                settings["dial_timeout"].clone(),
            ),
        )?;
    }
    Ok(())
}
