//! The Helm chart, rendered by Helm. dockerd runs its pods from the real image, as a kubelet would.

use std::process::Command;

use base64::prelude::*;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::daemons::*;
use crate::support::http::Client;
use crate::support::issuer::json_answer;
use crate::support::pki::Authority;
use crate::support::*;

const TOOLS: [&str; 7] = ["helm", "kubernetes-validate", "dockerd", "containerd", "runc", "dpkg", "strip"];

fn render(values: &Value) -> Result<Vec<Value>, String> {
    let mut command = Command::new("python3");
    command.current_dir(env!("CARGO_MANIFEST_DIR")).arg("tests/it/support/render_chart.py");
    attempt(command.arg(dist::file("layby-", ".tgz")).arg(values.to_string()))
        .map(|text| serde_json::from_str(&text).unwrap())
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// One node, with the chart's objects and the user's Secrets.
struct Cluster {
    objects: Vec<Value>,
    dockerd: Dockerd,
    api: Upstream,
    dir: TempDir,
}

impl Cluster {
    fn new(values: &Value, secrets: &Value) -> Self {
        let (mut objects, dockerd) = (render(values).unwrap(), Dockerd::start("{}"));
        for (name, data) in secrets.as_object().unwrap() {
            objects.push(json!({ "kind": "Secret", "metadata": { "name": name }, "stringData": data }));
        }
        dockerd.load("layby");
        let (authority, dir) = (Authority::new(), TempDir::new().unwrap());
        let cluster = Self { objects, dockerd, api: Upstream::start_tls(authority.server()), dir };
        cluster.folder(
            "account",
            &json!({ "ca.crt": authority.pem(), "token": "pod-token", "namespace": "mirror" }),
        );
        cluster
    }

    fn find(&self, kind: &str, name: &str) -> &Value {
        let found =
            self.objects.iter().find(|object| object["kind"] == kind && object["metadata"]["name"] == name);
        found.unwrap_or_else(|| panic!("there is no {kind} {name}"))
    }

    fn secret(&self, name: &Value) -> Value {
        let secret = self.find("Secret", text(name));
        let decode = |value| String::from_utf8(BASE64_STANDARD.decode(text(value)).unwrap()).unwrap();
        let decoded = secret["data"]
            .as_object()
            .map(|data| data.iter().map(|(key, value)| (key, decode(value))).collect());
        decoded.unwrap_or(secret["stringData"].clone())
    }

    fn folder(&self, name: &str, files: &Value) -> String {
        let folder = self.dir.path().join(name);
        std::fs::create_dir_all(&folder).unwrap();
        for (file, content) in files.as_object().into_iter().flatten() {
            std::fs::write(folder.join(file), text(content)).unwrap();
        }
        // As `fsGroup` does.
        std::os::unix::fs::chown(&folder, (name == "data").then_some(10001), None).unwrap();
        folder.to_str().unwrap().into()
    }

    fn start(&self, pod: &Value) -> Process {
        let (container, mut variables) = (&pod["containers"][0], Vec::new());
        let mut flags = vec![
            "--read-only".to_owned(),
            "--cap-drop=ALL".into(),
            "--add-host=layby-admin.mirror.svc:127.0.0.1".into(),
        ];
        flags.push(format!("--user={}", pod["securityContext"]["runAsUser"]));
        for mount in items(&container["volumeMounts"]) {
            let volume =
                items(&pod["volumes"]).find(|volume| volume["name"] == mount["name"]).unwrap_or(&Value::Null);
            let files = match (volume["configMap"]["name"].as_str(), volume.get("secret")) {
                (Some(name), _) => self.find("ConfigMap", name)["data"].clone(),
                (_, Some(secret)) => self.secret(&secret["secretName"]),
                _ => Value::Null,
            };
            flags.push(format!(
                "-v={}:{}",
                self.folder(text(&mount["name"]), &files),
                text(&mount["mountPath"])
            ));
        }
        if pod["automountServiceAccountToken"] != false {
            flags.push(format!(
                "-v={}/account:/var/run/secrets/kubernetes.io/serviceaccount",
                self.dir.path().display()
            ));
        }
        let (host, port) = self.api.url["https://".len()..].split_once(':').unwrap();
        variables
            .extend([format!("KUBERNETES_SERVICE_HOST={host}"), format!("KUBERNETES_SERVICE_PORT={port}")]);
        for source in items(&container["envFrom"]) {
            let secret = self.secret(&source["secretRef"]["name"]);
            variables.extend(
                secret.as_object().unwrap().iter().map(|(name, value)| format!("{name}={}", text(value))),
            );
        }
        for variable in items(&container["env"]) {
            let source = &variable["valueFrom"]["secretKeyRef"];
            let value = variable
                .get("value")
                .cloned()
                .unwrap_or_else(|| self.secret(&source["name"])[text(&source["key"])].clone());
            variables.push(format!("{}={}", text(&variable["name"]), text(&value)));
        }
        flags.extend(variables.iter().map(|variable| format!("--env={variable}")));
        flags.push(text(&container["image"]).into());
        flags.extend(
            items(&container["args"]).map(|arg| text(arg).replace("$(LAYBY_SERVICE_HOST)", "127.0.0.1")),
        );
        self.dockerd.run(&flags.iter().map(String::as_str).collect::<Vec<_>>())
    }

    fn pod(&self, kind: &str, name: &str) -> &Value {
        let spec = &self.find(kind, name)["spec"];
        &spec.get("jobTemplate").map_or(spec, |job| &job["spec"])["template"]["spec"]
    }

    /// Starts layby, and checks that its probes pass.
    fn serve(&self) -> Process {
        let pod = self.pod("StatefulSet", "layby");
        let (process, container) = (self.start(pod), &pod["containers"][0]);
        process.wait_for_line("registry listening");
        for probe in
            ["startupProbe", "livenessProbe", "readinessProbe"].map(|probe| &container[probe]["httpGet"])
        {
            let port = items(&container["ports"]).find(|port| port["name"] == probe["port"]).unwrap();
            Client::new(&format!("http://127.0.0.1:{}", port["containerPort"]))
                .get(text(&probe["path"]))
                .expect(200);
        }
        process
    }
}

#[test]
fn one_node_with_a_volume_mirrors_and_its_daemon_set_undoes_itself_only_on_removal() {
    if !isolate(&TOOLS) {
        return;
    }
    let upstream = Upstream::start();
    let values = json!({
        "upstreams": [{ "name": "docker.io", "url": upstream.url }, { "name": "ghcr.io", "url": upstream.url }, { "hosts": ["*"] }],
    "persistence": { "size": "15Gi" },
        "nodeSetup": { "enabled": true },
        "monitoring": { "serviceMonitor": true, "alerts": true, "dashboard": true },
        "config": { "limits": { "connections": 2_000_000 }, "offline": false },
    });
    let cluster = Cluster::new(&values, &json!({}));
    let (node, folder) = (cluster.pod("DaemonSet", "layby-node"), cluster.dir.path().join("settings"));
    let mut early = cluster.start(node);
    early.wait_for_line("does not answer");
    assert!(files(&folder).is_empty());

    let _server = cluster.serve();
    let (layby, blob) = (Client::new("http://127.0.0.1:5000"), upstream.blob("org/app", 1, MIB));
    layby.get(&blob.path("org/app")).expect_blob(&blob);
    layby.put_manifest("own", "v1", &Manifest::noted("a")).expect(403);
    let hosts = folder.join("certs.d/ghcr.io/hosts.toml");
    eventually("the node is set up", || {
        std::fs::read_to_string(&hosts).is_ok_and(|text| text.contains(&layby.url))
    });

    assert!(folder.join("certs.d/_default/hosts.toml").exists());
    assert!(
        Client::new("http://127.0.0.1:5002")
            .get("/metrics")
            .text()
            .contains("layby_cache_limit_bytes 14495514624")
    );

    let own_set = "/apis/apps/v1/namespaces/mirror/daemonsets/layby-node";
    cluster.api.script(own_set, 1, &[json_answer(&json!({ "metadata": {} }))]);
    early.signal(Signal::TERM);
    assert!(early.wait().success() && hosts.exists());
    std::fs::remove_file(&hosts).unwrap();
    let mut last = cluster.start(node);
    eventually("the file is back", || hosts.exists());
    last.signal(Signal::TERM);
    assert!(last.wait().success());
    assert_eq!(std::fs::read_dir(folder).unwrap().count(), 0);
    assert_eq!(cluster.api.requests(own_set)[1].header("authorization"), Some("Bearer pod-token"));

    assert!(
        cluster.find("StatefulSet", "layby")["spec"]["volumeClaimTemplates"][0]["metadata"]["name"] == "data"
    );
    assert!(items(&cluster.find("PrometheusRule", "layby")["spec"]["groups"][0]["rules"]).count() > 3);
    let dashboard = &cluster.find("ConfigMap", "layby-dashboard")["data"]["layby.json"];
    assert_eq!(dashboard, include_str!("../../grafana/layby.json"));
    let (monitor, labels) = (
        &cluster.find("ServiceMonitor", "layby")["spec"],
        &cluster.find("Service", "layby-admin")["metadata"]["labels"],
    );
    assert!(
        monitor["selector"]["matchLabels"]
            .as_object()
            .unwrap()
            .iter()
            .all(|(key, value)| labels[key] == *value)
    );
    assert_eq!(labels[text(&monitor["jobLabel"])], "layby");
}

#[test]
fn a_replica_on_s3_has_tls_logins_and_upstream_secrets_and_pins_the_images_of_pods() {
    if !isolate(&TOOLS) {
        return;
    }
    let (upstream, bucket, authority) = (Upstream::start(), Bucket::new(), Authority::new());
    upstream.state().habits.login = upstream::Login::Basic;
    upstream.state().habits.credentials = Some("layby:hub-pw");
    let image = Image::single(1, "amd64", &[1000]);
    upstream.add_image("library/app", "v1", &image);
    let identity = authority.issue_for("layby", &["127.0.0.1", "layby-admin.mirror.svc"]);
    let values = json!({
        "upstreams": [{ "name": "docker.io", "url": upstream.url, "username": "layby", "passwordSecret": "hub", "public": false }],
        "replicas": 3,
        "persistence": { "enabled": false },
        "s3": { "url": format!("s3://shared/{}", bucket.prefix), "endpoint": bucket.url, "region": "us-east-1", "secret": "keys" },
        "tls": { "secret": "certificate", "privateAuthority": true },
        "auth": { "htpasswd": logins::htpasswd(&["ann"], 4), "anonymous": "none" },
        "pin": { "enabled": true, "password": "pin-pw" },
        "nodeSetup": { "enabled": true, "client": "k3s", "mirror": "https://127.0.0.1:5000" },
    });
    let secrets = json!({
        "hub": { "password": "hub-pw" },
        "keys": { "AWS_ACCESS_KEY_ID": "layby", "AWS_SECRET_ACCESS_KEY": bucket::SECRET },
        "certificate": { "tls.crt": identity.certificate, "tls.key": identity.key, "ca.crt": authority.pem() },
    });
    let cluster = Cluster::new(&values, &secrets);
    let _server = cluster.serve();
    let pod = |image| json!({ "metadata": { "name": "a", "namespace": "b" }, "spec": { "containers": [{ "image": image }] } });
    for page in [
        json!({ "items": [pod("other.example/app:v1")], "metadata": { "continue": "next" } }),
        json!({ "items": [pod("app:v1")] }),
    ] {
        cluster.api.script("/api/v1/pods", 1, &[json_answer(&page)]);
    }
    let mut job = cluster.start(cluster.pod("CronJob", "layby-pin"));
    assert!(job.wait().success() && job.log().contains("other.example is not mirrored"), "{}", job.log());
    assert_eq!(cluster.api.count("continue=next"), 1);

    let mut list = layby::command();
    list.args(["ls", "--json", "--admin=https://127.0.0.1:5001", "--user=ann", "--ca-file"]);
    let rows = run(list.arg(cluster.dir.path().join("tls/ca.crt")).env("LAYBY_PASSWORD", "ann-pw"));
    let row = &serde_json::from_str::<Value>(&rows).unwrap()[0];
    assert!(row["digest"] == image.top().digest() && row["pinned_until"].is_u64(), "{rows}");
    eventually("the bucket has the pin", || {
        bucket.send("GET", "catalog.json", b"").text().contains("library/app")
    });

    let _node = cluster.start(cluster.pod("DaemonSet", "layby-node"));
    let written =
        || std::fs::read_to_string(cluster.dir.path().join("settings/registries.yaml")).unwrap_or_default();
    eventually("the node is set up", || {
        written().contains("docker.io") && written().contains("/etc/rancher/k3s/layby-ca.crt")
    });
}

#[test]
fn values_that_cannot_work_are_refused_with_their_cause() {
    if !isolate(&TOOLS) {
        return;
    }
    assert_eq!(render(&json!({})).unwrap().len(), 6);
    for (values, cause) in [
        (json!({ "replicas": 2 }), "needs s3.url"),
        (json!({ "auth": { "htpassword": "a" } }), "htpassword"),
        (
            json!({ "upstreams": [{ "url": "a.io", "dockerConfigSecret": "a" }], "nodeSetup": { "enabled": true } }),
            "public: true",
        ),
        (json!({ "upstreams": [{ "hosts": ["*"], "client_credentials": true }] }), "needs tls.secret"),
        (json!({ "pin": { "enabled": true } }), "needs pin.password"),
        (json!({ "upstreams": [{ "url": "a.io", "username": "a", "password": "b" }] }), "use passwordSecret"),
        (json!({ "tls": { "secret": "a" }, "nodeSetup": { "enabled": true } }), "set nodeSetup.mirror"),
    ] {
        assert!(render(&values).unwrap_err().contains(cause), "{values}");
    }
}
