//! The token endpoint, by GET and by OAuth form.

use std::time::SystemTime;

use http::{Method, StatusCode};
use serde_json::json;

use crate::access::Caller;
use crate::api::{Reply, Request};
use crate::oci::{Code, Error, Result};

const FORM_LIMIT: usize = 64 << 10;

pub(super) async fn issue(request: &Request<'_>, caller: &mut Caller<'_>) -> Result<Reply> {
    let mut scopes: Vec<String> = request.queries("scope").map(Into::into).collect();
    if request.head.method == Method::POST {
        let form = request.read_body(FORM_LIMIT, Code::Unsupported, "a token request").await?;
        let fields = |name| {
            form_urlencoded::parse(&form)
                .filter(move |(key, _)| key == name)
                .map(|(_, value)| value.into_owned())
        };
        let field = |name| fields(name).next().unwrap_or_default();
        if field("grant_type") != "password" {
            return Err(Error::new(Code::Unsupported, "the grant_type must be `password`")
                .with_status(StatusCode::BAD_REQUEST));
        }
        caller.log_in(&field("username"), &field("password")).await;
        scopes.extend(fields("scope"));
    }
    let (token, life) = caller.issue_token(&scopes, Default::default())?;
    let issued = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let body =
        json!({ "token": token, "access_token": token, "expires_in": life.as_secs(), "issued_at": issued });
    Ok(Reply::new(StatusCode::OK).fixed("Cache-Control", "no-store").json(&body))
}
