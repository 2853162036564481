//! Where a request comes from, and what proxies in front of layby may say about that.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use http::uri::Authority;

use crate::config::Network;

/// What the connection shows.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) is_tls: bool,
    /// The common name of a client certificate that has been verified.
    pub(crate) certificate: Option<String>,
}

fn list<'a>(headers: &'a HeaderMap, name: &str) -> impl DoubleEndedIterator<Item = &'a str> {
    headers
        .get_all(name)
        .into_iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .map(str::trim)
}

/// The values that proxies gave, from the furthest to the nearest, in the older header or else in RFC 7239's.
fn forwarded<'a>(headers: &'a HeaderMap, older: &str, parameter: &str) -> Vec<&'a str> {
    if headers.contains_key(older) {
        return list(headers, older).collect();
    }
    let pairs =
        list(headers, "forwarded").flat_map(|hop| hop.split(';')).filter_map(|pair| pair.split_once('='));
    pairs
        .filter(|(key, _)| key.trim().eq_ignore_ascii_case(parameter))
        .map(|(_, value)| value.trim_matches('"'))
        .collect()
}

fn is_trusted(address: IpAddr, proxies: &[Network]) -> bool {
    proxies.iter().any(|network| network.0.contains(&address))
}

impl Peer {
    /// Whether it is a program on this machine, and not a proxy or a web page on it.
    pub(crate) fn is_local(&self, headers: &HeaderMap) -> bool {
        self.address.is_loopback()
            && !headers
                .keys()
                .any(|name| matches!(name.as_str(), "forwarded" | "x-forwarded-for" | "x-real-ip" | "origin"))
    }

    /// The nearest address that is not a trusted proxy's. What lies beyond it is the client's own word.
    pub(super) fn client(&self, headers: &HeaderMap, proxies: &[Network]) -> IpAddr {
        let mut client = self.address;
        if proxies.is_empty() {
            return client;
        }
        for hop in forwarded(headers, "x-forwarded-for", "for").into_iter().rev() {
            let address = hop
                .trim_matches(['[', ']'])
                .parse()
                .or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip()));
            match address {
                Ok(address) if is_trusted(client, proxies) => client = IpAddr::to_canonical(&address),
                _ => break,
            }
        }
        client
    }

    /// The scheme and host that the client used.
    pub(super) fn base_url(&self, head: &http::request::Parts, proxies: &[Network]) -> String {
        let told = |older, parameter| {
            forwarded(&head.headers, older, parameter).pop().filter(|_| is_trusted(self.address, proxies))
        };
        let is_tls = told("x-forwarded-proto", "proto")
            .map_or(self.is_tls, |scheme| scheme.eq_ignore_ascii_case("https"));
        let own = head.uri.authority().map(Authority::as_str).or_else(|| list(&head.headers, "host").next());
        // Parsed, so that it cannot break out of the quotes of a challenge.
        let host = told("x-forwarded-host", "host").or(own).filter(|host| host.parse::<Authority>().is_ok());
        format!("{}://{}", if is_tls { "https" } else { "http" }, host.unwrap_or("localhost"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(address: &str) -> Peer {
        Peer { address: address.parse().unwrap(), is_tls: false, certificate: None }
    }

    #[test]
    fn only_loopback_peers_are_local() {
        for (address, local) in [("127.0.0.1", true), ("::1", true), ("10.0.0.1", false), ("0.0.0.0", false)]
        {
            assert_eq!(peer(address).is_local(&HeaderMap::new()), local, "{address}");
        }
    }

    #[test]
    fn forwarded_addresses_count_only_as_far_as_proxies_are_trusted() {
        let proxies = ["10.0.0.0/24".parse().unwrap()];
        for (name, value) in [
            ("x-forwarded-for", "127.0.0.1, 2001:db8::1, 10.0.0.2"),
            ("forwarded", "for=127.0.0.1, For=\"[2001:db8::1]:80\";proto=https, for=10.0.0.2"),
        ] {
            let headers = HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
            assert_eq!(peer("10.0.0.1").client(&headers, &proxies).to_string(), "2001:db8::1");
            assert_eq!(peer("10.0.1.1").client(&headers, &proxies).to_string(), "10.0.1.1");
        }
    }
}
