//! Stops the real binary before each call that changes a file, through seccomp, and lets a test decide it.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;
use std::process::Command;

use crate::support::daemons::Process;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Write,
    Sync,
    /// A rename, or the making or removal of a name.
    Name,
}

pub struct Call {
    pub kind: Kind,
    /// For a write or a sync, a path that opens the same file.
    pub descriptor: PathBuf,
}

const CALLS: &[(libc::c_long, Kind)] = &[
    (libc::SYS_write, Kind::Write),
    (libc::SYS_pwrite64, Kind::Write),
    (libc::SYS_pwritev, Kind::Write),
    (libc::SYS_ftruncate, Kind::Write),
    (libc::SYS_fsync, Kind::Sync),
    (libc::SYS_fdatasync, Kind::Sync),
    (libc::SYS_renameat, Kind::Name),
    (libc::SYS_renameat2, Kind::Name),
    (libc::SYS_mkdirat, Kind::Name),
    (libc::SYS_unlinkat, Kind::Name),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_rename, Kind::Name),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_mkdir, Kind::Name),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_unlink, Kind::Name),
];

/// Filters the calling thread and all that it starts.
fn install_filter() -> OwnedFd {
    let step = |code: u32, jt: usize, k: u32| libc::sock_filter { code: code as u16, jt: jt as u8, jf: 0, k };
    let mut steps = vec![step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0)];
    let jumps = CALLS
        .iter()
        .enumerate()
        .map(|(at, (number, _))| step(libc::BPF_JMP | libc::BPF_JEQ, CALLS.len() - at, *number as u32));
    steps.extend(
        jumps.chain(
            [libc::SECCOMP_RET_ALLOW, libc::SECCOMP_RET_USER_NOTIF]
                .map(|verdict| step(libc::BPF_RET, 0, verdict)),
        ),
    );
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: the program points at `steps`, which outlive the call.
    let listener = unsafe {
        libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            libc::SECCOMP_FILTER_FLAG_NEW_LISTENER,
            &program,
        )
    };
    assert!(listener >= 0, "seccomp: {}", std::io::Error::last_os_error());
    // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(listener as i32) }
}

fn supervise(listener: &OwnedFd, mut allows: impl FnMut(Call) -> bool) {
    let fd = listener.as_raw_fd();
    loop {
        let mut ready = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: the pointer is to one `pollfd`.
        unsafe { libc::poll(&mut ready, 1, -1) };
        if ready.revents & libc::POLLHUP != 0 {
            return;
        }
        // SAFETY: it is plain numbers, and the kernel wants them zeroed.
        let mut stopped: libc::seccomp_notif = unsafe { std::mem::zeroed() };
        // SAFETY: this request fills a `seccomp_notif`. It fails if the caller has died meanwhile.
        if ready.revents == 0 || unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut stopped) } != 0
        {
            continue;
        }
        let (_, kind) =
            *CALLS.iter().find(|(number, _)| *number == libc::c_long::from(stopped.data.nr)).unwrap();
        let descriptor = PathBuf::from(format!("/proc/{}/fd/{}", stopped.pid, stopped.data.args[0] as i32));
        let is_on_disk = kind == Kind::Name || descriptor.is_file() || descriptor.is_dir();
        let (error, flags) = if !is_on_disk || allows(Call { kind, descriptor }) {
            (0, libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE)
        } else {
            (-libc::EIO, 0)
        };
        let answer = libc::seccomp_notif_resp { id: stopped.id, val: 0, error, flags: flags as u32 };
        // SAFETY: this request reads a `seccomp_notif_resp`.
        unsafe { libc::ioctl(fd, libc::SECCOMP_IOCTL_NOTIF_SEND, &answer) };
    }
}

/// A call that `allows` refuses fails with EIO.
pub fn spawn(mut command: Command, allows: impl FnMut(Call) -> bool + Send + 'static) -> Process {
    let (sender, receiver) = std::sync::mpsc::channel();
    std::thread::spawn(move || supervise(&receiver.recv().unwrap(), allows));
    let filtered = std::thread::spawn(move || {
        sender.send(install_filter()).unwrap();
        Process::spawn(&mut command)
    });
    filtered.join().unwrap()
}
