//! Machines that are less kind than the tests' own: a filter on system calls, and a silent name server.

use std::net::UdpSocket;
use std::process::Command;

use crate::support::daemons::{isolate, run};
use crate::support::*;

/// Gives this thread, and all that it starts, a seccomp filter that takes `action` on one system call.
fn filter(call: libc::c_long, action: u32) {
    let step = |code: u32, skip, k| libc::sock_filter { code: code as u16, jt: 0, jf: skip, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, call as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, action),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true).unwrap();
    // SAFETY: `program` and its steps outlive the call, which copies them.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program) };
    assert_eq!(result, 0);
}

#[test]
fn the_unit_survives_a_filter_that_lacks_openat2() {
    let unit = include_str!("../../conf/deploy/layby.service");
    let action = match unit.lines().any(|line| line == "SystemCallErrorNumber=ENOSYS") {
        true => libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
        false => libc::SECCOMP_RET_KILL_PROCESS,
    };
    let upstream = Upstream::start();
    let (blob, setup) = (upstream.blob("app", 1, MIB), Layby::setup(&upstream.url));
    let started = concurrently(1, |_| {
        filter(libc::SYS_openat2, action);
        setup.start()
    });
    for source in ["miss", "hit"] {
        started[0].get(&blob.path("app")).expect_blob(&blob).expect_source(source);
        started[0].settle();
    }
}

#[test]
fn a_silent_name_server_holds_one_thread_and_stalls_no_push() {
    if !isolate(&["mount"]) {
        return;
    }
    let _silent = UdpSocket::bind("127.0.0.1:53").unwrap();
    let setup = Layby::setup_with("http://registry.test", "connect_timeout = '1s'").args(&["--threads", "1"]);
    // SAFETY: only the mounts are unshared, so every descriptor stays valid on every thread.
    unsafe { rustix::thread::unshare_unsafe(rustix::thread::UnshareFlags::NEWNS) }.unwrap();
    run(Command::new("mount").args(["--make-rprivate", "/"]));
    let resolver = "nameserver 127.0.0.1\noptions timeout:30 attempts:5\n";
    for (file, text) in [("resolv.conf", resolver), ("nsswitch.conf", "hosts: dns\n")] {
        run(Command::new("mount").args(["--bind", &setup.write(file, text), &format!("/etc/{file}")]));
    }
    let layby = setup.start();
    // More than there are threads for the disk.
    concurrently(100, |index| layby.get(&format!("/v2/app/manifests/v{index}")).expect(504));
    let threads = std::fs::read_dir(format!("/proc/{}/task", layby.process.id())).unwrap().flatten();
    let names = threads.filter_map(|thread| std::fs::read_to_string(thread.path().join("comm")).ok());
    assert_eq!(names.filter(|name| name.trim() == "dns").count(), 1);
    let blob = Blob::random(1, MIB);
    layby.push_blob("own", &blob);
    layby.get(&blob.path("own")).expect_blob(&blob);
}
