//! An HTTP client that shares no code with the server.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use super::{Blob, Image, Manifest, PATIENCE};

#[derive(Clone)]
pub struct Client {
    pub url: String,
    agent: ureq::Agent,
    headers: Vec<(String, String)>,
}

impl Client {
    pub fn new(url: &str) -> Self {
        let config = ureq::Agent::config_builder()
            .http_status_as_error(false)
            .allow_non_standard_methods(true)
            .max_redirects(0)
            .proxy(None)
            // One benchmark moves 200 GiB at once.
            .timeout_global(Some(PATIENCE * 5));
        Self { url: url.into(), agent: config.build().into(), headers: Vec::new() }
    }

    /// `host:port`
    pub fn address(&self) -> &str {
        self.url.split_once("://").unwrap().1
    }

    /// A client that adds a header to every request.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.push((name.into(), value.into()));
        client
    }

    /// Returns as soon as the headers are in. `target` is a path, or a URL from a Location header.
    pub fn open(&self, method: &str, target: &str, body: &[u8]) -> Stream {
        self.try_open(method, target, body).unwrap_or_else(|error| panic!("{method} {target}: {error}"))
    }

    /// For a server that may die or cut its reply.
    pub fn attempt(&self, method: &str, target: &str, body: &[u8]) -> std::io::Result<Reply> {
        self.try_open(method, target, body)?.finish()
    }

    pub fn try_open(&self, method: &str, target: &str, body: &[u8]) -> std::io::Result<Stream> {
        let url = if target.starts_with('/') { format!("{}{target}", self.url) } else { target.into() };
        let mut request = http::Request::builder().method(method).uri(url);
        for (name, value) in &self.headers {
            request = request.header(name, value);
        }
        let response = if matches!(method, "POST" | "PUT" | "PATCH") {
            self.agent.run(request.body(body).unwrap())
        } else {
            self.agent.run(request.body(()).unwrap())
        };
        let (head, body) = response.map_err(ureq::Error::into_io)?.into_parts();
        let reply = Reply { status: head.status.as_u16(), headers: head.headers, body: Vec::new() };
        Ok(Stream { reply, reader: Box::new(body.into_reader()) })
    }

    pub fn send(&self, method: &str, target: &str, body: &[u8]) -> Reply {
        self.attempt(method, target, body).unwrap_or_else(|error| panic!("{method} {target}: {error}"))
    }

    pub fn get(&self, target: &str) -> Reply {
        self.send("GET", target, b"")
    }

    pub fn head(&self, target: &str) -> Reply {
        self.send("HEAD", target, b"")
    }

    pub fn stream(&self, target: &str) -> Stream {
        self.open("GET", target, b"")
    }

    pub fn connect(&self) -> TcpStream {
        let socket = TcpStream::connect(self.address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket
    }

    /// Sends bytes as they are, and returns everything until the server closes.
    pub fn raw(&self, request: &[u8]) -> String {
        let (mut socket, mut answer) = (self.connect(), Vec::new());
        socket.write_all(request).unwrap();
        socket.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    }

    /// Starts an upload and returns its location.
    pub fn begin_upload(&self, repo: &str) -> String {
        self.send("POST", &format!("/v2/{repo}/blobs/uploads/"), b"").expect(202).header("location").into()
    }

    pub fn finish_upload(&self, location: &str, digest: &str, last: &[u8]) -> Reply {
        let joint = if location.contains('?') { '&' } else { '?' };
        self.send("PUT", &format!("{location}{joint}digest={digest}"), last)
    }

    pub fn push_blob(&self, repo: &str, blob: &Blob) {
        self.finish_upload(&self.begin_upload(repo), &blob.digest, &blob.bytes).expect(201);
    }

    /// As dockerd does it: the blob is asked for, sent in one chunk, and closed by a request with no body.
    pub fn push_blob_by_patch(&self, repo: &str, blob: &Blob) {
        self.head(&blob.path(repo)).expect(404);
        let location = self.begin_upload(repo);
        self.send("PATCH", &location, &blob.bytes).expect(202);
        self.finish_upload(&location, &blob.digest, b"").expect(201);
    }

    pub fn put_manifest(&self, repo: &str, reference: &str, manifest: &Manifest) -> Reply {
        let client = self.with("Content-Type", &manifest.media_type);
        client.send("PUT", &format!("/v2/{repo}/manifests/{reference}"), &manifest.blob.bytes)
    }

    pub fn push_image(&self, repo: &str, tag: &str, image: &Image) {
        image.blobs.iter().for_each(|blob| self.push_blob(repo, blob));
        for manifest in &image.manifests {
            self.put_manifest(repo, manifest.digest(), manifest).expect(201);
        }
        self.put_manifest(repo, tag, image.top()).expect(201);
    }
}

/// A reply whose body is still being read.
pub struct Stream {
    pub reply: Reply,
    pub reader: Box<dyn Read + Send>,
}

impl Stream {
    /// Waits for this many more bytes.
    pub fn take(&mut self, count: usize) -> &mut Self {
        let read = self.reader.by_ref().take(count as u64).read_to_end(&mut self.reply.body).unwrap();
        assert_eq!(read, count, "the body ended early, with status {}", self.reply.status);
        self
    }

    /// Fails if the reply does not end cleanly.
    pub fn finish(mut self) -> std::io::Result<Reply> {
        self.reader.read_to_end(&mut self.reply.body)?;
        Ok(self.reply)
    }
}

pub struct Reply {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub body: Vec<u8>,
}

impl Reply {
    /// Empty if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap_or_else(|_| panic!("not JSON: {:.300}", self.text()))
    }

    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{:.300}", self.text());
        self
    }

    #[track_caller]
    pub fn expect_blob(self, blob: &Blob) -> Self {
        let reply = self.expect(200);
        assert!(
            reply.body == *blob.bytes,
            "wrong body, of {} bytes for {}",
            reply.body.len(),
            blob.bytes.len()
        );
        reply
    }

    /// Checks where layby says that the answer came from.
    #[track_caller]
    pub fn expect_source(self, source: &str) -> Self {
        assert_eq!(self.header("x-layby-cache"), source);
        self
    }

    /// Returns the error's message.
    #[track_caller]
    pub fn expect_error(self, status: u16, code: &str) -> String {
        let reply = self.expect(status);
        assert_eq!(reply.header("content-type"), "application/json");
        let error = &reply.json()["errors"][0];
        assert_eq!(error["code"], code, "{error}");
        error["message"].as_str().unwrap().into()
    }
}
