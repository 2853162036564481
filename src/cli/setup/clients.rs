//! What each client needs in its files. Paths are below the root.

use anyhow::{Context, ensure};
use serde_json::{Value, json};
use toml_edit::{DocumentMut, Item};

use super::entry::{Entry, How};
use super::journal::{Change, Draft};
use super::mirror::Mirror;
use super::toml_file::{has_registry, lookup, parse};
use crate::cli::commands::items;
use crate::config::path_prefix_of;

const DAEMON_JSON: &str = "etc/docker/daemon.json";
const CONTAINERD_CONFIG: &str = "etc/containerd/config.toml";
const CA_NAME: &str = "layby-ca.crt";

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum Kind {
    Docker,
    Containerd,
    #[value(alias = "cri-o", alias = "crio")]
    Podman,
    Buildkit,
    K3s,
}

impl Kind {
    fn folder(self) -> &'static str {
        match self {
            Self::Docker => "etc/docker",
            Self::Containerd => "etc/containerd",
            Self::Podman => "etc/containers",
            Self::Buildkit => "etc/buildkit",
            Self::K3s => "etc/rancher/k3s",
        }
    }

    pub(super) fn journal(self) -> String {
        format!("{}/.layby-setup", self.folder())
    }

    /// Returns what the user should know.
    pub(super) fn configure(self, mirror: &Mirror, draft: &mut Draft) -> anyhow::Result<Vec<String>> {
        let folder = self.folder();
        match self {
            Self::Docker => return docker(mirror, draft),
            Self::Containerd => {
                let hosts = containerd_hosts_folder(draft)?;
                hosts_files(mirror, &hosts, &[], draft)?;
            }
            Self::Podman => podman(mirror, folder, draft)?,
            Self::Buildkit => buildkit(mirror, folder, draft)?,
            Self::K3s => k3s(mirror, folder, draft)?,
        }
        Ok(Vec::new())
    }

    /// What to do so that these changes take effect.
    pub(super) fn restart(self, changes: &[Change]) -> Option<&'static str> {
        let has = |file| changes.iter().any(|change| change.file == file);
        Some(match self {
            _ if changes.is_empty() => return None,
            Self::Docker if has(DAEMON_JSON) => "Restart dockerd: systemctl restart docker",
            Self::Containerd if has(CONTAINERD_CONFIG) => "Restart containerd: systemctl restart containerd",
            Self::Docker | Self::Containerd => "No restart is needed, since hosts.toml is read at each pull.",
            Self::Podman => "podman, skopeo and buildah need no restart. For CRI-O: systemctl restart crio",
            Self::Buildkit => {
                "Restart buildkitd, or create a buildx builder with --buildkitd-config /etc/buildkit/buildkitd.toml"
            }
            Self::K3s => "Restart k3s: systemctl restart k3s, or k3s-agent on an agent",
        })
    }
}

/// Writes the mirror's authority into a folder, if it has one. Returns the file's path on the client's machine.
fn install_authority(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<Option<String>> {
    let file = format!("{folder}/{CA_NAME}");
    mirror.authority()?.map(|pem| draft.put(&file, pem).map(|()| format!("/{file}"))).transpose()
}

fn document(file: &str, draft: &mut Draft) -> anyhow::Result<DocumentMut> {
    parse(&draft.text(file)?.unwrap_or_default()).with_context(|| draft.untouched(file))
}

fn docker(mirror: &Mirror, draft: &mut Draft) -> anyhow::Result<Vec<String>> {
    let before: Value =
        serde_json::from_str(&draft.text(DAEMON_JSON)?.unwrap_or_default()).unwrap_or_default();
    let mirrors_hub = mirror.is_hub_first && mirror.registries.iter().any(|name| name == "docker.io");
    if mirrors_hub {
        draft.add(DAEMON_JSON, Entry::new(How::First, &["registry-mirrors"], &*mirror.url))?;
    }
    if mirror.is_plain() {
        draft.add(DAEMON_JSON, Entry::new(How::First, &["insecure-registries"], &*mirror.host))?;
    }
    // With a hosts.toml for Docker Hub, dockerd ignores `registry-mirrors`.
    let others: Vec<_> = items(&before["registry-mirrors"]).filter_map(Value::as_str).collect();
    hosts_files(mirror, "etc/docker/certs.d", &others, draft)?;
    let by_hosts: Vec<_> = mirror
        .registries
        .iter()
        .filter(|name| !mirrors_hub || *name != "docker.io")
        .map(String::as_str)
        .collect();
    let advice = by_hosts.first().map(|first| {
        format!(
            "For {}, only dockerd 28 or later with the containerd image store uses the mirror. With any other, pull {}/{}/NAME.",
            by_hosts.join(", "), mirror.host, path_prefix_of(first)
        )
    });
    Ok(advice.into_iter().collect())
}

/// The folder in which containerd's CRI looks for hosts files. If its settings name none, they are given the usual one.
fn containerd_hosts_folder(draft: &mut Draft) -> anyhow::Result<String> {
    if draft.text(CONTAINERD_CONFIG)?.is_none_or(|text| text.trim().is_empty()) {
        // containerd 1 and 2 both read this version.
        draft.put(CONTAINERD_CONFIG, "version = 2\n".into())?;
    }
    let config = document(CONTAINERD_CONFIG, draft)?;
    let plugin = match config.get("version").and_then(Item::as_integer) {
        Some(3..) => "io.containerd.cri.v1.images",
        Some(2) => "io.containerd.grpc.v1.cri",
        _ => "cri",
    };
    let setting = |key| lookup(&config, &["plugins", plugin, "registry", key]);
    if let Some(paths) = setting("config_path").and_then(Item::as_str).filter(|paths| !paths.is_empty()) {
        return Ok(paths.split(':').next().unwrap_or(paths).trim_matches('/').into());
    }
    let tables = |key| setting(key).and_then(Item::as_table_like).into_iter().flat_map(|table| table.iter());
    ensure!(
        tables("mirrors").next().is_none() && tables("configs").all(|(_, host)| host.get("tls").is_none()),
        "{}: containerd does not start with both hosts files and its `registry.mirrors` or `registry.configs.*.tls`; move those into hosts files first",
        draft.untouched(CONTAINERD_CONFIG)
    );
    let entry =
        Entry::new(How::Default, &["plugins", plugin, "registry", "config_path"], "/etc/containerd/certs.d");
    draft.add(CONTAINERD_CONFIG, entry).map(|()| "etc/containerd/certs.d".into())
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
        let mut default = document(&format!("{hosts}/_default/hosts.toml"), draft)?;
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
fn hosts_files(
    mirror: &Mirror,
    hosts: &str,
    other_hub_mirrors: &[&str],
    draft: &mut Draft,
) -> anyhow::Result<()> {
    let capabilities = json!({ "capabilities": ["pull", "resolve"] });
    let mut settings = capabilities.clone();
    settings["dial_timeout"] = format!("{}ms", mirror.dial_timeout.as_millis().max(1)).into();
    if install_authority(mirror, &format!("{hosts}/{}", mirror.host), draft)?.is_some() {
        settings["ca"] = format!("../{}/{CA_NAME}", mirror.host).into();
    }
    for registry in &mirror.registries {
        // containerd looks for `host_port_` before `host:port`.
        let escaped = registry.rsplit_once(':').map(|(host, port)| format!("{host}_{port}_"));
        let name = escaped.filter(|escaped| draft.list(hosts).contains(escaped));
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

fn podman(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<()> {
    install_authority(mirror, &format!("{folder}/certs.d/{}", mirror.host), draft)?;
    let drop_ins = format!("{folder}/registries.conf.d");
    let mut files = vec![format!("{folder}/registries.conf")];
    files.extend(
        draft
            .list(&drop_ins)
            .iter()
            .filter(|name| name.ends_with(".conf"))
            .map(|name| format!("{drop_ins}/{name}")),
    );
    for registry in &mirror.registries {
        // A registry's last table replaces all earlier ones, so that is the one to add to.
        let mut home = format!("{drop_ins}/layby.conf");
        for file in &files {
            if has_registry(&document(file, draft)?, registry) {
                home = file.clone();
            }
        }
        let location = format!("{}/{}", mirror.host, path_prefix_of(registry));
        draft.add(
            &home,
            Entry::new(
                How::FirstMirror,
                &[registry],
                json!({ "location": location, "insecure": mirror.is_plain() }),
            ),
        )?;
    }
    Ok(())
}

fn buildkit(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<()> {
    let file = format!("{folder}/buildkitd.toml");
    for registry in &mirror.registries {
        draft.add(&file, Entry::new(How::First, &["registry", registry, "mirrors"], &*mirror.host))?;
    }
    if let Some(authority) = install_authority(mirror, folder, draft)? {
        draft.add(&file, Entry::new(How::First, &["registry", &mirror.host, "ca"], authority))?;
    }
    if mirror.is_plain() {
        draft.add(&file, Entry::new(How::Default, &["registry", &mirror.host, "http"], true))?;
    }
    Ok(())
}

fn k3s(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<()> {
    let file = format!("{folder}/registries.yaml");
    // Each new key goes in front of the others.
    if let Some(authority) = install_authority(mirror, folder, draft)? {
        draft
            .add(&file, Entry::new(How::Default, &["configs", &mirror.host, "tls", "ca_file"], authority))?;
    }
    for registry in mirror.registries.iter().rev() {
        draft.add(&file, Entry::new(How::First, &["mirrors", registry, "endpoint"], &*mirror.url))?;
    }
    Ok(())
}
