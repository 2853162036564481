//! A real S3 store: one SeaweedFS for all tests, each of which has a prefix and a faulty link of its own.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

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
    ]);
    command.args(["-s3.port.iceberg=0", "-s3.port.lance=0"]);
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

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Link {
    #[default]
    Up,
    /// Every connection is closed.
    Cut,
    /// Requests whose first line has all these words wait until the link changes.
    Stalled(String),
    /// Requests whose first line has all these words are passed on after this time.
    Slow(String, Duration),
    /// Every other request gets S3's 503.
    Throttled,
    /// Conditions are hidden from the store.
    Unconditional,
}

#[derive(Default)]
struct State {
    link: Link,
    /// The first lines.
    requests: Vec<String>,
    stalled: usize,
}

type Shared = Arc<(Mutex<State>, Condvar)>;

/// Copies the requests of one connection. A head comes in one piece, since its sender writes it so.
fn forward(client: &mut TcpStream, store: &mut TcpStream, shared: &Shared) -> Option<()> {
    let mut buffer = vec![0; 256 << 10];
    loop {
        let length = client.read(&mut buffer).ok().filter(|length| *length > 0)?;
        let bytes = &mut buffer[..length];
        if ["GET /", "HEAD /", "PUT /", "POST /", "DELETE /"]
            .iter()
            .any(|start| bytes.starts_with(start.as_bytes()))
        {
            let head = String::from_utf8_lossy(&bytes[..length.min(4096)]).into_owned();
            let (line, mut state) = (head.lines().next()?, shared.0.lock());
            state.requests.push(line.replace("%3A", ":"));
            let has = |words: &str| words.split(' ').all(|word| line.contains(word));
            let waits = |state: &mut State| matches!(&state.link, Link::Stalled(words) if has(words));
            state.stalled += 1;
            shared.1.wait_while(&mut state, waits);
            state.stalled -= 1;
            match state.link {
                Link::Cut => return None,
                Link::Slow(ref words, delay) if has(words) => {
                    drop(state);
                    std::thread::sleep(delay);
                }
                Link::Throttled if state.requests.len() % 2 == 0 => {
                    drop(state);
                    let body = "<Error><Code>SlowDown</Code></Error>";
                    let head = format!(
                        "HTTP/1.1 503 Slow Down\r\nConnection: close\r\nContent-Length: {}",
                        body.len()
                    );
                    client.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).ok()?;
                    return std::io::copy(client, &mut std::io::sink()).ok().map(drop);
                }
                Link::Unconditional => {
                    for name in ["\nif-", "\nauthorization:"] {
                        head.match_indices(name).for_each(|(at, _)| bytes[at + 1] = b'z');
                    }
                }
                _ => {}
            }
        }
        store.write_all(bytes).ok()?;
    }
}

/// A prefix in the bucket, and a link to it.
#[derive(Clone)]
pub struct Bucket {
    pub url: String,
    pub prefix: String,
    shared: Shared,
}

impl Bucket {
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        Self::link_to(format!("test-{}", COUNT.fetch_add(1, Relaxed)))
    }

    /// The same content, through a link that fails by itself.
    pub fn second_link(&self) -> Self {
        Self::link_to(self.prefix.clone())
    }

    fn link_to(prefix: String) -> Self {
        let (listener, shared, dialer) =
            (TcpListener::bind("127.0.0.1:0").unwrap(), Shared::default(), &WEED.dialer);
        let bucket = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            prefix,
            shared: shared.clone(),
        };
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let (call, answer) = mpsc::channel();
                dialer.send(call).unwrap();
                let (mut store, shared) = (answer.recv().unwrap(), Arc::clone(&shared));
                let [mut back, mut from] = [&client, &store]
                    .map(|socket| socket.set_nodelay(true).and_then(|()| socket.try_clone()).unwrap());
                std::thread::spawn(move || {
                    (std::io::copy(&mut from, &mut back), back.shutdown(Shutdown::Both))
                });
                std::thread::spawn(move || {
                    (forward(&mut client, &mut store, &shared), store.shutdown(Shutdown::Both))
                });
            }
        });
        bucket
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
        self.shared.0.lock().link = link;
        self.shared.1.notify_all();
    }

    pub fn await_stalled(&self) {
        eventually("a request to the bucket is stalled", || self.shared.0.lock().stalled > 0);
    }

    /// Those since the last call, without the polls of the catalog.
    pub fn take_requests(&self) -> Vec<String> {
        let mut requests = std::mem::take(&mut self.shared.0.lock().requests);
        requests.retain(|line| !(line.starts_with("GET") && line.contains("catalog.json")));
        requests
    }

    /// A request of the test's own, through a link that works.
    pub fn send(&self, method: &str, path: &str, body: &[u8]) -> super::http::Reply {
        thread_local!(static DIRECT: Client = Client::new(&Bucket::link_to(String::new()).url));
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
