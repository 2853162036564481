//! What each client needs in its files. Paths are below the root.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;
use serde_json::Value;

use super::containerd::{hosts_files, hosts_folder};
use super::entry::{Entry, How};
use super::journal::{Change, Draft};
use super::mirror::{ANY, Advice, Mirror};
use super::podman::podman;
use crate::cli::commands::items;
use crate::cli::tree::{self, Node};

const DAEMON_JSON: &str = "etc/docker/daemon.json";
const DOCKER_HOSTS: &str = "etc/docker/certs.d";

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

    pub(super) fn configure(self, mirror: &Mirror, draft: &mut Draft) -> anyhow::Result<Advice> {
        match self {
            Self::Docker => docker(mirror, draft),
            Self::Containerd => {
                let hosts = hosts_folder(draft)?;
                hosts_files(mirror, &mirror.registries_with(&draft.list(&hosts)), &hosts, &[], draft)
                    .map(|()| Advice::new())
            }
            Self::Podman => podman(mirror, self.folder(), draft),
            Self::Buildkit => buildkit(mirror, self.folder(), draft),
            Self::K3s => k3s(mirror, self.folder(), draft),
        }
    }

    /// What to do so that these changes take effect.
    pub(super) fn restart(self, changes: &[Change]) -> Option<&'static str> {
        let is_read_at_start =
            |change: &Change| !change.file.ends_with("/hosts.toml") && !change.file.ends_with(".crt");
        let needs_restart = changes.iter().any(is_read_at_start);
        Some(match self {
            _ if changes.is_empty() => return None,
            Self::Docker if needs_restart => "Restart dockerd: systemctl restart docker",
            Self::Containerd if needs_restart => "Restart containerd: systemctl restart containerd",
            Self::Docker | Self::Containerd => "No restart is needed, since hosts.toml is read at each pull.",
            Self::Podman => "podman, skopeo and buildah need no restart. For CRI-O: systemctl restart crio",
            Self::Buildkit => {
                "Restart buildkitd, or create a buildx builder with --buildkitd-config /etc/buildkit/buildkitd.toml"
            }
            Self::K3s => "Restart k3s: systemctl restart k3s, or k3s-agent on an agent",
        })
    }
}

fn docker(mirror: &Mirror, draft: &mut Draft) -> anyhow::Result<Advice> {
    let before: Value =
        serde_json::from_str(&draft.text(DAEMON_JSON)?.unwrap_or_default()).unwrap_or_default();
    let list = |key: &str| items(&before[key]).filter_map(Value::as_str).collect::<Vec<_>>();
    let mirrors_hub = mirror.is_hub_first && mirror.registries.iter().any(|name| name == "docker.io");
    if mirrors_hub {
        draft.add(DAEMON_JSON, Entry::new(How::First, &["registry-mirrors"], &*mirror.url))?;
    }
    let mut insecure = list("insecure-registries");
    if mirror.is_plain() {
        draft.add(DAEMON_JSON, Entry::new(How::First, &["insecure-registries"], &*mirror.host))?;
        insecure.push(&mirror.host);
    }
    // For a registry whose hosts.toml names a mirror, dockerd ignores `registry-mirrors` and `insecure-registries`.
    let is_insecure = |name: &str| {
        let address = name.split(':').next().and_then(|host| host.parse::<IpAddr>().ok());
        let in_range = |range: &&str| {
            range.parse::<IpNet>().ok().zip(address).is_some_and(|(range, address)| range.contains(&address))
        };
        insecure.contains(&name) || insecure.iter().any(in_range)
    };
    let (skipped, registries): (Vec<_>, Vec<_>) =
        mirror.registries_with(&draft.list(DOCKER_HOSTS)).into_iter().partition(|name| is_insecure(name));
    hosts_files(mirror, &registries, DOCKER_HOSTS, &list("registry-mirrors"), draft)?;
    let mut advice: Advice = skipped
        .iter()
        .map(|name| {
            format!("{name} is left out, since a mirror for it would switch `insecure-registries` off.")
        })
        .collect();
    for name in insecure.iter().filter(|_| mirror.takes_any()) {
        // An empty file keeps `_default` away from a registry.
        let file = format!("{DOCKER_HOSTS}/{name}/hosts.toml");
        if name.contains('/') || name.starts_with('.') {
            advice.push(format!(
                "Registries in {name} now count as insecure only if they have a folder in /{DOCKER_HOSTS}."
            ));
        } else if draft.text(&file)?.is_none() {
            draft.put(&file, String::new())?;
        }
    }
    if registries.iter().any(|name| !mirrors_hub || name != "docker.io") {
        let which = if mirrors_hub { "registries other than Docker Hub" } else { "these registries" };
        advice.push(format!("For {which}, only dockerd 28 or later with the containerd image store uses the mirror. With any other, pull {}/REGISTRY/NAME.", mirror.host));
    }
    Ok(advice)
}

fn buildkit(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<Advice> {
    let file = format!("{folder}/buildkitd.toml");
    for registry in mirror.named() {
        draft.add(&file, Entry::new(How::First, &["registry", registry, "mirrors"], &*mirror.host))?;
    }
    if let Some(authority) = mirror.install_authority(folder, draft)? {
        draft.add(&file, Entry::new(How::First, &["registry", &mirror.host, "ca"], authority))?;
    }
    if mirror.is_plain() {
        draft.add(&file, Entry::new(How::Default, &["registry", &mirror.host, "http"], true))?;
    }
    Ok(mirror.lacks_wildcard().into_iter().collect())
}

fn k3s(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<Advice> {
    let (file, mut advice) = (format!("{folder}/registries.yaml"), Advice::new());
    let before =
        tree::parse(Path::new(""), &draft.text(&file)?.unwrap_or_default()).into_iter().flatten().next();
    let mirrors = before.as_ref().and_then(|root| root.get("mirrors"));
    let own = |registry: &str| mirrors.and_then(|mirrors| mirrors.get(registry));
    if let Some(authority) = mirror.install_authority(folder, draft)? {
        draft
            .add(&file, Entry::new(How::Default, &["configs", &mirror.host, "tls", "ca_file"], authority))?;
    }
    let present: Vec<_> =
        mirrors.iter().flat_map(|mirrors| mirrors.fields()).map(|(name, _)| name.to_string()).collect();
    // Each new key and endpoint goes in front of the others.
    for registry in mirror.registries_with(&present).iter().rev() {
        // A registry with an entry of its own is no longer covered by `*`.
        let inherited = own(ANY).filter(|_| own(registry).is_none());
        if own(registry).or(inherited).is_some_and(|entry| entry.get("rewrite").is_some()) {
            advice.push(format!("{registry} is left out, since its `rewrite` would apply to layby too."));
            continue;
        }
        let others = inherited.and_then(|any| any.get("endpoint")).map(Node::items).unwrap_or_default();
        for url in others.iter().rev().filter_map(|url| url.text()).chain([&*mirror.url]) {
            draft.add(&file, Entry::new(How::First, &["mirrors", registry, "endpoint"], url))?;
        }
    }
    Ok(advice)
}
