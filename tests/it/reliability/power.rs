//! Power cuts and failing calls. The binary is stopped before each write, sync and rename, and a second
//! layby is started on what a disk would hold had it kept nothing, or only the names, of what was not synced.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use parking_lot::Mutex;

use super::syscalls::{self, Call, Kind};
use super::*;

static IMAGES: LazyLock<[Image; 2]> =
    LazyLock::new(|| [1, 2].map(|seed| Image::single(seed, "amd64", &[100])));
static SIGNATURE: LazyLock<Manifest> = LazyLock::new(|| Manifest::referrer(IMAGES[1].top(), "x/signature"));
static MIRRORED: LazyLock<Blob> = LazyLock::new(|| Blob::random(3, 100));
/// Upstream has its blobs, so its push sends none of them.
static COPIED: LazyLock<Image> = LazyLock::new(|| Image::single(4, "amd64", &[]));
/// A layer and its tarsum.
static OLD: LazyLock<(Vec<u8>, String)> =
    LazyLock::new(|| (tars::tar(&[("a", b"b")]), crate::tarsums::tarsum(&[("a", b"b")], true)));

fn old_image() -> v1::V1Image {
    v1::V1Image::new("old", None, tars::tar(&[("c", b"d")]))
}

/// Each says whether it was acknowledged, and can be tried again.
const STEPS: [fn(&Layby) -> bool; 11] = [
    |layby| try_push(layby, "app", "v1", &IMAGES[0]).is_ok(),
    |layby| try_push(layby, "app", "v1", &IMAGES[1]).is_ok(),
    |layby| layby.put_manifest("app", "signature", &SIGNATURE).status == 201,
    |layby| {
        layby
            .send("POST", &format!("/v2/other/blobs/uploads/?mount={}", IMAGES[1].blobs[0].digest), b"")
            .status
            == 201
    },
    |layby| matches!(layby.send("DELETE", "/v2/app/manifests/signature", b"").status, 202 | 404),
    |layby| matches!(layby.send("DELETE", &IMAGES[0].top().path("app"), b"").status, 202 | 404),
    |layby| verified(layby, &MIRRORED.path("mirrored")).inspect(|_| layby.settle()).is_some(),
    |layby| {
        let reply = layby.admin.send("POST", "/api/v1/gc", b"");
        reply.status == 200
            && reply.json()["skipped"] == serde_json::json!([])
            && IMAGES[0].blobs.iter().all(|blob| layby.head(&blob.path("app")).status == 404)
    },
    |layby| try_push(layby, "mirrored", "own", &COPIED).is_ok(),
    |layby| layby.send("POST", &format!("/v2/app/blobs/uploads/?digest={}", OLD.1), &OLD.0).status == 201,
    |layby| {
        let begun = layby.with("X-Docker-Token", "true").send("PUT", "/v1/repositories/other/", b"[]");
        let client = layby.with("Authorization", &format!("Token {}", begun.header("x-docker-token")));
        let image = old_image();
        let send = |part, body: &[u8]| {
            client
                .with("X-Docker-Checksum-Payload", &image.checksum())
                .send("PUT", &image.path(part), body)
                .status
                == 200
        };
        begun.status == 200
            && (client.get(&image.path("json")).status == 200
                || (send("json", image.json.as_bytes()) && send("layer", &image.layer)))
            && client.v1_tag("other", "v1", &image.id).status == 200
    },
];

/// The digest of what each of some paths serves.
type Facts = Vec<Option<String>>;

/// Fails on whatever no crash may cause: an error, wrong bytes, or a manifest that lacks a blob.
fn observe(layby: &Layby) -> Result<Facts, String> {
    let mut paths = vec![IMAGES[1].blobs[0].path("other"), SIGNATURE.path("app")];
    paths.extend(["v1", "signature"].map(|tag| format!("/v2/app/manifests/{tag}")));
    paths.push(format!("/v2/app/referrers/{}", IMAGES[1].top().digest()));
    paths.extend([COPIED.top().path("mirrored"), format!("/v2/app/blobs/{}", OLD.1)]);
    paths.extend(["/v1/repositories/other/tags/v1".into(), old_image().path("layer")]);
    for image in &*IMAGES {
        paths.extend(image.blobs.iter().map(|blob| blob.path("app")).chain([image.top().path("app")]));
    }
    let fact = |path: &String| match layby.get(path) {
        reply if reply.status == 404 || reply.text().contains(r#""manifests":[]"#) => Ok(None),
        reply if reply.status == 200 => Ok(Some(content::sha256(&reply.body))),
        reply => Err(format!("{path}: {}", reply.text())),
    };
    let facts: Facts = paths.iter().map(fact).collect::<Result<_, _>>()?;
    let is_served = |digest: &str| facts.contains(&Some(digest.into()));
    if IMAGES.iter().any(|image| {
        is_served(image.top().digest()) && !image.blobs.iter().all(|blob| is_served(&blob.digest))
    }) {
        return Err("a manifest lacks a blob".into());
    }
    let is_pushed = |blob: &Blob| layby.head(&blob.path("mirrored")).header("x-layby-cache") == "pushed";
    if is_served(COPIED.top().digest()) && !COPIED.blobs.iter().all(is_pushed) {
        return Err("a pushed manifest depends on upstream".into());
    }
    if is_served(&content::sha256(&OLD.0)) && fs::read(layby.setup.data().join("format")).unwrap() != b"2\n" {
        return Err("a tarsum is stored in a directory of the format before them".into());
    }
    Ok(facts)
}

/// Each one's inode, and unless it is a folder its length.
type Names = BTreeMap<OsString, (u64, Option<u64>)>;

/// Files and folders by their inodes.
#[derive(Clone, Default)]
struct Disk {
    contents: HashMap<u64, Arc<Vec<u8>>>,
    folders: HashMap<u64, Names>,
}

/// Every file, with `None` for a folder.
type Tree = BTreeMap<PathBuf, Option<Arc<Vec<u8>>>>;

/// A file that was never synced has its length and no data.
fn unfold(folders: &HashMap<u64, Names>, synced: &Disk, inode: u64, path: &Path, tree: &mut Tree) {
    for (name, (inode, length)) in folders.get(&inode).into_iter().flatten() {
        let content =
            |length| synced.contents.get(inode).cloned().unwrap_or_else(|| vec![0; length as usize].into());
        tree.insert(path.join(name), length.map(content));
        unfold(folders, synced, *inode, &path.join(name), tree);
    }
}

/// Just before a call, or after a step.
struct Moment {
    /// How many steps have been acknowledged, and whether the next has begun.
    step: (usize, bool),
    names: HashMap<u64, Names>,
    /// The path that the call syncs, and what that makes durable.
    sync: Option<(PathBuf, Disk)>,
}

#[derive(Default)]
struct Recorder {
    root: PathBuf,
    moments: Vec<Moment>,
    step: (usize, bool),
    calls: usize,
    failing: Option<usize>,
    /// Held open, so that no inode number is used twice.
    seen: HashMap<u64, File>,
}

impl Recorder {
    fn list(&mut self, dir: &Path, all: &mut HashMap<u64, Names>) -> Option<u64> {
        let file = File::open(dir).ok()?;
        let (inode, is_folder) = file.metadata().map(|metadata| (metadata.ino(), metadata.is_dir())).ok()?;
        self.seen.insert(inode, file);
        if is_folder {
            let named = |entry: fs::DirEntry| {
                let length = entry.metadata().map(|file| file.is_file().then_some(file.len())).ok()?;
                Some((entry.file_name(), (self.list(&entry.path(), all)?, length)))
            };
            let names = fs::read_dir(dir).ok()?.flatten().filter_map(named).collect();
            all.insert(inode, names);
        }
        Some(inode)
    }

    fn note(&mut self, synced: Option<&Path>) {
        let mut names = HashMap::new();
        self.list(&self.root.clone(), &mut names);
        let sync = synced.and_then(|descriptor| {
            let (inode, mut disk) = (fs::metadata(descriptor).ok()?.ino(), Disk::default());
            disk.contents.extend(fs::read(descriptor).ok().map(|bytes| (inode, bytes.into())));
            disk.folders.extend(names.get(&inode).map(|names| (inode, names.clone())));
            Some((fs::read_link(descriptor).ok()?.strip_prefix(&self.root).ok()?.to_owned(), disk))
        });
        self.moments.push(Moment { step: self.step, names, sync });
    }

    fn allows(&mut self, Call { kind, descriptor }: Call) -> bool {
        self.calls += usize::from(self.step.1);
        let fails = self.step.1 && self.failing.take_if(|failing| *failing == self.calls).is_some();
        self.note((kind == Kind::Sync && !fails).then_some(&*descriptor));
        !fails
    }

    /// What each moment could leave behind, with the syncs that `is_removed` picks left out.
    fn aftermaths(&self, is_removed: impl Fn(&Path) -> bool) -> Vec<((usize, bool), Tree)> {
        let (root, mut synced, mut all) =
            (fs::metadata(&self.root).unwrap().ino(), Disk::default(), Vec::new());
        for Moment { step, names, sync } in &self.moments {
            for folders in [&synced.folders, names] {
                let mut tree = Tree::new();
                unfold(folders, &synced, root, Path::new(""), &mut tree);
                // Start-up empties these unread.
                tree.retain(|path, _| !path.parent().is_some_and(|parent| parent.ends_with("tmp")));
                all.push((*step, tree));
            }
            if let Some((_, disk)) = sync.clone().filter(|(path, _)| !is_removed(path)) {
                synced.contents.extend(disk.contents);
                synced.folders.extend(disk.folders);
            }
        }
        let mut distinct = HashSet::new();
        all.retain(|aftermath| distinct.insert(aftermath.clone()));
        all
    }
}

struct Trial {
    upstream: Upstream,
    /// At the start, and after each step.
    facts: Vec<Facts>,
}

impl Trial {
    fn setup(&self) -> layby::Setup {
        Layby::setup(&self.upstream.url)
            .args(&["--v1-api"])
            .config("local_only = ['app', 'other']\ngc = { grace = '0s' }")
    }

    fn new() -> Self {
        let mut trial = Self { upstream: Upstream::start(), facts: Vec::new() };
        COPIED.blobs.iter().chain([&*MIRRORED]).for_each(|blob| trial.upstream.add_blob("mirrored", blob));
        let layby = trial.setup().start();
        trial.facts.push(observe(&layby).unwrap());
        for step in STEPS {
            assert!(step(&layby));
            trial.facts.push(observe(&layby).unwrap());
        }
        trial
    }

    /// Acknowledged steps must have happened, and one that is under way may have happened in part.
    fn judge(&self, layby: &Layby, (done, is_under_way): (usize, bool)) -> Result<(), String> {
        let (before, after) = (&self.facts[done], &self.facts[done + usize::from(is_under_way)]);
        let wrong = observe(layby)?
            .into_iter()
            .enumerate()
            .find(|(at, fact)| *fact != before[*at] && *fact != after[*at]);
        wrong.map_or(Ok(()), |(at, fact)| Err(format!("after {done} steps, path {at} serves {fact:?}")))
    }

    /// Runs the steps with the call of this number failing, and tries a step again if that fails it.
    fn record(&self, failing: Option<usize>) -> (Recorder, layby::Setup) {
        let setup = self.setup();
        let recorder = Arc::new(Mutex::new(Recorder {
            root: setup.dir.path().canonicalize().unwrap(),
            failing,
            ..Recorder::default()
        }));
        let shared = Arc::clone(&recorder);
        let mut layby = setup.adopt(syscalls::spawn(setup.command(), move |call| shared.lock().allows(call)));
        for (done, step) in STEPS.iter().enumerate() {
            recorder.lock().step = (done, true);
            if !step(&layby) {
                assert_eq!(self.judge(&layby, (done, true)), Ok(()), "when call {failing:?} fails");
                assert!(failing.is_some() && step(&layby), "step {done} fails again after call {failing:?}");
            }
            let mut recorder = recorder.lock();
            recorder.step = (done + 1, false);
            recorder.note(None);
        }
        layby.stop(rustix::process::Signal::KILL);
        (std::mem::take(&mut recorder.lock()), setup)
    }

    fn recover(&self, (step, tree): &((usize, bool), Tree)) -> Result<(), String> {
        let setup = self.setup();
        for (path, content) in tree.iter().filter(|(path, _)| path.starts_with("data")) {
            let path = setup.dir.path().join(path);
            content
                .as_ref()
                .map_or_else(|| fs::create_dir(&path), |content| fs::write(&path, &**content))
                .unwrap();
        }
        let layby = setup.try_start()?;
        if layby.get(&MIRRORED.path("mirrored")).body != *MIRRORED.bytes {
            return Err("a cached blob is wrong".into());
        }
        self.judge(&layby, *step)
    }
}

#[test]
fn a_power_cut_at_any_call_loses_nothing_that_was_acknowledged() {
    let trial = Trial::new();
    let (recorder, _dir) = trial.record(None);
    let aftermaths = recorder.aftermaths(|_| false);
    assert!(recorder.calls > 100 && aftermaths.len() > 50);
    aftermaths.iter().for_each(|aftermath| trial.recover(aftermath).unwrap());
    println!("power: {} calls, {} distinct disks", recorder.calls, aftermaths.len());
}

#[test]
fn that_test_fails_when_any_kind_of_sync_is_removed() {
    let trial = Trial::new();
    let (recorder, _dir) = trial.record(None);
    // By the path below the data directory, and how deep it is.
    for (start, depth) in [
        ("", 0),
        ("data", 1),
        ("data/format.new", 2),
        ("data/cache/tmp", 4),
        ("data/pushed", 2),
        ("data/pushed/uploads", 4),
        ("data/pushed/tmp", 4),
        ("data/pushed/blobs", 3),
        ("data/pushed/blobs", 4),
        ("data/pushed/blobs", 5),
        ("data/pushed/repositories", 3),
        ("data/pushed/repositories", 4),
        ("data/pushed/repositories", 5),
        ("data/pushed/repositories", 6),
    ] {
        let aftermaths =
            recorder.aftermaths(|path| path.starts_with(start) && path.components().count() == depth);
        assert!(
            aftermaths.iter().rev().any(|aftermath| trial.recover(aftermath).is_err()),
            "{start} at depth {depth} is not missed"
        );
    }
}

#[test]
fn a_call_that_fails_loses_nothing_and_the_next_attempt_is_durable() {
    let (trial, stride) = (Trial::new(), quick_or_long(12, 1));
    let whole = trial.record(None).0;
    // And each sync after whose failure a second attempt finds nothing left to do.
    let is_skippable = |Moment { step, sync, .. }: &Moment| {
        sync.as_ref().is_some_and(|(path, _)| {
            matches!(step.0, 5 | 7) || path.ends_with("tarsums") || path.ends_with("images")
        })
    };
    let calls = whole.moments.iter().filter(|moment| moment.step.1).zip(1..);
    let offset = random().usize(..stride);
    let chosen: Vec<_> =
        calls.filter(|(moment, call)| call % stride == offset || is_skippable(moment)).collect();
    let attempt = |&(_, failing): &(_, usize)| {
        let (recorder, _dir) = trial.record(Some(failing));
        let aftermaths = recorder.aftermaths(|_| false);
        for done in quick_or_long(6, 1)..=STEPS.len() {
            let only_synced = aftermaths.iter().find(|(step, _)| *step == (done, false)).unwrap();
            assert_eq!(trial.recover(only_synced), Ok(()), "when call {failing} fails");
        }
    };
    concurrently(2, |lane| chosen.iter().skip(lane).step_by(2).for_each(attempt));
}

#[test]
fn a_call_that_fails_during_the_start_costs_neither_the_index_nor_an_upload() {
    let upstream = Upstream::start();
    let (mut layby, blob) = (Layby::start(&upstream.url), upstream.blob("app", 1, 100));
    layby.get(&blob.path("app")).expect(200);
    let upload = layby.begin_upload("own");
    upstream.go_down();
    for failing in 1.. {
        layby.stop(rustix::process::Signal::TERM);
        let calls = Arc::new(Mutex::new(0));
        let counted = Arc::clone(&calls);
        let process = syscalls::spawn(layby.setup.command(), move |_| {
            *counted.lock() += 1;
            *counted.lock() != failing
        });
        process.find_line("registry listening");
        drop(process);
        layby = layby.setup.start();
        layby.get(&blob.path("app")).expect_blob(&blob);
        layby.get(&upload).expect(204);
        if *calls.lock() < failing {
            return assert!(failing > 5);
        }
    }
}
