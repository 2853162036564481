//! Who may do what through V1, and its accounts.

use serde_json::json;

use super::STORE;
use super::v1::{chain, start};
use crate::support::tars::tar;
use crate::support::v1::V1Image;
use crate::support::*;

const OWN_REPOSITORIES: &str = "
    [[rule]]\nusers = 'ann'\nrepositories = 'ann/*'\nallow = ['push', 'delete']
    [[rule]]\nusers = 'bo'\nrepositories = 'bo/*'\nallow = ['push']";

fn with_users(anonymous: &str, config: &str) -> Layby {
    STORE
        .setup("none")
        .users(&["ann", "bo"])
        .args(&["--v1-api", "--anonymous", anonymous])
        .config(config)
        .start()
}

fn sign_up(layby: &Layby, name: &str, password: &str) -> http::Reply {
    let form = json!({ "username": name, "password": password, "email": "a@example.com" });
    layby.send("POST", "/v1/users/", form.to_string().as_bytes())
}

#[test]
fn an_id_reveals_nothing_of_a_repository_that_the_caller_may_not_read() {
    let (layby, images) = (with_users("none", OWN_REPOSITORIES), chain());
    let (ann, bo) = (layby.user("ann"), layby.user("bo"));
    ann.v1_writer("ann/app").v1_push("ann/app", "latest", &images[..2]);
    ann.v1_send(&images[2]);
    for stranger in [bo.clone(), bo.v1_writer("bo/app")] {
        for image in &images[1..] {
            for part in ["json", "layer", "ancestry", "files", "diff", "checksum"] {
                stranger.get(&image.path(part)).expect(404);
            }
            stranger.v1_tag("bo/app", "stolen", &image.id).expect(404);
        }
        stranger
            .send("PUT", &images[1].path("json"), images[1].json.as_bytes())
            .expect_v1_error(400, "parent");
    }
    let mount = format!("/v2/bo/app/blobs/uploads/?mount={}", content::sha256(&images[2].layer));
    bo.send("POST", &mount, b"").expect(202);
    bo.with("Cookie", "layby_repository=ann/app").get(&images[0].path("layer")).expect(403);
    let token = bo.get("/v1/repositories/bo/app/images").header("x-docker-token").replace("\"bo/", "\"ann/");
    layby.with("Authorization", &format!("Token {token}")).get(&images[0].path("layer")).expect(401);
    layby
        .with("Authorization", r#"Token signature=123abc,repository="ann/app",access=read"#)
        .get(&images[0].path("layer"))
        .expect(401);
    layby.get(&images[0].path("layer")).expect(401);
    bo.send("PUT", "/v1/repositories/ann/app/auth", b"").expect(403);
    ann.v1_reader("ann/app").v1_tag("ann/app", "other", &images[0].id).expect(401);
    assert_eq!(bo.get("/v1/search?q=app").json()["results"].as_array().unwrap().len(), 1);
    layby.get("/v1/search?q=app").expect(401);
}

#[test]
fn an_id_never_replaces_an_image() {
    let (layby, [base, ..]) = (with_users("pull", OWN_REPOSITORIES), chain());
    let (ann, fake) =
        (layby.user("ann").v1_writer("ann/app"), V1Image { layer: tar(&[("evil", b"")]), ..base.clone() });
    ann.v1_push("ann/app", "latest", std::slice::from_ref(&base));
    for part in ["json", "layer"] {
        for client in [&ann, &layby.user("bo")] {
            client.send("PUT", &fake.path(part), fake.json.as_bytes()).expect_v1_error(409, "already exists");
        }
    }
    let bo = layby.user("bo").v1_writer("bo/app");
    bo.v1_push("bo/app", "latest", std::slice::from_ref(&fake));
    for (client, image) in [(&ann, &base), (&layby.client, &base), (&bo, &fake)] {
        assert_eq!(client.get(&base.path("layer")).body, image.layer);
    }
}

#[test]
fn strangers_cannot_push_through_v1_either() {
    let (layby, [base, ..]) = (start("none", "allow_delete = false"), chain());
    for path in [
        &*base.path("json"),
        "/v1/repositories/a/",
        "/v1/repositories/a/tags/b",
        "/v1/repositories/a/properties",
    ] {
        layby.remote().send("PUT", path, base.json.as_bytes()).expect_v1_error(403, "--anonymous push");
    }
    layby.send("DELETE", "/v1/repositories/a/", b"").expect_v1_error(405, "allow_delete");
}

#[test]
fn a_private_repository_is_closed_to_anonymous_readers_in_both_protocols() {
    let (mut layby, images) = (with_users("pull", ""), chain());
    let set = |layby: &Layby, access| {
        layby.user("ann").send(
            "PUT",
            "/v1/repositories/app/properties",
            json!({ "access": access }).to_string().as_bytes(),
        )
    };
    layby.user("ann").v1_push("app", "latest", &images);
    set(&layby, "secret").expect(400);
    for (access, statuses, found) in [("private", [401, 401, 404], 0), ("public", [200; 3], 1)] {
        set(&layby, access).expect(200);
        layby = layby.restart();
        assert_eq!(
            layby.user("bo").get("/v1/repositories/app/properties").json(),
            json!({ "access": access })
        );
        let paths = ["/v2/app/manifests/latest", "/v1/repositories/app/tags", &images[0].path("layer")];
        assert_eq!(paths.map(|path| layby.get(path).status), statuses);
        assert_eq!(layby.get("/v1/search").json()["num_results"], found);
    }
}

#[test]
fn logins_work_and_creating_accounts_is_off_unless_configured() {
    let layby = with_users("pull", "");
    assert_eq!(layby.user("ann").get("/v1/users/").expect(200).json(), "OK");
    assert_eq!(layby.get("/v1/users").expect(401).header("www-authenticate"), "Basic realm=\"layby\"");
    layby.login("", "").get("/v1/search").expect(200);
    layby.login("ann", "wrong").get("/users").expect(401);
    sign_up(&layby, "newcomer", "secret").expect_v1_error(403, "v1_signups");
    sign_up(&layby, "ann", "ann-pw").expect(401);
    layby
        .user("ann")
        .send("PUT", "/v1/users/ann/", br#"{"password":"changed"}"#)
        .expect_v1_error(403, "htpasswd");
}

#[test]
fn an_account_is_made_and_changed_and_its_password_is_never_stored() {
    let layby = with_users("pull", "v1_signups = true");
    for (name, password) in
        [("abc", "hunter2"), ("Upper", "hunter2"), ("valid", "1234"), ("valid", &*"a".repeat(73))]
    {
        sign_up(&layby, name, password).expect(400);
    }
    layby
        .send("POST", "/v1/users", br#"{"username":"valid","password":"hunter2"}"#)
        .expect_v1_error(400, "email");
    for name in ["first", "second"] {
        assert_eq!(sign_up(&layby, name, "hunter2").expect(201).json(), "User Created");
    }
    for name in ["first", "ann"] {
        sign_up(&layby, name, "hunter3").expect_v1_error(401, "already exists");
    }
    let layby = layby.crash_and_restart();
    let (first, change) =
        (layby.login("first", "hunter2"), br#"{"password":"hunter3","email":"b@example.com"}"#);
    let token = layby.bearer(&first.token("repository:app:pull"));
    token.get("/v2/").expect(200);
    for (client, name, status) in [
        (&layby.client, "first", 401),
        (&token, "first", 401),
        (&first, "second", 403),
        (&first, "nobody", 404),
        (&first, "first", 204),
    ] {
        client.send("PUT", &format!("/v1/users/{name}/"), change).expect(status);
    }
    first.get("/v1/users").expect(401);
    token.get("/v2/").expect(401);
    layby.login("first", "hunter3").get("/v1/users").expect(200);
    let stored = match &layby.setup.bucket {
        Some(bucket) => bucket.send("GET", "catalog.json", b"").text(),
        None => std::fs::read_to_string(layby.setup.data().join("accounts.json")).unwrap(),
    };
    assert!(stored.contains("b@example.com") && !(stored + &layby.process.log()).contains("hunter"));
}

#[test]
fn a_new_account_has_only_the_rights_that_rules_give_it() {
    let rules = "[[rule]]\nusers = 'boss'\nrepositories = '*'\nallow = ['push']\n[[rule]]\nusers = 'account:*'\nrepositories = 'sandbox'\nallow = ['push']";
    for (rules, in_sandbox) in [("", 403), (rules, 200)] {
        let upstream = Upstream::start();
        upstream.manifest("secret", "v1", "a");
        let layby = start(&upstream.url.replace("://", "://me:pw@"), &format!("v1_signups = true\n{rules}"));
        sign_up(&layby, "boss", "boss-pw").expect(201);
        let account = layby.user("boss").remote();
        account.send("PUT", "/v1/repositories/sandbox/", b"[]").expect(in_sandbox);
        account.send("POST", "/v2/app/blobs/uploads/", b"").expect(403);
        account.get("/v2/secret/manifests/v1").expect(401);
    }
}

#[test]
fn an_admin_of_some_repositories_cannot_take_over_an_account() {
    let rules = logins::rule("ann", "*", "admin") + &logins::rule("bo", "shop/*", "admin");
    let layby = with_users("none", &format!("v1_signups = true\n{rules}"));
    sign_up(&layby, "robot", "robot-pw").expect(201);
    for (admin, status) in [("bo", 403), ("ann", 204)] {
        layby
            .remote()
            .user(admin)
            .send("PUT", "/v1/users/robot/", br#"{"password":"known-now"}"#)
            .expect(status);
    }
}

#[test]
fn search_takes_the_token_that_dockerd_fetches_for_it() {
    let layby = with_users("none", "");
    let searcher = layby.bearer(&layby.user("ann").token("registry:catalog:search"));
    searcher.get("/v1/search?q=app").expect(200);
    searcher.get("/v2/_catalog").expect(401);
}
