//! The dashboard and the alerts against real Prometheus.

use std::process::Command;

use serde_json::Value;

use crate::support::daemons::*;
use crate::support::*;

const CONF: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/conf/prometheus");

#[test]
fn promtool_accepts_the_metrics_the_settings_and_the_alerts() {
    if !isolate(&["promtool"]) {
        return;
    }
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).on(&Bucket::new()).start();
    let metrics =
        std::fs::File::open(layby.setup.write("metrics", layby.admin.get("/metrics").body)).unwrap();
    let checked = Command::new("promtool").args(["check", "metrics"]).stdin(metrics).output().unwrap();
    assert!(checked.status.success(), "{checked:?}");
    run(Command::new("promtool").current_dir(CONF).args(["check", "config", "prometheus.yml"]));
    run(Command::new("promtool").current_dir(CONF).args(["test", "rules", "alerts.test.yml"]));
    let alerts = std::fs::read_to_string(format!("{CONF}/alerts.yml")).unwrap();
    let known = layby.admin.get("/metrics").text();
    for name in alerts
        .split(|char: char| !char.is_alphanumeric() && char != '_')
        .filter(|word| word.starts_with("layby_"))
    {
        assert!(known.contains(name) || name.contains("quota"), "{name}");
    }
}

#[test]
fn every_panel_gets_data_from_prometheus() {
    if !isolate(&["prometheus"]) {
        return;
    }
    let upstream = Upstream::start();
    let quota = vec![("RateLimit-Remaining", "7;w=21600".into()), ("RateLimit-Limit", "100;w=21600".into())];
    upstream.always("/quota/", &[Fault::Answer(404, quota, String::new())]);
    let layby = Layby::setup(&upstream.url).on(&Bucket::new()).start();
    let settings = std::fs::read_to_string(format!("{CONF}/prometheus.yml")).unwrap();
    let settings = layby.setup.write(
        "prometheus.yml",
        settings.replace("15s", "200ms").replace("layby:5001", layby.admin.address()),
    );
    // The network is this test's own, so a fixed port is free.
    let mut command = Command::new("prometheus");
    command.args(["--web.listen-address=127.0.0.1:9090", "--config.file", &settings, "--storage.tsdb.path"]);
    let prometheus = Process::spawn(command.arg(layby.setup.dir.path().join("tsdb")));
    prometheus.wait_for_line("Server is ready");

    let (dashboard, mut seed): (Value, _) =
        (serde_json::from_str(include_str!("../../grafana/layby.json")).unwrap(), 0);
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets: Vec<_> = panels.flat_map(|panel| panel["targets"].as_array().unwrap()).collect();
    assert!(targets.len() >= 20);
    for query in targets.iter().map(|target| target["expr"].as_str().unwrap()) {
        let filled =
            query.replace("$instance", layby.admin.address()).replace("$upstream", &upstream.url[7..]);
        let filled = filled.replace("$__rate_interval", "1m").replace("$__range", "1h");
        let path = format!(
            "/api/v1/query?query={}",
            form_urlencoded::byte_serialize(filled.as_bytes()).collect::<String>()
        );
        eventually(&format!("there is data for {query}"), || {
            seed += 1;
            let blob = upstream.blob("app", seed, 1000);
            for path in [blob.path("app"), blob.path("app"), blob.path("quota")] {
                layby.get(&path);
            }
            let answer = http::Client::new("http://127.0.0.1:9090").get(&path).expect(200).json();
            answer["data"]["result"][0]["value"][1]
                .as_str()
                .is_some_and(|value| value.parse::<f64>().unwrap().is_finite())
        });
    }
}
