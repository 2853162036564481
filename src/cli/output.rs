//! Tables for people, JSON for programs, and progress bars for terminals.

use std::io::{Write, stdout};

use indicatif::{ProgressBar, ProgressStyle};
use serde_json::Value;

use crate::config::Size;
use crate::support::plain_text;

/// A value as a table shows it. Control characters are escaped, since manifests choose some of the text.
pub(super) fn cell(key: &str, value: &Value) -> String {
    let text = match (value, value.as_u64()) {
        (_, Some(bytes)) if key.ends_with("bytes") || matches!(key, "size" | "received") => {
            Size(bytes).to_string()
        }
        (_, Some(time))
            if matches!(key, "last_pull" | "pinned_until" | "last_use" | "time" | "first_seen" | "due") =>
        {
            humantime::format_rfc3339_seconds(
                std::time::UNIX_EPOCH + std::time::Duration::from_secs(time.min(1 << 36)),
            )
            .to_string()
        }
        (Value::Number(ratio), _) if key == "hit_ratio" => {
            format!("{:.1}%", 100.0 * ratio.as_f64().unwrap_or(0.0))
        }
        (Value::String(digest), _) if matches!(key, "digest" | "last_whole" | "served" | "waiting") => {
            digest.chars().take(19).collect()
        }
        (Value::String(text), _) => text.clone(),
        (Value::Array(items), _) if items.is_empty() => "-".into(),
        (Value::Array(items), _) => items.iter().map(|item| cell("", item)).collect::<Vec<_>>().join(","),
        (Value::Bool(yes), _) => (if *yes { "yes" } else { "no" }).into(),
        (Value::Null, _) => "-".into(),
        (other, _) => other.to_string(),
    };
    plain_text(&text, usize::MAX)
}

/// Renders `rows` as a table, with those of the `columns` that some row has. It is empty if there are no rows.
pub(super) fn table(rows: &Value, columns: &[&str]) -> String {
    let rows = rows.as_array().map(Vec::as_slice).unwrap_or_default();
    let columns: Vec<_> =
        columns.iter().filter(|key| rows.iter().any(|row| row.get(**key).is_some())).collect();
    let mut lines = vec![columns.iter().map(|key| key.replace('_', " ").to_uppercase()).collect::<Vec<_>>()];
    lines.extend(rows.iter().map(|row| columns.iter().map(|key| cell(key, &row[**key])).collect()));
    let width = |at: usize| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    let render = |line: &Vec<String>| {
        line.iter().zip(&widths).map(|(text, width)| format!("{text:width$}  ")).collect::<String>()
    };
    lines
        .iter()
        .filter(|line| !line.is_empty())
        .map(|line| format!("{}\n", render(line).trim_end()))
        .collect()
}

/// Tells the user something on standard error, apart from the command's result.
pub(super) fn note(text: &str) {
    let _ = writeln!(std::io::stderr(), "layby: {}", cell("", &text.into()));
}

pub(super) fn print(as_json: bool, value: &Value, for_people: &str) -> anyhow::Result<()> {
    if as_json { writeln!(stdout(), "{value:#}") } else { write!(stdout(), "{for_people}") }?;
    Ok(())
}

/// Prints a row for each item, and fails if any has an `error`.
pub(super) fn report(as_json: bool, rows: Vec<Value>, columns: &[&str]) -> anyhow::Result<()> {
    let (failed, count, rows) =
        (rows.iter().filter(|row| row.get("error").is_some()).count(), rows.len(), rows.into());
    print(as_json, &rows, &table(&rows, &[columns, &["error"]].concat()))?;
    anyhow::ensure!(failed == 0, "{failed} of {count} failed");
    Ok(())
}

/// The report's row for one image: its result, or an `error` column.
pub(super) fn outcome(image: &impl ToString, result: anyhow::Result<Value>) -> Value {
    let mut row = result.unwrap_or_else(|error| serde_json::json!({ "error": format!("{error:#}") }));
    row["image"] = image.to_string().into();
    row
}

/// A bar of bytes on standard error, which is drawn only on a terminal.
pub(super) fn bar(message: &impl ToString) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(0).with_style(style).with_message(message.to_string())
}
