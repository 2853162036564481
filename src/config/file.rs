//! Turns TOML into settings, or into an error that names the file, the line and the cause.

use std::path::{Path, PathBuf};

use anyhow::anyhow;
use serde::de::DeserializeOwned;

/// Parses a TOML file. The parser's own report is not used, because it quotes the line, which may hold a password.
pub(super) fn parse<T: DeserializeOwned>(path: &Path, text: &str) -> anyhow::Result<T> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or("");
        let line = before.matches('\n').count() + 1;
        let this_line = before.rsplit('\n').next().unwrap_or("");
        let key = this_line.split_once('=').map(|(key, _)| format!("{}: ", key.trim())).unwrap_or_default();
        let cause = suggest(error.message()).unwrap_or_else(|| error.message().trim().to_owned());
        anyhow!("{}:{line}: {key}{cause}", path.display())
    })
}

/// Rewrites serde's "unknown field `a`, expected one of `b`, `c`" to name the nearest known key.
fn suggest(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let unknown = quoted.next()?;
    let likeness = |known: &str| strsim::jaro_winkler(&unknown.to_lowercase(), known);
    let nearest = quoted.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(if likeness(nearest) > 0.8 {
        format!("unknown key `{unknown}`; did you mean `{nearest}`?")
    } else {
        message.replacen("field", "key", 1)
    })
}

/// Paths in the file are relative to the file's folder, and `~/` is the home directory.
pub(super) fn locate(folder: &Path, path: &Path) -> PathBuf {
    match (path.strip_prefix("~"), std::env::home_dir()) {
        (Ok(rest), Some(home)) => home.join(rest),
        _ => folder.join(path),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Config;

    fn error(text: &str) -> String {
        parse::<Config>(Path::new("layby.toml"), text).unwrap_err().to_string()
    }

    #[test]
    fn errors_name_the_file_the_line_and_the_cause() {
        assert!(
            error("\ncache_size = \"big\"").starts_with("layby.toml:2: cache_size: \"big\" is not a size")
        );
        assert_eq!(
            error("cache-size = 1"),
            "layby.toml:1: unknown key `cache-size`; did you mean `cache_size`?"
        );
        assert!(error("[[upstream]]\n\nurl = \"ftp://x\"").starts_with("layby.toml:3: url: "));
        assert!(error("[[upstream]]\nurl = \"x.io\"\nusrname = \"\"").ends_with("did you mean `username`?"));
    }

    #[test]
    fn a_table_that_contradicts_itself_is_reported_at_its_own_line() {
        let rules = "[[rule]]\nusers = 'a'\nallow = ['admin']\n[[rule]]\nusers = 'a'\nallow = ['push']";
        assert_eq!(error(rules), "layby.toml:4: a rule needs `repositories`");
        assert!(
            error("[[upstream]]\nurl = 'a.io'\n[[upstream]]\nname = 'b'")
                .starts_with("layby.toml:3: an upstream needs")
        );
    }

    #[test]
    fn errors_never_quote_a_password() {
        for line in ["password = 8675309", "password = \"8675309", "url = \"http://u:8675309@[\""] {
            let message = error(&format!("[[upstream]]\n{line}"));
            assert!(message.starts_with("layby.toml:2:") && !message.contains("8675309"), "{message}");
        }
    }
}
