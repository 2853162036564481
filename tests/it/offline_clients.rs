//! Real clients pull with upstream gone, after the histories that used to leave an image in parts.

use crate::support::daemons::*;
use crate::support::*;

type Puller = Box<dyn Fn(&str)>;

/// `fresh_node` gives a client that has no images, as a function that pulls one.
fn pull_offline_after_each_history(programs: &[&str], fresh_node: impl Fn() -> Puller) {
    if !isolate(programs) {
        return;
    }
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).args(&["--tag-ttl", "0s", "--cache-size", "2MiB"]).start();
    let (node, name) = (fresh_node(), |layby: &Layby, repo: &str| format!("{}/{repo}:v1", layby.address()));
    let publish_and_pull = |repo: &str, base, number| {
        upstream.add_image(repo, "v1", &Image::build_for_both(base, number, 50 * KIB));
        node(&name(&layby, repo));
        layby.settle_images();
    };

    // A node checks its image again and again, while other traffic turns the cache over.
    publish_and_pull("checked", 1, 0);
    for seed in 0..6 {
        node(&name(&layby, "checked"));
        layby.get(&upstream.blob("other", seed, 500 * KIB).path("other")).expect(200);
        layby.settle_images();
    }
    // An update checker sees that a tag has moved.
    publish_and_pull("moved", 2, 0);
    upstream.add_image("moved", "v1", &Image::build_for_both(3, 0, 10));
    layby.head("/v2/moved/manifests/v1").expect(200);
    // The node has the base layer already. layby has it for another repository, and then not at all.
    publish_and_pull("shared", 2, 1);
    publish_and_pull("base", 4, 0);
    layby.run(&["evict", "base"]).unwrap();
    publish_and_pull("lacking", 4, 1);

    let repos = ["checked", "moved", "shared", "lacking"];
    upstream.always("", &[Fault::page_not_found()]);
    let node = fresh_node();
    repos.iter().for_each(|repo| node(&name(&layby, repo)));
    upstream.heal();
    upstream.go_down();
    let layby = layby.restart();
    // A node for each, or one image would bring the next its base layer.
    repos.iter().for_each(|repo| fresh_node()(&name(&layby, repo)));
}

#[test]
fn dockerd_pulls_offline() {
    pull_offline_after_each_history(&["dockerd", "containerd"], || {
        let dockerd = Dockerd::start("{}");
        Box::new(move |name| _ = run(&mut dockerd.docker(&["pull", name])))
    });
}

#[test]
fn ctr_pulls_offline() {
    pull_offline_after_each_history(&["containerd", "ctr"], || {
        let containerd = Containerd::start();
        Box::new(move |name| _ = run(&mut containerd.ctr(&["images", "pull", "--plain-http", name])))
    });
}

#[test]
fn podman_pulls_offline_with_sigstore_attachments() {
    pull_offline_after_each_history(&["podman", "conmon", "runc"], || {
        let podman = Podman::new();
        let folder = podman.0.path().join(".config/containers/registries.d");
        std::fs::create_dir_all(&folder).unwrap();
        std::fs::write(folder.join("all.yaml"), "default-docker:\n  use-sigstore-attachments: true\n")
            .unwrap();
        let has_pulled = std::cell::Cell::new(false);
        Box::new(move |name| {
            let mut pull = podman.podman(&["--log-level=debug", "pull", "--tls-verify=false", name]);
            let output = pull.output().unwrap();
            let log = String::from_utf8_lossy(&output.stderr);
            assert!(output.status.success(), "{log}");
            assert!(has_pulled.replace(true) || log.contains(".sig"), "it asked for no signature: {log}");
        })
    });
}
