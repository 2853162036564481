//! A real S3 store: one SeaweedFS for all tests, each of which has a prefix and a faulty link of its own.

use std::net::{TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, mpsc};

pub use super::bucket_link::{Habits, Link};
use super::bucket_link::{Proxy, Store};
use super::eventually;
use super::http::Client;

/// Ends SeaweedFS and deletes its files when this process closes the pipe, however it ends.
const KEEPER: &str =
    r#"dir=$(mktemp -d); cd "$dir"; weed "$@" -dir="$dir" & read -r _; kill -9 $!; wait; rm -rf "$dir""#;

struct Weed {
    _keeper: Child,
    /// Connects from SeaweedFS's network, which a test may have left.
    dialer: mpsc::Sender<mpsc::Sender<TcpStream>>,
}

static WEED: LazyLock<Weed> = LazyLock::new(|| {
    // It cannot listen on port 0. These are below the ports that the kernel hands out.
    let mut ports = (20_000 + std::process::id() as u16 % 1000 * 10..32_000)
        .filter(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok());
    let mut command = Command::new("sh");
    command.args(["-c", KEEPER, "sh", "server", "-s3", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]);
    command.args([
        "-master.telemetry=false",
        "-master.peers=none",
        "-volume.max=100",
        "-volume.minFreeSpace=0",
        "-s3.port.iceberg=0",
    ]);
    let mut port = 0;
    for part in ["master", "volume", "filer", "s3"] {
        port = ports.next().unwrap();
        command
            .arg(format!("-{part}.port={port}"))
            .arg(format!("-{part}.port.grpc={}", ports.next().unwrap()));
    }
    // Keys are checked, except that the tests' own client needs none.
    let keys = format!("{}/seaweedfs-{port}.json", env!("CARGO_TARGET_TMPDIR"));
    let identities = serde_json::json!({ "identities": [
        { "name": "layby", "actions": ["Admin"], "credentials": [{ "accessKey": "layby", "secretKey": SECRET }] },
        { "name": "anonymous", "actions": ["Admin"] },
    ] });
    std::fs::write(&keys, identities.to_string()).unwrap();
    command.arg(format!("-s3.config={keys}"));
    let _keeper = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let client = Client::new(&format!("http://127.0.0.1:{port}"));
    let put = |path| client.attempt("PUT", path, b"").is_ok_and(|reply| reply.status == 200);
    eventually("SeaweedFS, which scripts/test provides, has a bucket", || put("/shared"));
    eventually("SeaweedFS stores", || client.send("PUT", "/shared/first", &[0; 100_000]).status == 200);
    let (dialer, calls) = mpsc::channel::<mpsc::Sender<_>>();
    std::thread::spawn(move || {
        calls.iter().for_each(|call| _ = call.send(TcpStream::connect(("127.0.0.1", port)).unwrap()))
    });
    Weed { _keeper, dialer }
});

pub const SECRET: &str = "a-secret-of-the-bucket";

/// A prefix in the bucket, and a link to it.
#[derive(Clone)]
pub struct Bucket {
    pub url: String,
    pub prefix: String,
    proxy: Arc<Proxy>,
}

impl Bucket {
    /// A store that is some way off, and has hiccups.
    pub fn new() -> Self {
        Self::with(Habits::usual())
    }

    pub fn with(habits: Habits) -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        Self::link_to(format!("test-{}", COUNT.fetch_add(1, Relaxed)), Store::new(habits))
    }

    /// The same content, through a link that fails by itself.
    pub fn second_link(&self) -> Self {
        Self::link_to(self.prefix.clone(), Arc::clone(&self.proxy.store))
    }

    fn link_to(prefix: String, store: Arc<Store>) -> Self {
        let (listener, proxy, dialer) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Proxy::new(store), &WEED.dialer);
        let bucket =
            Self { url: format!("http://{}", listener.local_addr().unwrap()), prefix, proxy: proxy.clone() };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let (call, answer) = mpsc::channel();
                dialer.send(call).unwrap();
                proxy.connect(client, answer.recv().unwrap());
            }
        });
        bucket
    }

    /// Changes the store's habits, for every link to it.
    pub fn change(&self, change: impl FnOnce(&mut Habits)) {
        change(&mut self.proxy.store.habits.lock());
    }

    /// The keys are always given, or the cloud's metadata address would be asked for some.
    pub fn variables(&self) -> [(&'static str, String); 5] {
        [
            ("LAYBY_STORAGE", format!("s3://shared/{}", self.prefix)),
            ("AWS_ENDPOINT_URL", self.url.clone()),
            ("AWS_REGION", "us-east-1".into()),
            ("AWS_ACCESS_KEY_ID", "layby".into()),
            ("AWS_SECRET_ACCESS_KEY", SECRET.into()),
        ]
    }

    pub fn set(&self, link: Link) {
        self.proxy.set(link);
    }

    pub fn await_stalled(&self) {
        eventually("a request to the bucket is stalled", || self.proxy.state.lock().stalled > 0);
    }

    /// The first lines of those since the last call.
    pub fn take_all_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.proxy.state.lock().requests)
    }

    /// The same, without the polls of the catalog.
    pub fn take_requests(&self) -> Vec<String> {
        let mut requests = self.take_all_requests();
        requests.retain(|line| !(line.starts_with("GET") && line.contains("catalog.json")));
        requests
    }

    /// A request of the test's own, through a link that works.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> super::http::Reply {
        thread_local!(static DIRECT: Client = Client::new(&Bucket::with(Habits::default()).url));
        let target = if path.starts_with('?') { path.into() } else { format!("/{}/{path}", self.prefix) };
        DIRECT.with(|client| client.send(method, &format!("/shared{target}"), body))
    }

    /// The sizes of the first thousand objects in a folder.
    pub fn sizes(&self, folder: &str) -> Vec<u64> {
        let listing = self
            .send("GET", &format!("?list-type=2&prefix={}/{folder}/", self.prefix), b"")
            .expect(200)
            .text();
        listing.split("<Size>").skip(1).map(|rest| rest.split('<').next().unwrap().parse().unwrap()).collect()
    }

    pub fn open_multiparts(&self) -> usize {
        let listing = self.send("GET", "?uploads", b"").expect(200).text();
        listing.matches(&format!("<Key>{}/", self.prefix)).count()
    }
}
