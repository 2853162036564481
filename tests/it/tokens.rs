//! How long layby's own tokens last: never past the password or the issuer that they rest on.

use base64::prelude::*;
use jsonwebtoken::get_current_timestamp as now;

use super::STORE;
use crate::support::issuer::Issuer;
use crate::support::logins::htpasswd;
use crate::support::*;

const SCOPE: &str = "repository:app:pull,push";

fn push(client: &http::Client) -> u16 {
    client.send("POST", "/v2/app/blobs/uploads/", b"").status
}

fn seconds_left(token: &str) -> u64 {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1).unwrap()).unwrap();
    serde_json::from_slice::<serde_json::Value>(&claims).unwrap()["exp"]
        .as_u64()
        .unwrap()
        .saturating_sub(now())
}

fn v1_token(client: &http::Client) -> String {
    let reply = client.send("PUT", "/v1/repositories/app/", b"[]").expect(200);
    reply.header("x-docker-token").split(['=', ',']).nth(1).unwrap().into()
}

/// As `docker login` asks for it.
fn refresh_token(client: &http::Client) -> Option<String> {
    let reply = client.get("/auth/token?service=layby&client_id=docker&offline_token=true").expect(200);
    reply.json()["refresh_token"].as_str().map(String::from)
}

fn redeem(layby: &Layby, token: &str, scope: &str) -> http::Reply {
    let form = format!("grant_type=refresh_token&refresh_token={token}&scope={scope}&access_type=offline");
    layby.send("POST", "/auth/token?offline_token=true", form.as_bytes())
}

fn holder(layby: &Layby, issued: http::Reply) -> http::Client {
    layby.bearer(issued.expect(200).json()["access_token"].as_str().unwrap())
}

#[test]
fn every_token_ends_with_its_issuer() {
    let issuer = Issuer::start();
    let config = issuer.config();
    let layby = STORE.setup("none").users(&["ann"]).args(&["--v1-api"]).config(&config).start();
    let job = layby.login("oidc", &issuer.token("job", 300));
    let (tokens, refresh) = ([job.token(SCOPE), v1_token(&job)], refresh_token(&job).unwrap());
    for (config, status) in [
        (format!("{config}jwks_url = '{}/keys'", issuer.server.url), 202),
        (String::new(), 401),
        (config.replace("acme", "other"), 401),
        (config.replace("127.0.0.1", "localhost"), 401),
    ] {
        layby.reload(&config);
        assert_eq!(tokens.each_ref().map(|token| push(&layby.bearer(token))), [status; 2], "{config}");
        assert_eq!(redeem(&layby, &refresh, SCOPE).status == 200, status == 202, "{config}");
    }
}

#[test]
fn a_v1_token_does_not_outlive_its_login() {
    let issuer = Issuer::start();
    let layby = STORE.setup("none").users(&["ann"]).args(&["--v1-api"]).config(&issuer.config()).start();
    assert!((1..=300).contains(&seconds_left(&v1_token(&layby.login("oidc", &issuer.token("job", 300))))));
    assert!(seconds_left(&v1_token(&layby.user("ann"))) > 3 * 3600);
}

#[test]
fn a_refresh_token_outlives_its_oidc_token_and_cannot_be_renewed() {
    let issuer = Issuer::start();
    let layby = STORE.setup("none").config(&issuer.config()).start();
    // Most of the allowance for differing clocks is used up.
    let job = layby.login("oidc", &issuer.token("job", -22));
    let refresh = refresh_token(&job).unwrap();
    assert!((11 * 3600..=12 * 3600).contains(&seconds_left(&refresh)));
    eventually("the OIDC token has expired", || push(&job) == 401);
    let layby = layby.restart();
    let issued = redeem(&layby, &refresh, SCOPE);
    assert!(issued.json()["refresh_token"].is_null());
    let holder = holder(&layby, issued);
    assert_eq!([push(&holder), push(&layby.bearer(&refresh))], [202, 401]);
    assert_eq!([refresh_token(&holder), refresh_token(&layby)], [None, None]);
    redeem(&layby, &holder.token(SCOPE), SCOPE).expect(400);
}

#[test]
fn a_refresh_token_ends_with_its_password_or_its_time() {
    let layby = STORE.setup("none").users(&["ann"]).config("").start();
    let form = b"grant_type=password&username=ann&password=ann-pw&access_type=offline";
    let refresh =
        layby.send("POST", "/auth/token", form).json()["refresh_token"].as_str().unwrap().to_owned();
    assert_eq!(push(&holder(&layby, redeem(&layby, &refresh, SCOPE))), 202);
    assert!(layby.user("ann").get("/auth/token").json()["refresh_token"].is_null());

    layby.setup.write("htpasswd", htpasswd(&["ann"], 4));
    layby.reload("refresh_token_ttl = '1s'");
    assert!(redeem(&layby, &refresh, SCOPE).expect_error(401, "UNAUTHORIZED").contains("has changed"));
    let brief = refresh_token(&layby.user("ann")).unwrap();
    eventually("it has expired", || redeem(&layby, &brief, SCOPE).text().contains("refresh_token_ttl"));
    // dockerd offers a mirror the refresh token that it has for Docker Hub.
    holder(&layby, redeem(&layby, "of-another-registry", "repository:app:pull"))
        .get("/v2/app/tags/list")
        .expect(404);
    layby.reload("refresh_token_ttl = '0s'");
    assert_eq!(refresh_token(&layby.user("ann")), None);
}

#[test]
fn a_shorter_life_for_refresh_tokens_ends_those_that_were_issued() {
    let issuer = Issuer::start();
    let layby = STORE.setup("none").users(&["ann"]).config(&issuer.config()).start();
    let logins = [layby.user("ann"), layby.login("oidc", &issuer.token("job", 300))];
    let tokens = logins.map(|login| refresh_token(&login).unwrap());
    for (setting, status) in [
        ("refresh_token_ttl = '90d'", 200),
        ("refresh_token_ttl = '1h'", 401),
        ("refresh_token_ttl = '0s'", 401),
    ] {
        layby.reload(&format!("{setting}\n{}", issuer.config()));
        assert_eq!(tokens.each_ref().map(|token| redeem(&layby, token, SCOPE).status), [status; 2]);
    }
}
