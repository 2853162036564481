//! Several replicas on one bucket.

mod agreeing;
mod catalog;
mod failures;
mod holding;
mod maintenance;
mod migration;
mod mirroring;
mod pushing;
mod stores;
mod whole;

use crate::support::bucket::{Habits, Link};
use crate::support::layby::Setup;
use crate::support::*;

/// Each has a disk of its own, and a link of its own to a new bucket.
fn fleet<const N: usize>(setup: Setup) -> [Layby; N] {
    fleet_on(Habits::usual(), setup)
}

fn fleet_on<const N: usize>(habits: Habits, setup: Setup) -> [Layby; N] {
    let setup = setup.on(&Bucket::with(habits));
    [(); N].map(|()| join(&setup))
}

fn join(setup: &Setup) -> Layby {
    setup.replica().on(&setup.bucket.as_ref().unwrap().second_link()).start()
}

fn link(replica: &Layby) -> &Bucket {
    replica.setup.bucket.as_ref().unwrap()
}

/// Kills it while it waits for the bucket, which never gets those requests.
fn kill_when_stalled(replica: &Layby) {
    link(replica).await_stalled();
    replica.process.signal(rustix::process::Signal::KILL);
    link(replica).set(Link::Cut);
}

#[track_caller]
fn expect_image(replica: &http::Client, repo: &str, tag: &str, image: &Image) {
    replica.get(&format!("/v2/{repo}/manifests/{tag}")).expect_blob(&image.top().blob);
    assert!(is_whole(replica, repo, image), "{repo}:{tag} lacks a blob");
}
