//! The routes of one image, which name no repository.

use http::Method;
use http::header::COOKIE;

use super::route::Part;
use super::service::{V1Api, answer, answer_with, bad_request};
use crate::access::{Caller, V1Token};
use crate::api::accounting::account;
use crate::api::reply::Reply;
use crate::api::representation::Representation;
use crate::api::request::Request;
use crate::config::Action;
use crate::hosted::Chunk;
use crate::insight::Item;
use crate::oci::legacy::{ImageId, ImageJson};
use crate::oci::{Code, Result};
use crate::registry::{HeadIntent, Repo};
use crate::support::compute;
use crate::v1::SearchScope;

/// The cookie that names the repository, for old clients that send a password in place of a token. It grants nothing.
pub(super) const COOKIE_NAME: &str = "layby_repository";

fn named_repository<'a>(request: &Request<'a>) -> Option<&'a str> {
    let mut cookies = request.header(COOKIE).unwrap_or_default().split(';');
    let token = V1Token::of(request.head).map(|token| token.repository).filter(|name| !name.is_empty());
    token.or_else(|| cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE_NAME)?.strip_prefix('=')))
}

impl V1Api {
    pub(super) async fn image(
        &self,
        request: &Request<'_>,
        caller: &Caller<'_>,
        id: ImageId,
        part: Part,
    ) -> Result<Reply> {
        let action = if request.head.method == Method::PUT { Action::Push } else { Action::Pull };
        let is_readable = |repo: &mut Repo| caller.may_read_in_scope(repo);
        let scope = match (named_repository(request), caller.uploader()) {
            (Some(name), _) => {
                SearchScope { homes: vec![self.open(caller, name, action).await?], others: None }
            }
            (None, Ok(uploader)) => SearchScope {
                homes: vec![self.registry.router().staging(uploader)],
                others: Some(&is_readable),
            },
            (None, Err(refusal)) if action == Action::Push => return Err(refusal),
            (None, Err(_)) => caller
                .check_stranger()
                .map(|()| SearchScope { homes: Vec::new(), others: Some(&is_readable) })?,
        };
        let checksum = request.header("x-docker-checksum-payload").or(request.header("x-docker-checksum"));
        if action == Action::Pull {
            return self.get_image(request, &scope, &id, part, checksum).await;
        }
        match part {
            Part::Json => {
                let bytes =
                    request.read_body(ImageJson::LIMIT, Code::ManifestInvalid, "an image's JSON").await?;
                let json = compute(bytes.len(), move || ImageJson::parse(&id, &bytes)).await?;
                self.v1.put_image_json(&scope, json).await?;
            }
            Part::Layer => {
                let layer =
                    Chunk { span: None, length: request.content_length(), bytes: request.take_body() };
                self.v1.put_image_layer(&scope, &id, layer, checksum).await?;
                caller
                    .audit("push image", named_repository(request).unwrap_or_default(), &id.to_string())
                    .await;
            }
            _ => {
                let checksum = checksum.ok_or_else(|| {
                    bad_request("the checksum belongs in X-Docker-Checksum-Payload or X-Docker-Checksum")
                })?;
                self.v1.put_image_checksum(&scope, &id, checksum).await?;
            }
        }
        Ok(answer(&""))
    }

    async fn get_image(
        &self,
        request: &Request<'_>,
        scope: &SearchScope<'_>,
        id: &ImageId,
        part: Part,
        checksum: Option<&str>,
    ) -> Result<Reply> {
        let (registry, image) = (&self.registry, self.v1.find_image(scope, id).await?);
        Ok(match part {
            Part::Json => {
                let (size, _) = registry.blob_size(&image.repo, &image.layer, HeadIntent::Pull).await?;
                let reply = Reply::new(http::StatusCode::OK).text("application/json", image.json.text);
                let checksum = image.checksum.to_string();
                let reply = reply
                    .header("X-Docker-Checksum", &checksum)
                    .header("X-Docker-Checksum-Payload", checksum);
                size.into_iter().fold(reply, |reply, size| reply.header("X-Docker-Size", size))
            }
            Part::Layer => {
                // The reply is not marked immutable, since in another repository the same id may be another image.
                let representation = Representation::new(&image.layer, "application/octet-stream", false);
                let (content, source) = registry.blob(&image.repo, &image.layer, None).await?;
                let item = Item::Blob { digest: image.layer.clone(), size: content.size() };
                account(representation.reply(request, content).await?, &image.repo, item, source)
            }
            Part::Checksum => {
                if let Some(stated) = checksum {
                    self.v1.check_image(&image, stated).await?;
                }
                answer(&image.checksum)
            }
            Part::Ancestry => {
                answer(&self.v1.ancestry(image).await?.iter().map(|image| &image.json.id).collect::<Vec<_>>())
            }
            Part::Files => answer_with(self.v1.image_files(&image).await?),
            Part::Diff => answer_with(self.v1.image_diff(image).await?),
        })
    }
}
