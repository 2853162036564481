//! The commands that are one admin call, or one for each image.

use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::Duration;

use serde_json::{Value, json};

use super::client::Client;
use super::output::{bar, cell, note, outcome, print, report};
use crate::oci::ImageName;

pub(super) fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

/// Makes a long call, with a bar that `progress` fills from the server's status.
pub(super) fn with_progress(
    client: &Client,
    call: &str,
    order: &Value,
    label: &str,
    progress: impl Fn(&Value) -> (u64, u64) + Send,
) -> anyhow::Result<Value> {
    let (bar, (running, ended)) = (bar(&label), channel::<()>());
    std::thread::scope(|scope| {
        scope.spawn(move || {
            while !bar.is_hidden()
                && ended.recv_timeout(Duration::from_millis(200)) == Err(RecvTimeoutError::Timeout)
            {
                let (done, total) = progress(&client.get("status", &[]).unwrap_or_default());
                bar.set_length(total);
                bar.set_position(done);
            }
            bar.finish_and_clear();
        });
        let _running = running;
        client.post(call, order)
    })
}

/// Gives each pin a row, unless its tag has one that shows the same image.
fn add_pins(rows: &mut Vec<Value>, pins: &Value) {
    for pin in items(&pins["pins"]) {
        let is_same = |row: &&mut Value| {
            ["repository", "tag", "digest"].iter().all(|key| row[key] == pin[key])
                && row["source"] == "cached"
        };
        let mut own_row =
            json!({ "source": "pin", "platforms": pin["whole"], "last_pull": null, "annotations": {} });
        let (row, keys): (_, &[_]) = match rows.iter_mut().find(is_same) {
            Some(row) => (row, &[]),
            None => (&mut own_row, &["repository", "tag", "digest", "whole", "partial", "absent", "size"]),
        };
        keys.iter().for_each(|key| row[key] = pin[key].clone());
        row["pinned"] = true.into();
        if !pin["pinned_until"].is_null() {
            row["pinned_until"] = pin["pinned_until"].clone();
        }
        rows.extend((!keys.is_empty()).then_some(own_row));
    }
    rows.sort_by(|a, b| a["repository"].as_str().cmp(&b["repository"].as_str()));
}

pub(super) fn list(client: &Client, search: &str) -> anyhow::Result<()> {
    let (mut rows, mut last) = (Vec::new(), String::new());
    loop {
        let page = client.get("repositories", &[("search", search), ("last", &last)])?;
        if items(&page["repositories"]).next().is_none() {
            add_pins(&mut rows, &client.get("pins", &[("search", search)])?);
            let columns = [
                "repository",
                "tag",
                "digest",
                "whole",
                "partial",
                "size",
                "source",
                "pinned",
                "pinned_until",
                "last_pull",
                "last_whole",
                "absent",
            ];
            return report(client.json, rows, &columns);
        }
        for name in items(&page["repositories"]).filter_map(Value::as_str) {
            for mut row in items(&client.get("tags", &[("repository", name)])?["tags"]).cloned() {
                row["repository"] = name.into();
                rows.push(row);
            }
            last = name.into();
        }
    }
}

/// Makes one admin call for each image. It goes on after a failure, so that one bad name does not stop the rest.
pub(super) fn for_images(
    client: &Client,
    call: &str,
    images: &[ImageName],
    order: &Value,
) -> anyhow::Result<()> {
    let rows = images.iter().zip(1..).map(|(image, number)| {
        let mut order = order.clone();
        order["image"] = image.to_string().into();
        let downloading = |status: &Value| {
            let own = || {
                items(&status["downloads"]).filter(|row| {
                    row["repository"]
                        .as_str()
                        .is_some_and(|name| format!("/{name}").ends_with(&format!("/{}", image.name)))
                })
            };
            ["received", "size"].map(|key| own().filter_map(|row| row[key].as_u64()).sum()).into()
        };
        outcome(
            image,
            with_progress(client, call, &order, &format!("[{number}/{}] {image}", images.len()), downloading),
        )
    });
    let rows: Vec<_> = rows.collect();
    for row in rows.iter().filter(|row| !client.json && row.get("kept_by_pins").is_some()) {
        let (image, pins) = (cell("", &row["image"]), cell("", &row["kept_by_pins"]));
        note(&format!("some of {image} stays, because it is pinned: {pins}"));
    }
    report(
        client.json,
        rows,
        &["image", "digest", "size", "entries", "pinned_until", "missing_platforms", "warning"],
    )
}

/// Renders the arrays in `answer`, one item a line. `lists` gives each array's key and the label for its lines.
pub(super) fn lines(answer: &Value, lists: &[(&str, &str)]) -> String {
    lists
        .iter()
        .flat_map(|(key, label)| items(&answer[key]).map(move |item| format!("{label} {}\n", cell("", item))))
        .collect()
}

pub(super) fn collect(client: &Client, dry_run: bool) -> anyhow::Result<()> {
    let answer = client.post("gc", &json!({ "dry_run": dry_run }))?;
    let (dropped, freed) = if dry_run { ("Would drop", "Would free") } else { ("Dropped", "Freed") };
    let total = format!("{freed} {} in {} files\n", cell("bytes", &answer["bytes"]), answer["files"]);
    let lists = [("tags", dropped), ("manifests", dropped), ("skipped", "Skipped")];
    print(client.json, &answer, &(lines(&answer, &lists) + &total))
}
