//! Logins and rules.

use rustix::process::Signal;
use serde_json::json;

use super::STORE;
use crate::support::logins::htpasswd;
use crate::support::*;

const TAG: &str = "/v2/team/app/manifests/v1";
const RULES: &str = "groups = { devs = ['dev'] }\n\
    [[rule]]\ngroups = 'devs'\nrepositories = 'team/*'\nallow = ['push', 'delete']\n\
    [[rule]]\nusers = 'guest'\nrepositories = 'guest/*'\nallow = ['push']\n";

fn closed(upstream: &str, config: &str) -> layby::Setup {
    STORE.setup(upstream).users(&["dev", "guest"]).args(&["--anonymous", "none"]).config(config)
}

#[test]
fn every_route_against_every_kind_of_caller() {
    let (layby, blob, manifest) = (closed("none", RULES).start(), Blob::new("x"), Manifest::noted("a"));
    let dev = layby.user("dev");
    dev.push_blob("team/app", &blob);
    dev.put_manifest("team/app", "v1", &manifest).expect(201);
    let (upload, cancelled) = (dev.begin_upload("team/app"), dev.begin_upload("team/app"));
    let scopes = "repository:team/app:pull,push,delete registry:catalog:*";
    // Signed with the same key, by an instance whose tokens have no life.
    let brief = closed("none", "token_ttl = '0s'");
    std::fs::create_dir(brief.data()).unwrap();
    std::fs::copy(layby.setup.data().join("token.key"), brief.data().join("token.key")).unwrap();
    let expired = layby.bearer(&brief.start().user("dev").token(scopes));
    eventually("it has expired", || expired.get("/v2/").text().contains("expired"));
    let (wrong_scope, allowed) = (
        layby.bearer(&dev.token("repository:team/other:pull,push,delete")),
        layby.bearer(&dev.token(scopes)),
    );

    for (method, path, body, success) in [
        ("GET", "/v2/".into(), &b""[..], 200),
        ("GET", "/v2/_catalog".into(), b"", 200),
        ("GET", TAG.into(), b"", 200),
        ("HEAD", TAG.into(), b"", 200),
        ("PUT", TAG.into(), &manifest.blob.bytes, 201),
        ("GET", blob.path("team/app"), b"", 200),
        ("HEAD", blob.path("team/app"), b"", 200),
        ("GET", "/v2/team/app/tags/list".into(), b"", 200),
        ("GET", format!("/v2/team/app/referrers/{}", manifest.digest()), b"", 200),
        ("POST", "/v2/team/app/blobs/uploads/".into(), b"", 202),
        ("POST", format!("/v2/team/app/blobs/uploads/?mount={}", blob.digest), b"", 201),
        ("GET", upload.clone(), b"", 204),
        ("PATCH", upload.clone(), b"x", 202),
        ("PUT", format!("{upload}?digest={}", blob.digest), b"", 201),
        ("DELETE", cancelled, b"", 204),
        ("DELETE", TAG.into(), b"", 202),
        ("DELETE", blob.path("team/app"), b"", 202),
    ] {
        let in_repo = path.contains("team/app");
        for (who, client, status) in [
            ("anonymous", &layby.client, 401),
            ("wrong password", &layby.login("guest", "wrong"), 401),
            ("expired token", &expired, 401),
            ("wrong scope", &wrong_scope, if path == "/v2/" { 200 } else { 401 }),
            ("no rule", &layby.user("guest"), if in_repo { 403 } else { 200 }),
            ("allowed", &allowed, success),
        ] {
            let reply = client.send(method, &path, body);
            assert_eq!(reply.status, status, "{method} {path} by {who}: {}", reply.text());
            let challenge = reply.header("www-authenticate");
            assert_eq!(
                challenge.starts_with(&format!("Bearer realm=\"{}/auth/token\"", layby.url)),
                status == 401
            );
            assert_eq!(challenge.contains("scope=\"repository:team/app:"), status == 401 && in_repo);
        }
    }
}

#[test]
fn a_docker_hub_login_is_anonymous_for_pulls_and_never_logged() {
    let upstream = Upstream::start();
    upstream.manifest("team/app", "v1", "a");
    let mut layby = STORE.setup(&upstream.url).users(&["dev"]).args(&["--log-level", "debug"]).start();
    for user in ["hub-user", "dev"] {
        let stranger = layby.login(user, "hub-secret");
        layby.bearer(&stranger.token("repository:team/app:pull")).get(TAG).expect(200);
        stranger.get(TAG).expect(200);
        for path in
            ["/v2/", "/auth/token?account=hub-user", "/auth/token?scope=repository:team/app:pull,push"]
        {
            assert!(stranger.get(path).expect_error(401, "UNAUTHORIZED").contains("password is wrong"));
        }
    }
    // With logins, being on layby's machine no longer allows a push.
    layby
        .bearer(&layby.token("repository:team/app:pull,push"))
        .put_manifest("team/app", "v2", &Manifest::noted("b"))
        .expect(401);
    layby.stop(Signal::TERM);
    assert!(!layby.process.log().contains("hub-"));
    assert!(upstream.requests("").iter().all(|request| request.header("authorization").is_none()));
}

#[test]
fn tokens_come_by_post_too_and_survive_a_restart() {
    let layby = closed("none", "").start();
    let post = |form: &str| layby.send("POST", "/auth/token", form.as_bytes());
    post("grant_type=password&username=dev&password=wrong&scope=repository:a:pull").expect(401);
    post("grant_type=refresh_token&refresh_token=x").expect(400);
    let issued =
        post("grant_type=password&username=dev&password=dev-pw&scope=repository:a:push+repository:b:push")
            .json();
    let layby = layby.restart();
    let holder = layby.bearer(issued["access_token"].as_str().unwrap());
    for repo in ["a", "b"] {
        holder.begin_upload(repo);
    }
    layby.bearer(&holder.token("repository:c:push")).send("POST", "/v2/c/blobs/uploads/", b"").expect(401);
    closed("none", "").start().bearer(issued["token"].as_str().unwrap()).get("/v2/").expect(401);
}

#[test]
fn rules_see_the_resolved_name() {
    let (hub, other) = (Upstream::start(), Upstream::start());
    let rules = "[[rule]]\nanonymous = true\nrepositories = ['library/alpine', 'team/*']\nallow = ['pull']";
    let layby = closed(&format!("docker.io={}", hub.url), rules)
        .args(&["--upstream", &format!("ghcr.io={}", other.url)])
        .start();
    for (upstream, repo) in
        [(&hub, "library/alpine"), (&hub, "library/nginx"), (&hub, "team/app"), (&other, "team/app")]
    {
        upstream.manifest(repo, "v1", "a");
    }
    for (repo, query, status) in [
        ("alpine", "", 200),
        ("docker.io/library/alpine", "", 200),
        ("team/app", "?ns=docker.io", 200),
        ("nginx", "", 401),
        ("team/app", "?ns=ghcr.io", 401),
        ("ghcr.io/team/app", "", 401),
    ] {
        layby.get(&format!("/v2/{repo}/manifests/v1{query}")).expect(status);
    }
}

#[test]
fn mounts_and_the_catalog_reveal_only_what_may_be_pulled() {
    let (layby, blob) = (closed("none", RULES).start(), Blob::new("secret"));
    layby.user("dev").push_blob("team/app", &blob);
    layby.user("guest").push_blob("guest/app", &Blob::new("own"));
    for from in ["&from=team/app", ""] {
        let mount = |user, repo| {
            layby.user(user).send(
                "POST",
                &format!("/v2/{repo}/blobs/uploads/?mount={}{from}", blob.digest),
                b"",
            )
        };
        mount("guest", "guest/app").expect(202);
        mount("dev", "team/copy").expect(201);
    }
    assert_eq!(layby.user("guest").get("/v2/_catalog").json()["repositories"], json!(["guest/app"]));
    layby.user("guest").send("DELETE", &Blob::new("own").path("guest/app"), b"").expect_error(403, "DENIED");
}

#[test]
fn an_immutable_tag_is_set_once() {
    let layby = STORE.setup("none").config("[[immutable]]\nrepositories = 'team/*'\ntags = 'v*'").start();
    let raced = concurrently(8, |index| {
        layby.put_manifest("team/app", "v1", &Manifest::noted(&index.to_string())).status
    });
    assert_eq!(raced.iter().filter(|status| **status == 201).count(), 1);
    let (winner, other) = (
        Manifest::noted(&raced.iter().position(|status| *status == 201).unwrap().to_string()),
        Manifest::noted("other"),
    );
    layby.put_manifest("team/app", "v1", &winner).expect(201);
    layby.put_manifest("team/app", "latest?tag=v1", &other).expect_error(403, "DENIED");
    for path in [TAG, &winner.path("team/app")] {
        assert!(layby.send("DELETE", path, b"").expect_error(403, "DENIED").contains("immutable"));
    }
    for manifest in [&winner, &other] {
        layby.put_manifest("team/app", "latest", manifest).expect(201);
    }
}

#[test]
fn content_fetched_with_credentials_is_not_for_strangers() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1]));
    upstream.add_image("team/app", "v1", &image);
    let setup =
        |keys: &str| STORE.setup_with(&upstream.url, &format!("username = 'me'\npassword = 'pw'\n{keys}"));
    setup("public = true").start().remote().get(TAG).expect(200);
    for (setup, status, code) in
        [(setup(""), 403, "DENIED"), (setup("").users(&["dev"]), 401, "UNAUTHORIZED")]
    {
        let layby = setup.args(&["--anonymous", "push"]).start();
        layby.process.wait_for_line("set `public = true`");
        let stranger = layby.remote();
        for path in [TAG, &image.blobs[0].path("team/app"), "/v2/team/app/tags/list"] {
            layby.get(path).expect(200);
            assert!(stranger.get(path).expect_error(status, code).contains("public = true"));
            assert_eq!(stranger.user("dev").get(path).status == 200, status == 401);
        }
        assert_eq!(stranger.get("/v2/_catalog").json()["repositories"], json!([]));
        stranger.put_manifest("team/app", "copy", image.top()).expect_error(400, "MANIFEST_BLOB_UNKNOWN");
        stranger
            .send("POST", &format!("/v2/x/blobs/uploads/?mount={}&from=team/app", image.blobs[0].digest), b"")
            .expect(202);
    }
}

#[test]
fn sighup_reloads_users_rules_and_upstreams_unless_a_file_is_bad() {
    let upstream = Upstream::start();
    upstream.manifest("team/app", "v1", "a");
    let layby = closed(&upstream.url, RULES).start();
    let holder = layby.bearer(&layby.user("dev").token("repository:team/app:pull"));
    layby.setup.write("htpasswd", "dev:cleartext\n");
    layby.process.signal(Signal::HUP);
    let line = layby.process.wait_for_line("keeping the old settings");
    assert!(line.contains("htpasswd:1") && !line.contains("cleartext"));
    holder.get(TAG).expect(200);

    layby.setup.write(
        "htpasswd",
        format!("\u{feff}# staff\r\n\r\n {}", htpasswd(&["new", "dev"], 4).replace('\n', " \r\n")),
    );
    let rule = "[[rule]]\nusers = 'new'\nrepositories = '*'\nallow = ['pull']";
    layby
        .setup
        .write("layby.toml", format!("{rule}\n[[upstream]]\nurl = '{}'\ndeny = 'other/*'", upstream.url));
    layby.process.signal(Signal::HUP);
    layby.process.wait_for_line("reloaded");
    holder.get(TAG).expect(401);
    layby.user("dev").get(TAG).expect(403);
    layby.user("new").get(TAG).expect(200);
    assert!(layby.user("new").get("/v2/other/app/tags/list").expect_error(403, "DENIED").contains("deny"));
}

#[test]
fn the_audit_log_says_who_changed_what() {
    let (layby, blob, manifest) = (
        closed("none", "audit_log = 'audit'\ntrusted_proxies = ['127.0.0.1']").start(),
        Blob::new("x"),
        Manifest::noted("a"),
    );
    layby.user("dev").push_blob("app", &blob);
    layby.user("dev").put_manifest("app", "v1", &manifest).expect(201);
    layby.user("dev").get("/v2/app/manifests/v1").expect(200);
    layby.remote().user("guest").send("DELETE", "/v2/app/manifests/v1", b"").expect(202);
    let text = std::fs::read_to_string(layby.setup.dir.path().join("audit")).unwrap();
    let lines = text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    let told: Vec<_> = lines
        .map(|line| {
            ["user", "client", "action", "repository", "target"]
                .map(|key| line[key].as_str().unwrap().to_owned())
        })
        .collect();
    assert_eq!(
        told,
        [
            ["dev", "127.0.0.1", "push blob", "app", &blob.digest],
            ["dev", "127.0.0.1", "push manifest", "app", &format!("v1 {}", manifest.digest())],
            ["guest", "192.0.2.1", "delete manifest", "app", "v1"],
        ]
    );
}

#[test]
fn changes_through_the_admin_listener_are_guarded() {
    let config = "metrics_listen = '127.0.0.1:0'\n[[rule]]\nusers = 'dev'\nallow = ['admin']";
    let reload = |client: &http::Client| client.send("POST", "/api/v1/reload", b"").status;
    let layby = closed("none", config).start();
    assert_eq!(reload(&layby.admin), 204);
    assert_eq!(reload(&layby.admin.with("Origin", &layby.admin.url)), 204);
    assert_eq!(
        reload(&layby.admin.with("Origin", "http://rebound.example").with("Host", "rebound.example")),
        401
    );
    for (name, value) in [("Origin", "http://page.example"), ("Sec-Fetch-Site", "same-site")] {
        assert_eq!(reload(&layby.admin.user("dev").with(name, value)), 403);
    }
    let metrics =
        http::Client::new(layby.process.wait_for_line("metrics listening").split("url=").nth(1).unwrap());
    assert_eq!(
        (metrics.get("/metrics").status, metrics.get("/readyz").status, reload(&metrics)),
        (200, 200, 404)
    );

    // In a network of its own, so that listening on every address exposes nothing.
    if daemons::isolate(&[]) {
        let layby = closed("none", config).args(&["--admin-listen", "0.0.0.0:0"]).start();
        let admin = http::Client::new(&layby.admin.url.replace("0.0.0.0", "127.0.0.1"));
        assert_eq!([&admin, &admin.user("guest"), &admin.user("dev")].map(reload), [401, 403, 204]);
    }
}

#[test]
fn the_realm_follows_only_a_trusted_proxy() {
    for (config, realm) in [
        ("trusted_proxies = ['127.0.0.0/8']", Some("https://registry.example")),
        ("external_url = 'https://fixed.example'", Some("https://fixed.example")),
        ("trusted_proxies = ['10.0.0.0/8']", None),
    ] {
        let layby = closed("none", config).start();
        let older = layby.with("X-Forwarded-Proto", "https").with("X-Forwarded-Host", "registry.example");
        for client in [older, layby.with("Forwarded", "for=192.0.2.1;proto=https;host=registry.example")] {
            let expected =
                format!("Bearer realm=\"{}/auth/token\",service=\"layby\"", realm.unwrap_or(&layby.url));
            assert_eq!(client.get("/v2/").header("www-authenticate"), expected);
            assert!(client.user("dev").begin_upload("app").starts_with("/v2/app/"));
        }
    }
}
