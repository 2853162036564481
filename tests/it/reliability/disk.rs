//! A full or failing disk, on a small file system that only the test can see.

use std::fs;
use std::io::{Read, Write};
use std::path::PathBuf;
use std::process::Command;

use super::*;
use crate::support::daemons::{isolate, run};

const DISK: usize = 40 * MIB;
const RESERVE: usize = 4 * MIB;

struct SmallDisk {
    setup: layby::Setup,
}

impl SmallDisk {
    fn new(upstream: &Upstream) -> Self {
        let setup = Layby::setup(&upstream.url)
            .config(&format!("disk_reserve = {RESERVE}\nlocal_only = 'own'\ngc = {{ grace = '0s' }}"));
        // SAFETY: only the mounts are unshared, so every descriptor stays valid on every thread.
        unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.unwrap();
        run(Command::new("mount").args(["--make-rprivate", "/"]));
        fs::create_dir(setup.data()).unwrap();
        run(Command::new("mount")
            .args(["-t", "tmpfs", "-o", &format!("size={DISK}"), "small"])
            .arg(setup.data()));
        Self { setup }
    }

    fn free(&self) -> usize {
        rustix::fs::statvfs(self.setup.data()).map(|disk| disk.f_bavail * disk.f_frsize).unwrap() as usize
    }

    /// Another program takes all that is left.
    fn fill(&self, name: &str) -> PathBuf {
        let path = self.setup.data().join(name);
        fs::write(&path, vec![1; DISK]).unwrap_err();
        path
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        run(Command::new("umount").arg("--lazy").arg(self.setup.data()));
    }
}

fn pull(layby: &Layby, blob: &Blob) -> bool {
    layby.get(&blob.path("app")).expect_blob(blob);
    layby.settle();
    layby.cached_path(blob).exists()
}

#[test]
fn the_cache_gives_way_to_keep_the_reserve_free() {
    if !isolate(&["mount"]) {
        return;
    }
    let upstream = Upstream::start();
    let disk = SmallDisk::new(&upstream);
    let (layby, blobs) =
        (disk.setup.start(), (0..12).map(|seed| upstream.blob("app", seed, 5 * MIB)).collect::<Vec<_>>());
    for blob in &blobs {
        assert!(pull(&layby, blob) && disk.free() > RESERVE - MIB);
    }
    let cached = || blobs.iter().filter(|blob| layby.cached_path(blob).exists()).count();
    assert_eq!(cached(), 6 + usize::from(layby.cached_path(&blobs[5]).exists()));

    // What cannot fit in any case evicts nothing.
    let before = cached();
    assert!(!pull(&layby, &upstream.blob("app", 99, DISK)));
    let refusal = layby.finish_upload(&layby.begin_upload("own"), &blobs[0].digest, &vec![0; DISK]);
    assert!(refusal.expect_error(507, "UNKNOWN").contains("the disk is full") && cached() == before);

    // Nor does a length that is only stated.
    let head = format!(
        "PATCH {} HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        layby.begin_upload("own"),
        30 * MIB
    );
    let (mut socket, mut answer) = (layby.connect(), [0; 12]);
    socket.write_all(head.as_bytes()).and_then(|()| socket.read_exact(&mut answer)).unwrap();
    assert_eq!((&answer, cached()), (b"HTTP/1.1 100", before));
    drop(socket);

    layby.push_blob("own", &Blob::random(100, 20 * MIB));
    assert!(layby.cached_path(&blobs[11]).exists() && disk.free() > RESERVE - MIB);
    disk.fill("theirs");
    eventually("the reserve is free again", || disk.free() >= RESERVE);
}

#[test]
fn a_full_disk_stops_only_caching_and_pushes_and_layby_recovers_by_itself() {
    if !isolate(&["mount"]) {
        return;
    }
    let (upstream, [earlier, later]) =
        (Upstream::start(), [1, 2].map(|seed| Image::single(seed, "amd64", &[MIB])));
    let disk = SmallDisk::new(&upstream);
    let (mut layby, blob) = (disk.setup.start(), upstream.blob("app", 1, 3 * MIB));
    let manifest = upstream.manifest("app", "v1", "a");
    for tag in ["v1", "spare"] {
        layby.push_image("own", tag, &earlier);
    }

    // It fills in the middle of a download.
    let gate = upstream.pause("GET /blobs/", MIB);
    let mut running = layby.stream(&blob.path("app"));
    running.take(MIB);
    let mut fillers = vec![disk.fill("first")];
    gate.open();
    running.finish().unwrap().expect_blob(&blob);
    for restarts in [false, true] {
        fillers.push(disk.fill(&restarts.to_string()));
        if restarts {
            layby = layby.crash_and_restart();
        }
        assert!(!pull(&layby, &blob));
        layby.get("/v2/app/manifests/v1").expect_blob(&manifest.blob);
        upstream.script("GET /blobs/", 1, &[Fault::Corrupt]);
        assert!(layby.attempt("GET", &blob.path("app"), b"").is_err());
        assert_eq!(try_push(&layby, "own", "v1", &later), Err(507));
        assert!(is_whole(&layby, "own", &earlier));
        layby.get("/v2/own/manifests/v1").expect_blob(&earlier.top().blob);
    }
    layby.send("DELETE", "/v2/own/manifests/spare", b"").expect(202);

    fillers.iter().for_each(|filler| fs::remove_file(filler).unwrap());
    assert!(pull(&layby, &blob));
    try_push(&layby, "own", "v1", &later).unwrap();
    assert!(files(&disk.setup.data().join("pushed/uploads")).is_empty());
    upstream.go_down();
    assert!(pull(&layby.crash_and_restart(), &blob));
}

#[test]
fn a_disk_that_refuses_every_write_still_lets_pulls_through() {
    use std::sync::Arc;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    let (upstream, is_failing) = (Upstream::start(), Arc::new(AtomicBool::new(false)));
    let (setup, failing) = (Layby::setup(&upstream.url), Arc::clone(&is_failing));
    let layby = setup.adopt(super::syscalls::spawn(setup.command(), move |_| !failing.load(Relaxed)));
    let ([cached, cold], image) =
        ([1, 2].map(|seed| upstream.blob("app", seed, MIB)), Image::single(1, "amd64", &[10]));
    assert!(pull(&layby, &cached));
    let upload =
        layby.send("PATCH", &layby.begin_upload("own"), b"first").expect(202).header("location").to_owned();
    is_failing.store(true, Relaxed);
    layby.send("PATCH", &upload, b", last").expect(500);
    let manifest = upstream.manifest("app", "v1", "a");
    layby.get("/v2/app/manifests/v1").expect_blob(&manifest.blob);
    assert!(pull(&layby, &cached) && !pull(&layby, &cold));
    assert_eq!(try_push(&layby, "own", "v1", &image), Err(500));
    is_failing.store(false, Relaxed);
    layby.finish_upload(&upload, &content::sha256(b"first, last"), b", last").expect(201);
    assert!(pull(&layby, &cold) && try_push(&layby, "own", "v1", &image).is_ok());
}

#[test]
fn a_push_whose_copy_fills_the_disk_leaves_no_other_copy_half_done() {
    if !isolate(&["mount"]) {
        return;
    }
    let (upstream, image) = (Upstream::start(), Image::single(1, "amd64", &[MIB, DISK]));
    upstream.add_image("app", "theirs", &image);
    upstream.always(&image.blobs[0].digest, &[Fault::Throttle(MIB / 2)]);
    let disk = SmallDisk::new(&upstream);
    let layby = disk.setup.start();
    layby.put_manifest("app", "v1", image.top()).expect(507);
    assert!(layby.setup.stored("uploads").is_empty());
}
