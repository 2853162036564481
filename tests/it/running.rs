//! Settings, logs, metrics and signals.

use std::net::TcpStream;

use rustix::process::Signal;

use crate::support::*;

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let limit = |setup: &layby::Setup| setup.start().metric("layby_cache_limit_bytes", "");
    let setup = Layby::setup("none");
    assert_eq!(limit(&setup), (20u64 << 30) as f64);
    let setup = setup.config("cache_size = '50 GiB'");
    assert_eq!(limit(&setup), (50u64 << 30) as f64);
    let setup = setup.env("LAYBY_CACHE_SIZE", "50GB");
    assert_eq!(limit(&setup), 50e9);
    assert_eq!(limit(&setup.args(&["--cache-size", "2g"])), (2u64 << 30) as f64);
}

#[test]
fn the_example_file_is_valid_with_every_setting_switched_on() {
    let example = include_str!("../../conf/layby.toml");
    Layby::setup("none").config(example).start().get("/v2/").expect(200);
    let uncommented = example.replace("\n#", "\n").replace("\n ", "\n# ");
    assert!(uncommented.contains("\ncache_size = "));
    // Every key and value has been accepted by the time that a file that it names is found missing.
    let message = Layby::setup("none").config(&uncommented).refused();
    assert!(message.contains("clients.pem: No such file"), "{message}");
}

#[test]
fn bad_settings_are_reported_with_their_place_and_cause() {
    let setup = || Layby::setup("none");
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    for (setup, expected) in [
        (setup().config("# one\n\ntag_ttl = 'soon'"), "layby.toml:3: tag_ttl: \"soon\" is not a duration"),
        (
            setup().config("cache_sise = 1"),
            "layby.toml:1: unknown key `cache_sise`; did you mean `cache_size`?",
        ),
        (setup().args(&["--config", "/nowhere.toml"]), "cannot read /nowhere.toml"),
        (setup().args(&["--cache-size", "lots"]), "\"lots\" is not a size"),
        (Layby::setup("ftp://127.0.0.1"), "--upstream: the URL must start with https://"),
        (setup().args(&["--listen", &taken.local_addr().unwrap().to_string()]), "Address already in use"),
    ] {
        let message = setup.refused();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn start_up_gives_the_setting_to_paste_in_text_or_json() {
    let layby = Layby::start("none");
    layby.process.wait_for_line(&format!(r#"daemon.json: {{"registry-mirrors": ["{}"]}}"#, layby.url));

    let mut layby = Layby::setup("none").args(&["--log-format", "json", "--log-level", "debug"]).start();
    layby.get("/v2/").expect(200);
    layby.stop(Signal::TERM);
    let lines: Vec<serde_json::Value> =
        layby.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "request" && line["status"] == 200));
}

#[test]
fn metrics_follow_the_traffic() {
    let upstream = Upstream::start();
    let (layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, MIB));
    assert_eq!(layby.metric("layby_served_bytes_total", ""), 0.0);
    for _ in 0..3 {
        layby.get(&blob.path("app")).expect(200);
        layby.settle();
    }
    upstream.script("", 1, &[Fault::status(500)]);
    layby.get("/v2/app/manifests/v1").expect(502);
    eventually("the last byte is counted", || {
        layby.metric("layby_served_bytes_total", "") == (3 * MIB) as f64
    });
    for (name, label, expected) in [
        ("layby_requests_total", r#"route="blob",status="200""#, 3),
        ("layby_request_duration_seconds_count", "blob", 3),
        ("layby_cache_requests_total", "hit", 2),
        ("layby_cache_requests_total", "miss", 1),
        ("layby_served_bytes_total", "hit", 2 * MIB),
        ("layby_fetched_bytes_total", "", MIB),
        ("layby_cache_size_bytes", "", MIB),
        ("layby_cache_entries", "", 1),
        ("layby_upstream_errors_total", "server_error", 1),
    ] {
        assert_eq!(layby.metric(name, label), expected as f64, "{name} {label}");
    }
    layby.get("/metrics").expect(404);
}

#[test]
fn the_process_reports_its_own_use_of_the_machine() {
    let now = || std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let before = now();
    let layby = Layby::setup("none").start_under("ulimit -n 3000");
    let figure = |name: &str| layby.metric(&format!("process_{name}"), "");
    assert!((before - 2.0..now() + 2.0).contains(&figure("start_time_seconds")));
    for (name, field) in [("resident_memory_bytes", "VmRSS"), ("virtual_memory_bytes", "VmSize")] {
        let ratio = figure(name) / MIB as f64 / layby.process.memory_mib(field);
        assert!((0.5..2.0).contains(&ratio), "{name} {ratio}");
    }
    assert_eq!(figure("max_fds"), 3000.0);
    assert!((2.0..100.0).contains(&figure("threads")));
    let open = figure("open_fds");
    let _connections = [(); 20].map(|()| layby.connect());
    eventually("the connections count", || (open + 18.0..open + 25.0).contains(&figure("open_fds")));
    let used = figure("cpu_seconds_total");
    assert!(used > 0.0 && figure("cpu_seconds_total") > used);
}

#[test]
fn sigterm_finishes_running_replies_and_then_exits() {
    let upstream = Upstream::start();
    let mut layby = Layby::start(&upstream.url);
    let (blob, abandoned) = (upstream.blob("app", 1, MIB), upstream.blob("app", 2, MIB));
    let (gate, _never_opened) = (upstream.pause(&blob.digest, 10), upstream.pause(&abandoned.digest, 10));
    layby.with("Range", "bytes=0-1").get(&abandoned.path("app")).expect(206);
    let (running, _idle) = (layby.stream(&blob.path("app")), layby.connect());
    layby.admin.get("/readyz").expect(200);

    layby.process.signal(Signal::TERM);
    layby.process.wait_for_line("stopping");
    layby.admin.get("/readyz").expect(503);
    layby.admin.get("/healthz").expect(200);
    eventually("the port is closed", || TcpStream::connect(layby.address()).is_err());
    gate.open();
    running.finish().unwrap().expect_blob(&blob);
    assert!(layby.process.wait().success());
    assert_eq!(layby.cache_files(), [layby.cached_path(&blob)]);
    layby.setup.start().get(&blob.path("app")).expect_source("hit");
}
