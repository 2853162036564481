//! The token endpoint, by GET and by OAuth form.

use http::{Method, StatusCode};
use serde_json::json;

use crate::access::Caller;
use crate::api::reply::Reply;
use crate::api::request::Request;
use crate::oci::{Code, Error, Result};
use crate::registry::Router;
use crate::support::wall_clock;

const FORM_LIMIT: usize = 64 << 10;

pub(super) async fn issue(request: &Request<'_>, caller: &mut Caller<'_>, router: &Router) -> Result<Reply> {
    let mut scopes: Vec<String> = request.queries("scope").map(Into::into).collect();
    let mut wants_refresh = request.query("offline_token").is_some_and(|value| value == "true");
    let mut service = request.query("service").map(String::from);
    if request.head.method == Method::POST {
        let form = request.read_body(FORM_LIMIT, Code::Unsupported, "a token request").await?;
        let fields = |name| {
            form_urlencoded::parse(&form)
                .filter(move |(key, _)| key == name)
                .map(|(_, value)| value.into_owned())
        };
        let field = |name| fields(name).next().unwrap_or_default();
        match &*field("grant_type") {
            "password" => {
                caller.log_in(&field("username"), &field("password")).await;
                wants_refresh |= field("access_type") == "offline";
            }
            "refresh_token" => {
                caller.resume_login(&field("refresh_token"));
                // A refresh token never yields a new one, or a login could be renewed for ever.
                wants_refresh = false;
            }
            _ => {
                let error =
                    Error::new(Code::Unsupported, "the grant_type must be `password` or `refresh_token`");
                return Err(error.with_status(StatusCode::BAD_REQUEST));
            }
        }
        scopes.extend(fields("scope"));
        service = fields("service").next().or(service);
    }
    let (token, life) = caller.issue_token(&scopes, service.as_deref(), router)?;
    let issued = humantime::format_rfc3339_seconds(wall_clock()).to_string();
    let mut body =
        json!({ "token": token, "access_token": token, "expires_in": life.as_secs(), "issued_at": issued });
    if wants_refresh && let Some(token) = caller.issue_refresh_token()? {
        body["refresh_token"] = token.into();
    }
    Ok(Reply::new(StatusCode::OK).fixed("Cache-Control", "no-store").json(&body))
}
