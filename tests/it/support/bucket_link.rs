//! A proxy in front of SeaweedFS that adds distance, faults, and the habits that other stores document.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

/// How a store behaves, for all its links. The default is SeaweedFS as it is.
#[derive(Clone, Copy, Default)]
pub struct Habits {
    /// Added to every request.
    pub delay: Duration,
    /// Some requests are throttled, and some writes land and are still answered with 500.
    pub has_hiccups: bool,
    /// Cloudflare R2: a second write to a key within a second gets 429.
    pub takes_one_write_a_second: bool,
    /// Ceph RGW and DigitalOcean Spaces: an If-Match with quotes never matches.
    pub wants_bare_etags: bool,
    /// An If-Match for a key that does not exist is ignored.
    pub matches_missing_keys: bool,
    /// The request that deletes many objects gets 501.
    pub lacks_batches: bool,
}

impl Habits {
    /// The delay is short so that the suite is quick. LAYBY_BUCKET_DELAY gives another, in milliseconds.
    pub fn usual() -> Self {
        let delay = std::env::var("LAYBY_BUCKET_DELAY").map_or(1, |delay| delay.parse().unwrap());
        Self { delay: Duration::from_millis(delay), has_hiccups: true, ..Self::default() }
    }

    /// A store in the same region.
    pub fn distant() -> Self {
        Self { delay: Duration::from_millis(20), ..Self::default() }
    }
}

/// What is wrong with one link. Where it has words, it affects the requests whose first line has them all.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Link {
    #[default]
    Up,
    /// Every connection is closed.
    Cut,
    /// Requests wait until the link changes.
    Stalled(String),
    /// The next request is never answered, and the link is then up.
    StalledOnce(String),
    /// The next request waits until the link changes again, and the others pass.
    HoldsOne(String),
    /// What `HoldsOne` becomes.
    Holding,
    /// Requests are passed on after this time.
    Slow(String, Duration),
    /// Every other request gets S3's 503.
    Throttled,
    /// Every write that lands is answered with 500, unless it repeats the last such write.
    LosesReplies,
    /// Conditions are hidden from the store.
    Unconditional,
}

pub(super) struct Store {
    pub(super) habits: Mutex<Habits>,
    /// When each key was last written.
    written: Mutex<HashMap<String, Instant>>,
}

impl Store {
    pub(super) fn new(habits: Habits) -> Arc<Self> {
        Arc::new(Self { habits: habits.into(), written: Mutex::default() })
    }
}

#[derive(Default)]
pub(super) struct State {
    link: Link,
    /// The first lines, except of the requests that a hiccup has turned away.
    pub(super) requests: Vec<String>,
    pub(super) stalled: usize,
    count: usize,
    /// The requests whose replies have been lost, by their heads.
    lost: Vec<String>,
}

pub(super) struct Proxy {
    pub(super) store: Arc<Store>,
    pub(super) state: Mutex<State>,
    link_changed: Condvar,
}

/// A write that is on its way to the store.
struct Pending {
    key: String,
    loses_reply: bool,
}

enum Verdict {
    Pass { loses_reply: bool },
    PassWithoutConditions,
    Refuse(u16, &'static str),
    HangUp,
    Ignore,
}

fn refusal(status: u16, code: &str, connection: &str) -> String {
    let body = format!("<Error><Code>{code}</Code></Error>");
    format!(
        "HTTP/1.1 {status} Refused\r\nConnection: {connection}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
}

fn header<'a>(head: &'a str, name: &str) -> Option<&'a str> {
    let fields = head.lines().filter_map(|line| line.split_once(": "));
    fields.into_iter().find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}

impl Proxy {
    pub(super) fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self { store, state: Mutex::default(), link_changed: Condvar::new() })
    }

    pub(super) fn set(&self, link: Link) {
        self.state.lock().link = link;
        self.link_changed.notify_all();
    }

    pub(super) fn connect(self: &Arc<Self>, client: TcpStream, store: TcpStream) {
        let [back, from] = [&client, &store]
            .map(|socket| socket.set_nodelay(true).and_then(|()| socket.try_clone()).unwrap());
        let (proxy, pending) = (Arc::clone(self), Arc::new(Mutex::new(None)));
        let (other, seen) = (Arc::clone(self), Arc::clone(&pending));
        std::thread::spawn(move || (other.copy_replies(&from, &back, &seen), back.shutdown(Shutdown::Both)));
        std::thread::spawn(move || {
            (proxy.copy_requests(&client, &store, &pending), store.shutdown(Shutdown::Both))
        });
    }

    /// No client sends a request before it has the last reply, so the next bytes after a write begin its reply.
    fn copy_replies(
        &self,
        mut store: &TcpStream,
        mut client: &TcpStream,
        pending: &Mutex<Option<Pending>>,
    ) -> Option<()> {
        let mut buffer = vec![0; 256 << 10];
        loop {
            let length = store.read(&mut buffer).ok().filter(|length| *length > 0)?;
            if let Some(write) = pending.lock().take().filter(|_| buffer.starts_with(b"HTTP/1.1 2")) {
                self.store.written.lock().insert(write.key, Instant::now());
                if write.loses_reply {
                    return client.write_all(refusal(500, "InternalError", "close").as_bytes()).ok();
                }
            }
            client.write_all(&buffer[..length]).ok()?;
        }
    }

    fn copy_requests(
        &self,
        mut client: &TcpStream,
        mut store: &TcpStream,
        pending: &Mutex<Option<Pending>>,
    ) -> Option<()> {
        let mut requests = BufReader::with_capacity(256 << 10, client);
        loop {
            let mut head = String::new();
            while !head.ends_with("\r\n\r\n") {
                requests.read_line(&mut head).ok().filter(|length| *length > 0)?;
            }
            let line = head.lines().next()?.to_owned();
            let mut body = (&mut requests)
                .take(header(&head, "content-length").map_or(0, |length| length.parse().unwrap()));
            let key = line.split(' ').nth(1)?.to_owned();
            let loses_reply = match self.judge(&line, &key, &head) {
                Verdict::Pass { loses_reply } => loses_reply,
                Verdict::PassWithoutConditions => {
                    head = head.replace("\nif-", "\nzf-").replace("\nauthorization:", "\nzuthorization:");
                    false
                }
                Verdict::Refuse(status, code) => {
                    std::io::copy(&mut body, &mut std::io::sink()).ok()?;
                    client.write_all(refusal(status, code, "keep-alive").as_bytes()).ok()?;
                    continue;
                }
                Verdict::HangUp => return None,
                Verdict::Ignore => return std::io::copy(&mut requests, &mut std::io::sink()).ok().map(drop),
            };
            if !line.starts_with("GET") && !line.starts_with("HEAD") && !line.starts_with("DELETE") {
                *pending.lock() = Some(Pending { key, loses_reply });
            }
            store.write_all(head.as_bytes()).ok()?;
            while body.limit() > 0 {
                let bytes = body.fill_buf().ok().filter(|bytes| !bytes.is_empty())?;
                let length = store.write_all(bytes).ok().map(|()| bytes.len())?;
                body.consume(length);
            }
        }
    }

    /// Takes as long as the request is held up.
    fn judge(&self, line: &str, key: &str, head: &str) -> Verdict {
        let (habits, mut state) = (*self.store.habits.lock(), self.state.lock());
        // A client that follows a signed URL does not try again.
        let has_hiccups =
            habits.has_hiccups && header(head, "authorization").is_some() && state.link == Link::Up;
        state.count += 1;
        let count = state.count;
        if has_hiccups && count.is_multiple_of(41) {
            return Verdict::Refuse(503, "SlowDown");
        }
        state.requests.push(line.replace("%3A", ":"));
        let has = |words: &str| words.split(' ').all(|word| line.contains(word));
        if matches!(&state.link, Link::HoldsOne(words) if has(words)) {
            state.link = Link::Holding;
            state.stalled += 1;
            self.link_changed.wait_while(&mut state, |state| state.link == Link::Holding);
            state.stalled -= 1;
        }
        state.stalled += 1;
        self.link_changed
            .wait_while(&mut state, |state| matches!(&state.link, Link::Stalled(words) if has(words)));
        state.stalled -= 1;
        let (if_match, mut delay) = (header(head, "if-match"), habits.delay);
        let is_conditional = line.starts_with("PUT") && if_match.or(header(head, "if-none-match")).is_some();
        let mut loses_reply = has_hiccups && is_conditional && count.is_multiple_of(13);
        match &state.link {
            Link::Cut => return Verdict::HangUp,
            Link::StalledOnce(words) if has(words) => {
                state.link = Link::Up;
                return Verdict::Ignore;
            }
            Link::Slow(words, time) if has(words) => delay += *time,
            Link::Throttled if count.is_multiple_of(2) => return Verdict::Refuse(503, "SlowDown"),
            // An upload that is begun twice is left to the bucket's lifecycle rule.
            Link::LosesReplies
                if !line.contains("?uploads") && !state.lost.iter().any(|lost| lost == head) =>
            {
                state.lost.push(head.into());
                loses_reply = true;
            }
            Link::Unconditional => return Verdict::PassWithoutConditions,
            _ => {}
        }
        drop(state);
        std::thread::sleep(delay);
        let written = self.store.written.lock().get(key).copied();
        let is_too_soon =
            line.starts_with("PUT") && written.is_some_and(|at| at.elapsed() < Duration::from_secs(1));
        match if_match {
            Some(etag) if habits.wants_bare_etags && etag.contains('"') => {
                Verdict::Refuse(412, "PreconditionFailed")
            }
            Some(_) if habits.matches_missing_keys && written.is_none() => Verdict::PassWithoutConditions,
            _ if habits.takes_one_write_a_second && is_too_soon => Verdict::Refuse(429, "TooManyRequests"),
            _ if habits.lacks_batches && line.contains("?delete") => Verdict::Refuse(501, "NotImplemented"),
            _ => Verdict::Pass { loses_reply },
        }
    }
}
