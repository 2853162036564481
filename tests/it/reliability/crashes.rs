//! kill -9 at random moments, under pushes, deletes, collections and cold pulls.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::process::Signal;

use super::*;

const PUSHERS: usize = 2;
const KEPT: usize = 6;
const CACHE_SIZE: u64 = 2 << 20;

/// One client's images: those acknowledged, and those that must go or may not have arrived.
#[derive(Default)]
struct Ledger {
    kept: VecDeque<Image>,
    doubtful: Vec<Image>,
    acknowledged: usize,
}

fn tag(image: &Image) -> &str {
    image.top().blob.hex()
}

impl Ledger {
    fn push(&mut self, client: &http::Client, repo: &str, random: &mut fastrand::Rng) {
        let image = Image::single(random.u64(..1 << 40), "amd64", &[random.usize(..300 * KIB), 10]);
        match try_push(client, repo, tag(&image), &image) {
            Ok(()) => {
                self.acknowledged += 1;
                self.kept.push_back(image);
            }
            Err(status) => {
                // No answer, or a blob or an upload that has gone, since both have little time here.
                assert!(matches!(status, 0 | 400 | 404), "{status}");
                self.doubtful.push(image);
            }
        }
        self.doubtful.extend(self.kept.drain(..self.kept.len().saturating_sub(KEPT)));
        self.delete_doubtful(client, repo);
    }

    fn delete_doubtful(&mut self, client: &http::Client, repo: &str) {
        self.doubtful.retain(|image| client.attempt("DELETE", &image.top().path(repo), b"").is_err());
    }

    fn check(&self, layby: &Layby, repo: &str) {
        for image in &self.kept {
            assert!(is_whole(layby, repo, image), "an acknowledged push is lost");
            layby.get(&format!("/v2/{repo}/manifests/{}", tag(image))).expect_blob(&image.top().blob);
        }
        for image in &self.doubtful {
            assert!(
                layby.head(&image.top().path(repo)).status == 404 || is_whole(layby, repo, image),
                "part of a push is visible"
            );
        }
    }
}

#[test]
fn no_crash_loses_a_push_serves_wrong_bytes_or_leaks_space() {
    let (upstream, mut random, least) = (Upstream::start(), random(), quick_or_long(12, 1000));
    let blobs: Vec<_> = (0..20).map(|seed| upstream.blob("mirrored", seed, 300 * KIB)).collect();
    let setup = Layby::setup(&upstream.url).args(&["--cache-size", &CACHE_SIZE.to_string()]);
    let setup =
        setup.config("local_only = 'own*'\nupload_ttl = '1s'\ngc = { interval = '40ms', grace = '100ms' }");
    let (mut layby, mut ledgers) = (setup.start(), [(); PUSHERS].map(|()| Ledger::default()));
    let repos = ["own-a", "own-b"];
    let (acknowledged, mut rounds) =
        (|ledgers: &[Ledger]| ledgers.iter().map(|ledger| ledger.acknowledged).sum::<usize>(), 0);
    while rounds < least || acknowledged(&ledgers) < least {
        rounds += 1;
        assert!(rounds < 50 * least, "pushes do not get through");
        let (is_killed, client) = (&AtomicBool::new(false), &layby.client.clone());
        std::thread::scope(|scope| {
            for (ledger, repo) in ledgers.iter_mut().zip(repos) {
                let mut random = random.fork();
                scope.spawn(move || {
                    while !is_killed.load(Relaxed) {
                        ledger.push(client, repo, &mut random)
                    }
                });
            }
            let (mut picks, blobs) = (random.fork(), &blobs);
            scope.spawn(move || {
                while !is_killed.load(Relaxed) {
                    verified(client, &blobs[picks.usize(..blobs.len())].path("mirrored"));
                }
            });
            // The random moment itself, and not a wait for anything.
            std::thread::sleep(Duration::from_micros(random.u64(..300_000)));
            layby.process.signal(Signal::KILL);
            is_killed.store(true, Relaxed);
        });
        layby.process.wait();
        layby = setup.start();
        ledgers.iter().zip(repos).for_each(|(ledger, repo)| ledger.check(&layby, repo));
        let blob = &blobs[random.usize(..blobs.len())];
        layby.get(&blob.path("mirrored")).expect_blob(blob);
        for file in files(&setup.data().join("cache/blobs")) {
            assert!(
                std::fs::read(&file).ok().is_none_or(|bytes| file.ends_with(&content::sha256(&bytes)[7..]))
            );
        }
        upstream.forget();
    }
    ledgers.iter_mut().zip(repos).for_each(|(ledger, repo)| ledger.delete_doubtful(&layby, repo));
    let count = |dir| files(&setup.data().join(dir)).len();
    let kept: usize = ledgers.iter().map(|ledger| ledger.kept.len()).sum();
    eventually("only what is kept is stored", || {
        [
            count("pushed/blobs"),
            count("pushed/repositories"),
            count("pushed/uploads") + count("pushed/tmp") + count("cache/tmp"),
        ] == [4 * kept, 5 * kept, 0]
    });
    layby.settle();
    layby.process.wait_for_line("checked the cache for orphans");
    assert!(
        count("cache/blobs") as f64 <= layby.metric("layby_cache_entries", "")
            && bytes_in(&setup.data().join("cache/blobs")) <= CACHE_SIZE
    );
    layby.run(&["verify"]).unwrap();
    println!("crashes: {rounds} rounds, {} acknowledged pushes", acknowledged(&ledgers));
}
