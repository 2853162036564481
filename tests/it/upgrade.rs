//! Replacing the process under load.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use crate::support::*;

#[test]
fn an_upgrade_drops_no_download_and_refuses_no_connection() {
    let upstream = Upstream::start();
    let (mut old, pushed) = (Layby::start(&upstream.url), Blob::random(3, 32 * MIB));
    let (warm, cold) = (upstream.blob("app", 1, 100_000), upstream.blob("app", 2, MIB));
    old.push_blob("own", &pushed);
    old.get(&warm.path("app")).expect(200);
    let (gate, upload) = (upstream.pause(&cold.digest, 1000), old.begin_upload("own"));
    let running = [(old.stream(&cold.path("app")), &cold), (old.stream(&pushed.path("own")), &pushed)];
    assert!(
        old.setup.clone().config("htpasswd = 'absent'").args(&["--upgrade"]).refused().contains("absent")
    );

    let (is_done, answered) = (AtomicBool::new(false), AtomicUsize::new(0));
    let mut started = concurrently(5, |index| {
        if index == 0 {
            eventually("the load runs", || answered.load(SeqCst) > 20);
            let new = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                old.setup.clone().args(&["--upgrade"]).start()
            }));
            let before = answered.load(SeqCst);
            eventually("the load runs on", || answered.load(SeqCst) > before + 20);
            is_done.store(true, SeqCst);
            return new.ok();
        }
        // Half of the clients keep their connection, and half make a new one each time.
        let client = http::Client::new(&old.url).with("Connection", ["close", "keep-alive"][index % 2]);
        while !is_done.load(SeqCst) {
            client.get(&warm.path("app")).expect_blob(&warm);
            answered.fetch_add(1, SeqCst);
        }
        None
    });
    let new = started.swap_remove(0).unwrap();
    assert_eq!((&new.url, &new.admin.url), (&old.url, &old.admin.url));
    assert!(old.process.is_running());
    gate.open();
    for (stream, blob) in running {
        stream.finish().unwrap().expect_blob(blob);
    }
    assert!(old.process.wait().success());
    new.finish_upload(&upload, &content::sha256(b"x"), b"x").expect(201);
    assert_eq!((upstream.count(&warm.digest), new.cache_files().len()), (1, 1));
    assert!(new.setup.with_upstream("none").refused().contains("in use"));
}

#[test]
fn the_last_reply_to_a_client_that_pipelines_is_whole() {
    let (mut old, blob) = (Layby::start("none"), Blob::random(1, 16 * MIB));
    old.push_blob("own", &blob);
    let (mut socket, mut received) = (old.connect(), vec![0]);
    let request = format!("GET {} HTTP/1.1\r\nHost: layby\r\n\r\n", blob.path("own"));
    socket.write_all(request.repeat(100).as_bytes()).unwrap();
    socket.read_exact(&mut received).unwrap();
    let _new = old.setup.clone().args(&["--upgrade"]).start();
    socket.read_to_end(&mut received).unwrap();
    assert!(received.ends_with(&blob.bytes) && old.process.wait().success());
}
