//! Many entries, and many downloads at once.

use std::path::Path;

use redb::{Database, TableDefinition};
use rustix::process::Signal;
use serde_json::json;

use crate::load::*;
use crate::peers::on_server_core;
use crate::report::*;
use crate::support::*;

const BLOBS_IN_A_REPOSITORY: usize = 100;
/// How many entries are ever asked for, evenly spread.
const ASKED: usize = 50_000;

fn numbered(number: usize) -> (String, Blob) {
    (format!("team/app-{}", number / BLOBS_IN_A_REPOSITORY), Blob::new(format!("blob {number:07}")))
}

/// Writes a cache as docs/storage.md describes it, since fetching a million blobs would take an hour.
fn fill(data: &Path, count: usize) {
    let blobs = data.join("cache/blobs/sha256");
    (0..=255).for_each(|shard| std::fs::create_dir_all(blobs.join(format!("{shard:02x}"))).unwrap());
    std::fs::write(data.join("format"), "1\n").unwrap();
    let mut all: Vec<_> =
        (0..count).map(|number| (number % (count / ASKED) == 0, numbered(number))).collect();
    all.sort_by(|a, b| a.1.1.digest.cmp(&b.1.1.digest));
    let database = Database::create(data.join("cache/index.redb")).unwrap();
    let (transaction, mut random) = (database.begin_write().unwrap(), fastrand::Rng::with_seed(1));
    let mut entries = transaction.open_table(TableDefinition::<&[u8], &[u8]>::new("entries")).unwrap();
    let mut last_written = None;
    for (is_asked, (repo, blob)) in all {
        // Hard links stand in for the files that are never read, which saves minutes.
        let path = blobs.join(&blob.hex()[..2]).join(blob.hex());
        match last_written.as_ref().filter(|_| !is_asked) {
            Some(file) => std::fs::hard_link(file, path).unwrap(),
            None => std::fs::write(last_written.insert(path), &*blob.bytes).unwrap(),
        }
        let links = [json!({ "repo": format!("origin/{repo}"), "role": "blob" })];
        let record =
            json!({ "size": blob.bytes.len(), "used": (1 << 50) + random.u64(..1 << 40), "links": links });
        entries.insert(&hex::decode(blob.hex()).unwrap()[..], record.to_string().as_bytes()).unwrap();
    }
    drop(entries);
    for empty in ["pointers", "pins"] {
        transaction.open_table(TableDefinition::<&str, &[u8]>::new(empty)).unwrap();
    }
    transaction.commit().unwrap();
}

pub fn entries() {
    const COUNTS: [usize; 2] = [100_000, 1_000_000];
    let upstream = Upstream::start();
    let setups = COUNTS.map(|count| {
        let setup = Layby::setup(&format!("origin={}", upstream.url));
        fill(&setup.data(), count);
        setup
    });
    rustix::fs::sync();
    let empty = anonymous_mib(&on_server_core(|| Layby::start(&upstream.url)).process);
    let mut random = fastrand::Rng::with_seed(1);
    let units = ["s to start", "bytes an entry", "µs a hit"];
    let [few, many] = rounds(["100,000 entries", "1,000,000 entries"], units, |index| {
        let paths: Vec<_> = (0..10_000)
            .map(|_| numbered(random.usize(..ASKED) * (COUNTS[index] / ASKED)))
            .map(|(repo, blob)| blob.path(&repo))
            .collect();
        let mut started = None;
        let took = seconds(|| {
            _ = Discarder::new(started.insert(on_server_core(|| setups[index].start()))).get(&paths[0])
        });
        let mut layby = started.unwrap();
        layby.process.wait_for_line("checked the cache for orphans");
        let mut connection = Discarder::new(&layby);
        let waits = paths.iter().map(|path| 1e6 * seconds(|| _ = connection.get(path))).collect();
        assert_eq!(layby.metric("layby_cache_entries", ""), COUNTS[index] as f64);
        let memory = (anonymous_mib(&layby.process) - empty) * MIB as f64 / COUNTS[index] as f64;
        layby.stop(Signal::TERM);
        [took, memory, percentile(waits, 0.5)]
    });
    assert_eq!(upstream.count(""), 0);
    at_most("a hit's time over that with a tenth of the entries", many[2] / few[2], 1.2);
    at_most("start-up over that with a tenth", many[0] / few[0], 10.0);
    at_most("memory over that with a tenth", 10.0 * many[1] / few[1], 10.0);
    at_most("seconds until it serves", many[0], 5.0);
    at_most("bytes of memory an entry", many[1], 400.0);
    on_server_core(|| setups[1].start()).stop(Signal::KILL);
    at_most(
        "seconds until it serves after kill -9",
        seconds(|| drop(on_server_core(|| setups[1].start()))),
        5.0,
    );
}

pub fn downloads() {
    const CLIENTS: usize = 5000;
    for (what, distinct, size, is_cold) in [
        ("one warm blob", 1, 4 * MIB, false),
        ("one cold blob", 1, 4 * MIB, true),
        ("as many cold blobs", CLIENTS, 256 * KIB, true),
    ] {
        let upstream = Upstream::start();
        let layby = on_server_core(|| Layby::setup(&upstream.url).start_under("ulimit -Sn 1024"));
        let paths: Vec<_> =
            (0..distinct).map(|seed| upstream.blob("app", seed as u64, size).path("app")).collect();
        let gate = Gate::default();
        if is_cold {
            upstream.always("GET", &[Fault::PauseAt(100_000, gate.clone())]);
        } else {
            drain(&layby, &paths[0]);
            layby.settle();
        }
        let mut clients: Vec<_> = (0..CLIENTS).map(|_| Discarder::new(&layby)).collect();
        for (client, path) in clients.iter_mut().zip(paths.iter().cycle()) {
            client.ask(path);
        }
        eventually("all are open", || match is_cold {
            true => layby.metric("layby_download_clients", "") == CLIENTS as f64,
            false => layby.metric("layby_requests_total", "blob") == CLIENTS as f64 + 1.0,
        });
        let mut peak = anonymous_mib(&layby.process);
        gate.open();
        for client in &mut clients {
            assert_eq!(client.begin().finish(), size);
            peak = peak.max(anonymous_mib(&layby.process));
        }
        at_most(
            &format!("peak anonymous MiB with {CLIENTS} downloads of {what}, and no error,"),
            peak,
            512.0,
        );
    }
}
