//! Archives and data directories that real tools write and read.

use std::process::Stdio;

use crate::support::daemons::*;
use crate::support::*;

fn at(layby: &Layby, name: &str) -> String {
    format!("{}/{name}", layby.setup.dir.path().display())
}

#[test]
fn docker_loads_an_export_and_pulls_what_it_and_others_have_saved() {
    if !isolate(&["dockerd", "containerd", "skopeo", "podman"]) {
        return;
    }
    let (source, target, dockerd) = (Layby::start("none"), Layby::start("none"), Dockerd::start("{}"));
    // With the same layer twice, `docker save` writes the second as a link.
    let layer = || tars::tar(&[("file-0", b"same")]);
    let image = Image::of_archives("amd64", [layer(), layer()].into_iter(), flate2::Compression::fast());
    source.push_image("team/app", "v1", &image);
    source.push_image("both", "v1", &Image::for_both_platforms(1, &[10]));
    let mut export = source
        .command(&["export", "team/app:v1", "both:v1", "-o", "-"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let loaded = dockerd.docker(&["load"]).stdin(export.stdout.take().unwrap()).output().unwrap();
    let loaded = String::from_utf8([loaded.stdout, loaded.stderr].concat()).unwrap();
    assert!(
        export.wait().unwrap().success() && loaded.contains("team/app:v1") && loaded.contains("both:v1"),
        "{loaded}"
    );

    let mut save = dockerd.docker(&["save", "team/app:v1"]).stdout(Stdio::piped()).spawn().unwrap();
    assert!(
        target
            .command(&["import", "-"])
            .stdin(save.stdout.take().unwrap())
            .output()
            .unwrap()
            .status
            .success()
    );
    assert!(save.wait().unwrap().success());
    let (podman, from) = (Podman::new(), format!("docker://{}/team/app:v1", source.address()));
    let files = ["skopeo.tar", "podman.tar", "podman-oci.tar", "untagged.tar"].map(|name| at(&source, name));
    run(&mut skopeo(&[
        "copy",
        "--src-tls-verify=false",
        &from,
        &format!("docker-archive:{}:skopeo:v1", files[0]),
    ]));
    run(&mut podman.podman(&["pull", "--tls-verify=false", &from]));
    for (name, format, file) in
        [("podman:v1", "docker-archive", &files[1]), ("podman-oci:v1", "oci-archive", &files[2])]
    {
        run(&mut podman.podman(&["tag", &from["docker://".len()..], name]));
        run(&mut podman.podman(&["save", "--format", format, "-o", file, name]));
    }
    files[..3].iter().for_each(|file| drop(target.run(&["import", file]).unwrap()));
    let id = image.blobs.last().unwrap().hex();
    run(&mut dockerd.docker(&["save", "-o", &files[3], id]));
    assert!(target.run(&["import", &files[3]]).unwrap_err().contains("--repository"));
    let untagged = target.json(&["import", &files[3], "--repository", "untagged"])[0]["image"].take();

    for name in [
        "team/app:v1",
        "skopeo:v1",
        "localhost/podman:v1",
        "localhost/podman-oci:v1",
        untagged.as_str().unwrap(),
    ] {
        run(&mut dockerd.docker(&[
            "rmi",
            "-f",
            run(&mut dockerd.docker(&["images", "-q"])).lines().next().unwrap(),
        ]));
        let name = format!("{}/{name}", target.address());
        run(&mut dockerd.docker(&["pull", &name]));
        let layers =
            run(&mut dockerd.docker(&["inspect", "-f", "{{range .RootFS.Layers}}{{.}} {{end}}", &name]));
        assert_eq!(layers.split_whitespace().collect::<Vec<_>>(), [&content::sha256(&layer()); 2]);
    }

    let mut damaged = std::fs::read(&files[0]).unwrap();
    let text = damaged.windows(4).position(|bytes| bytes == b"same").unwrap();
    damaged[text] = b'S';
    assert!(
        target.run(&["import", &source.setup.write("bad.tar", damaged)]).unwrap_err().contains("is damaged")
    );
}

#[test]
fn one_platform_goes_to_containerd_and_back() {
    if !isolate(&["containerd", "ctr"]) {
        return;
    }
    let (source, target, containerd) = (Layby::start("none"), Layby::start("none"), Containerd::start());
    let image = Image::for_both_platforms(1, &[10]);
    source.push_image("app", "v1", &image);
    let [there, back] = ["there.tar", "back.tar"].map(|name| at(&source, name));
    source.run(&["export", "app:v1", "--platform", "linux/arm64", "-o", &there]).unwrap();
    run(&mut containerd.ctr(&["images", "import", "--no-unpack", "--platform", "linux/arm64", &there]));
    run(&mut containerd.ctr(&[
        "images",
        "export",
        "--platform",
        "linux/arm64",
        &back,
        "docker.io/library/app:v1",
    ]));
    assert_eq!(target.json(&["import", &back])[0]["digest"], image.top().digest());
    target.get("/v2/docker.io/library/app/manifests/v1").expect_blob(&image.top().blob);
    target.get(&image.blobs[2].path("docker.io/library/app")).expect_blob(&image.blobs[2]);
}

#[test]
fn the_directory_of_a_proxy_becomes_cached_content() {
    if !isolate(&["docker-registry"]) {
        return;
    }
    let (origin, [image, next]) =
        (Distribution::start(""), [1, 2].map(|seed| Image::for_both_platforms(seed, &[1000])));
    ["v1", "only-asked"]
        .iter()
        .zip([&image, &next])
        .for_each(|(tag, image)| origin.client.push_image("org/app", tag, image));
    let proxy = Distribution::start(&format!("proxy: {{remoteurl: '{}'}}", origin.client.url));
    let client = proxy.client.with("Accept", &format!("{}, {}", content::OCI_INDEX, content::OCI_MANIFEST));
    let paths = [
        "/v2/org/app/manifests/v1".into(),
        image.manifests[0].path("org/app"),
        image.blobs[0].path("org/app"),
        image.blobs[1].path("org/app"),
    ];
    paths
        .iter()
        .chain([&"/v2/org/app/manifests/only-asked".into()])
        .for_each(|path| drop(client.get(path).expect(200)));
    eventually("it has written its schedule", || {
        std::fs::read_to_string(proxy.dir.path().join("scheduler-state.json"))
            .is_ok_and(|state| image.blobs[..2].iter().all(|blob| state.contains(&blob.digest)))
    });

    let upstream = Upstream::start();
    upstream.go_down();
    let layby = Layby::setup(&Upstream::start().url)
        .args(&["--upstream", &format!("old.example={}", upstream.url)])
        .start();
    let rows = layby.json(&["import", proxy.dir.path().to_str().unwrap(), "--mirror-of", "old.example"]);
    assert!(rows.as_array().unwrap().len() == 2 && layby.setup.stored("blobs").is_empty(), "{rows}");
    for path in &paths {
        layby.get(&format!("{path}?ns=old.example")).expect(200);
    }
    upstream.heal();
    upstream.add_image("org/app", "v1", &next);
    eventually("the tag follows upstream", || {
        layby.get("/v2/old.example/org/app/manifests/v1").body == *next.top().blob.bytes
    });

    // A registry that took pushes is not taken for a proxy.
    let output = layby.command(&["import", origin.dir.path().to_str().unwrap()]).output().unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("do not follow upstream"));
    layby.get("/v2/org/app/manifests/v1").expect_source("pushed");
}

#[test]
fn an_archive_is_never_held_in_memory() {
    let size = if std::env::var_os("LAYBY_SOAK").is_some() { 2000 * MIB } else { 160 * MIB };
    let (source, target, image) =
        (Layby::start("none"), Layby::start("none"), Image::single(1, "amd64", &[size]));
    source.push_image("app", "v1", &image);
    let script = r#"ulimit -d 140000; set -o pipefail; "$0" export app:v1 -o - --admin "$1" | "$0" import - --admin "$2""#;
    let mut shell = std::process::Command::new("bash");
    run(shell
        .args(["-c", script])
        .arg(layby::command().get_program())
        .args([&source.admin.url, &target.admin.url]));
    target.head(&image.blobs[0].path("app")).expect(200);
}

#[test]
fn an_interrupted_export_leaves_nothing() {
    let (upstream, out) = (Upstream::start(), tempfile::tempdir().unwrap());
    upstream.add_image("app", "v1", &Image::single(1, "amd64", &[KIB]));
    let (layby, _gate) = (Layby::start(&upstream.url), upstream.pause("/blobs/", 1));
    let mut export =
        Process::spawn(layby.command(&["export", "app:v1", "-o", "app.tar.gz"]).current_dir(out.path()));
    eventually("it is under way", || upstream.count("/blobs/") > 0);
    export.signal(rustix::process::Signal::INT);
    assert_eq!((export.wait().code(), std::fs::read_dir(out.path()).unwrap().count()), (Some(130), 0));
}
