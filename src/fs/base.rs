//! The base policy: what ordinary programs need in order to run at all.

use std::fs::File;
use std::os::fd::RawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use sbx_core::{Access, Grant, procfs};

use crate::Error;

const SYSTEM: &[&str] = &[
    "/usr",
    "/bin",
    "/sbin",
    "/lib",
    "/lib32",
    "/lib64",
    "/nix/store",
    "/sys/devices/system/cpu/online",
    "/sys/devices/system/cpu/possible",
    "/sys/devices/system/cpu/present",
];

/// Entries of /etc that hold no secrets. Those that may carry a token, such as `npmrc`, `pip.conf` and
/// `environment`, are left out, and so is `machine-id`.
#[rustfmt::skip]
const ETC: &[&str] = &[
    "alternatives", "bash.bashrc", "bashrc", "ca-certificates", "crypto-policies", "debian_version", "fonts",
    "gai.conf", "gdb", "gitattributes", "gitconfig", "gnutls", "group", "host.conf", "hosts", "inputrc", "ld.so.cache",
    "ld.so.conf", "ld.so.conf.d", "locale.alias", "locale.conf", "localtime", "lsb-release", "magic", "mime.types",
    "networks", "nsswitch.conf", "os-release", "passwd", "perl", "profile", "profile.d", "protocols", "resolv.conf",
    "services", "shells", "terminfo", "timezone", "vim",
];
const ETC_PREFIXES: &[&str] = &["python", "ld-musl-"];

/// The public parts of folders in /etc that also hold private keys.
const ETC_PARTS: &[(&str, &[&str])] = &[
    ("ssl", &["certs", "cert.pem", "openssl.cnf"]),
    ("pki", &["ca-trust", "java", "tls/certs", "tls/cert.pem", "tls/openssl.cnf"]),
];

const DEVICES: &[&str] =
    &["/dev/null", "/dev/zero", "/dev/full", "/dev/random", "/dev/urandom", "/dev/ptmx"];

pub(crate) fn link_to(fd: RawFd) -> PathBuf {
    format!("/proc/thread-self/fd/{fd}").into()
}

/// The files and folders that the base policy lets a guest read, as paths without links.
pub(crate) fn places() -> impl Iterator<Item = PathBuf> {
    let listed = SYSTEM.iter().chain(DEVICES).chain(&["/dev/tty"]).map(PathBuf::from);
    listed.chain(etc()).filter_map(|path| path.canonicalize().ok())
}

/// Grants the base policy's files. `inherited` are the descriptors that the guest will have.
pub(crate) fn grant(
    access: &mut Access,
    inherited: impl Iterator<Item = RawFd>,
    terminal: bool,
) -> Result<(), Error> {
    let mut grant =
        |path: &Path, grants: &[Grant], suits: fn(&File) -> bool| match Access::open(path) {
            Ok(file) if suits(&file) => {
                access.grant(file, grants);
                Ok(())
            }
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                Err(Error::path("grant", path)(error))
            }
            _ => Ok(()),
        };
    for path in SYSTEM {
        grant(path.as_ref(), &[Grant::Read], |_| true)?;
    }
    for path in etc() {
        // Root could read the rest, but whoever hid a file from other users had a reason.
        grant(&path, &[Grant::Read], |file| {
            file.metadata().is_ok_and(|file| file.mode() & 0o004 != 0)
        })?;
    }
    for path in DEVICES.iter().chain(terminal.then_some(&"/dev/tty")) {
        grant(path.as_ref(), &[Grant::Read, Grant::Write], |_| true)?;
    }
    // Opening /dev/stdout opens the file behind it anew, which Landlock judges like any other.
    for fd in inherited {
        let link = link_to(fd);
        let named = |file: &std::fs::Metadata| {
            file.is_file() && file.nlink() > 0 || file.file_type().is_char_device()
        };
        if link.metadata().is_ok_and(|file| named(&file))
            && link.read_link().is_ok_and(|name| name.is_absolute())
        {
            grant(&link, rights_of(fd), |_| true)?;
        }
    }
    Ok(())
}

/// The flags that `fd` is open with.
pub(crate) fn flags_of(fd: RawFd) -> Option<i32> {
    let info = procfs::read(nix::unistd::gettid().as_raw() as u32, &format!("fdinfo/{fd}"))?;
    i32::from_str_radix(procfs::field(&info, "flags")?, 8).ok()
}

/// What the descriptor already allows.
fn rights_of(fd: RawFd) -> &'static [Grant] {
    match flags_of(fd).map(|flags| flags & (libc::O_ACCMODE | libc::O_PATH)) {
        Some(libc::O_RDONLY) => &[Grant::Read],
        Some(libc::O_WRONLY) => &[Grant::Write],
        Some(libc::O_RDWR) => &[Grant::Read, Grant::Write],
        _ => &[],
    }
}

fn etc() -> Vec<PathBuf> {
    let children = |folder: &Path| folder.read_dir().into_iter().flatten().flatten();
    let mut paths = Vec::new();
    for entry in children("/etc".as_ref()) {
        let name = entry.file_name();
        let name = name.to_str().unwrap_or_default();
        if ETC.contains(&name) || ETC_PREFIXES.iter().any(|prefix| name.starts_with(prefix)) {
            paths.push(entry.path());
        } else if let Some((_, parts)) = ETC_PARTS.iter().find(|(folder, _)| *folder == name) {
            paths.extend(parts.iter().map(|part| entry.path().join(part)));
        } else if name.starts_with("java")
            && matches!(entry.path().join("management/jmxremote.password").try_exists(), Ok(false))
        {
            paths.push(entry.path());
        } else if name.starts_with("java") {
            paths.extend(
                children(&entry.path())
                    .filter(|part| part.file_name() != "management")
                    .map(|part| part.path()),
            );
        }
    }
    paths
}
