//! One upstream's word does not open bytes that came from a private one, or that were pushed.

use super::STORE;
use crate::support::logins::private_upstream;
use crate::support::*;

/// A private upstream with a secret, and a public one that claims to have it too.
struct World {
    corp: Upstream,
    liar: Upstream,
    secret: Blob,
    setup: layby::Setup,
}

const STOLEN: &str = "liar.example/x";

impl World {
    fn new() -> Self {
        let (corp, liar) = (Upstream::start(), Upstream::start());
        let secret = corp.blob("payroll", 1, MIB);
        liar.add_blob("x", &Blob { bytes: vec![0; MIB].into(), ..secret.clone() });
        let (table, flag) = private_upstream("corp", &corp.url);
        let setup =
            STORE.setup(&flag).args(&["--upstream", &format!("liar.example={}", liar.url)]).config(&table);
        Self { corp, liar, secret, setup }
    }

    /// Itself on a disk, and on a bucket also a second replica.
    fn replicas(&self) -> Vec<Layby> {
        let second = self.setup.bucket.as_ref().map(|_| self.setup.replica().start());
        [self.setup.start()].into_iter().chain(second).collect()
    }

    #[track_caller]
    fn expect_nothing_stolen(&self, layby: &Layby) {
        let (stranger, path) = (layby.remote(), self.secret.path(STOLEN));
        stranger.head(&path).expect(200);
        assert_eq!(verified(&stranger, &path), None);
        let part = stranger.with("Range", "bytes=0-99").attempt("GET", &path, b"");
        assert!(!part.is_ok_and(|part| part.body == self.secret.bytes[..100]));
    }
}

#[test]
fn cached_private_bytes_are_linked_only_after_the_other_upstream_has_sent_them() {
    let world = World::new();
    let replicas = world.replicas();
    replicas[0].get(&world.secret.path("payroll")).expect_blob(&world.secret);
    replicas[0].settle();
    replicas.iter().for_each(|replica| world.expect_nothing_stolen(replica));

    // The private upstream's own word is enough, and so are honest bytes from the other.
    world.corp.add_blob("other", &world.secret);
    world.liar.add_blob("x", &world.secret);
    world.liar.forget();
    for replica in &replicas {
        replica.get(&world.secret.path("other")).expect_blob(&world.secret);
        replica.remote().get(&world.secret.path(STOLEN)).expect_blob(&world.secret);
        replica.settle();
    }
    assert_eq!([world.corp.count("GET /blobs/"), world.liar.count("GET /blobs/")], [1, 1]);
}

#[test]
fn a_running_private_download_is_not_shared_either() {
    let world = World::new();
    let (replicas, gate) = (world.replicas(), world.corp.pause("GET /blobs/", MIB / 2));
    let mut running = replicas[0].stream(&world.secret.path("payroll"));
    running.take(KIB);
    replicas.iter().for_each(|replica| world.expect_nothing_stolen(replica));
    gate.open();
    running.finish().unwrap().expect_blob(&world.secret);
}

#[test]
fn neither_pushed_bytes_nor_those_of_a_lost_index_are_lent() {
    let world = World::new();
    let layby = world.setup.start();
    layby.push_blob("own", &world.secret);
    layby.get(&world.secret.path("own")).expect_blob(&world.secret);
    layby.settle();
    world.expect_nothing_stolen(&layby);

    layby.get(&world.secret.path("payroll")).expect_blob(&world.secret);
    layby.settle();
    std::fs::remove_file(layby.setup.data().join("cache/index.redb")).unwrap();
    world.expect_nothing_stolen(&layby.crash_and_restart());
}
