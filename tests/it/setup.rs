//! `layby setup` on machines that have settings of their own. The tests of real clients use its files too.

use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::daemons::{Containerd, attempt, isolate, run};
use crate::support::pki::Authority;
use crate::support::*;

const DAEMON: &str = "etc/docker/daemon.json";
const CONTAINERD: &str = "etc/containerd/config.toml";
const REGISTRIES: &str = "etc/containers/registries.conf";
const BUILDKIT: &str = "etc/buildkit/buildkitd.toml";
const K3S: &str = "etc/rancher/k3s/registries.yaml";

/// Each client, its main file, what a user may have in it, and a later change of the user's.
const USED: [(&str, &str, &str, [&str; 2]); 5] = [
    (
        "docker",
        DAEMON,
        "{\n\t\"mtu\": 1400,\n\t\"registry-mirrors\": [\"https://old.example\"]\n}",
        ["1400", "1300"],
    ),
    (
        "containerd",
        CONTAINERD,
        "# mine\nversion = 3\n[plugins.'io.containerd.cri.v1.images'.registry]\nconfig_path = ''\n",
        ["mine", "ours"],
    ),
    (
        "podman",
        REGISTRIES,
        "# mine\n[[registry]]\nlocation = 'ghcr.io'\ninsecure = true\n[[registry.mirror]]\nlocation = 'old.example'\n",
        ["mine", "ours"],
    ),
    (
        "buildkit",
        BUILDKIT,
        "\u{feff}# mine\r\n[registry.'docker.io']\r\nmirrors = ['old.example']\r\n",
        ["mine", "ours"],
    ),
    (
        "k3s",
        K3S,
        "# mine\nmirrors:\n  docker.io:\n    endpoint:\n      - https://old.example\nconfigs:\n  a.io:\n    auth: {password: 0123}\n",
        ["0123", "0456"],
    ),
];

struct Machine(TempDir);

impl Machine {
    fn with(files: &[(&str, &str)]) -> Self {
        let machine = Self(TempDir::new().unwrap());
        for (name, text) in files {
            std::fs::create_dir_all(machine.path(name).parent().unwrap()).unwrap();
            std::fs::write(machine.path(name), text).unwrap();
        }
        machine
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    fn toml(&self, name: &str) -> Value {
        json!(self.read(name).parse::<toml::Table>().unwrap())
    }

    fn all(&self) -> BTreeMap<PathBuf, String> {
        files(self.0.path())
            .into_iter()
            .map(|path| (path.clone(), std::fs::read_to_string(path).unwrap()))
            .collect()
    }

    fn setup(&self, client: &str, args: &[&str]) -> Result<String, String> {
        attempt(layby::command().args(["setup", client, "--root"]).arg(self.0.path()).args(args))
    }
}

fn mirror() -> layby::Setup {
    Layby::setup("docker.io=http://127.0.0.1:1").args(&["--upstream", "ghcr.io=http://127.0.0.1:1"])
}

#[test]
fn every_client_is_merged_into_set_up_twice_moved_and_restored() {
    let (first, second) = (mirror().start(), mirror().start());
    for (client, file, text, [old, new]) in USED {
        for machine in [Machine::with(&[]), Machine::with(&[(file, text)])] {
            let (before, aimed) = (machine.all(), ["--mirror", &first.url]);
            let shown = machine.setup(client, &[&aimed[..], &["--dry-run"]].concat()).unwrap();
            assert!(
                shown.contains(first.address()) && !shown.contains("0123") && machine.all() == before,
                "{shown}"
            );

            assert!(machine.setup(client, &aimed).unwrap().to_lowercase().contains("restart"));
            let after = machine.all();
            assert!(
                machine.setup(client, &aimed).unwrap().contains("as they should be")
                    && machine.all() == after
            );
            assert!(before.is_empty() || machine.read(&format!("{file}.before-layby")) == text);

            machine.setup(client, &["--mirror", &second.url]).unwrap();
            let moved: String = machine.all().into_values().collect();
            assert!(moved.contains(second.address()) && !moved.contains(first.address()), "{moved}");
            machine.setup(client, &["--undo"]).unwrap();
            assert_eq!(machine.all(), before);
            assert!(!before.is_empty() || !machine.path("etc").exists());
        }
        // A change that the user makes afterwards outlives the undo.
        let machine = Machine::with(&[(file, text)]);
        machine.setup(client, &["--mirror", &first.url]).unwrap();
        std::fs::write(machine.path(file), machine.read(file).replacen(old, new, 1)).unwrap();
        machine.setup(client, &["--undo"]).unwrap();
        let (all, left) = (machine.all(), machine.read(file));
        assert!(
            all.len() == 1 && left.contains(new) && !left.contains("127.0.0.1") && !left.contains("certs.d"),
            "{all:#?}"
        );
        assert_eq!(left.contains("old.example"), text.contains("old.example"));
    }
}

#[test]
fn layby_comes_first_and_what_applied_before_still_does() {
    let layby = mirror().start();
    let (url, host) = (&*layby.url, layby.address());
    let mut files: Vec<_> = USED.iter().map(|(_, file, text, _)| (*file, *text)).collect();
    files.extend([
        ("etc/containerd/certs.d/_default/hosts.toml", "[host.'https://any.example']\nca = 'any.pem'\n"),
        ("etc/containerd/certs.d/ghcr.io/corp.crt", ""),
    ]);
    let machine = Machine::with(&files);
    std::fs::set_permissions(machine.path(K3S), PermissionsExt::from_mode(0o600)).unwrap();
    USED.iter().for_each(|(client, ..)| drop(machine.setup(client, &["--mirror", url]).unwrap()));

    let daemon = json!({ "mtu": 1400, "registry-mirrors": [url, "https://old.example"], "insecure-registries": [host] });
    assert_eq!(serde_json::from_str::<Value>(&machine.read(DAEMON)).unwrap(), daemon);
    let own = json!({ "capabilities": ["pull", "resolve"], "dial_timeout": "1000ms" });
    for (file, other) in [
        ("etc/docker/certs.d/docker.io/hosts.toml", "old.example"),
        ("etc/containerd/certs.d/docker.io/hosts.toml", "../_default/any.pem"),
    ] {
        assert!(machine.read(file).find(url).unwrap() < machine.read(file).find(other).unwrap());
        assert_eq!(machine.toml(file)["host"][url], own);
    }
    assert_eq!(
        machine.toml("etc/containerd/certs.d/ghcr.io/hosts.toml"),
        json!({ "ca": ["corp.crt"], "host": { url: own } })
    );
    assert_eq!(
        machine.toml(CONTAINERD)["plugins"]["io.containerd.cri.v1.images"]["registry"]["config_path"],
        "/etc/containerd/certs.d"
    );
    let mirrors =
        json!([{ "location": format!("{host}/ghcr.io"), "insecure": true }, { "location": "old.example" }]);
    assert_eq!(
        machine.toml(REGISTRIES),
        json!({ "registry": [{ "location": "ghcr.io", "insecure": true, "mirror": mirrors }] })
    );
    let registries = json!({ "docker.io": { "mirrors": [host, "old.example"] }, "ghcr.io": { "mirrors": [host] }, host: { "http": true } });
    assert_eq!(machine.toml(BUILDKIT)["registry"], registries);
    let k3s = &yaml_rust2::YamlLoader::load_from_str(&machine.read(K3S)).unwrap()[0]["mirrors"];
    assert_eq!(["docker.io", "ghcr.io"].map(|name| k3s[name]["endpoint"][0].as_str()), [Some(url); 2]);
    for file in [K3S.to_owned(), format!("{K3S}.before-layby")] {
        assert!(
            machine.read(&file).contains("0123")
                && machine.path(&file).metadata().unwrap().permissions().mode() & 0o777 == 0o600
        );
    }
    assert!([CONTAINERD, REGISTRIES, BUILDKIT, K3S].iter().all(|file| machine.read(file).contains("# mine")));
}

#[test]
fn nothing_is_written_for_a_file_or_a_mirror_that_cannot_be_used() {
    let (layby, stranger) = (mirror().start(), Upstream::start());
    let closed = mirror().users(&["ann"]).args(&["--anonymous", "none"]).start();
    let old_style =
        "version = 2\n[plugins.'io.containerd.grpc.v1.cri'.registry.mirrors.'docker.io']\nendpoint = ['a']";
    let broken = USED.map(|(client, file, ..)| (client, file, "{ secret: [", &*layby.url, file));
    for (client, file, text, url, cause) in broken.into_iter().chain([
        ("docker", DAEMON, r#"{"registry-mirrors": "secret"}"#, &*layby.url, "registry-mirrors"),
        ("containerd", CONTAINERD, old_style, &layby.url, "registry.mirrors"),
        (
            "containerd",
            "etc/containerd/certs.d/ghcr.io/hosts.toml",
            "secret",
            &layby.url,
            "ghcr.io/hosts.toml",
        ),
        ("docker", DAEMON, "{}", "http://127.0.0.1:1", "does not answer"),
        ("docker", DAEMON, "{}", "http://ann:secret@127.0.0.1:1", "--user"),
        ("docker", DAEMON, "{}", &stranger.url, "not a registry"),
        ("docker", DAEMON, "{}", &closed.url, "--registry"),
    ]) {
        let machine = Machine::with(&[(file, text)]);
        let message = machine.setup(client, &["--mirror", url]).unwrap_err();
        assert!(message.contains(cause) && !message.contains("secret"), "{message}");
        assert_eq!(machine.all(), BTreeMap::from([(machine.path(file), text.into())]));
    }
    let machine = Machine::with(&[]);
    assert!(
        machine
            .setup("k3s", &["--mirror", &layby.url, "--registry", "quay.io"])
            .unwrap_err()
            .contains("does not mirror quay.io")
    );
    machine.setup("k3s", &["--mirror", &closed.url, "--registry", "ghcr.io"]).unwrap();
    assert!(!machine.read(K3S).contains("docker.io"));
}

#[test]
fn no_block_fallback_or_import_of_the_users_is_overridden() {
    let layby = mirror().start();
    let aimed = ["--mirror", &layby.url];
    for text in [
        "[[registry]]\nlocation = 'ghcr.io'\nblocked = true",
        "[[registry]]\nprefix = '*hcr.io'\nblocked = true",
        "[registries.block]\nregistries = ['ghcr.io']",
    ] {
        let machine = Machine::with(&[(REGISTRIES, text)]);
        assert!(
            machine.setup("podman", &aimed).unwrap().contains("ghcr.io is left out, since it is blocked")
        );
        assert!(
            machine.read(REGISTRIES) == text
                && !machine.read("etc/containers/registries.conf.d/layby.conf").contains("ghcr")
        );
    }
    let drop_in = "etc/containerd/conf.d/a.toml";
    let machine = Machine::with(&[
        (DAEMON, r#"{"insecure-registries": ["ghcr.io"]}"#),
        (K3S, "mirrors:\n  '*':\n    endpoint: [https://a.example, https://b.example]\n"),
        (CONTAINERD, "version = 2\nimports = ['conf.d/*.toml']"),
        (drop_in, "[plugins.'io.containerd.grpc.v1.cri']\nsandbox_image = 'a'"),
    ]);
    ["docker", "k3s", "containerd"].iter().for_each(|client| drop(machine.setup(client, &aimed).unwrap()));
    assert!(
        machine.path("etc/docker/certs.d/docker.io").exists()
            && !machine.path("etc/docker/certs.d/ghcr.io").exists()
    );
    let k3s = yaml_rust2::YamlLoader::load_from_str(&machine.read(K3S)).unwrap().remove(0);
    let endpoints = [0, 1, 2].map(|at| k3s["mirrors"]["ghcr.io"]["endpoint"][at].as_str().unwrap());
    assert_eq!(endpoints, [&layby.url, "https://a.example", "https://b.example"]);
    assert!(
        machine.read(drop_in).contains("config_path") && !machine.read(CONTAINERD).contains("config_path")
    );
}

#[test]
fn a_mirror_of_any_registry_becomes_each_clients_default() {
    let layby = mirror().config("[[upstream]]\nhosts = ['*']").start();
    let machine =
        Machine::with(&[("etc/containerd/certs.d/quay.io/hosts.toml", "server = 'https://quay.io'")]);
    let aimed = ["--mirror", &layby.url];
    ["docker", "k3s", "containerd"].iter().for_each(|client| drop(machine.setup(client, &aimed).unwrap()));
    for folder in ["docker/certs.d/_default", "containerd/certs.d/_default", "containerd/certs.d/quay.io"] {
        assert!(machine.toml(&format!("etc/{folder}/hosts.toml"))["host"][&layby.url].is_object());
    }
    assert_eq!(machine.read(&format!("etc/docker/certs.d/{}/hosts.toml", layby.address())), "");
    assert!(machine.read(K3S).contains(r#""*":"#));
    assert!(
        machine.setup("buildkit", &aimed).unwrap().contains("--registry")
            && !machine.read(BUILDKIT).contains('*')
    );
    machine.setup("buildkit", &[&aimed[..], &["--registry", "quay.io"]].concat()).unwrap();
    assert!(machine.read(BUILDKIT).contains("quay.io"));
}

#[test]
fn a_link_is_kept_and_never_leads_out_of_the_root() {
    let (layby, outside) = (mirror().start(), Machine::with(&[("daemon.json", "{}")]));
    let target = outside.path("daemon.json");
    let inside = target.strip_prefix("/").unwrap().to_str().unwrap();
    let machine = Machine::with(&[(inside, "{}"), ("etc/docker/key.json", "")]);
    std::os::unix::fs::symlink(&target, machine.path(DAEMON)).unwrap();
    machine.setup("docker", &["--mirror", &layby.url]).unwrap();
    assert!(machine.path(DAEMON).is_symlink() && machine.read(inside).contains(&layby.url));
    assert_eq!(outside.read("daemon.json"), "{}");
}

#[test]
fn containerd_reads_the_written_config_and_trusts_a_private_authority() {
    if !isolate(&["containerd", "ctr"]) {
        return;
    }
    let (upstream, authority, image) =
        (Upstream::start(), Authority::new(), Image::single(1, "amd64", &[1000]));
    upstream.add_image("org/app", "v1", &image);
    let (setup, identity) =
        (Layby::setup(&format!("corp.example:444={}", upstream.url)), authority.issue("layby"));
    let ca = setup.write("ca.pem", authority.pem() + &identity.key);
    let (certificate, key) =
        (setup.write("cert.pem", identity.certificate), setup.write("key.pem", identity.key));
    let layby = setup.args(&["--tls-cert", &certificate, "--tls-key", &key]).start();
    let root = layby.set_up("containerd", &["--ca-file", &ca]);
    let dump = run(std::process::Command::new("containerd")
        .arg("--config")
        .arg(root.join(CONTAINERD))
        .args(["config", "dump"]));
    assert!(dump.contains(r#"config_path = "/etc/containerd/certs.d""#));
    let (containerd, hosts) = (Containerd::start(), root.join("etc/containerd/certs.d"));
    run(containerd.ctr(&["images", "pull", "--hosts-dir"]).arg(&hosts).arg("corp.example:444/org/app:v1"));
    let has_key = |file: &Path| std::fs::read_to_string(file).unwrap().contains("PRIVATE");
    assert!(!files(&root).iter().any(|file| has_key(file)));
}
