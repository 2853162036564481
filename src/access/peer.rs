//! Where a request comes from, and what proxies in front of layby may say about that.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use http::HeaderMap;
use http::uri::Authority;

use crate::config::{Config, Network, Patterns};

/// What the connection itself shows about the client, apart from any header.
#[derive(Clone)]
pub(crate) struct Peer {
    pub(crate) address: IpAddr,
    pub(crate) is_tls: bool,
    /// A client certificate that has been verified.
    pub(crate) certificate: Option<Certificate>,
    /// Whether it came to an admin listener that is bound to loopback, which no sidecar forwards to.
    pub(crate) is_on_local_admin: bool,
}

#[derive(Clone)]
pub(crate) struct Certificate {
    pub(crate) common_name: String,
    /// When the certificate expires, in seconds since 1970.
    pub(crate) expires: u64,
}

/// Who counts as a program on layby's own machine.
pub(super) struct Locality {
    trusts_loopback: bool,
    own_name: String,
    hosts: Patterns,
}

impl Locality {
    pub(super) fn new(config: &Config) -> Self {
        let own_name = rustix::system::uname().nodename().to_string_lossy().to_ascii_lowercase();
        Self { trusts_loopback: config.trust_loopback, own_name, hosts: config.local_hosts.clone() }
    }

    /// Whether the peer connected from this machine, with no header that marks a proxy or a web page other than layby's.
    pub(super) fn is_direct(&self, peer: &Peer, head: &http::request::Parts) -> bool {
        let is_own_page = |origin: &http::HeaderValue| {
            let page = origin.as_bytes().strip_prefix(b"http://").filter(|_| peer.is_on_local_admin);
            page.is_some_and(|page| Some(page) == own_authority(head).map(str::as_bytes))
                && self.is_own_host(head)
        };
        let is_mark = |name: &str, value| match name {
            "origin" => !is_own_page(value),
            _ => marks_proxy(name),
        };
        // Sidecars connect from other addresses of the loopback range.
        (peer.address == Ipv4Addr::LOCALHOST || peer.address == Ipv6Addr::LOCALHOST)
            && (self.trusts_loopback || peer.is_on_local_admin)
            && !head.headers.iter().any(|(name, value)| is_mark(name.as_str(), value))
    }

    /// Whether the request's Host is a name of this machine. This guards against DNS rebinding: such a page sends
    /// no Origin with a GET, but it does send its own name as the Host.
    pub(super) fn is_own_host(&self, head: &http::request::Parts) -> bool {
        let Some(host) = own_authority(head) else { return true };
        let Ok(authority) = host.parse::<Authority>() else { return false };
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase();
        host.parse::<IpAddr>()
            .is_ok_and(|address| address.to_canonical().is_loopback() || address.is_unspecified())
            || host == "localhost"
            || host.ends_with(".localhost")
            || host == self.own_name
            || self.hosts.matches(&host)
    }
}

fn marks_proxy(header: &str) -> bool {
    matches!(header, "forwarded" | "via" | "x-real-ip") || header.starts_with("x-forwarded-")
}

/// The host and port that the request itself names.
fn own_authority(head: &http::request::Parts) -> Option<&str> {
    head.uri.authority().map(Authority::as_str).or_else(|| list(&head.headers, "host").next())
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
    /// The client's address: the nearest hop that is not a trusted proxy. Hops beyond that one could be forged.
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

    /// Whether nobody else can have read the request: it came over TLS, over loopback, or through a trusted proxy that
    /// does not say that it got it in the clear.
    pub(super) fn keeps_secrets(&self, headers: &HeaderMap, proxies: &[Network]) -> bool {
        if is_trusted(self.address, proxies) {
            let scheme = forwarded(headers, "x-forwarded-proto", "proto").pop();
            return scheme.is_none_or(|scheme| scheme.eq_ignore_ascii_case("https"));
        }
        self.is_tls || (self.address.is_loopback() && !headers.keys().any(|name| marks_proxy(name.as_str())))
    }

    /// The scheme and host that the client used.
    pub(super) fn base_url(&self, head: &http::request::Parts, proxies: &[Network]) -> String {
        let told = |older, parameter| {
            forwarded(&head.headers, older, parameter).pop().filter(|_| is_trusted(self.address, proxies))
        };
        let is_tls = told("x-forwarded-proto", "proto")
            .map_or(self.is_tls, |scheme| scheme.eq_ignore_ascii_case("https"));
        let own = own_authority(head);
        // The host is validated, so that it cannot break out of the quotes in a WWW-Authenticate header.
        let host = told("x-forwarded-host", "host").or(own).filter(|host| host.parse::<Authority>().is_ok());
        format!("{}://{}", if is_tls { "https" } else { "http" }, host.unwrap_or("localhost"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(address: &str) -> Peer {
        Peer { address: address.parse().unwrap(), is_tls: false, certificate: None, is_on_local_admin: false }
    }

    #[test]
    fn only_loopback_peers_are_local() {
        let locality = Locality::new(&Config::default());
        for (address, local) in [
            ("127.0.0.1", true),
            ("::1", true),
            ("127.0.0.6", false),
            ("10.0.0.1", false),
            ("0.0.0.0", false),
        ] {
            assert_eq!(
                locality.is_direct(&peer(address), &http::Request::new(()).into_parts().0),
                local,
                "{address}"
            );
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
