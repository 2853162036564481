//! A reply's headers, kept as the lines of HTTP/1 so that sending them is one copy.

use std::fmt::{Display, Write};

/// All but the framing headers, which the server adds.
pub(crate) struct Headers(String);

impl Headers {
    pub(super) fn new() -> Self {
        Self(String::with_capacity(512))
    }

    /// Adds a header whose value is joined from parts that layby has made or checked.
    pub(super) fn push(&mut self, name: &str, parts: &[&str]) {
        debug_assert!(parts.iter().all(|part| stays_in_its_line(part)));
        self.0.push_str(name);
        self.0.push_str(": ");
        parts.iter().for_each(|part| self.0.push_str(part));
        self.0.push_str("\r\n");
    }

    /// Leaves the header out if its value could break out of its line.
    pub(super) fn push_checked(&mut self, name: &'static str, value: &dyn Display) {
        let start = self.0.len();
        if write!(self.0, "{name}: {value}").is_ok() && stays_in_its_line(&self.0[start..]) {
            self.0.push_str("\r\n");
        } else {
            self.0.truncate(start);
        }
    }

    /// Keeps the reply out of shared caches, which would give it to anyone.
    pub(super) fn mark_private(&mut self) {
        const START: &str = "Cache-Control: ";
        match self.0.find(START) {
            Some(at) => self.0.insert_str(at + START.len(), "private, "),
            None => self.push("Cache-Control", &["private"]),
        }
    }

    pub(crate) fn as_lines(&self) -> &str {
        &self.0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.lines().filter_map(|line| line.split_once(": "))
    }
}

fn stays_in_its_line(text: &str) -> bool {
    text.bytes().all(|byte| byte == b'\t' || !byte.is_ascii_control())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_cannot_start_another_line() {
        let mut headers = Headers::new();
        for value in ["a: b", "a\r\nB: c", "a\nb", "a\0", ""] {
            headers.push_checked("A", &value);
        }
        assert_eq!(headers.as_lines(), "A: a: b\r\nA: \r\n");
        assert_eq!(headers.iter().collect::<Vec<_>>(), [("A", "a: b"), ("A", "")]);
    }
}
