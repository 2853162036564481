//! The files of `scripts/dist`, used as a user would.

use std::process::Command;

use crate::support::daemons::*;
use crate::support::dist::{VERSION, file};
use crate::support::*;

#[test]
fn the_package_and_the_tarball_have_a_binary_that_mirrors_outside_the_checkout() {
    if !isolate(&["dpkg", "strip"]) {
        return;
    }
    let (dir, upstream) = (tempfile::tempdir().unwrap(), Upstream::start());
    let (deb, root) = (file("layby_", ".deb"), dir.path());
    run(Command::new("dpkg").args(["--extract", &deb]).arg(root));
    run(Command::new("tar")
        .args(["-xf", &file("layby-", ".tar.gz"), "--strip-components=1", "-C"])
        .arg(root));
    assert_eq!(run(Command::new("dpkg-deb").args(["--info", &deb, "conffiles"])), "/etc/layby/layby.toml\n");
    let unit = std::fs::read_to_string(root.join("lib/systemd/system/layby.service")).unwrap();
    let start = unit.lines().find_map(|line| line.strip_prefix("ExecStart=")).unwrap();
    for (binary, share) in [
        (start.replace(" /", " ./")[1..].to_owned(), "usr/share"),
        ("layby serve --data-dir own".into(), "share"),
    ] {
        let mut words = binary.split(' ');
        let mut command = Command::new(root.join(words.next().unwrap()));
        command.env_clear().current_dir(root).args(words);
        command.args(["--upstream", &upstream.url, "--listen", "0", "--admin-listen", "0"]);
        let (layby, blob) =
            (Layby::setup("none").adopt(Process::spawn(&mut command)), upstream.blob("app", 1, MIB));
        layby.get(&blob.path("app")).expect_blob(&blob).expect_source("miss");
        assert!(
            run(Command::new("zcat").arg(root.join(share).join("man/man1/layby.1.gz")))
                .contains("LAYBY SETUP")
        );
        run(Command::new("bash").arg("-n").arg(root.join(share).join("bash-completion/completions/layby")));
    }
    let sums = file("SHA256SUMS", "");
    assert_eq!(
        run(Command::new("sha256sum")
            .args(["--check", &sums])
            .current_dir(&sums[..sums.rfind('/').unwrap()]))
        .lines()
        .count(),
        5
    );
}

#[test]
fn dockerd_runs_both_images_and_pulls_through_them() {
    if !isolate(&["dockerd", "containerd", "runc", "skopeo", "dpkg", "strip"]) {
        return;
    }
    let upstream = Upstream::start();
    let dockerd = Dockerd::start(r#"{"registry-mirrors": ["http://127.0.0.1:5000"]}"#);
    let docker = |args: &[&str]| attempt(&mut dockerd.docker(args));
    let pull = |seed, tag: &str| {
        let image = Image::single(seed, "amd64", &[1000]);
        upstream.add_image("library/demo", tag, &image);
        assert!(docker(&["pull", &format!("demo:{tag}")]).unwrap().contains(image.top().digest()));
    };
    // A name makes it load the resolver.
    let (image, url) = (dockerd.load("layby"), upstream.url.replace("127.0.0.1", "localhost"));
    let flags = ["--name=own", "--read-only", "--cap-drop=ALL", "--health-interval=200ms", &image];
    let mut container =
        dockerd.run(&[&flags[..], &["serve", "--upstream", &format!("docker.io={url}")]].concat());
    container.wait_for_line("registry listening");
    pull(1, "v1");
    eventually("it is healthy", || {
        docker(&["inspect", "-f", "{{.State.Health.Status}}", "own"]).unwrap() == "healthy\n"
    });
    assert!(docker(&["top", "own", "-o", "pid,uid"]).unwrap().contains("10001"));
    assert!(
        docker(&["exec", "-e", "LAYBY_ADMIN_LISTEN=1", "own", "layby", "health"])
            .unwrap_err()
            .contains("not ready")
    );
    docker(&["stop", "own"]).unwrap();
    assert!(container.wait().success());

    let container =
        dockerd.run(&["-e", &format!("REGISTRY_PROXY_REMOTEURL={url}"), &dockerd.load("layby-registry")]);
    container.wait_for_line("registry listening");
    pull(2, "v2");
    let archive = format!("oci-archive:{}:{VERSION}", file(&format!("layby-{VERSION}-image"), ".tar"));
    assert!(
        run(&mut skopeo(&["inspect", "--config", "--raw", &archive])).contains(r#""User":"10001:10001""#)
    );
}
