//! The pull side of the API, as clients see it.

use serde_json::json;

use super::STORE;
use crate::support::content::*;
use crate::support::http::Reply;
use crate::support::*;

#[test]
fn the_ping_names_the_api_version() {
    let layby = STORE.start("none");
    let reply = layby.get("/v2/").expect(200);
    assert_eq!(reply.header("docker-distribution-api-version"), "registry/2.0");
    assert_eq!(reply.json(), json!({}));
}

#[test]
fn manifests_of_every_type_pass_byte_for_byte() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let types = [DOCKER_MANIFEST, DOCKER_LIST, OCI_MANIFEST, OCI_INDEX, "application/vnd.example.thing+json"];
    for (index, media_type) in types.into_iter().enumerate() {
        let mut manifest =
            Manifest::new(media_type, json!({ "artifactType": "application/x-note", "z": "é" }));
        if index % 2 == 1 {
            manifest.blob = manifest.blob.by_sha512();
        }
        upstream.add_manifest("org/app", &format!("t{index}"), &manifest);
        let by_tag = format!("/v2/org/app/manifests/t{index}");
        for (path, source, caching) in [
            (&by_tag, "miss", "no-cache"),
            (&by_tag, "hit", "no-cache"),
            (&manifest.path("org/app"), "hit", "max-age=31536000, immutable"),
        ] {
            for reply in [
                layby.get(path).expect_blob(&manifest.blob).expect_source(source),
                layby.head(path).expect(200),
            ] {
                assert_eq!(reply.header("content-type"), media_type);
                assert_eq!(reply.header("content-length"), manifest.blob.bytes.len().to_string());
                assert_eq!(reply.header("docker-content-digest"), manifest.digest());
                assert_eq!(reply.header("cache-control"), caching);
            }
        }
    }
    assert_eq!(upstream.count(""), types.len());
}

#[test]
fn blobs_of_every_size_and_algorithm_are_served_cold_and_warm() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    for size in [0, 1, 16 * KIB, 16 * KIB + 1, 5 * MIB] {
        for blob in [Blob::random(1, size), Blob::random(2, size).by_sha512()] {
            upstream.add_blob("app", &blob);
            let path = blob.path("app");
            for source in ["miss", "hit"] {
                for reply in
                    [layby.head(&path).expect(200), layby.get(&path).expect_blob(&blob).expect_source(source)]
                {
                    assert_eq!(reply.header("content-length"), size.to_string());
                    assert_eq!(reply.header("docker-content-digest"), blob.digest);
                    assert_eq!(reply.header("etag"), format!("\"{}\"", blob.digest));
                    assert_eq!(reply.header("accept-ranges"), "bytes");
                    assert_eq!(reply.header("docker-distribution-api-version"), "registry/2.0");
                }
                layby.settle();
            }
            layby.get(&path.replace(':', "%3A")).expect_blob(&blob);
            assert_eq!(upstream.count(&format!("GET {}", blob.digest)), 1);
        }
    }
}

/// Runs `check` on a cold blob, on a warm one, and on one that is too large to cache.
fn in_every_state(range: &str, check: impl Fn(Reply, &[u8])) {
    let upstream = Upstream::start();
    let blob = upstream.blob("app", 1, 100_000);
    let (layby, tiny) =
        (STORE.start(&upstream.url), STORE.setup(&upstream.url).args(&["--cache-size", "8k"]).start());
    for layby in [&layby, &layby, &tiny] {
        check(layby.with("Range", range).get(&blob.path("app")), &blob.bytes);
        layby.settle();
    }
}

#[test]
fn single_ranges_are_honoured() {
    for (range, first, last) in [
        ("bytes=10-19", 10, 19),
        ("bytes=0-", 0, 99_999),
        ("bytes=-7", 99_993, 99_999),
        ("bytes=70000-999999", 70_000, 99_999),
    ] {
        in_every_state(range, |reply, bytes| {
            let reply = reply.expect(206);
            assert_eq!(reply.header("content-range"), format!("bytes {first}-{last}/100000"));
            assert!(reply.body == bytes[first..=last], "{range}");
        });
    }
}

fn expect_parts(reply: Reply, bytes: &[u8], spans: &[(usize, usize)]) {
    let reply = reply.expect(206);
    let boundary = reply.header("content-type").strip_prefix("multipart/byteranges; boundary=").unwrap();
    let mut expected = Vec::new();
    for &(first, last) in spans {
        let headers =
            format!("Content-Type: application/octet-stream\r\nContent-Range: bytes {first}-{last}/100000");
        expected.extend(
            [format!("--{boundary}\r\n{headers}\r\n\r\n").as_bytes(), &bytes[first..=last], b"\r\n"].concat(),
        );
    }
    expected.extend(format!("--{boundary}--\r\n").bytes());
    assert!(reply.body == expected);
}

#[test]
fn several_ranges_give_one_part_each_in_the_order_asked() {
    in_every_state("bytes=0-9,10-19,30000-", |reply, bytes| {
        expect_parts(reply, bytes, &[(0, 9), (10, 19), (30_000, 99_999)])
    });

    let upstream = Upstream::start();
    let (layby, blob) = (STORE.start(&upstream.url), upstream.blob("app", 1, 100_000));
    let reply = layby.with("Range", "bytes=-5,0-1").get(&blob.path("app"));
    expect_parts(reply, &blob.bytes, &[(99_995, 99_999), (0, 1)]);
}

#[test]
fn a_range_past_the_end_gets_416() {
    in_every_state("bytes=100000-", |reply, _| {
        assert_eq!(reply.header("content-range"), "bytes */100000");
        reply.expect_error(416, "RANGE_INVALID");
    });
}

#[test]
fn conditions_are_honoured() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let (blob, manifest) = (upstream.blob("app", 1, 1000), upstream.manifest("app", "v1", "a"));
    for (path, content) in [(blob.path("app"), &blob), ("/v2/app/manifests/v1".into(), &manifest.blob)] {
        let etag = format!("\"{}\"", content.digest);
        for _cold_then_warm in 0..2 {
            let reply = layby.with("If-None-Match", &format!("\"other\", W/{etag}")).get(&path).expect(304);
            assert_eq!((reply.header("etag"), reply.body.len()), (&*etag, 0));
            let ranged = layby.with("Range", "bytes=1-2");
            assert_eq!(ranged.with("If-Range", &etag).get(&path).expect(206).body, content.bytes[1..3]);
            ranged.with("If-Range", "\"other\"").get(&path).expect_blob(content);
            layby.with("If-None-Match", "\"other\"").get(&path).expect_blob(content);
        }
    }
    layby.with("If-None-Match", "*").get(&blob.path("elsewhere")).expect_error(404, "BLOB_UNKNOWN");
}

#[test]
fn tag_lists_are_gathered_sorted_and_paged() {
    let upstream = Upstream::start();
    upstream.state().habits.page_size = Some(2);
    for tag in ["a", "b", "c", "d", "e"] {
        upstream.manifest("app", tag, "x");
    }
    let layby = STORE.start(&upstream.url);
    assert_eq!(
        layby.get("/v2/app/tags/list").json(),
        json!({ "name": "app", "tags": ["a", "b", "c", "d", "e"] })
    );
    let page = layby.get("/v2/app/tags/list?n=2&last=a");
    assert_eq!(page.json()["tags"], json!(["b", "c"]));
    assert_eq!(page.header("link"), "</v2/app/tags/list?n=2&last=c>; rel=\"next\"");
    for (query, tags) in [("n=2&last=c", json!(["d", "e"])), ("n=0", json!([]))] {
        let page = layby.get(&format!("/v2/app/tags/list?{query}"));
        assert_eq!((&page.json()["tags"], page.header("link")), (&tags, ""));
    }
    layby.get("/v2/other/tags/list").expect_error(404, "NAME_UNKNOWN");
}

#[test]
fn bad_requests_get_the_specified_errors_and_never_reach_upstream() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let digest = sha256(b"");
    for (method, path, status, code) in [
        ("GET", "/v2/App/manifests/v1".into(), 400, "NAME_INVALID"),
        ("GET", format!("/v2/a/../../blobs/{digest}"), 400, "NAME_INVALID"),
        ("GET", format!("/v2/a%2f..%2fb/blobs/{digest}"), 400, "NAME_INVALID"),
        ("GET", format!("/v2/{}/tags/list", "a".repeat(256)), 400, "NAME_INVALID"),
        ("GET", "/v2/app/manifests/..%2f..%2fformat".into(), 400, "TAG_INVALID"),
        ("GET", "/v2/app/manifests/sha256:abc".into(), 400, "DIGEST_INVALID"),
        ("GET", "/v2/app/blobs/sha256:..%2f..%2fformat".into(), 400, "DIGEST_INVALID"),
        ("GET", "/v2/app/blobs/md5:d41d8cd98f00b204e9800998ecf8427e".into(), 400, "DIGEST_INVALID"),
        ("GET", "/v2/app/tags/list?n=-1".into(), 400, "PAGINATION_NUMBER_INVALID"),
        ("POST", "/v2/app/manifests/v1".into(), 405, "UNSUPPORTED"),
        ("BREW", "/v2/".into(), 405, "UNSUPPORTED"),
        ("GET", "/elsewhere".into(), 404, "UNSUPPORTED"),
    ] {
        let reply = layby.send(method, &path, b"");
        assert_eq!(reply.header("allow").contains("GET"), status == 405);
        reply.expect_error(status, code);
    }
    assert_eq!(upstream.count(""), 0);
    layby.get("/v2/app/manifests/v1").expect_error(404, "MANIFEST_UNKNOWN");
    layby.get(&format!("/v2/app/blobs/{digest}")).expect_error(404, "BLOB_UNKNOWN");
}

#[test]
fn broken_http_is_refused_at_once() {
    let layby = STORE.start("none");
    let oversized = format!("GET /v2/ HTTP/1.1\r\nX: {}", "x".repeat(64 * KIB));
    for (request, status) in [("\x16\x03\x01 a TLS greeting", 400), ("GET\r\n\r\n", 400), (&oversized, 431)] {
        let answer = layby.raw(request.as_bytes());
        assert!(answer.starts_with(&format!("HTTP/1.1 {status} ")), "{answer}");
    }
}

#[test]
fn one_connection_carries_pipelined_requests_around_sendfile() {
    let upstream = Upstream::start();
    let (layby, blob) = (STORE.start(&upstream.url), Blob::new("x".repeat(3 * MIB)));
    upstream.add_blob("app", &blob);
    let request = format!("GET {} HTTP/1.1\r\nHost: h\r\n\r\n", blob.path("app"));
    let answer = layby.raw(format!("{request}{request}GET /v2/ HTTP/1.0\r\n\r\n").as_bytes());
    let bodies: Vec<_> = answer
        .split("HTTP/1.1 200 OK")
        .skip(1)
        .map(|reply| reply.split_once("\r\n\r\n").unwrap().1)
        .collect();
    assert_eq!(bodies.iter().map(|body| body.len()).collect::<Vec<_>>(), [3 * MIB, 3 * MIB, 2]);
}

#[test]
fn hot_manifests_and_tags_need_no_disk() {
    let upstream = Upstream::start();
    let (layby, manifest) = (STORE.start(&upstream.url), upstream.manifest("app", "v1", "a"));
    layby.get("/v2/app/manifests/v1").expect(200);
    std::fs::remove_dir_all(layby.setup.data().join("cache")).unwrap();
    layby.get("/v2/app/manifests/v1").expect_blob(&manifest.blob).expect_source("hit");
    assert_eq!(upstream.count(""), 1);
}

#[test]
fn a_blob_outside_the_page_cache_is_served_whole() {
    let upstream = Upstream::start();
    let (layby, blob) = (STORE.start(&upstream.url), upstream.blob("app", 1, 20 * MIB));
    layby.get(&blob.path("app")).expect_blob(&blob);
    layby.settle();
    let file = std::fs::File::open(layby.cached_path(&blob)).unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    layby.get(&blob.path("app")).expect_blob(&blob).expect_source("hit");
}

#[test]
fn long_replies_that_stall_or_are_given_up_keep_to_their_own_bytes_and_to_sixteen_pipes() {
    let upstream = Upstream::start();
    let (layby, blob) = (STORE.start(&upstream.url), upstream.blob("app", 1, 24 * MIB));
    layby.get(&blob.path("app")).expect_blob(&blob);
    layby.settle();
    let pipe_ends = || {
        let open = std::fs::read_dir(format!("/proc/{}/fd", layby.process.id())).unwrap();
        let targets = open.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
        // Its standard streams are pipes too.
        targets.filter(|target| target.to_string_lossy().starts_with("pipe:")).count()
    };
    let (idle, starts) = (pipe_ends(), (0..20).map(|index| index * 4099));
    let begin = |start: usize| {
        let mut reply = layby.with("Range", &format!("bytes={start}-")).stream(&blob.path("app"));
        reply.take(1);
        (start, reply)
    };
    let given_up: Vec<_> = starts.clone().map(begin).collect();
    assert_eq!(pipe_ends(), idle + 2 * 16);
    drop(given_up);
    eventually("the pipes are closed", || pipe_ends() == idle);

    let stalled: Vec<_> = starts.map(begin).collect();
    let file = std::fs::File::open(layby.cached_path(&blob)).unwrap();
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    for (start, reply) in stalled {
        assert!(reply.finish().unwrap().expect(206).body == blob.bytes[start..], "from byte {start}");
    }
}
