//! Reading `WWW-Authenticate`, as leniently as containerd and skopeo do.

use http::HeaderMap;
use http::header::WWW_AUTHENTICATE;
use url::Url;

const SCOPE_LIMIT: usize = 8;
/// ghcr.io and others put this name in every challenge that they do not tie to a repository.
const PLACEHOLDER: &str = "repository:user/image";

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Challenge {
    Basic,
    Bearer(Realm),
}

/// A token server, and what a challenge says to ask it for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Realm {
    pub(super) url: Url,
    pub(super) service: Option<String>,
    /// The challenge's scopes, cut down to reading.
    pub(super) scopes: Vec<String>,
}

/// A quoted string, or else all up to a comma or a space. Registries leave even URLs unquoted.
fn take_value(text: &str) -> (String, &str) {
    let Some(quoted) = text.strip_prefix('"') else {
        let (value, rest) = text.split_at(text.find([',', ' ', '\t']).unwrap_or(text.len()));
        return (value.into(), rest);
    };
    let (mut value, mut chars) = (String::new(), quoted.chars());
    while let Some(char) = chars.next().filter(|char| *char != '"') {
        value.extend(if char == '\\' { chars.next() } else { Some(char) });
    }
    (value, chars.as_str())
}

/// A scheme and its parameters, with names in lower case.
struct Offer {
    scheme: String,
    parameters: Vec<(String, String)>,
}

fn offers(mut text: &str) -> Vec<Offer> {
    let mut offers = Vec::<Offer>::new();
    loop {
        text = text.trim_start_matches([',', ';', ' ', '\t']);
        if text.is_empty() {
            return offers;
        }
        let (word, rest) = text.split_at(text.find(['=', ',', ' ', '\t']).unwrap_or(text.len()));
        match rest.trim_start().strip_prefix('=') {
            Some(rest) => {
                let (value, rest) = take_value(rest.trim_start());
                offers
                    .last_mut()
                    .into_iter()
                    .for_each(|offer| offer.parameters.push((word.to_lowercase(), value.clone())));
                text = rest;
            }
            None => {
                offers.push(Offer { scheme: word.to_lowercase(), parameters: Vec::new() });
                text = rest;
            }
        }
    }
}

/// What is left of a scope without its rights to change anything, which a mirror has no use for and may be refused.
fn read_only(scope: &str) -> Option<String> {
    // ECR Public's only scope is `aws`.
    let Some((resource, actions)) = scope.rsplit_once(':') else { return Some(scope.into()) };
    let actions: Vec<_> =
        actions.split(',').filter(|action| *action == "pull" || action.ends_with("read")).collect();
    (!actions.is_empty() && resource != PLACEHOLDER).then(|| format!("{resource}:{}", actions.join(",")))
}

impl Challenge {
    /// The best challenge of a reply.
    pub(super) fn parse(headers: &HeaderMap, base: &Url) -> Option<Self> {
        let values = headers.get_all(WWW_AUTHENTICATE).into_iter();
        let mut basic = None;
        for Offer { scheme, parameters } in
            values.flat_map(|value| offers(&String::from_utf8_lossy(value.as_bytes())))
        {
            let parameter =
                |name: &str| parameters.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_str());
            if scheme == "basic" {
                basic = Some(Self::Basic);
            } else if scheme == "bearer"
                && let Some(url) = parameter("realm").and_then(|realm| base.join(realm).ok())
            {
                let scopes = parameter("scope").unwrap_or_default().split_whitespace().filter_map(read_only);
                let service = parameter("service").filter(|service| !service.is_empty()).map(String::from);
                return Some(Self::Bearer(Realm {
                    url,
                    service,
                    scopes: scopes.take(SCOPE_LIMIT).collect(),
                }));
            }
        }
        basic
    }

    /// The same for any repository.
    pub(super) fn without_scopes(&self) -> Self {
        match self {
            Self::Basic => Self::Basic,
            Self::Bearer(realm) => Self::Bearer(Realm { scopes: Vec::new(), ..realm.clone() }),
        }
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;

    use super::*;

    fn parse(values: &[&str]) -> Option<Challenge> {
        let headers = values
            .iter()
            .map(|value| (WWW_AUTHENTICATE, HeaderValue::from_bytes(value.as_bytes()).unwrap()))
            .collect();
        Challenge::parse(&headers, &"https://r.example/v2/".parse().unwrap())
    }

    fn bearer(service: &str, scopes: &[&str]) -> Option<Challenge> {
        let (url, scopes) = (
            "https://r.example/token".parse().unwrap(),
            scopes.iter().map(|scope| scope.to_string()).collect(),
        );
        Some(Challenge::Bearer(Realm { url, service: Some(service.into()), scopes }))
    }

    #[test]
    fn bearer_wins_and_its_scopes_only_read() {
        let scopes = "repository:h:5/a:pull,push repository:user/image:pull repository:a:metadata_read repository:b:* aws";
        let header = format!(r#"bearer scope="{scopes}",Realm="/token",service="a,\"b""#);
        let expected = ["repository:h:5/a:pull", "repository:a:metadata_read", "aws"];
        assert_eq!(parse(&["Basic realm=x", &header]), bearer("a,\"b", &expected));
        assert_eq!(parse(&["Basic realm=x"]), Some(Challenge::Basic));
        assert_eq!(parse(&["Negotiate", "Bearer"]), None);
    }

    #[test]
    fn careless_challenges_are_read() {
        for header in [
            "Bearer realm=https://r.example/token,service=s",
            r#"Bearer realm="/token" service="s""#,
            r#"Bearer  realm = "/token",,service="s", "#,
            r#"Bearer realm="/token",service="s",error="accès refusé"#,
            r#"Negotiate abc==, Basic realm="x", Bearer realm="/token"; service="s""#,
        ] {
            assert_eq!(parse(&[header]), bearer("s", &[]), "{header}");
        }
    }
}
