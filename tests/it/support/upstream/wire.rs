//! The test upstream's side of one connection, where faults take effect.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::registry::Answer;
use super::{Ending, Fault, Seen, State};

const STEP: usize = 64 << 10;

pub(super) fn serve(stream: impl Read + Write, socket: &TcpStream, state: &Mutex<State>) {
    let mut stream = BufReader::new(stream);
    while let Some(request) = read_request(&mut stream) {
        if respond(stream.get_mut(), socket, request, state).is_err() {
            return;
        }
    }
}

fn read_request(stream: &mut impl BufRead) -> Option<Seen> {
    // A TLS greeting on a plain port has no line end to wait for.
    stream.fill_buf().ok()?.first().filter(|byte| byte.is_ascii_uppercase())?;
    let mut lines = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let first = lines.next()?;
    let mut words = first.split(' ').map(String::from);
    let header =
        |line: String| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned()));
    let mut seen = Seen {
        method: words.next()?,
        target: words.next()?,
        headers: lines.filter_map(header).collect(),
        body: String::new(),
    };
    stream
        .take(seen.header("content-length").map_or(0, |length| length.parse().unwrap()))
        .read_to_string(&mut seen.body)
        .ok()?;
    Some(seen)
}

fn respond(
    stream: &mut impl Write,
    socket: &TcpStream,
    mut request: Seen,
    state: &Mutex<State>,
) -> io::Result<()> {
    let (faults, _sending) = {
        let mut state = state.lock();
        state.seen.push(request.clone());
        let (is_blob, others) = (request.matches("GET /blobs/"), Arc::strong_count(&state.sending) - 1);
        if is_blob && state.habits.blobs_at_once.is_some_and(|most| others >= most) {
            (vec![Fault::Answer(429, vec![("Retry-After", "60".into())], String::new())], None)
        } else {
            let rule = state.rules.iter_mut().find(|rule| rule.times > 0 && request.matches(&rule.pattern));
            let faults = rule.map_or_else(Vec::new, |rule| {
                rule.times -= 1;
                rule.faults.clone()
            });
            (faults, is_blob.then(|| Arc::clone(&state.sending)))
        }
    };
    for fault in &faults {
        match fault {
            Fault::HangUp => return Err(io::ErrorKind::ConnectionAborted.into()),
            Fault::Raw(bytes, ending) => {
                return send_raw(socket, bytes, *ending).and(Err(io::ErrorKind::ConnectionAborted.into()));
            }
            Fault::Silent(gate) => gate.wait(),
            Fault::IgnoreRange | Fault::CloseDelimited => drop(request.headers.remove("range")),
            _ => {}
        }
    }
    let mut answer = state.lock().answer(&request);
    let mut chunked = false;
    for fault in &faults {
        match fault {
            Fault::Answer(status, headers, body) => {
                answer = Answer { headers: headers.clone(), ..Answer::new(*status, body.clone()) }
            }
            // The end of a manifest is white space, so it stays valid JSON.
            Fault::Corrupt if request.target.contains("/manifests/") => {
                Arc::make_mut(&mut answer.body)[answer.span.end - 1] = b' '
            }
            Fault::Corrupt => Arc::make_mut(&mut answer.body)[answer.span.start] ^= 1,
            Fault::NoDigestHeader => answer.headers.retain(|(name, _)| *name != "Docker-Content-Digest"),
            Fault::NoLength => chunked = true,
            Fault::RangeAs200 => answer.status = 200,
            _ => {}
        }
    }
    let length = answer.span.len().to_string();
    let closes = faults.iter().any(|fault| matches!(fault, Fault::CloseDelimited));
    answer.headers.push(match (chunked, closes) {
        (true, _) => ("Transfer-Encoding", "chunked".into()),
        (_, true) => ("Connection", "close".into()),
        _ => ("Content-Length", length),
    });
    let headers: String = answer.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
    stream.write_all(format!("HTTP/1.1 {} X\r\n{headers}\r\n", answer.status).as_bytes())?;
    if request.method != "HEAD" {
        send_body(stream, &answer.body[answer.span], &faults, chunked, state)?;
    }
    stream.flush()?;
    if closes { Err(io::ErrorKind::ConnectionAborted.into()) } else { Ok(()) }
}

/// Sends spaces, never silent for long and never getting far, until the other side closes.
pub fn drip(mut socket: &TcpStream) -> io::Result<()> {
    loop {
        socket.write_all(b" ")?;
        std::thread::sleep(Duration::from_millis(20));
    }
}

fn send_raw(mut socket: &TcpStream, bytes: &[u8], ending: Ending) -> io::Result<()> {
    bytes
        .chunks(if ending == Ending::Trickle { 1 } else { STEP })
        .try_for_each(|chunk| socket.write_all(chunk))?;
    match ending {
        Ending::Drip => return drip(socket),
        Ending::Close | Ending::Trickle => return Ok(()),
        Ending::Reset => {
            super::reset(socket);
            return Ok(());
        }
        Ending::HalfClose => socket.shutdown(Shutdown::Write)?,
        Ending::Stall => {}
    }
    // Until it is closed, or used for another request.
    socket.read(&mut [0]).map(drop)
}

fn send_body(
    stream: &mut impl Write,
    body: &[u8],
    faults: &[Fault],
    chunked: bool,
    state: &Mutex<State>,
) -> io::Result<()> {
    let (started, cuts, mut sent) = (Instant::now(), state.lock().cuts, 0);
    while sent < body.len() {
        if state.lock().cuts != cuts {
            return Err(io::ErrorKind::ConnectionAborted.into());
        }
        let mut end = body.len().min(sent + STEP);
        for fault in faults {
            match fault {
                Fault::CutAt(at) if *at == sent => return Err(io::ErrorKind::ConnectionAborted.into()),
                Fault::PauseAt(at, gate) if *at == sent => stream.flush().map(|()| gate.wait())?,
                Fault::CutAt(at) | Fault::PauseAt(at, _) if *at > sent => end = end.min(*at),
                Fault::Throttle(rate) => {
                    std::thread::sleep(
                        Duration::from_secs_f64(end as f64 / *rate as f64).saturating_sub(started.elapsed()),
                    );
                }
                Fault::SharedLink(rate) => {
                    let due = {
                        let (busy_until, now) = (&mut state.lock().link_busy_until, Instant::now());
                        let start = busy_until.map_or(now, |until| until.max(now));
                        *busy_until
                            .insert(start + Duration::from_secs_f64((end - sent) as f64 / *rate as f64))
                    };
                    std::thread::sleep(due.saturating_duration_since(Instant::now()));
                }
                _ => {}
            }
        }
        state.lock().body_bytes += end - sent;
        if chunked {
            stream.write_all(
                &[format!("{:x}\r\n", end - sent).as_bytes(), &body[sent..end], b"\r\n"].concat(),
            )?;
        } else {
            stream.write_all(&body[sent..end])?;
        }
        sent = end;
    }
    stream.write_all(if chunked { b"0\r\n\r\n" } else { b"" })
}
