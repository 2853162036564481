//! Chromium, driven through its DevTools protocol.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};

use super::{PATIENCE, eventually};

pub struct Browser {
    process: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    last_id: u64,
    /// What is typed when the browser asks for a password. With `None` the dialog is cancelled.
    pub login: Option<(&'static str, &'static str)>,
    pub prompts: usize,
    _profile: tempfile::TempDir,
}

impl Browser {
    pub fn start() -> Self {
        let ((ours, theirs), profile) = (UnixStream::pair().unwrap(), tempfile::tempdir().unwrap());
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        // Chromium reads from descriptor 3 and writes to 4. Isolation takes root, and it has no sandbox for root.
        let script = "exec chromium --headless --no-sandbox --disable-gpu --no-first-run --disable-background-networking \
                      --remote-debugging-pipe --user-data-dir=\"$0\" 3<&0 4<&0";
        let mut command = Command::new("sh");
        command.args(["-c", script]).arg(profile.path()).stdin(OwnedFd::from(theirs));
        let process = command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let mut browser = Self {
            process,
            pipe: BufReader::new(ours),
            session: None,
            last_id: 0,
            login: None,
            prompts: 0,
            _profile: profile,
        };
        let target = browser.call("Target.createTarget", json!({ "url": "about:blank" }))["targetId"].take();
        browser.session = Some(browser.call("Target.attachToTarget", json!({ "targetId": target, "flatten": true }))["sessionId"].take());
        browser.call("Fetch.enable", json!({ "handleAuthRequests": true }));
        browser.call("Runtime.enable", json!({}));
        browser
    }

    fn send(&mut self, method: &str, parameters: Value) -> u64 {
        self.last_id += 1;
        let mut message = json!({ "id": self.last_id, "method": method, "params": parameters });
        self.session.iter().for_each(|session| message["sessionId"] = session.clone());
        self.pipe.get_mut().write_all(format!("{message}\0").as_bytes()).unwrap();
        self.last_id
    }

    /// Meanwhile it answers the browser's questions, and fails if a script does.
    pub fn call(&mut self, method: &str, parameters: Value) -> Value {
        let id = self.send(method, parameters);
        loop {
            let mut text = Vec::new();
            self.pipe.read_until(0, &mut text).unwrap();
            text.pop().expect("Chromium has ended");
            let mut message: Value = serde_json::from_slice(&text).unwrap();
            let request = message["params"]["requestId"].clone();
            match message["method"].as_str() {
                Some("Fetch.requestPaused") => {
                    _ = self.send("Fetch.continueRequest", json!({ "requestId": request }))
                }
                Some("Fetch.authRequired") => {
                    self.prompts += 1;
                    let answer = match self.login.take() {
                        Some((user, password)) => {
                            json!({ "response": "ProvideCredentials", "username": user, "password": password })
                        }
                        None => json!({ "response": "CancelAuth" }),
                    };
                    self.send(
                        "Fetch.continueWithAuth",
                        json!({ "requestId": request, "authChallengeResponse": answer }),
                    );
                }
                Some("Runtime.exceptionThrown") => panic!("{message}"),
                None if message["id"] == id => return message["result"].take(),
                _ => {}
            }
        }
    }

    pub fn eval(&mut self, script: &str) -> Value {
        self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true }))["result"]["value"].take()
    }

    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({ "url": url }));
    }

    /// Waits until the page shows all of these, and returns its text.
    #[track_caller]
    pub fn expect(&mut self, wanted: &[&str]) -> String {
        let (started, mut text) = (std::time::Instant::now(), String::new());
        eventually("the page is shown", || {
            text = self.eval("document.body.innerText").as_str().unwrap_or_default().into();
            wanted.iter().all(|part| text.contains(part)) || started.elapsed() > PATIENCE / 2
        });
        assert!(wanted.iter().all(|part| text.contains(part)), "{wanted:?} in {text}");
        text
    }

    /// Clicks the link or button whose text begins so.
    #[track_caller]
    pub fn click(&mut self, label: &str) {
        let find = format!(
            "[...document.querySelectorAll('a, button')].find((node) => node.textContent.startsWith({label:?}))"
        );
        eventually(label, || self.eval(&format!("{find}.click(), true")) == true);
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It exits, with its helpers, when its pipe closes.
        let _ = self.pipe.get_ref().shutdown(std::net::Shutdown::Both);
        let _ = self.process.wait();
    }
}
