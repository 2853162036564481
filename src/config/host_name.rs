//! A registry's host as a client names it.

use super::endpoint::{HUB_HOST, HUB_NAME};
use super::patterns::Patterns;

use crate::oci::Name;

/// A DNS name or an IPv4 address, with a port unless that is 443. Each host has one spelling, so that no other can get
/// around a listed upstream or a pattern.
#[derive(Debug, PartialEq)]
pub(crate) struct HostName(String);

impl HostName {
    /// Takes `host[:port]`, or `host-port` as a path has it.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let is_port = |port: &str| !port.starts_with(['0', '+']) && port.parse::<u16>().is_ok();
        let (host, port) = match text.rsplit_once([':', '-']) {
            Some((host, port)) if is_port(port) => (host, Some(port).filter(|port| *port != "443")),
            _ => (text, None),
        };
        let is_plain = host.len() <= 253
            && host.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'.' | b'-'))
            && url::Host::parse(host).is_ok_and(|parsed| parsed.to_string() == host);
        let name = match (host, port) {
            (HUB_HOST | "index.docker.io" | "registry.hub.docker.com", None) => HUB_NAME.into(),
            (host, None) => host.into(),
            (host, Some(port)) => format!("{host}:{port}"),
        };
        (is_plain && host.parse::<Name>().is_ok()).then_some(Self(name))
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }

    /// A host with no dot looks like the first part of any repository's name, so a pattern has to spell it out.
    pub(crate) fn is_among(&self, patterns: &Patterns) -> bool {
        let host = self.0.split(':').next().unwrap_or_default();
        let is_spelled = || patterns.texts().iter().any(|text| text.split(':').next() == Some(host));
        (host.contains('.') || is_spelled()) && patterns.matches(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_has_one_spelling() {
        for (text, name) in [
            ("eu-west1.pkg.dev", "eu-west1.pkg.dev"),
            ("ghcr.io:443", "ghcr.io"),
            ("ghcr.io-443", "ghcr.io"),
            ("10.0.0.1-5000", "10.0.0.1:5000"),
            ("index.docker.io", "docker.io"),
        ] {
            assert_eq!(HostName::parse(text).unwrap().as_str(), name);
        }
        for text in [
            "",
            "ghcr.io.",
            "a..b",
            "ghcr.io:0443",
            "ghcr.io:",
            "ghcr.io:70000",
            "0x7f.1",
            "2130706433",
            "127.1",
            "[::1]:5000",
            "a.dev@b.io",
            "b.io/a.dev",
            "b.io#a.dev",
            "b.io?a.dev",
            "b%2eio",
            "b.io+1f",
            "-b.io",
            "b.io-",
        ] {
            assert_eq!(HostName::parse(text), None, "{text}");
        }
    }

    #[test]
    fn patterns_match_whole_hosts() {
        for (pattern, host, is_admitted) in [
            ("*.pkg.dev", "eu.pkg.dev", true),
            ("*.pkg.dev", "pkg.dev", false),
            ("*.pkg.dev", "eu.pkg.dev.example", false),
            ("*.pkg.dev", "eu.pkg.dev:8443", false),
            ("*.corp:5000", "a.corp-5000", true),
            ("*.corp:5000", "a.corp", false),
            ("*", "a.corp:5000", true),
            ("*", "library", false),
            ("*", "team-2", false),
            ("registry:*", "registry-5000", true),
        ] {
            let patterns = Patterns::new([pattern]).unwrap();
            assert_eq!(HostName::parse(host).unwrap().is_among(&patterns), is_admitted, "{pattern} {host}");
        }
    }
}
