//! Upstreams that a table of `hosts` admits.

use serde_json::json;

use crate::support::daemons::*;
use crate::support::*;

const ANY_LOCAL: &str = "[[upstream]]\nhosts = ['127.0.0.1:*']\nscheme = 'http'\n";
const LOOPBACK: &str = "redirect_networks = ['127.0.0.0/8']\n";

fn host(upstream: &Upstream) -> &str {
    upstream.url.trim_start_matches("http://")
}

fn start(store: Store, listed: &Upstream, config: &str) -> Layby {
    store.setup(&format!("first.example={}", listed.url)).config(config).start()
}

#[test]
fn a_matching_host_is_mirrored_by_ns_or_path_and_serves_after_a_restart_offline() {
    for store in [Store::Disk, Store::Bucket] {
        let (listed, other) = (Upstream::start(), Upstream::start());
        let (manifest, blob) = (other.manifest("org/app", "v1", "x"), other.blob("org/app", 1, 5000));
        let (ns, prefixed) = (host(&other), format!("{}/org/app", host(&other).replace(':', "-")));
        let layby = start(store, &listed, &format!("tag_ttl = '0s'\n{ANY_LOCAL}{LOOPBACK}"));
        layby.get(&format!("/v2/org/app/manifests/v1?ns={ns}")).expect_blob(&manifest.blob);
        layby.get(&format!("{}?ns={ns}", blob.path("org/app"))).expect_blob(&blob);
        layby.settle();
        layby.get(&blob.path(&prefixed)).expect_blob(&blob).expect_source("hit");
        layby.get("/v2/org/app/manifests/v1?ns=ghcr.io").expect_error(404, "NAME_UNKNOWN");
        assert_eq!((other.downloads(), listed.count("")), (1, 0));
        assert!(layby.metric("layby_fetched_bytes_total", "127.0.0.1:*") >= 5000.0);
        assert!(!layby.admin.get("/metrics").text().contains(ns));

        other.go_down();
        let layby = layby.restart();
        assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!([prefixed]));
        layby.get(&format!("/v2/{prefixed}/manifests/v1")).expect_blob(&manifest.blob).expect_source("stale");
        layby.get(&format!("{}?ns={ns}", blob.path("org/app"))).expect_blob(&blob);
        layby.reload("");
        layby.get(&format!("{}?ns={ns}", blob.path("org/app"))).expect_error(404, "NAME_UNKNOWN");
    }
}

#[test]
fn a_private_address_is_not_dialled_unless_its_network_is_listed() {
    let (listed, other) = (Upstream::start(), Upstream::start());
    let layby = start(Store::Disk, &listed, ANY_LOCAL);
    let refusal =
        layby.get(&format!("/v2/app/manifests/v1?ns={}", host(&other))).expect_error(502, "UNAVAILABLE");
    assert!(refusal.contains("redirect_networks"), "{refusal}");
    assert_eq!(other.state().connections, 0);
}

#[test]
fn a_listed_upstream_wins_under_its_hosts_name_too() {
    let listed = Upstream::start();
    listed.manifest("app", "v1", "x");
    let table = format!("[[upstream]]\nname = 'first.example'\nurl = '{}'\ndeny = 'app'\n", listed.url);
    let layby = start(Store::Disk, &listed, &format!("{ANY_LOCAL}{LOOPBACK}{table}"));
    layby.get(&format!("/v2/app/manifests/v1?ns={}", host(&listed))).expect_error(403, "DENIED");
    layby
        .get(&format!("/v2/{}/app/manifests/v1", host(&listed).replace(':', "-")))
        .expect_error(403, "DENIED");
}

#[test]
fn each_host_gets_only_its_own_login() {
    let (listed, [known, other]) = (Upstream::start(), [Upstream::start(), Upstream::start()]);
    let setup = Layby::setup(&listed.url);
    let auths = json!({ "auths": { host(&known): { "username": "ann", "password": "ann-secret" } } });
    let file = setup.write("config.json", auths.to_string());
    let layby = setup.config(&format!("{ANY_LOCAL}{LOOPBACK}docker_config = '{file}'")).start();
    for (upstream, status) in [(&known, 200), (&other, 404)] {
        upstream.manifest("app", "v1", "x");
        upstream.let_read("app", &["ann"]);
        let target = format!("/v2/app/manifests/v1?ns={}", host(upstream));
        layby.get(&target).expect(status);
        layby.remote().get(&target).expect_error(403, "DENIED");
    }
    assert!(other.requests("/token").iter().all(|request| request.header("authorization").is_none()));
}

#[test]
fn settings_for_one_host_are_refused_by_name() {
    for (keys, cause) in [
        ("hosts = ['*']\nurl = 'http://127.0.0.1:1'", "`url` does not go with `hosts`"),
        ("hosts = ['*']\nusername = 'a'\npassword = 'b'", "`username` does not go with `hosts`"),
        ("hosts = ['*']\nclient_cert = 'a'\nclient_key = 'b'", "`client_cert` does not go with `hosts`"),
        ("hosts = ['https://*.pkg.dev']", "no scheme or path"),
        ("url = 'http://127.0.0.1:1'\nscheme = 'http'", "`scheme` goes with `hosts`"),
    ] {
        let said = Layby::setup("http://127.0.0.1:1").config(&format!("[[upstream]]\n{keys}")).refused();
        assert!(said.contains(cause), "{said}");
    }
}

#[test]
fn made_up_hosts_take_bounded_memory_and_no_labels_and_push_out_no_real_one() {
    let (listed, real) = (Upstream::start(), Upstream::start());
    real.manifest("app", "v1", "x");
    let offline = "[[upstream]]\nhosts = ['*.invalid']\noffline = true\n";
    let layby = start(Store::Disk, &listed, &format!("{offline}{ANY_LOCAL}{LOOPBACK}"));
    layby.get(&format!("/v2/app/manifests/v1?ns={}", host(&real))).expect(200);
    let ask = |hosts: std::ops::Range<usize>| {
        hosts.for_each(|host| _ = layby.get(&format!("/v2/app/tags/list?ns=h{host}.invalid")).expect(404));
        (layby.process.memory_mib("RssAnon"), layby.admin.get("/metrics").text().matches("upstream=").count())
    };
    let (before, after) = (ask(0..1000), ask(1000..4000));
    assert!(after.0 < before.0 + 12.0 && after.1 == before.1, "{before:?} {after:?}");
    assert_eq!(layby.json(&["status"])["upstreams"][1]["name"], host(&real));
}

#[test]
fn ctr_reaches_any_registry_through_the_default_hosts_file() {
    if !isolate(&["containerd", "ctr"]) {
        return;
    }
    let (listed, other, image) =
        (Upstream::start(), Upstream::start(), Image::for_both_platforms(1, &[1000]));
    other.add_image("org/app", "v1", &image);
    let layby = start(Store::Disk, &listed, &format!("{ANY_LOCAL}{LOOPBACK}"));
    let (hosts, name) = (
        layby.set_up("containerd", &[]).join("etc/containerd/certs.d"),
        format!("{}/org/app:v1", host(&other)),
    );
    for _ in ["online", "offline"] {
        run(Containerd::start().ctr(&["images", "pull", "--hosts-dir"]).arg(&hosts).arg(&name));
        layby.settle();
        other.go_down();
    }
    assert!(other.requests("").iter().all(|request| request.header("x-layby-instance").is_some()));
}
