//! Values as people type them. Flags, variables and the file all go through the same parsers.

use std::fmt;
use std::net::{SocketAddr, ToSocketAddrs};
use std::str::FromStr;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error};

use crate::oci::Result;

/// Deserialises through `FromStr`, from a string or a bare number.
macro_rules! from_text {
    ($($type:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                $crate::config::values::parse_scalar(input)
            }
        }
    )*};
}
pub(super) use from_text;

pub(super) fn parse_scalar<'de, D: Deserializer<'de>, T: FromStr<Err = String>>(
    input: D,
) -> Result<T, D::Error> {
    match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text.parse().map_err(D::Error::custom),
        toml::Value::Integer(number) => number.to_string().parse().map_err(D::Error::custom),
        other => Err(D::Error::custom(format!("expected text in quotes, found a {}", other.type_str()))),
    }
}

from_text!(Size, Span, Address, Network);

/// An address range such as `10.0.0.0/8`, or one address.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(pub(crate) ipnet::IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed = text.trim().parse().or_else(|_| text.trim().parse::<std::net::IpAddr>().map(Into::into));
        parsed.map(Self).map_err(|_| format!("{text:?} is not a network: write it like 10.0.0.0/8"))
    }
}

/// A number of bytes. `50GB` is decimal, `50GiB` is binary, and `50g` is binary as in docker and nginx.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().trim_end_matches("/s");
        let bare_unit = text.ends_with(|unit: char| "kmgtp".contains(unit.to_ascii_lowercase()));
        let parser =
            if bare_unit { parse_size::Config::new().with_binary() } else { parse_size::Config::new() };
        (parser.parse_size(text).map(Self))
            .map_err(|_| format!("{text:?} is not a size: write it like 500MB, 50GiB or 50g"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(4);
        let amount = format!("{:.1}", self.0 as f64 / (1u64 << (10 * power)) as f64);
        write!(f, "{} {}", amount.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB"][power])
    }
}

/// A length of time. A bare number is seconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span(pub(crate) Duration);

impl Span {
    pub(crate) const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The longest span, so that adding one to a clock cannot overflow.
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86400);
        // The text is lower-cased, because humantime would read `5M` as five months.
        let plain = text.trim().to_lowercase();
        let parsed = plain.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(&plain));
        (parsed.map(|duration| Self(duration.min(CENTURY))))
            .map_err(|_| format!("{text:?} is not a duration: write it like 30s, 5m or 1h30m"))
    }
}

/// Where to listen. `:5000` is every IPv4 interface, and a bare port is loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Address(pub(crate) SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let full = match text.split_once(':') {
            None => format!("127.0.0.1:{text}"),
            Some(("", port)) => format!("0.0.0.0:{port}"),
            Some(_) => text.to_owned(),
        };
        let found = full.to_socket_addrs().ok().and_then(|all| all.min_by_key(SocketAddr::is_ipv6));
        found
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not an address: write it like 0.0.0.0:5000 or [::1]:5000"))
    }
}

/// Text that must not be shown. It has no `Display`, and its `Debug` and its errors hide it.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Secret(String);

impl Secret {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).map(Self).map_err(|_| D::Error::custom("expected text in quotes"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_type_them() {
        for (text, bytes) in [
            ("50GB", 50_000_000_000),
            ("50 GiB", 50 << 30),
            ("50g", 50 << 30),
            ("50Gi", 50 << 30),
            (" 1.5 mib ", 3 << 19),
            ("4096", 4096),
        ] {
            assert_eq!(text.parse(), Ok(Size(bytes)), "{text}");
        }
        for text in ["", "GB", "-1g", "1,5GB", "5 apples", "99999999999PB"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
        assert_eq!(
            [Size(0), Size(3 << 29), Size(20 << 30)].map(|s| s.to_string()),
            ["0 B", "1.5 GiB", "20 GiB"]
        );
    }

    #[test]
    fn durations_are_read_as_people_type_them() {
        for (text, seconds) in [("5m", 300), ("5M", 300), ("1h 30m", 5400), ("90", 90), ("2 days", 172_800)] {
            assert_eq!(text.parse(), Ok(Span::seconds(seconds)), "{text}");
        }
        assert!("soon".parse::<Span>().is_err());
    }

    #[test]
    fn addresses_may_leave_out_the_host() {
        for (text, full) in [(":80", "0.0.0.0:80"), ("80", "127.0.0.1:80"), ("[::]:80", "[::]:80")] {
            assert_eq!(text.parse::<Address>().unwrap().0.to_string(), full);
        }
        assert!("0.0.0.0".parse::<Address>().is_err());
    }
}
