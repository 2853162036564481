//! Rights where they meet private upstreams, aliases and the admin API.

use serde_json::{Value, json};

use super::STORE;
use crate::support::issuer::Issuer;
use crate::support::logins::{private_upstream, rule};
use crate::support::*;

fn tag(repo: &str) -> String {
    format!("/v2/{repo}/manifests/v1")
}

fn closed(upstreams: &[String], config: &str) -> Layby {
    STORE
        .setup("none")
        .with_upstreams(upstreams)
        .users(&["ann", "bo"])
        .args(&["--anonymous", "none"])
        .config(config)
        .start()
}

fn named(names: &[&str], upstream: &Upstream) -> Vec<String> {
    names.iter().map(|name| format!("{name}={}", upstream.url)).collect()
}

fn order(client: &http::Client, call: &str, body: Value) -> http::Reply {
    client.send("POST", &format!("/api/v1/{call}"), body.to_string().as_bytes())
}

#[test]
fn every_kind_of_login_needs_a_rule_for_a_private_upstream() {
    let (upstream, issuer, image) = (Upstream::start(), Issuer::start(), Image::single(1, "amd64", &[1]));
    ["payroll/db", "shop/app"].iter().for_each(|repo| upstream.add_image(repo, "v1", &image));
    let (table, flag) = private_upstream("corp", &upstream.url);
    let rules =
        [rule("*", "shop/*", "push"), rule("ann", "payroll/*", "pull"), rule("anonymous", "*", "pull")]
            .concat();
    let layby =
        STORE.setup(&flag).users(&["ann", "bo"]).config(&[table, issuer.config(), rules].concat()).start();
    let remote = layby.remote();
    assert!(is_whole(&remote.user("ann"), "payroll/db", &image));
    for login in [remote.user("bo"), remote.login("oidc", &issuer.token("job", 300))] {
        assert!(is_whole(&login, "shop/app", &image));
        for client in [&login, &remote.bearer(&login.token("repository:payroll/db:pull"))] {
            for path in
                [tag("payroll/db"), image.blobs[0].path("payroll/db"), "/v2/payroll/db/tags/list".into()]
            {
                assert!(client.get(&path).expect_error(403, "DENIED").contains("[[rule]]"));
            }
            assert_eq!(client.get("/v2/_catalog").json()["repositories"], json!(["shop/app"]));
        }
        let mount = format!("/v2/shop/x/blobs/uploads/?mount={}&from=payroll/db", image.blobs[0].digest);
        login.send("POST", &mount, b"").expect(202);
    }
    let narrow = remote.bearer(&remote.user("ann").token("repository:shop/app:pull"));
    assert!(
        narrow.get(&tag("payroll/db")).expect(401).header("www-authenticate").contains("insufficient_scope")
    );
}

#[test]
fn a_change_of_upstreams_gives_no_right_to_pushed_content_and_drops_none() {
    let upstream = Upstream::start();
    let upkeep = "gc = { grace = '0s' }\nretention = [{ repositories = 'ghcr.io/*', keep_tags = 1 }]\n";
    let config = [upkeep, &rule("ann", "team/*", "push"), &rule("bo", "ghcr.io/*", "push delete")].concat();
    let layby = closed(&named(&["docker.io", "ghcr.io"], &upstream), &config);
    layby.user("ann").put_manifest("team/secret", "v1?tag=v2", &Manifest::noted("a")).expect(201);

    let layby = layby.restart_with(&named(&["ghcr.io", "docker.io"], &upstream));
    layby.process.wait_for_line("matches the pushed repository team/secret only by an alias");
    for repo in ["team/secret", "ghcr.io/team/secret"] {
        for method in ["GET", "PUT", "DELETE"] {
            assert!(
                layby
                    .user("bo")
                    .send(method, &tag(repo), b"")
                    .expect_error(403, "DENIED")
                    .contains("[[rule]]")
            );
        }
        layby.user("ann").get(&tag(repo)).expect(200);
    }
    assert_eq!(layby.user("bo").get("/v2/_catalog").json()["repositories"], json!([]));
    assert_eq!(layby.json(&["gc"])["tags"], json!([]));
}

#[test]
fn a_first_push_is_stored_under_a_name_that_its_pusher_has_a_right_to() {
    let upstream = Upstream::start();
    let (layby, image) = (
        closed(&named(&["docker.io"], &upstream), &rule("ann", "library/*", "push")),
        Image::single(1, "amd64", &[1]),
    );
    layby.user("ann").push_image("app", "v1", &image);
    assert!(is_whole(&layby.user("ann"), "app", &image));
    assert_eq!(layby.user("ann").get("/v2/_catalog").json()["repositories"], json!(["library/app"]));
}

#[test]
fn a_local_only_name_belongs_to_no_upstream() {
    let upstream = Upstream::start();
    let rules = [
        rule("ann", "{team,reg.example}/*", "push"),
        rule("bo", "docker.io/*", "push"),
        rule("anonymous", "docker.io/*", "pull"),
    ];
    let layby = closed(
        &named(&["docker.io"], &upstream),
        &format!("local_only = ['team/*', 'reg.example/*']\n{}", rules.concat()),
    );
    let manifest = Manifest::noted("a");
    for repo in ["team/secret", "reg.example/app"] {
        layby.user("ann").put_manifest(repo, "v1", &manifest).expect(201);
    }
    for repo in ["team/secret", "docker.io/team/secret", "team/new", "docker.io/team/new"] {
        layby.get(&tag(repo)).expect(401);
        layby.user("bo").put_manifest(repo, "v1", &manifest).expect(403);
    }
    let layby = layby.restart_with(&named(&["docker.io", "reg.example:5000"], &upstream));
    for repo in ["reg.example/app", "reg.example/new"] {
        layby.user("ann").get(&format!("/v2/{repo}/manifests/v9")).expect(404);
    }
    assert_eq!(upstream.count(""), 0);
}

#[test]
fn a_refusal_is_the_same_whether_or_not_the_repository_exists() {
    let upstream = Upstream::start();
    let layby = closed(
        &named(&["docker.io"], &upstream),
        &(rule("ann", "*", "push") + &rule("bo", "shop/*", "push admin")),
    );
    for repo in ["secret", "other.example/secret"] {
        layby.user("ann").put_manifest(repo, "v1", &Manifest::noted("a")).expect(201);
    }
    for user in [None, Some("bo")] {
        let [registry, admin] =
            [&layby.client, &layby.admin].map(|to| user.map_or(to.remote(), |user| to.remote().user(user)));
        for prefix in ["", "library/", "docker.io/", "other.example/"] {
            let told = |name: &str| {
                let repo = format!("{prefix}{name}");
                let mut replies = vec![
                    registry.get(&tag(&repo)),
                    registry.send("PUT", &tag(&repo), b""),
                    admin.get(&format!("/api/v1/tags?repository={repo}")),
                ];
                replies.extend(
                    ["warm", "evict", "unpin"]
                        .map(|call| order(&admin, call, json!({ "image": format!("{repo}:v1") }))),
                );
                let told = replies.iter().map(|reply| {
                    format!("{} {} {}", reply.status, reply.header("www-authenticate"), reply.text())
                });
                told.collect::<String>().replace(name, "")
            };
            assert_eq!(told("secret"), told("absent"));
        }
    }
}

#[test]
fn an_admin_keeps_to_the_repositories_of_its_rule() {
    let upkeep = "gc = { grace = '0s' }\nretention = [{ repositories = '*', keep_tags = 1 }]\n";
    let rules = [
        rule("ann", "*", "push"),
        rule("bo", "shop/*", "push admin"),
        "[[rule]]\nusers = 'cy'\nallow = ['admin']".into(),
    ];
    let layby = STORE
        .setup("none")
        .users(&["ann", "bo", "cy"])
        .args(&["--anonymous", "none"])
        .config(&(upkeep.to_owned() + &rules.concat()))
        .start();
    let (bo, cy) = (layby.admin.remote().user("bo"), layby.admin.remote().user("cy"));
    for (repo, seed) in [("hr/secret", 1), ("shop/app", 2)] {
        let image = Image::single(seed, "amd64", &[10]);
        for tag in ["old", "new"] {
            layby.user("ann").push_image(repo, tag, &image);
        }
        layby.setup.tamper_with_blob(&image.blobs[0]);
    }
    order(&bo, "warm", json!({ "image": "shop/app:new" })).expect(200);
    for admin in [&bo, &cy] {
        order(admin, "warm", json!({ "image": "hr/secret:new" })).expect_error(403, "DENIED");
    }
    assert_eq!(order(&bo, "gc", json!({})).json()["tags"], json!(["shop/app:old"]));
    assert_eq!(order(&cy, "gc", json!({ "dry_run": true })).json()["tags"], json!([]));
    assert_eq!(layby.json(&["gc", "--dry-run"])["tags"], json!(["hr/secret:old"]));
    assert_eq!(order(&bo, "verify", json!({})).json()["damaged_images"], json!(["shop/app:new"]));

    layby.setup.tamper(
        "repositories/hr+secret/tags/old"
            .replace('+', if layby.setup.bucket.is_some() { "!" } else { "+" })
            .as_str(),
        Some(b"{"),
    );
    assert!(order(&layby.admin, "verify", json!({})).text().contains("hr/secret"));
    for admin in [&bo, &cy] {
        for (call, body) in [("gc", json!({})), ("verify", json!({})), ("verify", json!({ "repair": true }))]
        {
            let told = order(admin, call, body).expect(200).text();
            assert!(!told.contains("hr/secret"), "{told}");
        }
    }
}

#[test]
fn a_listing_reads_no_config_that_the_repository_lacks() {
    let (layby, image) = (
        closed(&["none".into()], &(rule("ann", "hr/*", "push") + &rule("bo", "shop/*", "push"))),
        Image::single(1, "riscv64", &[]),
    );
    layby.user("ann").push_image("hr/secret", "v1", &image);
    let mut config = image.blobs[0].descriptor(content::OCI_CONFIG);
    config["urls"] = json!(["https://elsewhere.example"]);
    layby
        .user("bo")
        .put_manifest(
            "shop/app",
            "v1",
            &Manifest::new(content::OCI_MANIFEST, json!({ "config": config, "layers": [] })),
        )
        .expect(201);
    let platforms = |user, repo| {
        layby.admin.user(user).get(&format!("/api/v1/tags?repository={repo}")).json()["tags"][0]["platforms"]
            .clone()
    };
    assert_eq!(
        [platforms("ann", "hr/secret"), platforms("bo", "shop/app")],
        [json!(["linux/riscv64"]), json!([])]
    );
}

#[test]
fn a_push_to_a_mirrored_repository_cuts_off_none_of_its_readers() {
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[1]));
    ["v1", "v2"].iter().for_each(|tag| upstream.add_image("library/app", tag, &image));
    let layby = closed(
        &named(&["docker.io"], &upstream),
        &(rule("ann", "*", "push") + &rule("bo", "docker.io/*", "pull")),
    );
    let (bo, pushed) = (layby.user("bo"), Manifest::noted("ours"));
    layby.user("ann").put_manifest("app", "v2?tag=ours", &pushed).expect(201);
    assert!(is_whole(&bo, "app", &image));
    bo.get(&tag("app")).expect(200);
    assert_eq!(bo.get("/v2/app/tags/list").json()["tags"], json!(["v1", "v2"]));
    for reference in ["v2", "ours", pushed.digest()] {
        bo.get(&format!("/v2/app/manifests/{reference}")).expect_error(403, "DENIED");
    }
}

#[test]
fn merely_starting_an_upload_settles_no_name() {
    let upstream = Upstream::start();
    let rules = rule("ann", "team/*", "push") + &rule("bo", "docker.io/*", "push");
    let layby = closed(&named(&["docker.io"], &upstream), &rules);
    layby.user("bo").begin_upload("team/app");
    layby.user("ann").push_image("team/app", "v1", &Image::single(1, "amd64", &[1]));
    assert_eq!(layby.user("ann").get("/v2/_catalog").json()["repositories"], json!(["team/app"]));
}

#[test]
fn a_pushed_local_name_hides_docker_hubs_whichever_upstream_is_first() {
    let (upstream, ours) = (Upstream::start(), Manifest::noted("ours"));
    upstream.manifest("team/app", "v1", "a stranger's");
    let layby = STORE.setup(&named(&["docker.io"], &upstream)[0]).config("local_only = 'team/*'").start();
    layby.put_manifest("docker.io/team/app", "v1", &ours).expect(201);
    let layby = layby.restart_with(&named(&["ghcr.io", "docker.io"], &upstream));
    for path in [tag("team/app"), tag("docker.io/team/app"), tag("team/app") + "?ns=docker.io"] {
        assert_eq!(layby.get(&path).header("docker-content-digest"), ours.digest(), "{path}");
    }
}

#[test]
fn reordering_upstreams_never_makes_retention_stricter() {
    let upstream = Upstream::start();
    let config = "retention = [{ repositories = 'docker.io/prod/*', keep_tags = 2 }, { repositories = '*', keep_tags = 1 }]";
    let mut layby = STORE.setup(&named(&["docker.io"], &upstream)[0]).config(config).start();
    for tag in ["a", "b", "c"] {
        layby.put_manifest("prod/app", tag, &Manifest::noted(tag)).expect(201);
    }
    for order in [["docker.io", "ghcr.io"], ["ghcr.io", "docker.io"]] {
        layby = layby.restart_with(&named(&order, &upstream));
        assert_eq!(layby.json(&["gc", "--dry-run"])["tags"], json!(["prod/app:a"]), "{order:?}");
    }
}
