//! Load, and what it costs the server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use rustix::net::{RecvFlags, recv};

use crate::support::content::OCI_MANIFEST;
use crate::support::daemons::{Process, run};
use crate::support::http::Client;
use crate::support::{Image, concurrently};

pub const GIB: f64 = (1u64 << 30) as f64;
pub const TAG: &str = "/v2/app/manifests/v1";

/// Reads a whole reply as a real client would, by copying it. Returns its length.
pub fn drain(client: &Client, path: &str) -> usize {
    let mut stream = client.stream(path);
    assert_eq!(stream.reply.status, 200);
    let (mut buffer, mut total) = (vec![0; 256 << 10], 0);
    loop {
        match stream.reader.read(&mut buffer).unwrap() {
            0 => return total,
            read => total += read,
        }
    }
}

/// A connection that has the kernel throw bodies away, so that the server is the limit and not the client.
pub struct Discarder {
    socket: BufReader<TcpStream>,
    left: usize,
}

impl Discarder {
    pub fn new(client: &Client) -> Self {
        Self { socket: BufReader::with_capacity(1024, client.connect()), left: 0 }
    }

    pub fn ask(&mut self, path: &str) -> &mut Self {
        let request = format!("GET {path} HTTP/1.1\r\nHost: bench\r\nAccept: {OCI_MANIFEST}\r\n\r\n");
        self.socket.get_mut().write_all(request.as_bytes()).unwrap();
        self
    }

    /// Waits for the first byte of the body.
    pub fn begin(&mut self) -> &mut Self {
        assert!(self.try_begin());
        self
    }

    /// Asks again after an error, as dockerd does, and counts it.
    fn insist(&mut self, path: &str, errors: &AtomicUsize) -> &mut Self {
        while !self.ask(path).try_begin() {
            self.finish();
            assert!(errors.fetch_add(1, Relaxed) < 20, "{path} keeps failing");
        }
        self
    }

    fn try_begin(&mut self) -> bool {
        let lines = self.socket.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty());
        let head: Vec<_> = lines.map(|line| line.to_lowercase()).collect();

        self.left =
            head.iter().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
        self.socket.fill_buf().unwrap();
        head[0].contains(" 200")
    }

    /// Returns the body's length.
    pub fn finish(&mut self) -> usize {
        let (length, buffered) = (self.left, self.socket.buffer().len());
        self.socket.consume(buffered);
        self.left -= buffered;
        let mut untouched = Vec::<u8>::with_capacity(4 << 20);
        while self.left > 0 {
            let (_, read) =
                recv(self.socket.get_ref(), untouched.spare_capacity_mut(), RecvFlags::TRUNC).unwrap();
            assert!(read > 0, "the body ended early");
            self.left -= read;
        }
        length
    }

    pub fn get(&mut self, path: &str) -> usize {
        self.ask(path).begin().finish()
    }
}

/// Pulls `app:v1` as dockerd does: the manifest, the config, and the layers in order, three at a time.
/// Returns the longest wait for a layer's first byte, in seconds, and the errors met.
pub fn pull(client: &Client, image: &Image) -> (f64, usize) {
    let (config, layers) = image.blobs.split_last().unwrap();
    let (mut first, errors) = (Discarder::new(client), AtomicUsize::new(0));
    first.insist(TAG, &errors).finish();
    first.insist(&config.path("app"), &errors).finish();
    let queue = parking_lot::Mutex::new(layers.iter());
    let waits = concurrently(3, |_| {
        let (mut connection, mut longest) = (Discarder::new(client), 0f64);
        while let Some(layer) = { queue.lock().next() } {
            longest = longest.max(seconds(|| _ = connection.insist(&layer.path("app"), &errors)));
            assert_eq!(connection.finish(), layer.bytes.len());
        }
        longest
    });
    (waits.into_iter().fold(0.0, f64::max), errors.into_inner())
}

pub fn seconds(work: impl FnOnce()) -> f64 {
    let started = Instant::now();
    work();
    started.elapsed().as_secs_f64()
}

/// Requests a second from wrk, over 32 connections. Every reply must be a success.
pub fn request_rate(client: &Client, path: &str, extra: &[&str]) -> f64 {
    let mut wrk = Command::new("wrk");
    wrk.args(["-t1", "-c32", "-d2s", "-H", &format!("Accept: {OCI_MANIFEST}")]).args(extra);
    let output = run(wrk.arg(format!("{}{path}", client.url)));
    assert!(!output.contains("Non-2xx") && !output.contains("Socket errors"), "{output}");
    word_after(&output, "Requests/sec:").parse().unwrap()
}

/// Runs h2load with these arguments. Every reply must be a success.
pub fn h2load(url: &str, requests: usize, extra: &[&str]) -> String {
    let output = run(Command::new("h2load").args(["-n", &requests.to_string()]).args(extra).arg(url));
    assert!(
        output.contains(&format!("status codes: {requests} 2xx")) && output.contains(" 0 failed"),
        "{output}"
    );
    output
}

pub fn word_after<'a>(text: &'a str, label: &str) -> &'a str {
    text.split(label).nth(1).unwrap().split_whitespace().next().unwrap()
}

/// The value that this share of them is below.
pub fn percentile(mut values: Vec<f64>, share: f64) -> f64 {
    values.sort_by(f64::total_cmp);
    values[(values.len() as f64 * share) as usize]
}

/// User and system time so far, of all threads.
pub fn cpu_seconds(process: &Process) -> f64 {
    let (mut clock, mut time) = (0, libc::timespec { tv_sec: 0, tv_nsec: 0 });
    // SAFETY: each call writes only to the variable that it is given.
    let has_read = unsafe {
        libc::clock_getcpuclockid(process.id() as libc::pid_t, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    assert!(has_read, "the process has ended");
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Resident memory that no file backs, in MiB.
pub fn anonymous_mib(process: &Process) -> f64 {
    process.memory_mib("RssAnon")
}
