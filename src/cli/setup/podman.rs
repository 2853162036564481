//! registries.conf, which podman, CRI-O, skopeo and buildah read.

use serde_json::json;
use toml_edit::{Item, Table};

use super::entry::{Entry, How};
use super::journal::Draft;
use super::mirror::{Advice, Mirror};
use super::toml_file::{lookup, registries, texts};
use crate::config::path_prefix_of;

fn has(table: &Table, key: &str) -> bool {
    table.get(key).and_then(Item::as_bool) == Some(true)
}

pub(super) fn podman(mirror: &Mirror, folder: &str, draft: &mut Draft) -> anyhow::Result<Advice> {
    mirror.install_authority(&format!("{folder}/certs.d/{}", mirror.host), draft)?;
    let drop_ins = format!("{folder}/registries.conf.d");
    let mut files = vec![format!("{folder}/registries.conf")];
    files.extend(
        draft
            .list(&drop_ins)
            .iter()
            .filter(|name| name.ends_with(".conf"))
            .map(|name| format!("{drop_ins}/{name}")),
    );
    let documents = files.iter().map(|file| draft.toml(file)).collect::<anyhow::Result<Vec<_>>>()?;
    let tables = || {
        files.iter().zip(&documents).flat_map(|(file, document)| {
            registries(document).map(move |(prefix, table)| (file, prefix, table))
        })
    };
    let mut advice: Advice = mirror.lacks_wildcard().into_iter().collect();
    for registry in mirror.named() {
        // A registry's last table replaces all earlier ones, and any with a wildcard.
        let own = tables().filter(|(_, prefix, _)| *prefix == registry).last();
        let covers = |prefix: &str| {
            prefix == registry || prefix.strip_prefix('*').is_some_and(|end| registry.ends_with(end))
        };
        let wider =
            tables().filter(|(_, prefix, _)| covers(prefix)).max_by_key(|(_, prefix, _)| prefix.len());
        let in_old_list = |list| {
            documents
                .iter()
                .any(|document| texts(lookup(document, &["registries", list, "registries"])).any(covers))
        };
        let applies =
            |key, list| own.or(wider).map_or_else(|| in_old_list(list), |(.., table)| has(table, key));
        // A mirror is tried even for a registry that is blocked.
        if applies("blocked", "block") {
            advice.push(format!("{registry} is left out, since it is blocked."));
            continue;
        }
        if own.is_none() && (wider.is_some() || in_old_list("insecure")) {
            advice.push(format!("{registry} is left out, since a table for it would hide the settings that cover it now. Give it one, and run this again."));
            continue;
        }
        if own.is_some_and(|(.., table)| has(table, "mirror-by-digest-only")) {
            advice.push(format!("{registry} has `mirror-by-digest-only`, so pulls by tag do not use layby."));
        }
        let narrower = tables()
            .filter(|(_, prefix, _)| prefix.strip_prefix(registry).is_some_and(|rest| rest.starts_with('/')));
        advice.extend(
            narrower
                .map(|(_, prefix, _)| format!("{prefix} has a table of its own, so it does not use layby.")),
        );
        let home = own.map_or_else(|| format!("{drop_ins}/layby.conf"), |(file, ..)| file.clone());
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
    Ok(advice)
}
