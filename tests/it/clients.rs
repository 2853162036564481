//! Real clients, against layby in front of a real registry.

use crate::support::daemons::*;
use crate::support::*;

/// Pulls through layby, stops the upstream, restarts layby, and pulls again with a fresh client.
fn pull_then_pull_offline(programs: &[&str], pull: impl Fn(&Layby, &Image)) {
    if !isolate(&[programs, &["docker-registry"]].concat()) {
        return;
    }
    let (upstream, image) = (Distribution::start(""), Image::multi_platform(1));
    upstream.client.push_image("library/demo", "v1", &image);
    let layby =
        Layby::setup(&format!("docker.io={}", upstream.client.url)).args(&["--tag-ttl", "0s"]).start();
    pull(&layby, &image);
    let fetched = layby.metric("layby_fetched_bytes_total", "") as usize;
    let blobs = image.blobs.iter().chain(image.manifests.iter().map(|manifest| &manifest.blob));
    assert!((3 * MIB..=blobs.map(|blob| blob.bytes.len()).sum()).contains(&fetched), "{fetched}");

    drop(upstream);
    let layby = layby.restart();
    pull(&layby, &image);
    assert!(layby.metric("layby_served_bytes_total", "hit") > (3 * MIB) as f64);
}

#[test]
fn dockerd_pulls_through_its_registry_mirror() {
    pull_then_pull_offline(&["dockerd", "containerd"], |layby, image| {
        let settings = layby.set_up("docker", &[]).join("etc/docker/daemon.json");
        let dockerd = Dockerd::start(&std::fs::read_to_string(settings).unwrap());
        let output = run(&mut dockerd.docker(&["pull", "demo:v1"]));
        assert!(output.contains(&format!("Digest: {}", image.top().digest())), "{output}");
        assert_eq!(output.matches("Pull complete").count(), 3);
    });
}

#[test]
fn ctr_pulls_every_platform() {
    pull_then_pull_offline(&["containerd", "ctr"], |layby, image| {
        let (containerd, name) = (Containerd::start(), format!("{}/library/demo:v1", layby.address()));
        run(&mut containerd.ctr(&["images", "pull", "--plain-http", "--all-platforms", &name]));
        let content = run(&mut containerd.ctr(&["content", "ls", "--quiet"]));
        assert!(
            image.blobs.iter().all(|blob| content.contains(&blob.digest))
                && content.contains(image.top().digest())
        );
    });
}

#[test]
fn skopeo_copies_every_platform() {
    pull_then_pull_offline(&["skopeo"], |layby, image| {
        let dir = tempfile::tempdir().unwrap();
        let (from, to) =
            (format!("docker://{}/demo:v1", layby.address()), format!("dir:{}", dir.path().display()));
        run(&mut skopeo(&["copy", "--all", "--src-tls-verify=false", &from, &to]));
        assert!(std::fs::read(dir.path().join("manifest.json")).unwrap() == *image.top().blob.bytes);
        assert!(
            image.blobs.iter().all(|blob| std::fs::read(dir.path().join(blob.hex())).unwrap() == *blob.bytes)
        );
    });
}

/// `round_trip` gets `<layby>/base:v1`, which is mirrored, and a name to push it to. It returns the
/// digest that it pushed, and the digest that a fresh client then pulled.
fn push_and_pull_back(programs: &[&str], round_trip: impl Fn(&str, &str, &dyn Fn()) -> (String, String)) {
    if !isolate(programs) {
        return;
    }
    let upstream = Upstream::start();
    upstream.add_image("base", "v1", &Image::multi_platform(1));
    let layby = Layby::start(&upstream.url);
    let (from, to) = (format!("{}/base:v1", layby.address()), format!("{}/team/app:v2", layby.address()));
    let (pushed, pulled) = round_trip(&from, &to, &|| upstream.go_down());
    assert_eq!(pushed, pulled);
    assert_eq!(
        layby.get("/v2/team/app/manifests/v2").expect_source("pushed").header("docker-content-digest"),
        pushed
    );
}

/// The last digest in a client's output.
fn digest_in(output: &str) -> String {
    output[output.rfind("sha256:").unwrap()..][..71].into()
}

#[test]
fn dockerd_pushes_and_pulls_back() {
    push_and_pull_back(&["dockerd", "containerd"], |from, to, cut_off_upstream| {
        let dockerd = Dockerd::start("{}");
        run(&mut dockerd.docker(&["pull", from]));
        run(&mut dockerd.docker(&["tag", from, to]));
        cut_off_upstream();
        let pushed = digest_in(&run(&mut dockerd.docker(&["push", to])));
        (pushed, digest_in(&run(&mut Dockerd::start("{}").docker(&["pull", to]))))
    });
}

#[test]
fn ctr_pushes_and_pulls_back() {
    push_and_pull_back(&["containerd", "ctr"], |from, to, cut_off_upstream| {
        let (first, second) = (Containerd::start(), Containerd::start());
        run(&mut first.ctr(&["images", "pull", "--plain-http", "--all-platforms", from]));
        cut_off_upstream();
        run(&mut first.ctr(&["images", "push", "--plain-http", to, from]));
        run(&mut second.ctr(&["images", "pull", "--plain-http", "--all-platforms", to]));
        [first, second].map(|containerd| digest_in(&run(&mut containerd.ctr(&["images", "ls"])))).into()
    });
}

#[test]
fn skopeo_pushes_and_pulls_back() {
    push_and_pull_back(&["skopeo"], |from, to, cut_off_upstream| {
        let dir = tempfile::tempdir().unwrap();
        let copy = |from: &str, to: &str| {
            let digest = dir.path().join("digest");
            let flags = ["copy", "--all", "--src-tls-verify=false", "--dest-tls-verify=false", from, to];
            run(skopeo(&flags).arg("--digestfile").arg(&digest));
            std::fs::read_to_string(digest).unwrap()
        };
        let folder = |name| format!("dir:{}/{name}", dir.path().display());
        copy(&format!("docker://{from}"), &folder("first"));
        cut_off_upstream();
        (
            copy(&folder("first"), &format!("docker://{to}")),
            copy(&format!("docker://{to}"), &folder("second")),
        )
    });
}

#[test]
fn podman_pushes_and_pulls_back() {
    push_and_pull_back(&["podman", "conmon", "runc"], |from, to, cut_off_upstream| {
        let (first, second) = (Podman::new(), Podman::new());
        let digest = first.0.path().join("digest");
        run(&mut first.podman(&["pull", "--tls-verify=false", from]));
        cut_off_upstream();
        run(first.podman(&["push", "--tls-verify=false", from, to]).arg("--digestfile").arg(&digest));
        run(&mut second.podman(&["pull", "--tls-verify=false", to]));
        let pulled = run(&mut second.podman(&["inspect", "--format={{.Digest}}", to]));
        (std::fs::read_to_string(digest).unwrap(), digest_in(&pulled))
    });
}

#[test]
fn a_ctr_push_of_upstreams_own_image_becomes_a_local_tag() {
    if !isolate(&["containerd", "ctr"]) {
        return;
    }
    let (upstream, image) = (Upstream::start(), Image::multi_platform(1));
    upstream.add_image("app", "v1", &image);
    let (layby, containerd) = (Layby::start(&upstream.url), Containerd::start());
    let name = format!("{}/app:v1", layby.address());
    run(&mut containerd.ctr(&["images", "pull", "--plain-http", "--all-platforms", &name]));
    run(&mut containerd.ctr(&["images", "push", "--plain-http", &name]));
    layby.get("/v2/app/manifests/v1").expect_blob(&image.top().blob).expect_source("pushed");
    for blob in &image.blobs {
        layby.head(&blob.path("app")).expect_source("pushed");
    }
}

/// Two upstreams that hold different images under one name, and one layby in front of both.
fn pull_from_two_upstreams(programs: &[&str], pull: impl Fn(&Layby, &str) -> String) {
    if !isolate(programs) {
        return;
    }
    let (hub, other) = (Upstream::start(), Upstream::start());
    let layby = Layby::setup(&format!("docker.io={}", hub.url))
        .args(&["--upstream", &format!("ghcr.io={}", other.url)])
        .start();
    for (seed, upstream, registry) in [(1, &hub, "docker.io"), (2, &other, "ghcr.io")] {
        let image = Image::single(seed, "amd64", &[1000, 2000]);
        upstream.add_image("org/app", "v1", &image);
        assert_eq!(digest_in(&pull(&layby, registry)), image.top().digest());
        assert_eq!(upstream.count("GET /blobs/"), 3);
    }
}

#[test]
fn ctr_reaches_two_upstreams_through_hosts_toml() {
    pull_from_two_upstreams(&["containerd", "ctr"], |layby, registry| {
        let containerd = Containerd::start();
        let hosts = layby.set_up("containerd", &[]).join("etc/containerd/certs.d");
        run(containerd
            .ctr(&["images", "pull", "--hosts-dir"])
            .arg(hosts)
            .arg(format!("{registry}/org/app:v1")));
        run(&mut containerd.ctr(&["images", "ls"]))
    });
}

fn registries_conf(layby: &Layby) -> String {
    layby.set_up("podman", &[]).join("etc/containers/registries.conf.d/layby.conf").to_str().unwrap().into()
}

#[test]
fn podman_reaches_two_upstreams_through_registries_conf() {
    pull_from_two_upstreams(&["podman", "conmon", "runc"], |layby, registry| {
        let (podman, name) = (Podman::new(), format!("{registry}/org/app:v1"));
        run(podman.podman(&["pull", &name]).env("CONTAINERS_REGISTRIES_CONF", registries_conf(layby)));
        run(&mut podman.podman(&["inspect", "--format={{.Digest}}", &name]))
    });
}

#[test]
fn skopeo_reaches_two_upstreams_through_registries_conf() {
    pull_from_two_upstreams(&["skopeo"], |layby, registry| {
        let dir = tempfile::tempdir().unwrap();
        let (from, to) = (format!("docker://{registry}/org/app:v1"), format!("dir:{}", dir.path().display()));
        run(&mut skopeo(&["--registries-conf", &registries_conf(layby), "copy", &from, &to]));
        content::sha256(&std::fs::read(dir.path().join("manifest.json")).unwrap())
    });
}

#[test]
fn dockerd_and_ctr_get_the_old_image_then_the_new_one_of_age_then_the_old_after_a_rollback() {
    if !isolate(&["dockerd", "containerd", "ctr"]) {
        return;
    }
    let (upstream, [old, new]) =
        (Upstream::start(), [1, 2].map(|seed| Image::for_both_platforms(seed, &[1000])));
    let settings = |min_age| {
        format!(
            "tag_ttl = '0s'\n[[upstream]]\nname = 'docker.io'\nurl = '{}'\nmin_age = '{min_age}'",
            upstream.url
        )
    };
    let layby = Layby::setup(&format!("docker.io={}", upstream.url)).config(&settings("1h")).start();
    let daemon = std::fs::read_to_string(layby.set_up("docker", &[]).join("etc/docker/daemon.json")).unwrap();
    let (dockerd, containerd) = (Dockerd::start(&daemon), Containerd::start());
    let hosts = layby.set_up("containerd", &[]).join("etc/containerd/certs.d");
    let pull = |expected: &Image| {
        run(containerd.ctr(&["images", "pull", "--hosts-dir"]).arg(&hosts).arg("docker.io/library/demo:v1"));
        for output in
            [run(&mut dockerd.docker(&["pull", "demo:v1"])), run(&mut containerd.ctr(&["images", "ls"]))]
        {
            assert_eq!(digest_in(&output), expected.top().digest());
        }
    };
    upstream.add_image("library/demo", "v1", &old);
    pull(&old);
    upstream.add_image("library/demo", "v1", &new);
    pull(&old);
    layby.reload(&settings("3s"));
    layby.process.wait_for_line("has moved to the digest that waited");
    pull(&new);
    layby.run(&["rollback", "demo:v1"]).unwrap();
    pull(&old);
}
