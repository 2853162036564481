//! A real dockerd pulls images of real files over a shared link with delay: directly, and through a cold mirror.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use crate::link::{FAR, Link};
use crate::load::seconds;
use crate::peers::{BothCores, Nginx};
use crate::report::*;
use crate::support::daemons::{Containerd, Distribution, Dockerd, isolate, run};
use crate::support::pki::Authority;
use crate::support::*;

/// Each image's layers, as folders that a machine with a compiler has.
const IMAGES: [(&str, &[&str]); 3] = [
    ("big", &["usr/share/perl", "usr/lib/gcc", "usr/include", "usr/sbin", "usr/share/zoneinfo"]),
    ("small", &["usr/lib/apt", "etc/ssl", "usr/share/dpkg"]),
    ("other", &["etc/apt"]),
];
const ROUTES: [&str; 3] = ["layby", "direct", "distribution as a proxy"];

fn image_of(folders: &[&str]) -> Image {
    let tar = |folder: &&str| Command::new("tar").args(["-c", "-C", "/", folder]).output().unwrap().stdout;
    let present = folders.iter().filter(|folder| Path::new("/").join(folder).exists());
    Image::of_archives("amd64", present.map(tar), flate2::Compression::new(4))
}

struct Site {
    dockerd: Dockerd,
    authority: PathBuf,
    _origin: Nginx,
    _dir: tempfile::TempDir,
}

impl Site {
    fn behind(link: Link) -> Self {
        let (dir, authority) = (tempfile::tempdir().unwrap(), Authority::new());
        let identity = authority.issue_for("registry", &[FAR]);
        let [authority, certificate, key] =
            [("ca", authority.pem()), ("certificate", identity.certificate), ("key", identity.key)].map(
                |(name, pem)| {
                    std::fs::write(dir.path().join(name), pem).unwrap();
                    dir.path().join(name)
                },
            );
        let images = IMAGES.map(|(name, folders)| (format!("site/{name}"), image_of(folders)));
        let digests =
            images.iter().map(|(name, image)| format!("~^/v2/{name}/manifests/ {};\n", image.top().digest()));
        let server = include_str!("nginx/registry.conf")
            .replace("{certificate}", certificate.to_str().unwrap())
            .replace("{key}", key.to_str().unwrap())
            .replace("{digests}", &digests.collect::<String>())
            .replace("{far}", FAR);
        let origin = link.reach(|| Nginx::start(&server, "https"));
        for (name, image) in &images {
            let sizes: Vec<_> = image.blobs.iter().map(|blob| blob.bytes.len() / KIB).collect();
            println!("{name} has blobs of {sizes:?} KiB");
            image.blobs.iter().for_each(|blob| origin.add(&blob.path(name), &blob.bytes));
            for path in [image.top().path(name), format!("/v2/{name}/manifests/latest")] {
                origin.add(&path, &image.top().blob.bytes);
            }
        }
        // On a disk, the time that dockerd takes to unpack varies by more than the routes differ.
        let in_memory = Containerd::start_in(tempfile::tempdir_in("/dev/shm").unwrap());
        let dockerd = Dockerd::start_with(
            in_memory,
            r#"{"storage-driver": "overlay2"}"#,
            &[("SSL_CERT_FILE", &authority)],
        );
        Self { dockerd, authority, _origin: origin, _dir: dir }
    }

    fn layby(&self, flags: &[&str]) -> Layby {
        Layby::setup(&format!("https://{FAR}"))
            .env("SSL_CERT_FILE", self.authority.to_str().unwrap())
            .args(flags)
            .start()
    }

    /// Times `work` with the host of each route, with no image on the node or in the mirror.
    fn compare(&self, what: &str, (rounds, target): (usize, f64), work: impl Fn(&str) -> f64) {
        println!("{what}:");
        let [[layby], [direct], _] = rounds_of(rounds, ROUTES, ["s"], |route| {
            run(&mut self.dockerd.docker(&["image", "prune", "--all", "--force"]));
            rustix::fs::sync();
            let proxy = format!("proxy: {{remoteurl: 'https://{FAR}'}}");
            [match route {
                0 => work(self.layby(&[]).address()),
                1 => work(FAR),
                _ => work(
                    Distribution::start_with(&proxy, &[("SSL_CERT_FILE", &self.authority)]).client.address(),
                ),
            }]
        });
        at_most("time over the direct pull's", layby / direct, target);
    }

    fn pull(&self, host: &str, image: &str) -> f64 {
        seconds(|| _ = run(&mut self.dockerd.docker(&["pull", &format!("{host}/site/{image}")])))
    }

    fn busy_tag(&self, link: Link) {
        let layby = self.layby(&["--tag-ttl", "3s"]);
        let ask = || seconds(|| _ = layby.head("/v2/site/small/manifests/latest").expect(200));
        ask();
        let waits = (0..30).filter(|_| {
            std::thread::sleep(Duration::from_millis(500));
            ask() > link.round_trip.as_secs_f64() / 2.0
        });
        at_most(
            "the number of 30 requests for a busy tag that waited for upstream",
            waits.count() as f64,
            0.0,
        );
    }
}

/// The rows give the rounds and the target for the big image, the small one, and the small one `later` than the big one.
fn measure(link: Link, later: Duration, rows: [(usize, f64); 3]) {
    let _unpinned = BothCores::new();
    let in_own_network = move || {
        if !isolate(&["dockerd", "containerd", "nginx", "docker-registry"]) {
            return;
        }
        let site = Site::behind(link);
        site.compare("the big image", rows[0], |host| site.pull(host, "big"));
        site.compare("the small image, 2 s after another", rows[1], |host| {
            site.pull(host, "other");
            std::thread::sleep(Duration::from_secs(2));
            site.pull(host, "small")
        });
        site.compare("the small image while the big one downloads", rows[2], |host| {
            concurrently(2, |index| {
                std::thread::sleep(later * index as u32);
                site.pull(host, ["big", "small"][index])
            })[1]
        });
        site.busy_tag(link);
    };
    std::thread::spawn(in_own_network).join().unwrap();
}

pub fn slow() {
    measure(
        Link { megabits: 100, round_trip: Duration::from_millis(80) },
        Duration::from_millis(2500),
        [(5, 0.85), (5, 0.45), (5, 0.4)],
    );
}

/// Here dockerd's own work on the big image varies by more than the routes differ, so that takes more rounds.
pub fn fast() {
    measure(
        Link { megabits: 1000, round_trip: Duration::from_millis(20) },
        Duration::from_millis(500),
        [(31, 1.0), (5, 1.0), (9, 1.0)],
    );
}
