//! How content gets from upstream to clients, once and intact.

use crate::support::pki::Authority;
use crate::support::upstream::Ending;
use crate::support::upstream::Login;
use crate::support::*;

const TAG: &str = "/v2/app/manifests/v1";

#[test]
fn a_hundred_clients_stream_from_one_download() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, MIB));
    let gate = upstream.pause("GET /blobs/", 300_000);
    let streams = concurrently(100, |_| {
        let mut stream = layby.stream(&blob.path("app"));
        stream.take(300_000);
        stream
    });
    assert_eq!(layby.metric("layby_download_clients", ""), 100.0);
    gate.open();
    for stream in streams {
        stream.finish().unwrap().expect_blob(&blob);
    }
    assert_eq!((upstream.count(""), upstream.state().body_bytes), (1, MIB));
}

#[test]
fn headers_and_early_ranges_do_not_wait_for_the_body() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, MIB));
    let (first, second) = (Gate::default(), Gate::default());
    upstream.script("GET", 1, &[Fault::PauseAt(0, first.clone()), Fault::PauseAt(100, second.clone())]);
    let mut stream = layby.stream(&blob.path("app"));
    assert_eq!(stream.reply.header("content-length"), MIB.to_string());
    first.open();
    stream.take(100);
    assert_eq!(layby.with("Range", "bytes=0-99").get(&blob.path("app")).expect(206).body, blob.bytes[..100]);
    second.open();
    stream.finish().unwrap().expect_blob(&blob);
}

#[test]
fn a_download_outlives_its_clients_and_a_slow_one_holds_up_nobody() {
    let upstream = Upstream::start();
    let layby = Layby::start(&upstream.url);
    let (left, slow) = (upstream.blob("app", 1, MIB), upstream.blob("app", 2, 32 * MIB));
    let gate = upstream.pause("GET", 1000);
    layby.stream(&left.path("app")).take(1000);
    gate.open();
    let unread = layby.stream(&slow.path("app"));
    layby.settle();
    for blob in [&left, &slow] {
        layby.get(&blob.path("app")).expect_blob(blob).expect_source("hit");
    }
    unread.finish().unwrap().expect_blob(&slow);
    assert_eq!(upstream.state().body_bytes, 33 * MIB);
}

#[test]
fn a_download_resumes_after_any_number_of_cuts_that_make_progress() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 200_000));
    upstream.always("GET", &[Fault::CutAt(10_000)]);
    layby.get(&blob.path("app")).expect_blob(&blob);
    assert_eq!(upstream.requests("GET")[19].header("range"), Some("bytes=190000-"));
    assert_eq!(upstream.state().body_bytes, 200_000);
    assert_eq!(layby.metric("layby_download_resumes_total", ""), 19.0);
}

#[test]
fn a_stalled_download_resumes() {
    let upstream = Upstream::start();
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '500ms'").start();
    let blob = upstream.blob("app", 1, MIB);
    let _never_opened = upstream.pause("GET", 5000);
    layby.get(&blob.path("app")).expect_blob(&blob);
    assert_eq!(upstream.requests("GET")[1].header("range"), Some("bytes=5000-"));
}

#[test]
fn attempts_without_progress_run_out() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, MIB));
    upstream.script("GET", 1, &[Fault::CutAt(5000)]);
    upstream.always("GET", &[Fault::CutAt(0)]);
    assert!(layby.stream(&blob.path("app")).finish().is_err());
    assert_eq!(upstream.count("GET"), 6);
    assert!(layby.cache_files().is_empty());
}

#[test]
fn a_wrong_answer_to_a_resume_is_never_appended() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, MIB));
    upstream.script("GET", 1, &[Fault::CutAt(300_000)]);
    upstream.script("GET", 1, &[Fault::Answer(200, vec![], "<html>try later</html>".into())]);
    upstream.script(
        "GET",
        1,
        &[Fault::Answer(206, vec![("Content-Range", format!("bytes 300001-300002/{MIB}"))], "ab".into())],
    );
    upstream.script("GET", 1, &[Fault::IgnoreRange]);
    layby.get(&blob.path("app")).expect_blob(&blob);
    assert_eq!(upstream.count("GET"), 4);
}

#[test]
fn corrupt_bytes_never_finish_a_reply_and_are_never_cached() {
    let upstream = Upstream::start();
    for (cache_size, range, length) in [
        ("1g", None, None),
        ("1g", Some("bytes=0-"), None),
        ("1g", Some("bytes=-1"), None),
        ("1g", Some("bytes=-1,0-0"), None),
        ("1g", None, Some(Fault::NoLength)),
        ("8k", None, None),
        ("8k", Some("bytes=500000-"), None),
        ("100k", None, Some(Fault::NoLength)),
    ] {
        let layby = Layby::setup(&upstream.url).args(&["--cache-size", cache_size]).start();
        let (blob, gate) = (upstream.blob("app", 1, MIB), Gate::default());
        let faults = [Fault::Corrupt, Fault::IgnoreRange, Fault::PauseAt(MIB - 10, gate.clone())];
        upstream.script("GET", 1, &faults.into_iter().chain(length).collect::<Vec<_>>());
        let client = range.map_or(layby.client.clone(), |range| layby.with("Range", range));
        let stream = client.stream(&blob.path("app"));
        gate.open();
        assert!(stream.finish().is_err(), "{cache_size} {range:?}");
        assert!(layby.cache_files().is_empty());
        assert_eq!(layby.metric("layby_upstream_errors_total", "corrupt"), 1.0);
        layby.get(&blob.path("app")).expect_blob(&blob);
    }
}

#[test]
fn a_page_or_nothing_in_place_of_a_blob_is_not_served() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 1000));
    for body in ["", "<html>log in to the proxy</html>"] {
        upstream.script("GET", 1, &[Fault::Answer(200, vec![], body.into())]);
        assert!(layby.stream(&blob.path("app")).finish().ok().is_none_or(|reply| reply.status == 502));
    }
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn a_corrupt_blob_resets_an_http_1_0_client() {
    use std::io::{Read, Write};
    let upstream = Upstream::start();
    let (layby, blob, gate) = (Layby::start(&upstream.url), upstream.blob("app", 1, 1000), Gate::default());
    upstream.script("GET", 1, &[Fault::Corrupt, Fault::CloseDelimited, Fault::PauseAt(10, gate.clone())]);
    let mut socket = layby.connect();
    write!(socket, "GET {} HTTP/1.0\r\n\r\n", blob.path("app")).unwrap();
    socket.read_exact(&mut [0; 12]).unwrap();
    gate.open();
    assert!(socket.read_to_end(&mut Vec::new()).is_err());
}

#[test]
fn manifests_are_verified() {
    let upstream = Upstream::start();
    let (layby, manifest) = (Layby::start(&upstream.url), upstream.manifest("app", "v1", "a"));
    for path in [TAG, &manifest.path("app")] {
        upstream.script("GET", 1, &[Fault::Corrupt]);
        assert!(layby.get(path).expect_error(502, "UNAVAILABLE").contains("does not match the digest"));
    }
    upstream.script(
        "GET",
        1,
        &[Fault::Answer(200, vec![("Content-Type", "text/html".into())], "<html>".into())],
    );
    assert!(layby.get(TAG).expect_error(502, "UNAVAILABLE").contains("is not a manifest"));
    assert!(layby.cache_files().is_empty());
    layby.get(TAG).expect_blob(&manifest.blob);
}

#[test]
fn an_unchanged_tag_costs_one_get_ever() {
    let upstream = Upstream::start();
    let mut layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0s"]).start();
    let first = upstream.manifest("app", "v1", "first");
    for _ in 0..3 {
        layby.get(TAG).expect_blob(&first.blob);
        layby = layby.restart();
    }
    assert_eq!((upstream.count("GET"), upstream.count("HEAD")), (1, 2));
    let second = upstream.manifest("app", "v1", "second");
    layby.get(TAG).expect_blob(&second.blob).expect_source("miss");
    upstream.add_manifest("app", "v1", &first);
    layby.get(TAG).expect_blob(&first.blob);
    assert_eq!(upstream.count("GET"), 2);
}

#[test]
fn a_tag_is_trusted_for_its_ttl_across_a_restart() {
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]).start();
    let first = upstream.manifest("app", "v1", "first");
    layby.get(TAG).expect(200);
    upstream.manifest("app", "v1", "second");
    layby.restart().get(TAG).expect_blob(&first.blob).expect_source("hit");
    assert_eq!(upstream.count(""), 1);
}

#[test]
fn concurrent_checks_share_one_request() {
    use std::io::{Read, Write};
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0"]).start();
    upstream.manifest("app", "v1", "a");
    for method in ["GET", "HEAD"] {
        let gate = Gate::default();
        upstream.script(method, 1, &[Fault::Silent(gate.clone())]);
        let mut sockets: Vec<_> = (0..20).map(|_| layby.connect()).collect();
        sockets.iter_mut().for_each(|socket| write!(socket, "GET {TAG} HTTP/1.0\r\n\r\n").unwrap());
        eventually("all of them wait", || layby.metric("layby_upstream_waiters", "") == 20.0);
        gate.open();
        for mut socket in sockets {
            let mut answer = String::new();
            socket.read_to_string(&mut answer).unwrap();
            assert!(answer.starts_with("HTTP/1.1 200"));
        }
        assert_eq!(upstream.count(method), 1);
    }
}

#[test]
fn the_cached_tag_is_served_when_upstream_fails() {
    let upstream = Upstream::start();
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '500ms'").args(&["--tag-ttl", "0"]).start();
    let manifest = upstream.manifest("app", "v1", "a");
    layby.get(TAG).expect(200);
    for fault in [Fault::HangUp, Fault::status(503), Fault::status(401), Fault::Silent(Gate::default())] {
        upstream.heal();
        upstream.always("", &[fault]);
        layby.get(TAG).expect_blob(&manifest.blob).expect_source("stale");
    }
}

#[test]
fn content_is_served_only_through_a_repository_that_holds_it() {
    let upstream = Upstream::start();
    let layby = Layby::start(&upstream.url);
    let (blob, manifest) = (upstream.blob("private", 1, MIB), upstream.manifest("private", "v1", "a"));
    upstream.add_blob("joiner", &blob);
    upstream.add_blob("later", &blob);
    let gate = upstream.pause("GET /blobs/", 10);
    let streams = [layby.stream(&blob.path("private")), layby.stream(&blob.path("joiner"))];
    layby.get(&blob.path("stranger")).expect_error(404, "BLOB_UNKNOWN");
    layby.head(&blob.path("stranger")).expect(404);
    gate.open();
    for stream in streams {
        stream.finish().unwrap().expect_blob(&blob);
    }
    layby.settle();
    layby.get(&blob.path("other")).expect_error(404, "BLOB_UNKNOWN");
    layby.get(&blob.path("later")).expect_blob(&blob);
    layby.get(&manifest.path("private")).expect(200);
    layby.get(&manifest.path("other")).expect_error(404, "MANIFEST_UNKNOWN");
    assert_eq!(upstream.downloads(), 1);

    upstream.go_down();
    let layby = layby.restart();
    for repo in ["private", "joiner", "later"] {
        layby.get(&blob.path(repo)).expect_blob(&blob);
    }
    layby.get(&blob.path("other")).expect_error(502, "UNAVAILABLE");
}

#[test]
fn tokens_are_cached_for_each_repository_and_renewed() {
    let upstream = Upstream::start();
    upstream.state().habits.login = Login::Bearer;
    let layby = Layby::start(&upstream.url);
    let pull = |repo, seed| {
        let blob = upstream.blob(repo, seed, 10);
        layby.get(&blob.path(repo)).expect_blob(&blob);
    };
    concurrently(5, |index| pull("app", index as u64));
    assert_eq!(upstream.count("/token service=test"), 1);
    pull("other", 10);
    assert_eq!((upstream.count("/token"), upstream.count("/v2/other/")), (2, 1));
    upstream.state().tokens.clear();
    pull("app", 11);
    assert_eq!(upstream.count("/token"), 3);
}

#[test]
fn a_username_and_password_meet_either_challenge_and_are_never_logged() {
    for login in [Login::Basic, Login::Bearer] {
        let upstream = Upstream::start();
        upstream.state().habits.login = login;
        upstream.state().habits.credentials = Some("me:hunter2");
        let blob = upstream.blob("app", 1, 10);
        let setup =
            || Layby::setup(&upstream.url).args(&["--log-level", "debug", "--upstream-username", "me"]);
        let in_url = upstream.url.replace("://", "://me:hunter2@");
        for (setup, works) in [
            (setup().env("LAYBY_UPSTREAM_PASSWORD", "hunter2"), true),
            (Layby::setup_with(&upstream.url, "username = 'me'\npassword = 'hunter2'"), true),
            (Layby::setup(&in_url), true),
            (setup().env("LAYBY_UPSTREAM_PASSWORD", "hunter2-wrong"), false),
            (Layby::setup(&upstream.url), false),
        ] {
            let mut layby = setup.start();
            let reply = layby.get(&blob.path("app"));
            assert_eq!((reply.body == *blob.bytes, reply.header("www-authenticate")), (works, ""));
            let metrics = layby.admin.get("/metrics").text();
            layby.stop(rustix::process::Signal::TERM);
            let everything = format!("{}{metrics}{}", reply.text(), layby.process.log());
            assert!(!everything.contains("hunter2") && !everything.contains("bWU6aHVudGVy"));
        }
    }
}

#[test]
fn official_images_get_library_on_docker_hub_only() {
    let upstream = Upstream::start();
    let manifest = upstream.manifest("library/alpine", "3", "a");
    let hub = Layby::start(&format!("docker.io={}", upstream.url));
    hub.get("/v2/alpine/manifests/3").expect_blob(&manifest.blob);
    hub.get("/v2/library/alpine/manifests/3").expect_source("hit");
    Layby::start(&upstream.url).get("/v2/alpine/manifests/3").expect(404);
}

#[test]
fn redirects_keep_authorization_at_home_and_range_everywhere() {
    let (upstream, cdn) = (Upstream::start(), Upstream::start());
    upstream.state().habits.login = Login::Bearer;
    let (layby, blob) = (Layby::start(&upstream.url), cdn.blob("store", 1, MIB));
    upstream.manifest("app", "v1", "a");
    layby.get(TAG).expect(200);
    upstream.always("/blobs/", &[Fault::redirect(302, "/moved")]);
    upstream
        .always("/moved", &[Fault::redirect(307, &format!("{}{}?signature=s", cdn.url, blob.path("store")))]);
    cdn.script("GET", 1, &[Fault::CutAt(1000)]);
    layby.get(&blob.path("app")).expect_blob(&blob);
    assert!(upstream.requests("/moved").iter().all(|request| request.header("authorization").is_some()));
    let at_cdn = cdn.requests("");
    let headers: Vec<_> =
        at_cdn.iter().map(|request| (request.header("authorization"), request.header("range"))).collect();
    assert_eq!(headers, [(None, Some("bytes=0-8388607")), (None, Some("bytes=1000-"))]);
}

#[test]
fn connections_are_pooled() {
    let upstream = Upstream::start();
    // With more threads, pingora's pool now and then loses a connection to a harmless race.
    let layby =
        Layby::setup(&upstream.url.replace("127.0.0.1", "localhost")).args(&["--threads", "1"]).start();
    for seed in 0..5 {
        let blob = upstream.blob("app", seed, 100_000 + seed as usize * 500_000);
        layby.head(&blob.path("app")).expect(200);
        layby.get(&blob.path("app")).expect_blob(&blob);
        layby.get(&format!("/v2/app/manifests/absent{seed}")).expect(404);
    }
    assert_eq!(upstream.state().connections, 1);
}

#[test]
fn a_long_body_ends_at_its_length_and_leaves_nothing_for_the_next_reply() {
    let upstream = Upstream::start();
    let layby = Layby::start(&upstream.url);
    let forged = "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n";
    for (seed, header, surplus) in [(0, "", forged), (2, "Connection: close\r\n", "")] {
        let [first, next] = [seed, seed + 1].map(|seed| upstream.blob("app", seed, MIB));
        let head = format!("HTTP/1.1 200 OK\r\n{header}Content-Length: {MIB}\r\n\r\n");
        let reply = [head.as_bytes(), &first.bytes, surplus.as_bytes()].concat();
        upstream.script(&format!("GET {}", first.digest), 1, &[Fault::Raw(reply, Ending::Stall)]);
        for blob in [first, next] {
            layby.get(&blob.path("app")).expect_blob(&blob);
            assert_eq!(upstream.count(&format!("GET {}", blob.digest)), 1);
        }
    }
    assert_eq!(layby.metric("layby_upstream_errors_total", ""), 0.0);
}

#[test]
fn tls_upstreams_are_checked_against_the_system_roots() {
    let authority = Authority::new();
    let upstream = Upstream::start_tls(authority.server());
    let blob = upstream.blob("app", 1, MIB);
    let trusting = |authority: &Authority| {
        let setup = Layby::setup(&upstream.url);
        let roots = setup.write("roots.pem", authority.pem());
        setup.env("SSL_CERT_FILE", &roots).start()
    };
    trusting(&authority).get(&blob.path("app")).expect_blob(&blob);
    let message = trusting(&Authority::new()).get(&blob.path("app")).expect_error(502, "UNAVAILABLE");
    assert!(message.contains("TLS") && message.contains("certificate"), "{message}");
}

#[test]
fn a_cut_is_told_from_the_end_when_no_length_was_stated() {
    let upstream = Upstream::start();
    let layby = Layby::start(&upstream.url);
    let (cut, overstated) = (upstream.blob("app", 1, MIB), upstream.blob("app", 2, MIB));
    upstream.script("GET", 1, &[Fault::CloseDelimited, Fault::CutAt(5000)]);
    layby.get(&cut.path("app")).expect_blob(&cut);
    assert_eq!(upstream.state().body_bytes, MIB);
    upstream.script("GET", 1, &[Fault::CloseDelimited]);
    upstream.script("HEAD", 1, &[Fault::Answer(200, vec![], "x".repeat(2 * MIB))]);
    layby.get(&overstated.path("app")).expect_blob(&overstated);
}
