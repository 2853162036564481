//! The images of a cluster's running pods.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::found::Found;
use crate::cli::client::{Client, query};
use crate::cli::cluster::Cluster;
use crate::cli::commands::items;
use crate::config::Patterns;
use crate::oci::ImageName;

/// Each image, with a pod that has it.
fn running(cluster: &Cluster) -> anyhow::Result<BTreeMap<String, String>> {
    let (mut images, mut next) = (BTreeMap::new(), String::new());
    loop {
        let page = query(&[("fieldSelector", "status.phase=Running"), ("limit", "250"), ("continue", &next)]);
        let page = cluster.get(&format!("/api/v1/pods?{page}"))?;
        for pod in items(&page["items"]) {
            let name = ["namespace", "name"].map(|key| pod["metadata"][key].as_str().unwrap_or_default());
            let containers = items(&pod["spec"]["initContainers"]).chain(items(&pod["spec"]["containers"]));
            for image in containers.filter_map(|container| container["image"].as_str()) {
                images.entry(image.to_owned()).or_insert_with(|| format!("pod {}", name.join("/")));
            }
        }
        next = page["metadata"]["continue"].as_str().unwrap_or_default().into();
        if next.is_empty() {
            return Ok(images);
        }
    }
}

/// Leaves out the images of registries that layby does not mirror, since every cluster has some.
pub(super) fn read(client: &Client, cluster: &Cluster, found: &mut Found) -> anyhow::Result<()> {
    let (status, mut others): (Value, _) = (client.get("status", &[])?, BTreeSet::new());
    let patterns = Patterns::new(items(&status["patterns"]).filter_map(Value::as_str)).unwrap_or_default();
    for (text, pod) in running(cluster)? {
        let Ok(mut image) = text.parse::<ImageName>() else {
            found.add(pod, Ok(text));
            continue;
        };
        // To a kubelet, a name with no registry is Docker Hub's, whichever upstream is layby's first.
        let registry = image.host.get_or_insert_with(|| "docker.io".into()).to_string();
        if patterns.matches(&registry)
            || items(&status["upstreams"]).any(|upstream| upstream["name"] == registry)
        {
            found.add(pod, Ok(image.to_string()));
        } else {
            others.insert(registry);
        }
    }
    found.notes.extend(
        others.iter().map(|registry| format!("{registry} is not mirrored, so its images are left out")),
    );
    Ok(())
}
