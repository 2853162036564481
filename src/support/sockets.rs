//! The socket options that rustix lacks.

use std::os::fd::RawFd;

use libc::c_int;

/// Sets an option that only tunes the socket, so a failure is ignored.
pub(crate) fn set_socket_option(socket: RawFd, level: c_int, option: c_int, value: c_int) {
    // SAFETY: the kernel only reads `value`, which has the stated size and outlives the call.
    unsafe {
        libc::setsockopt(
            socket,
            level,
            option,
            (&raw const value).cast(),
            size_of::<c_int>() as libc::socklen_t,
        )
    };
}
