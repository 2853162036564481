//! Several upstreams behind one address, and the settings of each.

use serde_json::json;

use crate::support::pki::Authority;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

#[test]
fn a_request_picks_its_upstream_by_ns_or_prefix() {
    let (first, second) = (Upstream::start(), Upstream::start());
    let layby =
        Layby::setup(&first.url).args(&["--upstream", &format!("two.example={}", second.url)]).start();
    let (one, two) = (first.manifest("app", "v1", "one"), second.manifest("app", "v1", "two"));
    layby.get(TAG).expect_blob(&one.blob);
    layby.get(&format!("{TAG}?ns={}", &first.url[7..])).expect_blob(&one.blob).expect_source("hit");
    assert_eq!(
        layby.get(&format!("{TAG}?ns=two.example")).expect_blob(&two.blob).header("oci-namespace"),
        "two.example"
    );
    layby.get("/v2/two.example/app/manifests/v1").expect_blob(&two.blob).expect_source("hit");
    layby.get(&one.path("two.example/app")).expect(404);
    assert_eq!(layby.get("/v2/_catalog").json()["repositories"], json!(["app", "two.example/app"]));

    let (shared, private) = (first.blob("app", 1, 1000), first.blob("app", 2, 1000));
    second.add_blob("app", &shared);
    for blob in [&shared, &private] {
        layby.get(&blob.path("app")).expect_blob(blob);
    }
    layby.get(&shared.path("two.example/app")).expect_blob(&shared);
    layby.get(&private.path("two.example/app")).expect(404);
    assert_eq!(second.downloads(), 0);
}

#[test]
fn an_unknown_ns_is_never_dialled() {
    let (upstream, stranger) = (Upstream::start(), Upstream::start());
    let layby = Layby::start(&upstream.url);
    layby.get(&format!("{TAG}?ns={}", &stranger.url[7..])).expect_error(404, "NAME_UNKNOWN");
    assert_eq!(upstream.state().connections + stranger.state().connections, 0);
}

#[test]
fn the_ready_file_names_eight_registries() {
    let names = "docker.io ghcr.io quay.io gcr.io registry.k8s.io public.ecr.aws mcr.microsoft.com nvcr.io";
    // Offline, and never asked for content, so none of them is contacted.
    let setup = names
        .split(' ')
        .skip(1)
        .fold(Layby::setup("docker.io"), |setup, name| setup.args(&["--upstream", name]));
    let file = include_str!("../../conf/registries.toml");
    let layby = setup.config(file).args(&["--offline"]).start();
    for name in names.split(' ') {
        let line = layby.process.wait_for_line(&format!("name={name} "));
        assert!(
            file.contains(&format!("url = \"{}\"", line.split("url=").nth(1).unwrap().trim_end_matches('/')))
        );
    }
}

#[test]
fn allow_and_deny_hold_for_every_spelling() {
    let upstream = Upstream::start();
    let keys = "name = 'docker.io'\nallow = ['library/*', 'team/*']\ndeny = 'library/bad'";
    let layby = Layby::setup(&format!("docker.io={}", upstream.url))
        .config(&format!("[[upstream]]\nurl = '{}'\n{keys}", upstream.url))
        .start();
    for repo in ["bad", "library/bad", "docker.io/bad", "other/app"] {
        assert!(
            layby
                .get(&format!("/v2/{repo}/manifests/v1"))
                .expect_error(403, "DENIED")
                .contains("allow and deny")
        );
        layby.get(&Blob::new("").path(repo)).expect(403);
        layby.get(&format!("/v2/{repo}/tags/list")).expect(403);
    }
    assert_eq!(upstream.count(""), 0);
    upstream.manifest("library/good", "v1", "a");
    layby.get("/v2/good/manifests/v1").expect(200);
    layby.push_image("other/app", "v1", &Image::single(1, "amd64", &[1]));
}

#[test]
fn tag_ttls_go_by_upstream_and_pattern() {
    let upstream = Upstream::start();
    let keys = "tag_ttl = '0s'\ntag_ttl_overrides = [{ tags = 'v*', ttl = '1h' }]";
    let layby = Layby::setup_with(&upstream.url, keys).start();
    for (tag, checks) in [("v1", 0), ("latest", 1)] {
        upstream.manifest("app", tag, tag);
        (0..2).for_each(|_| drop(layby.get(&format!("/v2/app/manifests/{tag}")).expect(200)));
        assert_eq!(upstream.count(&format!("HEAD /{tag}")), checks);
    }
}

#[test]
fn fallbacks_take_over_without_the_prefix_or_the_password() {
    let (main, spare) = (Upstream::start(), Upstream::start());
    for upstream in [&main, &spare] {
        upstream.state().habits.login = upstream::Login::Bearer;
    }
    let keys = format!(
        "path_prefix = 'hub'\nfallback_urls = ['{}']\nusername = 'me'\npassword = 'secret'",
        spare.url
    );
    let layby = Layby::setup_with(&main.url, &keys).args(&["--tag-ttl", "0"]).start();
    let (manifest, blob) = (main.manifest("hub/app", "v1", "a"), spare.blob("app", 1, 1000));
    layby.get(TAG).expect_blob(&manifest.blob);
    layby.get(&blob.path("app")).expect(404);
    main.go_down();
    layby.get(&blob.path("app")).expect_blob(&blob);
    // The fallback lacks the tag, which must not count as its deletion.
    layby.get(TAG).expect_blob(&manifest.blob).expect_source("stale");
    assert!(spare.requests("/token").iter().all(|request| request.header("authorization").is_none()));
}

#[test]
fn a_ca_file_and_a_client_certificate_are_used() {
    let authority = Authority::new();
    let upstream = Upstream::start_tls(authority.server_wanting_certificates());
    let (blob, identity) = (upstream.blob("app", 1, 1000), authority.issue("layby"));
    for (keys, status) in [
        ("ca_file = 'ca.pem'\nclient_cert = 'c.pem'\nclient_key = 'c.key'", 200),
        ("ca_file = 'ca.pem'", 502),
    ] {
        let setup = Layby::setup_with(&upstream.url, keys);
        for (name, pem) in
            [("ca.pem", &authority.pem()), ("c.pem", &identity.certificate), ("c.key", &identity.key)]
        {
            setup.write(name, pem);
        }
        setup.start().get(&blob.path("app")).expect(status);
    }
    assert!(
        Layby::setup_with(&upstream.url, "ca_file = 'layby.toml'")
            .refused()
            .contains("no valid PEM certificate")
    );
}

#[test]
fn a_client_certificate_goes_only_to_the_upstreams_own_hosts_and_listed_ones() {
    let authority = Authority::new();
    let [upstream, other] = [(); 2].map(|()| Upstream::start_tls(authority.server_wanting_certificates()));
    let (blob, identity) = (other.blob("app", 1, 1000), authority.issue("layby"));
    upstream.always("", &[Fault::redirect(307, &format!("{}{}", other.url, blob.path("app")))]);
    for (keys, status) in [
        (String::new(), 502),
        ("client_cert_hosts = ['*.example', '127.0.0.1:1']".into(), 502),
        (format!("client_cert_hosts = '{}'", &other.url[8..]), 200),
        ("client_cert_hosts = '127.0.0.1'".into(), 200),
        (format!("fallback_urls = ['{}']", other.url), 200),
    ] {
        let setup = Layby::setup_with(
            &upstream.url,
            &format!("ca_file = 'ca.pem'\nclient_cert = 'c.pem'\nclient_key = 'c.key'\n{keys}"),
        );
        for (name, pem) in
            [("ca.pem", &authority.pem()), ("c.pem", &identity.certificate), ("c.key", &identity.key)]
        {
            setup.write(name, pem);
        }
        let reply = setup.start().get(&blob.path("app")).expect(status);
        assert_eq!(reply.text().contains("client_cert_hosts"), status == 502);
    }
}

#[test]
fn the_connection_cap_queues_downloads_and_keeps_room_for_manifests() {
    let (upstream, gate) = (Upstream::start(), Gate::default());
    let layby = Layby::setup_with(&upstream.url, "max_connections = 3\nmax_bandwidth = '1GiB/s'")
        .args(&["--threads", "1"])
        .start();
    upstream.always("/blobs/", &[Fault::PauseAt(1, gate.clone())]);
    concurrently(7, |index| {
        if index > 0 {
            let blob = upstream.blob("app", index as u64, 1000);
            return drop(layby.get(&blob.path("app")).expect_blob(&blob));
        }
        eventually("all wait", || {
            layby.metric("layby_downloads", "") == 6.0 && upstream.count("/blobs/") == 2
        });
        upstream.manifest("app", "v1", "a");
        layby.get(TAG).expect(200);
        assert_eq!(upstream.count("/blobs/"), 2);
        gate.open();
    });
    assert_eq!(upstream.state().connections, 3);
}
