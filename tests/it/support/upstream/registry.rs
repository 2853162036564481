//! What the test upstream answers when no fault gets in the way.

use std::ops::Range;
use std::sync::Arc;

use base64::prelude::*;
use serde_json::json;

use super::{Login, Seen, State};

pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: Vec<(&'static str, String)>,
    pub(super) body: Arc<Vec<u8>>,
    pub(super) span: Range<usize>,
}

impl Answer {
    pub(super) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self::shared(status, Arc::new(body.into()))
    }

    fn shared(status: u16, body: Arc<Vec<u8>>) -> Self {
        Self { status, headers: Vec::new(), span: 0..body.len(), body }
    }

    fn with(mut self, name: &'static str, value: impl Into<String>) -> Self {
        self.headers.push((name, value.into()));
        self
    }
}

fn query(request: &Seen, name: &str) -> Option<String> {
    queries(request, name).into_iter().next()
}

fn queries(request: &Seen, name: &str) -> Vec<String> {
    let pairs = form_urlencoded::parse(
        request.target.split_once('?').map_or(&*request.body, |(_, query)| query).as_bytes(),
    );
    pairs.filter(|(key, _)| key == name).map(|(_, value)| value.into_owned()).collect()
}

impl State {
    pub(super) fn answer(&mut self, request: &Seen) -> Answer {
        let path = request.target.split('?').next().unwrap();
        if path == "/token" {
            return self.issue_token(request);
        }
        let signed = path.strip_prefix("/signed/").map(|rest| &rest[rest.find('/').unwrap()..]);
        if signed.is_some() && (!self.links.remove(&request.target) || request.method == "HEAD") {
            return Answer::new(403, "");
        }
        let path = signed.unwrap_or(path);
        let mut parts = path.strip_prefix("/v2/").unwrap_or_default().rsplitn(3, '/');
        let (Some(last), Some(kind), Some(repo)) = (parts.next(), parts.next(), parts.next()) else {
            // A token for no repository is what `docker login` gets.
            if let Some(challenge) = self.challenge(request, "").filter(|_| {
                path == "/v2/"
                    && !request.header("authorization").is_some_and(|value| value.starts_with("Bearer #"))
            }) {
                return Answer::new(401, "").with("WWW-Authenticate", challenge);
            }
            return Answer::new(if path == "/v2/" { 200 } else { 404 }, "{}");
        };
        if let Some(challenge) = self.challenge(request, repo).filter(|_| signed.is_none()) {
            return match self.habits.challenges_only_on_ping {
                Some(status) => Answer::new(status, ""),
                None => Answer::new(401, "<html>log in</html>").with("WWW-Authenticate", challenge),
            };
        }
        if self.habits.head_says_not_found && request.method == "HEAD" {
            return Answer::new(404, "");
        }
        if self.habits.single_use_tokens {
            self.tokens.clear();
        }
        if self.habits.signed_links && signed.is_none() {
            let link = format!("/signed/{}{}", self.seen.len(), request.target);
            self.links.insert(link.clone());
            return Answer::new(302, "").with("Location", link);
        }
        // Registries hide a manifest whose type is not accepted, and some compress what they may.
        let accepts = |media_type: &str| {
            request
                .header("accept")
                .is_some_and(|list| list.contains(media_type) || !media_type.contains(".oci."))
        };
        if request.header("accept-encoding") != Some("identity")
            && request.header("x-layby-instance").is_some()
        {
            return Answer::new(200, "compressed").with("Content-Encoding", "gzip");
        }
        let key = (repo.to_owned(), last.to_owned());
        let found = match kind {
            "manifests" => {
                self.manifests.get(&key).filter(|manifest| accepts(&manifest.media_type)).map(|manifest| {
                    Answer::shared(200, Arc::clone(&manifest.blob.bytes))
                        .with(
                            "Content-Type",
                            if self.habits.plain_text_manifests {
                                "text/plain"
                            } else {
                                &manifest.media_type
                            },
                        )
                        .with("Docker-Content-Digest", manifest.digest())
                })
            }
            "blobs" => {
                self.blobs.get(&key).map(|blob| ranged(request, Answer::shared(200, Arc::clone(&blob.bytes))))
            }
            "tags" => self.tags(request, repo),
            _ => None,
        };
        found.unwrap_or_else(|| Answer::new(404, r#"{"errors":[{"code":"NOT_FOUND"}]}"#))
    }

    fn has_credentials(&self, request: &Seen) -> bool {
        let expected =
            self.habits.credentials.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login)));
        expected.is_none()
            || query(request, "refresh_token").as_deref() == self.habits.credentials
            || request.header("authorization") == expected.as_deref()
    }

    fn challenge(&self, request: &Seen, repo: &str) -> Option<String> {
        let token = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
        let is_listing = self.habits.metadata_scope && request.target.contains("/tags/list");
        let scope = format!("repository:{repo}:{}", if is_listing { "metadata_read" } else { "pull" });
        let grants = |token: &str| {
            self.tokens.contains(token) && token.split([' ', '#']).any(|granted| granted == scope)
        };
        match self.habits.login {
            Login::Bearer if self.habits.careless_challenges && !token.is_some_and(grants) => {
                Some(format!("bearer realm={}/token service=test", self.url))
            }
            Login::Bearer if is_listing && !token.is_some_and(grants) => {
                Some(format!(r#"Bearer realm="{}/token",service="test",scope="{scope}""#, self.url))
            }
            Login::Basic if !self.has_credentials(request) => Some(r#"Basic realm="test""#.into()),
            Login::Bearer if self.habits.single_use_tokens && token.is_some_and(|token| !grants(token)) => {
                Some(format!(r#"Bearer realm="{}/useless-realm""#, self.url))
            }
            Login::Bearer if self.habits.no_service && !token.is_some_and(grants) => {
                Some(format!(r#"Bearer realm="{}/token""#, self.url))
            }
            // The scope is a placeholder, as on ghcr.io.
            Login::Bearer if !token.is_some_and(grants) => Some(format!(
                r#"Bearer realm="{}/token",service="test",scope="repository:user/image:pull,push""#,
                self.url
            )),
            _ => None,
        }
    }

    fn issue_token(&mut self, request: &Seen) -> Answer {
        if self.habits.tokens_only_by_post && request.method != "POST" {
            return Answer::new(405, "");
        }
        let posted = query(request, "username")
            .zip(query(request, "password"))
            .map(|(user, password)| format!("{user}:{password}"));
        if !self.has_credentials(request) && posted.as_deref() != self.habits.credentials {
            return Answer::new(401, "");
        }
        let sent = request.header("authorization").and_then(|value| value.strip_prefix("Basic "));
        let login =
            sent.map(|pair| String::from_utf8(BASE64_STANDARD.decode(pair).unwrap()).unwrap()).or(posted);
        if !self.readers.is_empty() && login.as_ref().is_some_and(|login| !login.ends_with("-secret")) {
            return Answer::new(401, "");
        }
        let mut scopes = queries(request, "scope");
        scopes.retain(|scope| {
            let readers = scope.split(':').nth(1).and_then(|repo| self.readers.get(repo));
            readers.is_none_or(|readers| login.as_ref().is_some_and(|login| readers.contains(login)))
        });
        let token = format!("{}#{}", scopes.join(" "), self.seen.len());
        self.tokens.insert(token.clone());
        let field = if self.habits.access_token_only { "access_token" } else { "token" };
        Answer::new(
            200,
            json!({ field: token, "expires_in": self.habits.token_life.unwrap_or(300) }).to_string(),
        )
    }

    fn tags(&self, request: &Seen, repo: &str) -> Option<Answer> {
        let references =
            self.manifests.keys().filter(|(name, _)| name == repo).map(|(_, reference)| reference);
        // Backwards, because not every registry sorts.
        let tags: Vec<_> = references.filter(|reference| !reference.contains(':')).rev().collect();
        let start: usize = query(request, "next_page").map_or(0, |page| page.parse().unwrap());
        let end = tags.len().min(start + self.habits.page_size.unwrap_or(tags.len()));
        let answer = Answer::new(200, json!({ "name": repo, "tags": tags[start..end] }).to_string());
        let origin = if self.habits.absolute_links { &self.url } else { "" };
        let link = format!("<{origin}/v2/{repo}/tags/list?next_page={end}>; rel=\"next\"");
        (!tags.is_empty()).then(|| if end < tags.len() { answer.with("Link", link) } else { answer })
    }
}

fn ranged(request: &Seen, whole: Answer) -> Answer {
    let Some((first, last)) =
        request.header("range").and_then(|range| range.strip_prefix("bytes=")?.split_once('-'))
    else {
        return whole;
    };
    let size = whole.body.len();
    let span = first.parse().unwrap()..last.parse().map_or(size, |last: usize| size.min(last + 1));
    if span.is_empty() {
        return Answer::new(416, "").with("Content-Range", format!("bytes */{size}"));
    }
    let range = format!("bytes {}-{}/{size}", span.start, span.end - 1);
    Answer { status: 206, span, ..whole }.with("Content-Range", range)
}
