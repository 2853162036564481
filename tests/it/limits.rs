//! Each stated limit, just past it.

use std::io::{Read, Write};

use crate::support::*;

fn limited(limits: &str) -> layby::Setup {
    Layby::setup("none").config(&format!("[limits]\n{limits}"))
}

#[test]
fn slow_large_idle_and_stalled_clients_are_dropped() {
    let layby =
        limited("header_size = '1KiB'\nheader_timeout = '200ms'\nidle_timeout = '1s'\nstall_timeout = '1s'")
            .start();
    assert!(layby.raw(b"GET /v2/ HTTP/1.1\r\n").starts_with("HTTP/1.1 408"));
    let mut socket = layby.connect();
    socket.write_all(b"GET /v2/ HTTP/1.1\r\nX: ").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| upstream::drip(&socket));
        let mut status = [0; 12];
        let read = (&socket).read_exact(&mut status);
        let _ = socket.shutdown(std::net::Shutdown::Both);
        assert_eq!((read.ok(), &status), (Some(()), b"HTTP/1.1 408"));
    });
    layby.with("X-Pad", &"x".repeat(1024)).get("/v2/").expect(431);
    assert_eq!(layby.raw(b""), "");
    assert!(
        !layby.raw(b"GET /v2/ HTTP/1.1\r\nHost: a\r\n\r\n\r\n").contains("HTTP/1.1 408"),
        "a stray line end is no request"
    );
    let upload =
        format!("PATCH {} HTTP/1.1\r\nHost: h\r\nContent-Length: 9\r\n\r\nx", layby.begin_upload("app"));
    assert!(layby.raw(upload.as_bytes()).contains("broke off"));
    let blob = Blob::random(1, 32 * MIB);
    layby.push_blob("app", &blob);
    let unread = layby.stream(&blob.path("app"));
    eventually("the reply is given up", || layby.metric("layby_aborted_replies_total", "") == 1.0);
    assert!(unread.finish().is_err());
}

#[test]
fn a_connection_past_the_limit_is_told_why() {
    let layby = limited("connections = 2").start();
    let held = [(); 2].map(|()| {
        let mut socket = layby.connect();
        socket.write_all(b"GET /v2/ HTTP/1.1\r\nHost: h\r\n\r\n").unwrap();
        socket.read_exact(&mut [0; 12]).unwrap();
        socket
    });
    let ping = || layby.raw(b"GET /v2/ HTTP/1.0\r\n\r\n");
    assert!(ping().contains("limit of 2 connections"));
    drop(held);
    eventually("there is room again", || ping().starts_with("HTTP/1.1 200"));
}

#[test]
fn uploads_are_limited_in_number_and_size() {
    let layby = limited("uploads = 2\nblob_size = 1000").start();
    layby.push_blob("app", &Blob::random(1, 1000));
    for client in [layby.client.clone(), layby.with("Transfer-Encoding", "chunked")] {
        assert!(
            client
                .send("PATCH", &layby.begin_upload("app"), &[0; 1001])
                .expect_error(413, "SIZE_INVALID")
                .contains("blob_size")
        );
    }
    layby.send("POST", "/v2/app/blobs/uploads/", b"").expect_error(429, "TOOMANYREQUESTS");
}

#[test]
fn guessing_passwords_is_stopped_without_stopping_pulls() {
    let layby = limited("failed_logins = 3").users(&["dev", "other"]).start();
    layby.user("other").put_manifest("app", "v1", &Manifest::noted("a")).expect(201);
    let guess =
        |client: &http::Client, index: usize| client.login("dev", &index.to_string()).get("/v2/").status;
    assert_eq!([0, 1, 2, 3].map(|index| guess(&layby, index)), [401, 401, 401, 429]);
    assert_eq!(guess(&layby.remote(), 4), 429);
    layby.user("dev").get("/v2/").expect_error(429, "TOOMANYREQUESTS");
    layby.user("other").get("/v2/").expect(200);
    layby.login("dev", "hub password").get("/v2/app/manifests/v1").expect(200);
}
