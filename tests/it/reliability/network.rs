//! Faults of the network on both sides, and running out of file descriptors.

use std::io::{Read, Write};
use std::net::Shutdown;

use super::*;
use crate::support::upstream::{Ending, reset};

#[test]
fn a_download_survives_or_fails_cleanly_whatever_upstream_does_to_its_connection() {
    let upstream = Upstream::start();
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '300ms'").start();
    let mut seed = 0;
    for ending in [Ending::Reset, Ending::HalfClose, Ending::Stall, Ending::Close, Ending::Trickle] {
        // What the reply states, what it holds, and whether the blob can still come of it.
        for (stated, sent, must_work) in [
            (200, 0, true),
            (200, 100, true),
            (200, 200, true),
            (200, 300, true),
            (100, 200, false),
            (300, 200, false),
            (300, 300, false),
        ] {
            seed += 1;
            let blob = upstream.blob("app", seed, 200);
            let head = format!("HTTP/1.1 200 OK\r\nContent-Length: {stated}\r\n\r\n");
            let reply = [head.as_bytes(), &blob.bytes.repeat(2)[..sent]].concat();
            let pattern = format!("GET {}", blob.digest);
            upstream.script(&pattern, 1, &[Fault::Raw(reply, ending)]);
            // Ends the resumes of a blob that is shorter than stated at once.
            upstream.script(&pattern, usize::from(stated > sent && !must_work), &[Fault::status(404)]);
            assert!(
                verified(&layby, &blob.path("app")).is_some() || !must_work,
                "{ending:?}: {sent} of {stated}"
            );
            layby.settle();
            assert!(std::fs::read(layby.cached_path(&blob)).ok().is_none_or(|cached| cached == *blob.bytes));
        }
    }
}

#[test]
fn a_broken_manifest_reply_is_an_error_and_the_next_one_works() {
    let upstream = Upstream::start();
    let layby = Layby::setup_with(&upstream.url, "read_timeout = '300ms'").start();
    let head = "HTTP/1.1 200 OK\r\nContent-Type: application/json\r\n";
    for (tag, (reply, ending)) in [
        (format!("{head}Content-Length: 99\r\n\r\n{{}}"), Ending::Reset),
        (format!("{head}Content-Length: 99\r\n\r\n{{}}"), Ending::HalfClose),
        (format!("{head}Content-Length: 9\r\n\r\n{{\"schemaVersion\":2}}"), Ending::Close),
        (format!("{head}Transfer-Encoding: chunked\r\n\r\nzz\r\n"), Ending::Stall),
        (head.into(), Ending::Stall),
        (format!("{head}X: "), Ending::Drip),
        (format!("{head}Content-Length: 99999\r\n\r\n"), Ending::Drip),
        ("\0\0\0\0\r\n\r\n".into(), Ending::Close),
    ]
    .into_iter()
    .enumerate()
    {
        let (manifest, path) =
            (upstream.manifest("app", &tag.to_string(), "a"), format!("/v2/app/manifests/{tag}"));
        upstream.always("", &[Fault::Raw(reply.into(), ending)]);
        assert!(matches!(layby.get(&path).status, 502 | 504), "{tag}");
        upstream.heal();
        layby.get(&path).expect_blob(&manifest.blob);
    }
}

#[test]
fn clients_that_reset_trickle_half_close_or_misstate_a_length_harm_nothing() {
    let upstream = Upstream::start();
    let (layby, large, small) =
        (Layby::start(&upstream.url), upstream.blob("app", 1, 8 * MIB), Blob::random(2, 100));
    let answer = |mut socket: std::net::TcpStream| {
        let mut answer = Vec::new();
        socket.shutdown(Shutdown::Write).unwrap();
        socket.read_to_end(&mut answer).unwrap();
        answer
    };
    let sending = |bytes: &[u8]| {
        let mut socket = layby.connect();
        socket.set_nodelay(true).unwrap();
        bytes.chunks(1).for_each(|byte| socket.write_all(byte).unwrap());
        socket
    };
    let get = format!("GET {} HTTP/1.1\r\nHost: h\r\n\r\n", large.path("app"));
    for _cold_then_warm in 0..2 {
        let mut socket = sending(get.as_bytes());
        socket.read_exact(&mut [0; 1000]).unwrap();
        reset(&socket);
        drop(socket);
        assert!(answer(sending(get.as_bytes())).ends_with(&large.bytes));
        layby.settle();
    }
    let post = |stated: usize, sent: usize| {
        let head = format!(
            "POST /v2/own/blobs/uploads/?digest={} HTTP/1.1\r\nHost: h\r\nContent-Length: {stated}\r\n\r\n",
            small.digest
        );
        sending(&[head.as_bytes(), &small.bytes[..sent]].concat())
    };
    reset(&post(100, 50));
    for (stated, sent) in [(100, 50), (150, 100), (50, 100)] {
        assert!(answer(post(stated, sent)).starts_with(b"HTTP/1.1 400"));
    }
    eventually("nothing is left of them", || {
        files(&layby.setup.data().join("pushed")).is_empty() && layby.metric("layby_connections", "") == 1.0
    });
    assert!(answer(post(100, 100)).starts_with(b"HTTP/1.1 201"));
    assert_eq!(upstream.state().body_bytes, 8 * MIB);
}

#[test]
fn a_reply_that_gets_the_last_descriptor_for_its_file_is_finished() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let upstream = Upstream::start();
    let layby = Layby::setup(&upstream.url).start();
    let (blob, client) = (upstream.blob("app", 1, 24 * MIB), http::Client::new(&layby.url));
    client.get(&blob.path("app")).expect_blob(&blob);
    layby.settle();
    let file = std::fs::File::open(layby.cached_path(&blob)).unwrap();
    for is_on_disk_only in [false, true] {
        if is_on_disk_only {
            file.sync_all().unwrap();
            rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        }
        // The limit is on a descriptor's number. It rises until the file can be opened.
        let pid = Pid::from_raw(layby.process.id() as i32);
        let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
        let reply = (0..200).find_map(|limit| {
            prlimit(pid, Resource::Nofile, Rlimit { current: Some(limit), maximum }).unwrap();
            Some(client.get(&blob.path("app"))).filter(|reply| reply.status != 503)
        });
        reply.unwrap().expect_blob(&blob);
    }
}

#[test]
fn running_out_of_descriptors_loses_nothing_and_passes() {
    let (upstream, [earlier, later]) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[10])));
    let layby = Layby::setup(&upstream.url)
        .config("local_only = 'own'\ngc = { grace = '0s' }")
        .start_under("ulimit -n 64");
    let [cached, cold] = [1, 2].map(|seed| upstream.blob("app", seed, 1000));
    layby.push_image("own", "v1", &earlier);
    layby.get(&cached.path("app")).expect(200);
    layby.settle();

    // Clients that are connected already, since no new one is accepted. An error may end a connection.
    let clients = [(); 4].map(|()| http::Client::new(&layby.url));
    clients.iter().for_each(|client| _ = client.get("/v2/"));
    let admins = [(); 2].map(|()| http::Client::new(&layby.admin.url));
    admins.iter().for_each(|client| _ = client.get("/healthz"));
    let crowd: Vec<_> = (0..64).map(|_| layby.connect()).collect();
    eventually("every descriptor is taken", || layby.process.descriptors() >= 64);
    assert!(clients[0].get(&cached.path("app")).expect_error(503, "UNKNOWN").contains("Too many open files"));
    clients[1].get(&earlier.blobs[0].path("own")).expect(503);
    assert_eq!(try_push(&clients[2], "own", "v1", &later), Err(503));
    for (admin, call) in admins.iter().zip(["gc", "verify"]) {
        admin.send("POST", &format!("/api/v1/{call}"), b"").expect(503);
    }

    verified(&clients[3], &cold.path("app"));
    drop(crowd);
    eventually("there are descriptors again", || layby.process.descriptors() < 32);
    layby.get(&cached.path("app")).expect_blob(&cached).expect_source("hit");
    layby.get(&cold.path("app")).expect_blob(&cold);
    assert!(
        is_whole(&layby, "own", &earlier)
            && try_push(&http::Client::new(&layby.url), "own", "v1", &later).is_ok()
    );
}
