//! Getting blobs in.

use std::io::{Read, Write};

use super::STORE;
use crate::support::content::sha256;
use crate::support::http::{Client, Reply};
use crate::support::*;

fn patch(client: &Client, location: &str, start: usize, bytes: &[u8]) -> Reply {
    client
        .with("Content-Range", &format!("{start}-{}", start + bytes.len() - 1))
        .send("PATCH", location, bytes)
}

fn open_uploads(layby: &Layby) -> usize {
    // An empty one is two files, or one object.
    layby.setup.stored("uploads").len().div_ceil(2)
}

#[test]
fn every_form_of_upload_stores_the_blob() {
    let layby = STORE.start("none");
    let forms: [fn(&Client, &Blob) -> Reply; 5] = [
        |client, blob| client.finish_upload(&client.begin_upload("app"), &blob.digest, &blob.bytes),
        |client, blob| {
            client.send("POST", &format!("/v2/app/blobs/uploads/?digest={}", blob.digest), &blob.bytes)
        },
        |client, blob| {
            let streamed = client.with("Transfer-Encoding", "chunked").send(
                "PATCH",
                &client.begin_upload("app"),
                &blob.bytes,
            );
            assert_eq!(streamed.header("range"), "0-2999999");
            client.finish_upload(streamed.expect(202).header("location"), &blob.digest, b"")
        },
        |client, blob| {
            let location = client.begin_upload("app");
            assert_eq!(patch(client, &location, 0, &blob.bytes[..10]).expect(202).header("range"), "0-9");
            patch(client, &location, 10, &blob.bytes[10..20]).expect(202);
            client.with("Content-Range", "20-2999999").finish_upload(
                &location,
                &blob.digest,
                &blob.bytes[20..],
            )
        },
        |client, blob| {
            let begun =
                client.send("POST", "/v2/app/blobs/uploads/?digest-algorithm=sha512", b"").expect(202);
            client.finish_upload(begun.header("location"), &blob.digest, &blob.bytes)
        },
    ];
    for (seed, form) in (0..).zip(forms) {
        for blob in [Blob::random(seed, 3_000_000), Blob::random(seed, 3_000_000).by_sha512()] {
            let reply = form(&layby, &blob).expect(201);
            assert_eq!(reply.header("docker-content-digest"), blob.digest);
            layby.get(reply.header("location")).expect_blob(&blob).expect_source("pushed");
            layby.get(&blob.path("other")).expect_error(404, "BLOB_UNKNOWN");
        }
    }
    layby.push_blob("app", &Blob::new(""));
    assert_eq!(open_uploads(&layby), 0);
}

#[test]
fn a_misplaced_or_missized_chunk_changes_nothing() {
    let layby = STORE.start("none");
    let location = layby.begin_upload("app");
    patch(&layby, &location, 0, b"abc").expect(202);
    let closing = layby.with("Content-Range", "9-9").finish_upload(&location, &sha256(b"abcd"), b"d");
    let garbled = layby.with("Content-Range", "three").send("PATCH", &location, b"d");
    for reply in [patch(&layby, &location, 0, b"abc"), patch(&layby, &location, 4, b"e"), closing, garbled] {
        assert_eq!((reply.header("range"), reply.header("location")), ("0-2", &*location));
        reply.expect_error(416, "BLOB_UPLOAD_INVALID");
    }
    for client in [layby.client.clone(), layby.with("Transfer-Encoding", "chunked")] {
        client
            .with("Content-Range", "3-4")
            .send("PATCH", &location, b"defg")
            .expect_error(400, "SIZE_INVALID");
    }
    assert_eq!(layby.get(&location).expect(204).header("range"), "0-2");
    layby.send("PUT", &location, b"").expect_error(400, "DIGEST_INVALID");
    layby.finish_upload(&location, &sha256(b"abcd"), b"d").expect(201);
}

#[test]
fn a_wrong_digest_leaves_nothing() {
    let layby = STORE.start("none");
    let claimed = Blob::new("claimed");
    layby
        .finish_upload(&layby.begin_upload("app"), &claimed.digest, b"other")
        .expect_error(400, "DIGEST_INVALID");
    layby
        .send("POST", &format!("/v2/app/blobs/uploads/?digest={}", claimed.digest), b"x")
        .expect_error(400, "DIGEST_INVALID");
    layby.head(&claimed.path("app")).expect(404);
    assert!(layby.setup.stored("blobs").is_empty() && open_uploads(&layby) == 0);
}

#[test]
fn an_upload_belongs_to_its_repository_and_can_be_cancelled() {
    let layby = STORE.start("none");
    let location = layby.begin_upload("app");
    for stray in [location.replace("/app/", "/other/"), "/v2/app/blobs/uploads/..%2F..%2Fformat".into()] {
        layby.send("PATCH", &stray, b"x").expect_error(404, "BLOB_UPLOAD_UNKNOWN");
    }
    layby.send("DELETE", &location, b"").expect(204);
    layby.get(&location).expect_error(404, "BLOB_UPLOAD_UNKNOWN");
    assert_eq!(open_uploads(&layby), 0);
}

#[test]
fn an_upload_resumes_after_a_dropped_or_hung_connection_and_a_crash() {
    let (layby, blob) = (STORE.start("none"), Blob::random(1, 3000));
    let location = layby.begin_upload("app");
    let send_part = |start: usize| {
        let mut socket = layby.connect();
        write!(socket, "PATCH {location} HTTP/1.1\r\nHost: h\r\nContent-Length: 3000\r\n\r\n").unwrap();
        socket.write_all(&blob.bytes[start..start + 1000]).unwrap();
        socket
    };
    let await_size = |size: usize| {
        eventually("the part arrives", || layby.get(&location).header("range") == format!("0-{}", size - 1))
    };
    drop(send_part(0));
    await_size(1000);
    let _hung = send_part(1000);
    // A bucket gets a request's bytes only when it ends.
    let size = if layby.setup.bucket.is_some() { 1000 } else { 2000 };
    await_size(size);
    patch(&layby, &location, size, &blob.bytes[size..2500]).expect(202);

    let layby = layby.crash_and_restart();
    assert_eq!(layby.get(&location).expect(204).header("range"), "0-2499");
    layby.finish_upload(&location, &blob.digest, &blob.bytes[2500..]).expect(201);
    layby.get(&blob.path("app")).expect_blob(&blob);
}

#[test]
fn abandoned_uploads_expire() {
    let layby = STORE.setup("none").config("upload_ttl = '200ms'").start();
    let location = layby.begin_upload("app");
    eventually("it expires", || open_uploads(&layby) == 0);
    layby.get(&location).expect_error(404, "BLOB_UPLOAD_UNKNOWN");
}

#[test]
fn continue_is_sent_only_for_a_body_that_will_be_read() {
    let layby = STORE.start("none");
    let head = |target: &str| {
        format!("PATCH {target} HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n")
    };
    assert!(layby.raw(head("/v2/app/blobs/uploads/unknown").as_bytes()).starts_with("HTTP/1.1 404"));
    let (mut socket, mut answer) = (layby.connect(), [0; 25]);
    socket.write_all(head(&layby.begin_upload("app")).as_bytes()).unwrap();
    socket.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 100 Continue\r\n\r\n");
    socket.write_all(b"x").unwrap();
    socket.read_exact(&mut answer).unwrap();
    assert!(answer.starts_with(b"HTTP/1.1 202"));
}

#[test]
fn concurrent_uploads_of_one_blob_all_succeed_and_are_stored_once() {
    let (layby, blob) = (STORE.start("none"), Blob::random(1, 2 * MIB));
    concurrently(6, |index| layby.push_blob(["a", "b"][index % 2], &blob));
    layby.get(&blob.path("b")).expect_blob(&blob);
    assert_eq!(layby.setup.stored("blobs").len(), 1);
}

#[test]
fn a_blob_is_mounted_only_from_where_it_is() {
    let upstream = Upstream::start();
    let layby = STORE.start(&upstream.url);
    let (pushed, cached) = (Blob::random(1, 100), upstream.blob("base", 2, 100));
    layby.push_blob("source", &pushed);
    layby.get(&cached.path("base")).expect(200);
    layby.settle();
    for (repo, blob, from, status) in [
        ("a", &pushed, "&from=source", 201),
        ("b", &pushed, "", 201),
        ("c", &cached, "&from=base", 201),
        ("d", &pushed, "&from=base", 202),
        ("e", &pushed, "&from=Not%20a%20name", 202),
        ("f", &Blob::new("nowhere"), "", 202),
    ] {
        layby
            .send("POST", &format!("/v2/{repo}/blobs/uploads/?mount={}{from}", blob.digest), b"")
            .expect(status);
        let reply = layby.get(&blob.path(repo));
        assert_eq!(
            reply.body == *blob.bytes && reply.header("x-layby-cache") == "pushed",
            status == 201,
            "{repo}"
        );
    }
}

#[test]
fn strangers_may_push_only_when_that_is_switched_on() {
    let (closed, open) = (STORE.start("none"), STORE.setup("none").args(&["--anonymous", "push"]).start());
    let manifest = Manifest::noted("a");
    closed.put_manifest("library/alpine", "3", &manifest).expect(201);
    for (name, value) in
        [("X-Forwarded-For", "127.0.0.1"), ("Forwarded", "for=192.0.2.1"), ("Origin", "http://page.example")]
    {
        let stranger = closed.with(name, value);
        for (method, path) in [("POST", "blobs/uploads/"), ("PUT", "manifests/3"), ("DELETE", "manifests/3")]
        {
            let message =
                stranger.send(method, &format!("/v2/library/alpine/{path}"), b"").expect_error(403, "DENIED");
            assert!(message.contains("--anonymous push"));
        }
        stranger.get("/v2/library/alpine/manifests/3").expect_blob(&manifest.blob);
        open.with(name, value).put_manifest("library/alpine", "3", &manifest).expect(201);
    }
}
