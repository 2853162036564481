//! Upstreams that fail, throttle or forget.

use crate::support::daemons::isolate;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

/// A layby that checks every time, with the tag cached.
fn primed(upstream: &Upstream, keys: &str) -> (Layby, Manifest) {
    let layby = Layby::setup_with(&upstream.url, keys).args(&["--tag-ttl", "0"]).start();
    let manifest = upstream.manifest("app", "v1", "first");
    layby.get(TAG).expect(200);
    (layby, manifest)
}

#[test]
fn only_the_first_client_waits_for_a_silent_upstream_and_recovery_is_noticed() {
    let upstream = Upstream::start();
    let (layby, first) = primed(&upstream, "read_timeout = '10m'");
    upstream.manifest("app", "v2", "other");
    layby.get("/v2/app/manifests/v2").expect(200);
    upstream.always("", &[Fault::Silent(Gate::default())]);
    layby.get(TAG).expect_blob(&first.blob).expect_source("stale");
    assert_eq!(layby.metric("layby_upstream_up", ""), 0.0);

    // A client that waited would get this answer, and not the stale one.
    upstream.heal();
    upstream.always("/latest", &[Fault::Silent(Gate::default())]);
    upstream.script("/v2/app/manifests/v2", 1, &[Fault::status(404)]);
    layby.get("/v2/app/manifests/v2").expect(200).expect_source("stale");
    assert_eq!(layby.metric("layby_cache_requests_total", "stale"), 2.0);

    eventually("the check behind that answer is in", || layby.metric("layby_upstream_up", "") == 1.0);
    let second = upstream.manifest("app", "v1", "second");
    layby.get(TAG).expect_blob(&second.blob);
}

#[test]
fn recovery_is_noticed_with_no_client_asking() {
    let upstream = Upstream::start();
    let (layby, _) = primed(&upstream, "read_timeout = '10m'");
    upstream.always("", &[Fault::Silent(Gate::default())]);
    layby.get(TAG).expect_source("stale");
    upstream.heal();
    layby.process.wait_for_line("upstream answers again");
    layby.get(TAG).expect_source("hit");
}

#[test]
fn a_429_is_honoured_and_passed_on() {
    let upstream = Upstream::start();
    let (layby, manifest) = primed(&upstream, "");
    let headers =
        [("Retry-After", "600"), ("RateLimit-Remaining", "0;w=21600"), ("RateLimit-Limit", "100;w=21600")];
    upstream.script(
        "",
        1,
        &[Fault::Answer(429, headers.map(|(name, value)| (name, value.into())).into(), String::new())],
    );
    for path in ["/v2/app/manifests/cold", "/v2/app/manifests/another"] {
        let reply = layby.get(path);
        assert!((500..=600).contains(&reply.header("retry-after").parse::<u32>().unwrap()));
        reply.expect_error(429, "TOOMANYREQUESTS");
    }
    assert_eq!(upstream.count(""), 2);
    upstream.script("", 1, &[Fault::Answer(429, vec![("Retry-After", "600".into())], String::new())]);
    (0..2).for_each(|_| _ = layby.get(TAG).expect_blob(&manifest.blob).expect_source("stale"));
    assert_eq!(upstream.count(""), 3);
    assert_eq!(
        ["remaining", "limit"].map(|name| layby.metric(&format!("layby_upstream_quota_{name}"), "")),
        [0.0, 100.0]
    );
}

#[test]
fn a_running_download_sits_out_a_short_429() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 1000));
    upstream.script("", 1, &[Fault::CutAt(10)]);
    upstream.script("", 1, &[Fault::Answer(429, vec![("Retry-After", "1".into())], String::new())]);
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn each_failure_becomes_an_error_that_names_the_upstream_and_the_cause() {
    let upstream = Upstream::start();
    let layby = Layby::setup(&format!("up.example={}", upstream.url));
    let layby = layby
        .config(&format!("[[upstream]]\nname = 'up.example'\nurl = '{}'\nread_timeout = '1s'", upstream.url))
        .start();
    let challenge = Fault::Answer(401, vec![("WWW-Authenticate", "Basic realm=x".into())], "<html>".into());
    for (index, (fault, status, code, cause)) in [
        (challenge, 404, "MANIFEST_UNKNOWN", "needs a login"),
        (Fault::status(403), 403, "DENIED", "403"),
        (Fault::status(404), 404, "MANIFEST_UNKNOWN", "not found"),
        (Fault::status(500), 502, "UNAVAILABLE", "500"),
        (Fault::HangUp, 502, "UNAVAILABLE", "broke"),
        (Fault::Silent(Gate::default()), 504, "UNAVAILABLE", "timed out"),
    ]
    .into_iter()
    .enumerate()
    {
        upstream.always(&format!("/r{index}/"), &[fault]);
        let reply = layby.get(&format!("/v2/r{index}/manifests/v1"));
        assert_eq!(reply.header("www-authenticate"), "");
        let message = reply.expect_error(status, code);
        assert!(message.contains("upstream up.example") && message.contains(cause), "{message}");
    }
}

#[test]
fn dns_and_connection_failures_are_named() {
    // In a network of its own, no name resolves and no port is open.
    if isolate(&[]) {
        for (url, cause) in [
            ("https://registry.invalid", "DNS lookup of registry.invalid"),
            ("http://127.0.0.1:1", "refused"),
        ] {
            assert!(Layby::start(url).get(TAG).expect_error(502, "UNAVAILABLE").contains(cause), "{url}");
        }
    }
}

#[test]
fn not_found_is_remembered_briefly() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::setup(&upstream.url).config("not_found_ttl = '1m'").start(), Blob::new("x"));
    for _ in 0..3 {
        for path in [TAG, &blob.path("app"), &Manifest::noted("a").path("app")] {
            layby.get(path).expect(404);
            layby.head(path).expect(404);
        }
    }
    assert_eq!(upstream.count(""), 3);
    let layby = Layby::setup(&upstream.url).config("not_found_ttl = '100ms'").start();
    layby.get(TAG).expect(404);
    upstream.manifest("app", "v1", "a");
    eventually("the new tag is seen", || layby.get(TAG).status == 200);
}

#[test]
fn a_deleted_tag_goes_unless_it_is_to_be_kept() {
    for (keys, status) in [("", 404), ("keep_deleted_tags = true", 200)] {
        let upstream = Upstream::start();
        let (layby, _) = primed(&upstream, keys);
        upstream.state().manifests.clear();
        layby.get(TAG).expect(status);
        upstream.go_down();
        assert_eq!(layby.restart().get(TAG).status == 200, status == 200);
    }
}

#[test]
fn offline_mode_never_contacts_upstream() {
    let upstream = Upstream::start();
    let (mut layby, manifest) = primed(&upstream, "");
    layby.setup = layby.setup.clone().args(&["--offline"]);
    let layby = layby.restart();
    layby.get(TAG).expect_blob(&manifest.blob);
    assert!(
        layby
            .get(&upstream.blob("app", 1, 10).path("app"))
            .expect_error(404, "BLOB_UNKNOWN")
            .contains("offline")
    );
    layby.get(&format!("/v2/app/referrers/{}", manifest.digest())).expect(404);
    assert_eq!(upstream.state().connections, 1);
}
