//! Which addresses a redirect or a token realm may lead layby to.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reach {
    Public,
    /// Loopback and the private ranges.
    Private,
    /// Link-local, where cloud metadata services live, and addresses that are no host's.
    Forbidden,
}

pub(crate) fn reach(address: IpAddr) -> Reach {
    match address.to_canonical() {
        IpAddr::V4(v4) => match v4.octets() {
            [0, ..] | [169, 254, ..] | [224..=255, ..] | [100, 100, 100, 200] => Reach::Forbidden,
            [100, 64..=127, ..] => Reach::Private,
            _ if v4.is_private() || v4.is_loopback() => Reach::Private,
            _ => Reach::Public,
        },
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 carries an IPv4 address in its last 32 bits.
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => reach(Ipv4Addr::from_bits(v6.to_bits() as u32).into()),
            [0xfd00, 0xec2, ..] => Reach::Forbidden,
            _ if v6.is_unspecified() || v6.is_multicast() || v6.is_unicast_link_local() => Reach::Forbidden,
            _ if v6.is_loopback() || v6.is_unique_local() => Reach::Private,
            _ => Reach::Public,
        },
    }
}

/// Whether an upstream may send layby to `target`, which is not its own origin.
pub(super) fn permits(target: IpAddr, upstream_is_private: bool, allowed: &[IpNet]) -> bool {
    allowed.iter().any(|network| network.contains(&target.to_canonical()))
        || match reach(target) {
            Reach::Public => true,
            Reach::Private => upstream_is_private,
            Reach::Forbidden => false,
        }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn link_local_is_refused_to_all_and_private_to_public_upstreams() {
        let check = |targets: &[&str], from_public, from_private| {
            for target in targets {
                let permitted =
                    [false, true].map(|is_private| permits(target.parse().unwrap(), is_private, &[]));
                assert_eq!(permitted, [from_public, from_private], "{target}");
            }
        };
        check(&["192.0.2.1", "172.32.0.1", "2001:db8::1", "64:ff9b::c000:201"], true, true);
        check(
            &["127.0.0.1", "10.1.2.3", "172.16.0.1", "192.168.0.1", "100.64.0.1", "::1", "fd12::1"],
            false,
            true,
        );
        check(
            &["169.254.0.9", "::ffff:169.254.0.9", "64:ff9b::a9fe:9", "fe80::1", "0.0.0.0", "::"],
            false,
            false,
        );
    }

    #[test]
    fn configured_networks_are_permitted() {
        let allowed = ["10.1.0.0/16".parse().unwrap()];
        assert!(permits("::ffff:10.1.2.3".parse().unwrap(), false, &allowed));
        assert!(!permits("10.2.0.1".parse().unwrap(), false, &allowed));
    }
}
