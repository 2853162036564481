//! The routes of a repository and its tags.

use http::header::USER_AGENT;
use http::{Method, StatusCode};
use serde::Deserialize;
use serde_json::json;

use super::images::COOKIE_NAME;
use super::route::Endpoint;
use super::service::{BODY_LIMIT, V1Api, answer, read_json};
use crate::access::{Caller, V1Token};
use crate::api::events::Announcer;
use crate::api::reply::{Reply, deletes_are_off};
use crate::api::request::Request;
use crate::config::{Action, EventKind};
use crate::hosted::{RecordKey, RecordKind};
use crate::oci::{Code, Error, Reference, Result};
use crate::registry::Repo;
use crate::v1::{SearchScope, TagFacts};

#[derive(Deserialize, PartialEq)]
#[serde(tag = "access", rename_all = "lowercase")]
enum Properties {
    Private,
    Public,
}

/// Reads the client's versions from a User-Agent such as `docker/1.6.0 go/go1.4.2 kernel/3.16.0 os/linux arch/amd64`.
fn client_facts(request: &Request<'_>) -> TagFacts {
    let fact = |name| {
        let mut pairs = request.header(USER_AGENT)?.split(' ').filter_map(|word| word.split_once('/'));
        pairs.find(|(key, value)| *key == name && value.len() <= 100).map(|(_, value)| value.to_owned())
    };
    TagFacts {
        last_update: None,
        docker_version: fact("docker"),
        docker_go_version: fact("go"),
        arch: fact("arch"),
        os: fact("os"),
        kernel: fact("kernel"),
    }
}

impl V1Api {
    pub(super) async fn open(&self, caller: &Caller<'_>, name: &str, action: Action) -> Result<Repo> {
        let mut repo = if action == Action::Pull {
            self.v1.resolve_v1(name)?
        } else {
            self.registry.router().resolve(name, None)?
        };
        caller.admit(&mut repo, name, action)?;
        if action == Action::Push {
            caller.claim(&self.registry, &mut repo, name).await?;
        }
        Ok(repo)
    }

    pub(super) async fn repository(
        &self,
        request: &Request<'_>,
        caller: &Caller<'_>,
        name: &str,
        endpoint: Endpoint<'_>,
    ) -> Result<Reply> {
        let action = match request.head.method {
            Method::PUT => Action::Push,
            Method::DELETE if !self.allow_delete => return Err(deletes_are_off()),
            Method::DELETE => Action::Delete,
            _ => Action::Pull,
        };
        if endpoint == Endpoint::Auth {
            return self.authorise(request, caller, name).await;
        }
        let repo = self.open(caller, name, action).await?;
        let reply = match action {
            Action::Pull => self.read_repository(&repo, endpoint).await?,
            _ => self.change_repository(request, caller, &repo, endpoint, action).await?,
        };
        if !matches!(endpoint, Endpoint::Whole | Endpoint::Images) {
            return Ok(reply);
        }
        let reply = reply.header("X-Docker-Endpoints", caller.endpoint()).fixed("Cache-Control", "no-store");
        // A request with a token gets no new one, or a token could be renewed for ever.
        if V1Token::of(request.head).is_some() {
            return Ok(reply);
        }
        let token = caller.issue_v1_token(name, action)?;
        let reply =
            reply.header("WWW-Authenticate", format!("Token {token}")).header("X-Docker-Token", token);
        Ok(reply.header("Set-Cookie", format!("{COOKIE_NAME}={name}; Path=/v1/; HttpOnly; SameSite=Strict")))
    }

    /// Says whether the caller may do what its token is for.
    async fn authorise(&self, request: &Request<'_>, caller: &Caller<'_>, name: &str) -> Result<Reply> {
        let action = match V1Token::of(request.head).map(|token| token.access) {
            Some("read") => Action::Pull,
            Some("delete") => Action::Delete,
            _ => Action::Push,
        };
        let denied = |error: Error| {
            if error.code == Code::Unauthorized { Error::new(Code::Denied, error.message) } else { error }
        };
        self.check_held(&self.open(caller, name, action).await.map_err(denied)?).await.map(|()| answer(&"OK"))
    }

    async fn check_held(&self, repo: &Repo) -> Result<()> {
        let unknown =
            || Error::new(Code::NameUnknown, format!("the repository {} is not found", repo.name()));
        self.v1.is_held(repo).await?.then_some(()).ok_or_else(unknown)
    }

    async fn read_repository(&self, repo: &Repo, endpoint: Endpoint<'_>) -> Result<Reply> {
        Ok(match endpoint {
            Endpoint::Tags => answer(&self.v1.v1_tags(repo).await?),
            Endpoint::Tag(tag) => answer(&self.v1.v1_tag(repo, &tag.parse()?).await?),
            Endpoint::TagJson(tag) => answer(&self.v1.tag_facts(repo, &tag.parse()?).await?),
            Endpoint::Json => match self.v1.tag_facts(repo, &"latest".parse()?).await {
                Err(error) if error.is_not_found() => {
                    self.check_held(repo).await.map(|()| answer(&TagFacts::default()))?
                }
                facts => answer(&facts?),
            },
            Endpoint::Properties => {
                self.check_held(repo).await?;
                answer(&json!({ "access": if repo.is_private() { "private" } else { "public" } }))
            }
            _ => answer(&self.v1.list_images(repo).await?),
        })
    }

    async fn change_repository(
        &self,
        request: &Request<'_>,
        caller: &Caller<'_>,
        repo: &Repo,
        endpoint: Endpoint<'_>,
        action: Action,
    ) -> Result<Reply> {
        let (registry, mut reply) = (&self.registry, answer(&""));
        let (what, target) = match (endpoint, action) {
            (Endpoint::Tag(tag), Action::Push) => {
                let (parsed, id) =
                    (tag.parse()?, read_json(request, BODY_LIMIT, "an image id in quotes").await?);
                let homes = [repo.clone()]
                    .into_iter()
                    .chain(caller.uploader().map(|uploader| registry.router().staging(uploader)))
                    .collect();
                let scope = SearchScope { homes, others: Some(&|other| caller.may_read_in_scope(other)) };
                self.v1
                    .put_v1_tag(repo, parsed, &scope, &id, client_facts(request))
                    .await
                    .map(|()| ("manifest", tag))?
            }
            (Endpoint::Tag(tag), _) => registry
                .delete_manifest(repo, &Reference::Tag(tag.parse()?))
                .await
                .map(|()| ("manifest", tag))?,
            (Endpoint::TagJson(tag), _) => {
                self.v1.delete_tag_facts(repo, &tag.parse()?).await.map(|()| ("tag json", tag))?
            }
            (Endpoint::Properties, _) => {
                let is_private =
                    read_json::<Properties>(request, BODY_LIMIT, r#"{"access": "private"} or "public""#)
                        .await?
                        == Properties::Private;
                self.v1.set_private(repo, is_private).await?;
                ("properties", if is_private { "private" } else { "public" })
            }
            (_, Action::Push) => {
                self.v1
                    .announce_images(
                        repo,
                        read_json(request, BODY_LIMIT, "a list of objects, each with an image's id").await?,
                    )
                    .await?;
                if endpoint == Endpoint::Images {
                    reply = Reply::new(StatusCode::NO_CONTENT);
                }
                ("repository", "")
            }
            _ => {
                // A client first asks the index, for a token, and then tells the registry. layby is both.
                let is_second_step = V1Token::of(request.head).is_some_and(|token| token.access == "delete");
                match registry.delete_repository(repo).await {
                    Err(error) if error.is_not_found() && is_second_step => return Ok(reply),
                    deleted => deleted?,
                }
                if request.header("x-docker-token") == Some("true") {
                    reply.status = StatusCode::ACCEPTED;
                }
                ("repository", "")
            }
        };
        let kind = if action == Action::Push { EventKind::Push } else { EventKind::Delete };
        match (Announcer::new(kind, registry, request, caller, repo), kind, what) {
            (Some(announcer), EventKind::Push, "manifest") => {
                let key = RecordKey::new(repo.name(), RecordKind::Tags, &target);
                if let Some(record) = registry.store().record(key).await? {
                    announcer.manifest(
                        &registry.store().read_manifest(&record.content).await?,
                        Some(target.into()),
                    );
                }
            }
            (Some(announcer), EventKind::Delete, "manifest" | "repository") => {
                announcer.deleted(target.parse().ok().as_ref())
            }
            _ => {}
        }
        caller.audit(&format!("{} {what}", action.name()), repo.name().as_str(), target).await;
        Ok(reply)
    }
}
