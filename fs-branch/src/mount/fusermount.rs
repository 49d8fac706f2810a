//! A FUSE mount in the caller's own namespace, by the set-uid helper.

use std::fs::File;
use std::io::{self, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use crate::error::{about, show};

const HELPER: &str = "fusermount3";
const UNMOUNT_AT_END_OF_INPUT: &str =
    r#"trap '' HUP INT TERM; read -r _ || exec "$0" -uzq -- "$1""#;

/// A process that unmounts when this is dropped, or when this process dies.
#[derive(Debug)]
pub(super) struct HostMount(Child);

impl HostMount {
    /// Also returns the FUSE device.
    pub(super) fn new(at: &Path, for_all: bool, no_exec: bool) -> io::Result<(File, Self)> {
        let (ours, theirs) = UnixStream::pair()?;
        let options = "nosuid,nodev,noatime,default_permissions,fsname=branchfs,subtype=branchfs";
        run(Command::new(HELPER)
            .args([
                "-o",
                &[
                    options,
                    if for_all { ",allow_other" } else { "" },
                    if no_exec { ",noexec" } else { "" },
                ]
                .concat(),
                "--",
            ])
            .arg(at)
            .env("_FUSE_COMMFD", "0")
            .stdin(OwnedFd::from(theirs)))?;
        let mut watcher = Command::new("/bin/sh");
        watcher
            .args(["-c", UNMOUNT_AT_END_OF_INPUT, HELPER])
            .arg(at)
            .current_dir("/")
            .process_group(0);
        let watcher =
            watcher.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn();
        let this =
            Self(watcher.inspect_err(|_| {
                drop(Command::new(HELPER).args(["-uzq", "--"]).arg(at).status())
            })?);

        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(
            &ours,
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::CMSG_CLOEXEC | RecvFlags::DONTWAIT,
        )?;
        let device = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        Ok((device.ok_or_else(|| io::Error::other("fusermount3 sent no descriptor"))?.into(), this))
    }

    /// For a mount that is gone. Whatever is at its path now is someone else's.
    pub(super) fn dismiss(&mut self) {
        let _ = self.0.stdin.as_mut().map(|input| input.write_all(b"\n"));
    }
}

/// It fails if the mount is busy.
pub(crate) fn unmount(at: &Path) -> io::Result<()> {
    run(Command::new(HELPER).args(["-u", "--"]).arg(at))
}

fn run(helper: &mut Command) -> io::Result<()> {
    let output = helper.output().map_err(about(HELPER))?;
    match output.status.success() {
        true => Ok(()),
        false => Err(io::Error::other(show(String::from_utf8_lossy(&output.stderr).trim()))),
    }
}

impl Drop for HostMount {
    fn drop(&mut self) {
        // Waiting closes its input first.
        let _ = self.0.wait();
    }
}
