//! A scriptable upstream registry. It counts what it is asked and misbehaves to order.

mod registry;
mod wire;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use parking_lot::{Condvar, Mutex, MutexGuard};

pub use self::wire::drip;
use super::{Blob, Image, Manifest, PATIENCE};

/// One way to misbehave. Positions count from the start of the reply's body.
#[derive(Clone)]
pub enum Fault {
    /// Answers with this status, headers and body instead.
    Answer(u16, Vec<(&'static str, String)>, String),
    /// Closes the connection without a word.
    HangUp,
    /// Sends nothing until the gate opens.
    Silent(Gate),
    CutAt(usize),
    PauseAt(usize, Gate),
    /// Flips a bit of the body's first byte, or for a manifest of its last.
    Corrupt,
    IgnoreRange,
    /// Sends the range that was asked for, under the status 200.
    RangeAs200,
    /// Bytes a second, for this reply alone.
    Throttle(usize),
    /// Bytes a second, for all replies with this fault together.
    SharedLink(usize),
    /// Sends chunks instead of a Content-Length.
    NoLength,
    /// Takes no range, and ends the body by closing the connection.
    CloseDelimited,
    NoDigestHeader,
    /// Sends these bytes in place of a reply.
    Raw(Vec<u8>, Ending),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Close,
    Reset,
    HalfClose,
    /// Stays silent until the other side gives up.
    Stall,
    /// Sends a byte at a time, and closes.
    Trickle,
    /// Spaces follow for ever, slowly.
    Drip,
}

/// Makes the closing of a socket a reset.
pub fn reset(socket: &TcpStream) {
    rustix::net::sockopt::set_socket_linger(socket, Some(std::time::Duration::ZERO)).unwrap();
}

impl Fault {
    pub fn status(status: u16) -> Self {
        Self::Answer(status, Vec::new(), String::new())
    }

    /// What an ingress says when the registry behind it is gone.
    pub fn page_not_found() -> Self {
        Self::Answer(404, vec![("Content-Type", "text/plain".into())], "404 page not found".into())
    }

    pub fn redirect(status: u16, location: &str) -> Self {
        Self::Answer(status, vec![("Location", location.into())], String::new())
    }
}

/// Holds replies until the test lets them go.
#[derive(Clone, Default)]
pub struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub fn open(&self) {
        *self.0.0.lock() = true;
        self.0.1.notify_all();
    }

    fn wait(&self) {
        self.0.1.wait_while_for(&mut self.0.0.lock(), |open| !*open, PATIENCE * 2);
    }
}

/// A request that arrived.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: String,
    pub target: String,
    /// By lower-case name.
    pub headers: HashMap<String, String>,
    pub body: String,
}

impl Seen {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    /// Whether `METHOD /target` contains every word of `pattern`.
    fn matches(&self, pattern: &str) -> bool {
        let line = format!("{} {}", self.method, self.target);
        pattern.split(' ').all(|word| line.contains(word))
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Login {
    #[default]
    None,
    Basic,
    Bearer,
}

/// Lasting behaviour, as opposed to a [`Fault`] for some requests.
#[derive(Default)]
pub struct Habits {
    pub login: Login,
    /// `user:password`, needed for Basic and, if set, for tokens.
    pub credentials: Option<&'static str>,
    /// Pages tag lists unasked.
    pub page_size: Option<usize>,
    pub absolute_links: bool,
    pub no_service: bool,
    pub access_token_only: bool,
    /// Tokens expire on first use, and an expired one draws a realm that is of no use.
    pub single_use_tokens: bool,
    /// Every answer is behind a relative redirect, which works once and refuses HEAD.
    pub signed_links: bool,
    pub plain_text_manifests: bool,
    /// Only `/v2/` challenges. Everything else answers a stranger with this status.
    pub challenges_only_on_ping: Option<u16>,
    /// Every HEAD gets 404, as a blob's does from a Harbor proxy.
    pub head_says_not_found: bool,
    /// A tag list needs the scope `metadata_read`, as on ACR.
    pub metadata_scope: bool,
    /// Challenges have no quotes and no commas.
    pub careless_challenges: bool,
    /// The token server takes only OAuth's POST.
    pub tokens_only_by_post: bool,
    /// Seconds, in place of 300.
    pub token_life: Option<u64>,
    /// How long a new connection waits for its first answer, as on a distant host.
    pub slow_to_connect: std::time::Duration,
    /// While it is sending this many blobs, a request for another gets 429 and is told to wait a minute.
    pub blobs_at_once: Option<usize>,
}

struct Rule {
    pattern: String,
    times: usize,
    faults: Vec<Fault>,
}

#[derive(Default)]
pub struct State {
    pub habits: Habits,
    /// Repositories that only their listed `user:password` logins may read. Others still get a token, which opens nothing.
    pub readers: HashMap<String, Vec<String>>,
    /// By repository and tag or digest.
    pub manifests: BTreeMap<(String, String), Manifest>,
    /// Live tokens, as `<scope>#<serial>`. Clearing it expires them all.
    pub tokens: HashSet<String>,
    pub seen: Vec<Seen>,
    pub connections: usize,
    /// The TLS connections that were established, and those of them that went on from an earlier session.
    pub handshakes: usize,
    pub resumed: usize,
    pub body_bytes: usize,
    blobs: HashMap<(String, String), Blob>,
    links: HashSet<String>,
    rules: Vec<Rule>,
    url: String,
    closed: bool,
    /// Counts the times that all running replies were cut.
    cuts: usize,
    /// Each blob that is being sent holds a clone.
    sending: Arc<()>,
    link_busy_until: Option<std::time::Instant>,
}

pub struct Upstream {
    pub url: String,
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Upstream {
    pub fn start() -> Self {
        Self::listen(None)
    }

    pub fn start_tls(config: Arc<rustls::ServerConfig>) -> Self {
        Self::listen(Some(config))
    }

    fn listen(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        let state = Arc::new(Mutex::new(State { url: url.clone(), ..State::default() }));
        let shared = Arc::clone(&state);
        std::thread::spawn(move || {
            for socket in listener.incoming().flatten().take_while(|_| !shared.lock().closed) {
                shared.lock().connections += 1;
                socket.set_nodelay(true).unwrap();
                let (state, tls) = (Arc::clone(&shared), tls.clone());
                std::thread::spawn(move || {
                    let plain = socket.try_clone().unwrap();
                    let delay = state.lock().habits.slow_to_connect;
                    std::thread::sleep(delay);
                    let Some(config) = tls else { return wire::serve(socket, &plain, &state) };
                    let mut secure =
                        rustls::StreamOwned::new(rustls::ServerConnection::new(config).unwrap(), socket);
                    if secure.conn.complete_io(&mut secure.sock).is_ok() {
                        state.lock().handshakes += 1;
                        state.lock().resumed +=
                            usize::from(secure.conn.handshake_kind() == Some(rustls::HandshakeKind::Resumed));
                        wire::serve(secure, &plain, &state);
                    }
                });
            }
        });
        Self { url, address, state }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Makes a repository private. Each user's password is `<name>-secret`.
    pub fn let_read(&self, repo: &str, users: &[&str]) {
        let mut state = self.state();
        state.habits.login = Login::Bearer;
        state.tokens.clear();
        state.readers.insert(repo.into(), users.iter().map(|user| format!("{user}:{user}-secret")).collect());
    }

    pub fn add_blob(&self, repo: &str, blob: &Blob) {
        self.state().blobs.insert((repo.into(), blob.digest.clone()), blob.clone());
    }

    /// Makes a blob and adds it.
    pub fn blob(&self, repo: &str, seed: u64, size: usize) -> Blob {
        let blob = Blob::random(seed, size);
        self.add_blob(repo, &blob);
        blob
    }

    pub fn add_manifest(&self, repo: &str, tag: &str, manifest: &Manifest) {
        for reference in [tag, manifest.digest()] {
            self.state().manifests.insert((repo.into(), reference.into()), manifest.clone());
        }
    }

    pub fn add_image(&self, repo: &str, tag: &str, image: &Image) {
        image.blobs.iter().for_each(|blob| self.add_blob(repo, blob));
        image.manifests.iter().for_each(|manifest| self.add_manifest(repo, tag, manifest));
    }

    /// Makes a manifest and adds it.
    pub fn manifest(&self, repo: &str, tag: &str, note: &str) -> Manifest {
        let manifest = Manifest::noted(note);
        self.add_manifest(repo, tag, &manifest);
        manifest
    }

    /// Applies faults to the next `times` requests that match. Earlier rules are used up first.
    pub fn script(&self, pattern: &str, times: usize, faults: &[Fault]) {
        self.state().rules.push(Rule { pattern: pattern.into(), times, faults: faults.into() });
    }

    pub fn always(&self, pattern: &str, faults: &[Fault]) {
        self.script(pattern, usize::MAX, faults);
    }

    /// Pauses the next matching reply at a position, until the returned gate opens.
    pub fn pause(&self, pattern: &str, position: usize) -> Gate {
        let gate = Gate::default();
        self.script(pattern, 1, &[Fault::PauseAt(position, gate.clone())]);
        gate
    }

    /// Hangs up on every request until [`Self::heal`].
    pub fn go_down(&self) {
        self.always("", &[Fault::HangUp]);
    }

    /// Breaks off every reply that is being sent.
    pub fn cut_connections(&self) {
        self.state().cuts += 1;
    }

    pub fn heal(&self) {
        self.state().rules.clear();
    }

    /// Drops the requests seen and the rules used up, which a long test would pile up.
    pub fn forget(&self) {
        let mut state = self.state();
        state.seen.clear();
        state.rules.retain(|rule| rule.times > 0);
    }

    pub fn requests(&self, pattern: &str) -> Vec<Seen> {
        self.state().seen.iter().filter(|seen| seen.matches(pattern)).cloned().collect()
    }

    /// The GETs of blobs, without those for one byte that check a HEAD's 404.
    pub fn downloads(&self) -> usize {
        self.requests("GET /blobs/")
            .iter()
            .filter(|request| request.header("range") != Some("bytes=0-0"))
            .count()
    }

    pub fn count(&self, pattern: &str) -> usize {
        self.requests(pattern).len()
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.state.lock().closed = true;
        // Wakes the accepting thread.
        let _ = TcpStream::connect(self.address);
    }
}
