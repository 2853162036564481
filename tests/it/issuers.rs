//! Tokens that others sign: OIDC issuers and an outside token server.

use base64::prelude::*;
use jsonwebtoken::{Algorithm, EncodingKey, Header, get_current_timestamp as now};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde_json::{Value, json};

use crate::support::issuer::{Issuer, json_answer};
use crate::support::pki::{Authority, Identity};
use crate::support::*;

fn key(identity: &Identity) -> EncodingKey {
    EncodingKey::from_ec_pem(identity.key.as_bytes()).unwrap()
}

/// Signs `claims` with `changes` laid over them.
fn sign(identity: &Identity, header: &Header, claims: &Value, changes: Value) -> String {
    let mut claims = claims.clone();
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    jsonwebtoken::encode(header, &claims, &key(identity)).unwrap()
}

fn publish(issuer: &Upstream, id: &str, identity: &Identity) {
    let mut jwk = json!(jsonwebtoken::jwk::Jwk::from_encoding_key(&key(identity), Algorithm::ES256).unwrap());
    jwk["kid"] = id.into();
    issuer.heal();
    for (path, body) in [
        ("/openid-configuration", json!({ "jwks_uri": format!("{}/keys", issuer.url) })),
        ("/keys", json!({ "keys": [{ "kty": "odd" }, jwk] })),
    ] {
        issuer.always(path, &[Fault::Answer(200, vec![], body.to_string())]);
    }
}

#[test]
fn an_oidc_token_is_a_password() {
    let (issuer, authority) = (Upstream::start(), Authority::new());
    let [first, second] = ["first", "second"].map(|name| authority.issue(name));
    publish(&issuer, "one", &first);
    let config = format!(
        "[[oidc]]\nname = 'ci'\nissuer = '{}'\naudience = 'layby'\nclaims = {{ owner = 'acme' }}\n\
         [[rule]]\nusers = 'ci:job-*'\nclaims = {{ 'k8s/namespace' = 'prod' }}\nrepositories = 'prod/*'\nallow = ['push']\n\
         [[rule]]\ngroups = 'ci:builders'\nrepositories = 'test/*'\nallow = ['push']",
        issuer.url
    );
    let layby = Layby::setup("none").config(&config).start();
    let claims = json!({ "iss": issuer.url, "aud": "layby", "sub": "job-1", "exp": now() + 600, "owner": "acme", "k8s": { "namespace": "prod" } });
    let header = |id: &str| Header { kid: Some(id.into()), ..Header::new(Algorithm::ES256) };
    let push =
        |client: http::Client, repo: &str| client.send("POST", &format!("/v2/{repo}/blobs/uploads/"), b"");
    for (signer, changes, repo, status, cause) in [
        (&first, json!({}), "prod/app", 202, ""),
        (&first, json!({}), "test/app", 403, "no rule"),
        (&first, json!({ "groups": ["builders"] }), "test/app", 202, ""),
        (&first, json!({ "k8s": { "namespace": "dev" } }), "prod/app", 403, "no rule"),
        (&first, json!({ "owner": "stranger" }), "prod/app", 401, "claims"),
        (&first, json!({ "aud": "other" }), "prod/app", 401, "audience"),
        (&first, json!({ "aud": null }), "prod/app", 401, "audience"),
        (&first, json!({ "iss": "http://other.example" }), "prod/app", 401, "wrong"),
        (&first, json!({ "exp": now() - 600 }), "prod/app", 401, "expired"),
        (&second, json!({}), "prod/app", 401, "not signed"),
    ] {
        let reply =
            push(layby.login("oidc", &sign(signer, &header("one"), &claims, changes)), repo).expect(status);
        assert!(reply.text().contains(cause), "{}", reply.text());
    }
    let token = layby
        .login("oidc", &sign(&first, &header("one"), &claims, json!({})))
        .token("repository:prod/app:push");
    push(layby.bearer(&token), "prod/app").expect(202);
    assert_eq!(issuer.count("/keys"), 1);

    publish(&issuer, "two", &second);
    let rotated = sign(&second, &header("two"), &claims, json!({}));
    eventually("the new key is fetched", || push(layby.login("oidc", &rotated), "prod/app").status == 202);
}

#[test]
fn an_outside_token_server_decides_by_its_tokens() {
    let (authority, upstream) = (Authority::new(), Upstream::start());
    let (listed, chained, stranger) =
        (Authority::new().issue("listed"), authority.issue("chained"), Authority::new().issue("stranger"));
    let config = "[token_server]\nrealm = 'https://auth.example/token'\nservice = 'reg'\nissuer = 'auth'\ncertificates = 'signers.pem'";
    let setup = Layby::setup(&upstream.url).args(&[
        "--anonymous",
        "none",
        "--upstream",
        &format!("two.example={}", upstream.url),
    ]);
    setup.write("signers.pem", authority.pem() + &listed.certificate);
    let layby = setup.config(config).start();
    upstream.manifest("app", "v1", "a");
    assert_eq!(
        layby.get("/v2/").header("www-authenticate"),
        r#"Bearer realm="https://auth.example/token",service="reg""#
    );
    layby.get("/auth/token").expect(404);

    let access = json!([{ "type": "repository", "name": "app", "actions": ["pull"] }]);
    let claims = json!({ "iss": "auth", "aud": "reg", "sub": "ann", "exp": now() + 600, "access": access });
    for (signer, changes, is_good) in [
        (&listed, json!({}), true),
        (&chained, json!({}), true),
        (&stranger, json!({}), false),
        (&listed, json!({ "aud": "x" }), false),
    ] {
        let der = CertificateDer::from_pem_slice(signer.certificate.as_bytes()).unwrap();
        let header = Header { x5c: Some(vec![BASE64_STANDARD.encode(der)]), ..Header::new(Algorithm::ES256) };
        let holder = layby.bearer(&sign(signer, &header, &claims, changes));
        holder.get("/v2/app/manifests/v1").expect(if is_good { 200 } else { 401 });
        holder.get("/v2/app/manifests/v1?ns=two.example").expect(401);
        holder.get("/v2/_catalog").expect(401);
        holder.send("POST", "/v2/app/blobs/uploads/", b"").expect(401);
    }
}

#[test]
fn an_issuers_documents_may_need_a_login_and_be_behind_redirects() {
    let (issuer, api_server, cdn) = (Issuer::unpublished(), Upstream::start(), Upstream::start());
    issuer.server.script("/openid-configuration", 1, &[Fault::status(403)]);
    issuer.server.always("/openid-configuration", &[Fault::redirect(301, "/moved")]);
    issuer
        .server
        .always("/moved", &[json_answer(&json!({ "jwks_uri": format!("{}/jwks", api_server.url) }))]);
    api_server.always("/jwks", &[Fault::redirect(302, &format!("{}/keys", cdn.url))]);
    cdn.always("/keys", &[json_answer(&issuer.keys())]);
    let setup = Layby::setup("none").config(&format!("{}token_file = 'pod.token'", issuer.config()));
    assert!(setup.refused().contains("pod.token"));
    setup.write("pod.token", "first\n");
    let layby = setup.start();
    let job = layby.login("oidc", &issuer.token("job", 300));
    assert!(job.get("/v2/").expect_error(401, "UNAUTHORIZED").contains("cannot get the keys"));
    layby.process.wait_for_line("`token_file`");

    setup.write("pod.token", "renewed\n");
    eventually("the keys are fetched", || job.get("/v2/").status == 200);
    for (server, path, login) in [
        (&issuer.server, "/moved", Some("Bearer renewed")),
        (&api_server, "/jwks", Some("Bearer renewed")),
        (&cdn, "/keys", None),
    ] {
        let request = &server.requests(path)[0];
        assert_eq!(request.header("authorization"), login, "{path}");
        assert!(request.header("accept").unwrap().contains("application/json"));
    }
}

#[test]
fn an_outside_token_opens_a_private_upstream_and_pushed_content_only_by_their_names() {
    let (signer, upstream) = (Authority::new().issue("signer"), Upstream::start());
    let (table, flag) = logins::private_upstream("corp", &upstream.url);
    let server = "[token_server]\nrealm = 'https://auth.example/token'\nservice = 'reg'\nissuer = 'auth'\ncertificates = 'signer.pem'";
    let setup = Layby::setup(&flag).config(&format!("{table}{server}"));
    setup.write("signer.pem", &signer.certificate);
    let layby = setup.start();
    let holder = |repo: &str| {
        let access = json!([{ "type": "repository", "name": repo, "actions": ["pull", "push"] }]);
        let claims =
            json!({ "iss": "auth", "aud": "reg", "sub": "ann", "exp": now() + 600, "access": access });
        layby.remote().bearer(&sign(&signer, &Header::new(Algorithm::ES256), &claims, json!({})))
    };
    let manifest = upstream.manifest("payroll/db", "v1", "a");
    holder("shop/app").get("/v2/payroll/db/manifests/v1").expect(401);
    holder("payroll/db").get("/v2/payroll/db/manifests/v1").expect(200);
    holder("team/app").put_manifest("team/app", "v1", &manifest).expect(201);
    holder("corp/team/app").put_manifest("corp/team/app", "v2", &manifest).expect(401);
}

#[test]
fn nobody_can_sign_up_as_an_issuers_user() {
    let issuer =
        "[[oidc]]\nname = 'account'\nissuer = 'http://127.0.0.1:0'\naudience = 'a'\nclaims = { a = 'b' }";
    let setup = Layby::setup("none").args(&["--v1-api"]).config(&format!("v1_signups = true\n{issuer}"));
    assert!(setup.refused().contains("no issuer may be named `account`"));
}

#[test]
fn an_issuers_documents_may_be_compressed() {
    let (issuer, mut packer) =
        (Issuer::unpublished(), flate2::write::GzEncoder::new(Vec::new(), Default::default()));
    serde_json::to_writer(&mut packer, &issuer.keys()).unwrap();
    let body = packer.finish().unwrap();
    let head = format!("HTTP/1.1 200 OK\r\nContent-Encoding: gzip\r\nContent-Length: {}\r\n\r\n", body.len());
    issuer.server.always("/keys", &[Fault::Raw([head.as_bytes(), &body].concat(), upstream::Ending::Close)]);
    let layby =
        Layby::setup("none").config(&format!("{}jwks_url = '{}/keys'", issuer.config(), issuer.server.url));
    layby.start().login("oidc", &issuer.token("job", 300)).get("/v2/").expect(200);
}

#[test]
fn every_documented_kind_of_signature_is_checked() {
    use Algorithm::*;
    use aws_lc_rs::encoding::AsDer;
    use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair, RsaKeyPair};

    let generate = |kind| rcgen::KeyPair::generate_for(kind).unwrap().serialize_der();
    let rsa = RsaKeyPair::generate(aws_lc_rs::rsa::KeySize::Rsa2048).unwrap().as_der().unwrap();
    let rsa = format!(
        "-----BEGIN PRIVATE KEY-----\n{}\n-----END PRIVATE KEY-----",
        BASE64_STANDARD.encode(rsa.as_ref())
    );
    let rsa = EncodingKey::from_rsa_pem(rsa.as_bytes()).unwrap();
    let mut keys: Vec<_> =
        [RS256, RS384, RS512, PS256, PS384, PS512].map(|algorithm| (algorithm, rsa.clone())).into();
    keys.push((ES256, EncodingKey::from_ec_der(&generate(&rcgen::PKCS_ECDSA_P256_SHA256))));
    keys.push((ES384, EncodingKey::from_ec_der(&generate(&rcgen::PKCS_ECDSA_P384_SHA384))));
    let describe = |(algorithm, key): &(Algorithm, EncodingKey)| {
        json!(jsonwebtoken::jwk::Jwk::from_encoding_key(key, *algorithm).unwrap())
    };
    let mut public: Vec<_> = keys.iter().map(describe).collect();
    let edwards = Ed25519KeyPair::generate().unwrap();
    keys.push((EdDSA, EncodingKey::from_ed_der(edwards.to_pkcs8v1().unwrap().as_ref())));
    public.push(
        json!({ "kty": "OKP", "crv": "Ed25519", "x": BASE64_URL_SAFE_NO_PAD.encode(edwards.public_key()) }),
    );
    public.iter_mut().enumerate().for_each(|(id, key)| key["kid"] = id.to_string().into());

    let issuer = Issuer::unpublished();
    let setup = Layby::setup("none").config(&format!("{}jwks_file = 'keys.json'", issuer.config()));
    setup.write("keys.json", json!({ "keys": public }).to_string());
    let layby = setup.start();
    for (id, (algorithm, key)) in keys.iter().enumerate() {
        let header = Header { kid: Some(id.to_string()), ..Header::new(*algorithm) };
        let [token, other] = ["job", "other"].map(|subject| {
            let claims = json!({ "iss": issuer.server.url, "aud": "layby", "sub": subject, "exp": now() + 300, "owner": "acme" });
            jsonwebtoken::encode(&header, &claims, key).unwrap()
        });
        let mismatched =
            format!("{}.{}", token.rsplit_once('.').unwrap().0, other.rsplit_once('.').unwrap().1);
        let statuses = [token, mismatched].map(|token| layby.login("oidc", &token).get("/v2/").status);
        assert_eq!(statuses, [200, 401], "{algorithm:?}");
    }
}
