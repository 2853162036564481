//! What has been read from the files so far.

use crate::oci::ImagePattern;

pub(super) struct Entry {
    /// The file, with a line or a path in it.
    pub(super) place: String,
    pub(super) image: Result<ImagePattern, String>,
}

#[derive(Default)]
pub(super) struct Found {
    pub(super) entries: Vec<Entry>,
    /// What the user should know, and what is no failure.
    pub(super) notes: Vec<String>,
    pub(super) has_variables: bool,
}

fn parse(text: &str) -> Result<ImagePattern, String> {
    if text.contains("{{") {
        return Err("it is a template; render it first, as with `helm template`".into());
    }
    if text.trim().parse::<crate::oci::Digest>().is_ok() {
        return Err("it is an image's id, and names no repository".into());
    }
    text.parse().map_err(|error: crate::oci::Error| error.message)
}

impl Found {
    pub(super) fn add(&mut self, place: String, text: Result<String, String>) {
        self.entries.push(Entry { place, image: text.and_then(|text| parse(&text)) });
    }

    /// Adds a name in which the `unset` variables have been taken as empty, as Compose does.
    pub(super) fn add_expanded(&mut self, place: String, text: Result<String, String>, unset: &[String]) {
        let remark = format!("{} is not set", unset.join(" and "));
        let image = text.and_then(|text| {
            parse(&text)
                .map_err(|problem| if unset.is_empty() { problem } else { format!("{remark}, so {problem}") })
        });
        if image.is_ok() && !unset.is_empty() {
            self.notes.push(format!("{place}: {remark}, and counts as empty"));
        }
        self.entries.push(Entry { place, image });
    }
}
