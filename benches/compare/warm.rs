//! Serving what is already there.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::fs::{Advice, fadvise};

use crate::load::*;
use crate::peers::{Nginx, on_server_core};
use crate::report::*;
use crate::support::daemons::{Distribution, Process};
use crate::support::http::Client;
use crate::support::pki::Authority;
use crate::support::*;

const NAMES: [&str; 3] = ["layby", "nginx", "distribution"];

/// The three servers, each holding the same image at the same paths.
struct Servers {
    layby: Layby,
    nginx: Nginx,
    distribution: Distribution,
}

impl Servers {
    fn holding(image: &Image) -> Self {
        let (nginx, distribution) = (Nginx::files(), on_server_core(|| Distribution::start("")));
        distribution.client.push_image("app", "v1", image);
        let layby =
            on_server_core(|| Layby::setup(&distribution.client.url).args(&["--tag-ttl", "1h"]).start());
        let blobs = image.blobs.iter().map(|blob| (blob.path("app"), blob));
        for (path, blob) in blobs.chain([(TAG.into(), &image.top().blob)]) {
            nginx.add(&path, &blob.bytes);
            layby.get(&path).expect_blob(blob);
        }
        layby.settle();
        rustix::fs::sync();
        Self { layby, nginx, distribution }
    }

    fn get(&self, index: usize) -> (&Client, &Process) {
        let Self { layby, nginx, distribution } = self;
        [
            (&layby.client, &layby.process),
            (&nginx.client, &nginx.process),
            (&distribution.client, &distribution.process),
        ][index]
    }
}

/// GiB a second, and the server's CPU milliseconds for each GiB. `load` returns the bytes that it got.
pub fn throughput(server: &Process, load: impl FnOnce() -> usize) -> [f64; 2] {
    let (cpu, mut bytes) = (cpu_seconds(server), 0);
    let took = seconds(|| bytes = load());
    let gib = bytes as f64 / GIB;
    [gib / took, (cpu_seconds(server) - cpu) * 1000.0 / gib]
}

pub const UNITS: [&str; 2] = ["GiB/s", "CPU ms/GiB"];

/// Where a file's pages lie in memory changes its cost by a tenth or more, for any server. So the rounds go through
/// several files.
pub fn blob() {
    const FILES: usize = 15;
    let image = Image::single(1, "amd64", &[64 * MIB; FILES]);
    let servers = Servers::holding(&image);
    for copies in [true, false] {
        println!("four clients that {} the body:", if copies { "copy" } else { "discard" });
        let mut measured = 0;
        let [layby, nginx, _] = rounds_of(3 * FILES, NAMES, UNITS, |index| {
            let ((client, process), path) =
                (servers.get(index), image.blobs[measured / NAMES.len() % FILES].path("app"));
            measured += 1;
            let get = |_| if copies { drain(client, &path) } else { Discarder::new(client).get(&path) };
            throughput(process, || {
                concurrently(4, |_| (0..if index < 2 { 16 } else { 2 }).map(get).sum::<usize>()).iter().sum()
            })
        });
        at_least("throughput over nginx's", layby[0] / nginx[0], 0.95);
        at_most("CPU over nginx's", layby[1] / nginx[1], 1.1);
    }
}

pub fn tls() {
    let (upstream, identity) = (Upstream::start(), Authority::new().issue("server"));
    let (setup, blob) = (Layby::setup(&upstream.url), upstream.blob("app", 1, 64 * MIB));
    let (certificate, key) =
        (setup.write("cert.pem", identity.certificate), setup.write("key.pem", identity.key));
    let layby = on_server_core(|| setup.args(&["--tls-cert", &certificate, "--tls-key", &key]).start());
    let (nginx, path) = (Nginx::files_over_tls(&certificate, &key), blob.path("app"));
    nginx.add(&path, &blob.bytes);
    h2load(&format!("{}{path}", layby.url), 1, &[]);
    layby.settle();
    rustix::fs::sync();
    for (version, protocol) in [("HTTP/1.1", "http/1.1"), ("HTTP/2", "h2")] {
        println!("{version}:");
        let [ours, theirs] = rounds(["layby", "nginx"], UNITS, |index| {
            let (url, process) = [(&layby.url, &layby.process), (&nginx.client.url, &nginx.process)][index];
            throughput(process, || {
                let output = h2load(&format!("{url}{path}"), 32, &["-c4", "--npn-list", protocol]);
                assert_eq!(
                    (word_after(&output, "Application protocol:"), word_after(&output, "Cipher:")),
                    (protocol, "TLS_AES_128_GCM_SHA256")
                );
                32 * blob.bytes.len()
            })
        });
        at_least("throughput over nginx's", ours[0] / theirs[0], 1.0);
    }
}

pub fn small() {
    let mut image = Image::single(1, "amd64", &[1, 2, 3]);
    let blob = Blob::random(1, 4 * KIB);
    image.blobs.push(blob.clone());
    let (servers, path) = (Servers::holding(&image), blob.path("app"));
    for (what, path) in [("a manifest by tag", TAG), ("a 4 KiB blob", &path)] {
        println!("{what}:");
        let [[layby], [nginx], _] =
            rounds(NAMES, ["requests/s"], |index| [request_rate(servers.get(index).0, path, &[])]);
        at_least("request rate over nginx's", layby / nginx, if path == TAG { 0.85 } else { 0.7 });
    }
    // wrk waits for the body of a reply to HEAD.
    println!("a blob's HEAD:");
    let [[layby], [nginx], _] =
        rounds(NAMES, ["requests/s"], |index| [head_rate(servers.get(index).0, &path)]);
    at_least("request rate over nginx's", layby / nginx, 0.7);
}

/// Two seconds with one request under way on each of 32 connections.
fn head_rate(client: &Client, path: &str) -> f64 {
    use std::io::{Read, Write};
    let request = format!("HEAD {path} HTTP/1.1\r\nHost: bench\r\n\r\n");
    let mut sockets: Vec<_> = (0..32).map(|_| client.connect()).collect();
    sockets.iter_mut().for_each(|socket| socket.write_all(request.as_bytes()).unwrap());
    let (started, mut reply, mut count) = (std::time::Instant::now(), [0; 2048], 0);
    while started.elapsed() < Duration::from_secs(2) {
        for socket in &mut sockets {
            let length = socket.read(&mut reply).unwrap();
            assert!(reply.starts_with(b"HTTP/1.1 200") && reply[..length].ends_with(b"\r\n\r\n"));
            socket.write_all(request.as_bytes()).unwrap();
            count += 1;
        }
    }
    f64::from(count) / started.elapsed().as_secs_f64()
}

pub fn beside_disk_reads() {
    let upstream = Upstream::start();
    let layby = on_server_core(|| Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]).start());
    let blobs: Vec<_> = (0..4).map(|seed| upstream.blob("app", seed, 128 * MIB)).collect();
    upstream.manifest("app", "v1", "a");
    blobs.iter().for_each(|blob| _ = drain(&layby, &blob.path("app")));
    layby.settle();
    rustix::fs::sync();
    let [warm, cold] =
        rounds(["warm page cache", "cold page cache"], ["ms at p99", "GiB/s of blobs"], |is_cold| {
            blobs.iter().for_each(|blob| _ = Discarder::new(&layby).get(&blob.path("app")));
            let (is_done, mut waits, mut bytes) = (AtomicBool::new(false), Vec::new(), 0);
            let stream = |index: usize| {
                let (blob, mut connection, mut bytes) = (&blobs[index], Discarder::new(&layby), 0);
                while !is_done.load(Relaxed) {
                    if is_cold == 1 {
                        fadvise(File::open(layby.cached_path(blob)).unwrap(), 0, None, Advice::DontNeed)
                            .unwrap();
                    }
                    bytes += connection.get(&blob.path("app"));
                }
                bytes
            };
            let took = seconds(|| {
                std::thread::scope(|scope| {
                    let streams = scope.spawn(|| concurrently(blobs.len(), stream));
                    let mut connection = Discarder::new(&layby);
                    for _ in 0..1000 {
                        waits.push(1000.0 * seconds(|| _ = connection.get(TAG)));
                        std::thread::sleep(Duration::from_millis(1));
                    }
                    is_done.store(true, Relaxed);
                    bytes = streams.join().unwrap().iter().sum();
                })
            });
            [percentile(waits, 0.99), bytes as f64 / GIB / took]
        });
    at_most("a manifest's p99 beside cold reads over that beside warm ones", cold[0] / warm[0], 2.0);
}

pub fn login() {
    let setup = Layby::setup("none");
    let users = setup.write("htpasswd", logins::htpasswd(&["dev"], 10));
    let setup = setup.config("[[rule]]\nusers = 'dev'\nrepositories = '*'\nallow = ['push']");
    let closed = on_server_core(|| setup.args(&["--htpasswd", &users, "--anonymous", "none"]).start());
    let (open, image) = (on_server_core(|| Layby::start("none")), Image::single(1, "amd64", &[1, 2, 3]));
    open.push_image("app", "v1", &image);
    closed.user("dev").push_image("app", "v1", &image);
    let token = format!("Authorization: Bearer {}", closed.user("dev").token("repository:app:pull"));
    let password = format!("Authorization: {}", logins::basic("dev", "dev-pw"));
    let subjects: [(&Client, &[&str]); 3] =
        [(&open, &[]), (&closed, &["-H", &token]), (&closed, &["-H", &password])];
    let [[anonymous], [token], [password]] =
        rounds(["no logins configured", "token", "password"], ["requests/s"], |index| {
            [request_rate(subjects[index].0, TAG, subjects[index].1)]
        });
    at_least("the rate with a token over the anonymous rate", token / anonymous, 0.8);
    at_least("the rate with a password over the anonymous rate", password / anonymous, 0.8);
}

pub fn access_log() {
    let upstream = Upstream::start();
    upstream.add_image("app", "v1", &Image::single(1, "amd64", &[1, 2, 3]));
    let servers = ["", "access_log = 'access.log'"].map(|config| {
        on_server_core(|| Layby::setup(&upstream.url).args(&["--tag-ttl", "1h"]).config(config).start())
    });
    let [[without], [with]] = rounds_of(9, ["no access log", "access log"], ["requests/s"], |index| {
        servers[index].get(TAG).expect(200);
        [request_rate(&servers[index], TAG, &[])]
    });
    assert_eq!(servers[1].metric("layby_access_log_dropped_total", ""), 0.0);
    at_least("the rate with an access log over that without", with / without, 0.8);
}
