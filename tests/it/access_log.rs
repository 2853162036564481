//! The access log.

use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::daemons::*;
use crate::support::*;

fn line_of(path: &std::path::Path, id: &str) -> Value {
    let find = || {
        std::fs::read_to_string(path)
            .ok()?
            .lines()
            .find(|line| line.contains(id))
            .and_then(|line| serde_json::from_str(line).ok())
    };
    eventually("the line is written", || find().is_some());
    find().unwrap()
}

#[test]
fn each_request_has_a_line_and_a_hangup_reopens_the_file() {
    let upstream = Upstream::start();
    let layby = Layby::setup(&format!("up.example={}", upstream.url))
        .users(&["ann"])
        .config("access_log = 'access.log'")
        .start();
    let (path, blob) = (layby.setup.dir.path().join("access.log"), upstream.blob("app", 1, MIB));
    let client = layby.user("ann").with("User-Agent", "tool \"1\"\t");
    for cache in ["miss", "hit"] {
        let reply = client.get(&format!("{}?ns=up.example&key=hunter2", blob.path("app"))).expect_blob(&blob);
        let mut line = line_of(&path, reply.header("x-request-id"));
        assert!(
            line["seconds"].take().as_f64() > Some(0.0)
                && line["time"].take().as_str().unwrap().ends_with('Z')
        );
        let expected = json!({
            "time": null, "seconds": null, "id": reply.header("x-request-id"), "client": "127.0.0.1", "user": "ann", "agent": "tool \"1\"", "method": "GET",
            "path": blob.path("app"), "ns": "up.example", "repository": "app", "status": 200, "cache": cache, "bytes": MIB, "complete": true,
        });
        assert_eq!(line, expected);
        layby.settle();
    }

    // Wrong settings keep the reload from happening, and must not keep the log from being rotated.
    std::fs::rename(&path, path.with_extension("old")).unwrap();
    layby.setup.write("htpasswd", "broken");
    layby.process.signal(Signal::HUP);
    layby.process.wait_for_line("keeping the old settings");
    let line =
        line_of(&path, layby.get("/v2/app/manifests/v1?ns=%E2%80%AEa%0A").expect(404).header("x-request-id"));
    assert_eq!(
        (&line["ns"], &line["user"], &line["cache"]),
        (&r"\u{202e}a\n".into(), &Value::Null, &Value::Null)
    );

    let broken = upstream.blob("app", 2, 4 * MIB);
    let gate = upstream.pause(&broken.digest, MIB);
    layby.stream(&broken.path("app")).take(MIB);
    gate.open();
    assert_eq!(line_of(&path, &broken.digest)["complete"], false);
    assert!(!std::fs::read_to_string(path.with_extension("old")).unwrap().contains("hunter2"));
}

#[test]
fn a_log_that_nobody_reads_stalls_neither_requests_nor_the_stop() {
    let setup = Layby::setup("none");
    let pipe = setup.dir.path().join("pipe");
    run(Command::new("mkfifo").arg(&pipe));
    let mut layby = setup.args(&["--access-log", pipe.to_str().unwrap()]).start();
    let (long, client) = ("%00".repeat(512), layby.with("User-Agent", &"\"".repeat(512)));
    eventually("lines are dropped", || {
        (0..500).for_each(|_| drop(client.get(&format!("/{long}?ns={long}")).expect(404)));
        layby.metric("layby_access_log_dropped_total", "") > 0.0
    });
    assert!(layby.stop(Signal::TERM).success());
    assert!(
        Layby::setup("none")
            .args(&["--access-log", "/nonexistent/log"])
            .refused()
            .contains("cannot write the access log")
    );
}
