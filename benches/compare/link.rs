//! A link with delay and one shared rate, between this thread's network and another. It is made of two TUN devices,
//! since not every kernel has netem.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use crate::support::daemons::{isolate, run};

const NEAR: &str = "10.99.0.1";
pub const FAR: &str = "10.99.0.2";
/// How much may queue in front of the link before packets are dropped.
const QUEUE: Duration = Duration::from_millis(60);

#[derive(Clone, Copy)]
pub struct Link {
    pub megabits: u32,
    pub round_trip: Duration,
}

impl Link {
    /// Makes a device in this thread's network.
    fn device(self, address: &str) -> File {
        let file = File::options().read(true).write(true).open("/dev/net/tun").unwrap();
        // SAFETY: all zeros is a valid `ifreq`.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name[..3].copy_from_slice(&b"wan".map(|byte| byte as libc::c_char));
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        // SAFETY: this call takes a pointer to an `ifreq`, which outlives it.
        assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) }, 0);
        // Two cores cannot carry a gigabit in small packets, and unpack layers too.
        let mtu = if self.megabits > 200 { "9000" } else { "1500" };
        run(Command::new("ip").args(["address", "add", &format!("{address}/30"), "dev", "wan"]));
        run(Command::new("ip").args(["link", "set", "wan", "up", "mtu", mtu, "txqueuelen", "10000"]));
        file
    }

    /// Carries packets one way, for as long as the process lives.
    fn carry(self, mut from: File, mut to: File) {
        let (sender, in_flight) = mpsc::channel::<(Instant, Vec<u8>)>();
        std::thread::spawn(move || {
            let (mut packet, mut free_at) = ([0; 9000], Instant::now());
            while let Ok(length) = from.read(&mut packet) {
                let now = Instant::now();
                if free_at < now + QUEUE {
                    free_at = free_at.max(now)
                        + Duration::from_nanos(length as u64 * 8000 / u64::from(self.megabits));
                    let _ = sender.send((free_at + self.round_trip / 2, packet[..length].to_vec()));
                }
            }
        });
        std::thread::spawn(move || {
            for (due, packet) in in_flight {
                // Waking for each packet would cost more than carrying it.
                if let Some(wait) = due.checked_duration_since(Instant::now()) {
                    std::thread::sleep(wait.max(Duration::from_micros(250)));
                }
                let _ = to.write(&packet);
            }
        });
    }

    /// Runs `start` in a new network at the far end. This thread must have a network of its own already.
    pub fn reach<T: Send>(self, start: impl FnOnce() -> T + Send) -> T {
        let far_end = || {
            assert!(isolate(&[]));
            (self.device(FAR), start())
        };
        let (far, started) = std::thread::scope(|scope| scope.spawn(far_end).join().unwrap());
        let near = self.device(NEAR);
        self.carry(near.try_clone().unwrap(), far.try_clone().unwrap());
        self.carry(far, near);
        started
    }
}
