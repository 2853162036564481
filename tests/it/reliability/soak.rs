//! Steady work through a small cache from a faulty upstream. Nothing may be wrong, and nothing may grow.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::*;
use crate::support::upstream::Ending;

const CACHE_SIZE: usize = 64 * MIB;
const SAMPLES: usize = 60;

/// Ends the workers even if the test fails.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn fault(random: &mut fastrand::Rng) -> (&'static str, Fault) {
    match random.u32(..8) {
        0 => ("GET /blobs/", Fault::Corrupt),
        1 => ("GET /blobs/", Fault::CutAt(random.usize(..MIB))),
        2 => ("GET /blobs/", Fault::IgnoreRange),
        3 => ("GET /blobs/", Fault::CloseDelimited),
        4 => ("GET /blobs/", Fault::Throttle(20 * MIB)),
        5 => ("", Fault::status(503)),
        6 => ("", Fault::Raw(b"HTTP/1.1 200 OK\r\n".into(), Ending::Stall)),
        _ => ("", Fault::Raw(Vec::new(), Ending::Reset)),
    }
}

#[test]
fn nothing_is_wrong_and_nothing_grows() {
    let (upstream, mut random) = (Upstream::start(), random());
    let size =
        |image, random: &mut fastrand::Rng| if image == 0 { 33 * MIB } else { random.usize(..4 * MIB) };
    let images: Vec<_> = (0..quick_or_long(20, 60))
        .map(|seed| Image::single(seed, "amd64", &[size(seed, &mut random), MIB / 2, 10]))
        .collect();
    images.iter().enumerate().for_each(|(tag, image)| upstream.add_image("app", &tag.to_string(), image));
    let upkeep = "local_only = 'own'\ngc = { interval = '1s', grace = '10s' }\nscrub = { interval = '30s' }\n\
                  [[retention]]\nrepositories = 'own'\nuntagged_after = '0s'";
    let setup = Layby::setup(&upstream.url)
        .config(&format!("{upkeep}\n[[upstream]]\nurl = '{}'\nread_timeout = '300ms'", upstream.url));
    let layby = setup.args(&["--cache-size", &CACHE_SIZE.to_string(), "--tag-ttl", "1s"]).start();
    let (is_over, [whole, failed]) = (AtomicBool::new(false), [0; 2].map(AtomicUsize::new));
    let work = |mut random: fastrand::Rng| {
        let tag = random.usize(..images.len());
        match random.u32(..20) {
            0 => {
                let image = Image::single(random.u64(..1 << 40), "amd64", &[10 * KIB]);
                assert!(try_push(&layby, "own", "v1", &image).is_ok() && is_whole(&layby, "own", &image));
            }
            // A client that hangs up.
            1 => drop(layby.try_open("GET", &images[tag].blobs[0].path("app"), b"")),
            _ => {
                let pulled = verified(&layby, &format!("/v2/app/manifests/{tag}")).is_some()
                    && is_whole(&layby, "app", &images[tag]);
                if pulled { &whole } else { &failed }.fetch_add(1, Relaxed);
                let (pattern, fault) = fault(&mut random);
                upstream.script(pattern, usize::from(random.u32(..4) == 0), &[fault]);
            }
        }
    };
    let mut samples = Vec::new();
    std::thread::scope(|scope| {
        let _over = SetOnDrop(&is_over);
        for mut random in [(); 4].map(|()| random.fork()) {
            let (work, is_over) = (&work, &is_over);
            scope.spawn(move || {
                while !is_over.load(Relaxed) {
                    work(random.fork())
                }
            });
        }
        for _ in 0..SAMPLES {
            std::thread::sleep(
                quick_or_long(Duration::from_secs(5), Duration::from_secs(20 * 60)) / SAMPLES as u32,
            );
            upstream.forget();
            let disk = bytes_in(&layby.setup.data()) as f64 / MIB as f64;
            samples.push([layby.process.memory_mib("RssAnon"), layby.process.descriptors() as f64, disk]);
        }
    });
    let (whole, failed) = (whole.into_inner(), failed.into_inner());
    println!("soak: {whole} images pulled whole and {failed} pulls failed, none with wrong bytes");
    assert!(whole > failed);
    for (figure, (name, slack, cap)) in
        [("MiB of memory", 8.0, 64.0), ("descriptors", 10.0, 200.0), ("MiB of disk", 10.0, 120.0)]
            .into_iter()
            .enumerate()
    {
        let mean = |samples: &[[f64; 3]]| {
            samples.iter().map(|sample| sample[figure]).sum::<f64>() / samples.len() as f64
        };
        let (early, late) = (mean(&samples[SAMPLES / 6..SAMPLES / 2]), mean(&samples[SAMPLES * 2 / 3..]));
        println!("soak: {name}: {early:.1} early and {late:.1} late");
        assert!(late < cap, "{name} reached {late}");
        // The quick form ends before the cache has filled.
        assert!(!is_long() || late < early + slack, "{name} grew from {early} to {late}");
    }
    layby.settle();
    assert!(
        bytes_in(&layby.setup.data().join("cache/blobs")) <= CACHE_SIZE as u64
            && files(&layby.setup.data().join("cache/tmp")).is_empty()
    );
    assert_eq!(layby.metric("layby_storage_errors_total", ""), 0.0);
}
