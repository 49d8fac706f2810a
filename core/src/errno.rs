//! The error numbers that a guest sees.

use std::{fmt, io};

/// An error number for the guest, as opposed to a failure of the supervisor.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Errno(u16);

macro_rules! constants {
    ($($name:ident)*) => {
        #[allow(missing_docs)]
        impl Errno {
            $(pub const $name: Self = Self(libc::$name as u16);)*
        }
    };
}

constants! {
    E2BIG EACCES EADDRINUSE EADDRNOTAVAIL EAFNOSUPPORT EAGAIN EALREADY EBADF EBUSY ECHILD ECONNREFUSED ECONNRESET
    EDESTADDRREQ EDQUOT EEXIST EFAULT EFBIG EHOSTUNREACH EINPROGRESS EINTR EINVAL EIO EISCONN EISDIR ELOOP EMFILE
    EMSGSIZE ENAMETOOLONG ENETUNREACH ENFILE ENOBUFS ENODATA ENODEV ENOENT ENOEXEC ENOMEM ENOSPC ENOSYS ENOTCONN
    ENOTDIR ENOTEMPTY ENOTSOCK ENOTTY ENXIO EOPNOTSUPP EOVERFLOW EPERM EPIPE EPROTONOSUPPORT ERANGE EROFS ESRCH
    ETIMEDOUT EXDEV
}

impl Errno {
    /// The error with this number. One that no system call may return becomes `EINVAL`.
    pub const fn new(number: i32) -> Self {
        // From 512 on are the kernel's restart codes, which must not reach a program.
        if number > 0 && number < 512 { Self(number as u16) } else { Self::EINVAL }
    }

    /// The error number inside `error`, or `EIO` if it has none.
    pub fn of(error: impl Into<io::Error>) -> Self {
        error.into().raw_os_error().map_or(Self::EIO, Self::new)
    }

    /// The error with this symbolic name, such as `ENOSPC`, in either case.
    pub fn from_name(name: &str) -> Option<Self> {
        match name.to_ascii_uppercase().as_str() {
            "EWOULDBLOCK" => Some(Self::EAGAIN),
            "ENOTSUP" => Some(Self::EOPNOTSUPP),
            name => (1..134).map(Self::new).find(|errno| errno.to_string() == name),
        }
    }

    /// The positive number, as in C's `errno`.
    pub const fn number(self) -> i32 {
        self.0 as i32
    }
}

/// The symbolic name, such as `EACCES`.
impl fmt::Display for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match nix::errno::Errno::from_raw(self.number()) {
            nix::errno::Errno::UnknownErrno => write!(f, "errno {}", self.0),
            known => write!(f, "{known:?}"),
        }
    }
}

impl fmt::Debug for Errno {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl From<Errno> for io::Error {
    fn from(errno: Errno) -> Self {
        Self::from_raw_os_error(errno.number())
    }
}
