//! The ids that a guest in namespaces uses, and those that the supervisor does.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use super::{Control, Thread};
use crate::procfs;
use crate::sys::process::{Direction, is_pid_namespace, translate_id};

impl Control {
    pub(crate) fn note_namespaces(&self, namespaces: &[OwnedFd]) -> io::Result<()> {
        if let Some(namespace) = namespaces.iter().find(|fd| is_pid_namespace(fd.as_fd())) {
            translate_id(namespace.as_fd(), Direction::ToHost, 1)?;
            let _ = self.0.pid_namespace.set(namespace.try_clone()?);
        }
        Ok(())
    }

    /// The supervisor's id for the process or thread that the guest calls `id`. The two differ only in a
    /// PID namespace, where this is `None` if there is no such task.
    pub fn host_id(&self, id: u32) -> Option<u32> {
        self.translate(Direction::ToHost, id)
    }

    /// The guest's id for the process or thread `id`: the reverse of [`host_id`](Self::host_id).
    pub fn guest_id(&self, id: u32) -> Option<u32> {
        self.translate(Direction::ToGuest, id)
    }

    fn translate(&self, direction: Direction, id: u32) -> Option<u32> {
        let namespace = self.0.pid_namespace.get();
        namespace.map_or(Some(id), |namespace| translate_id(namespace.as_fd(), direction, id).ok())
    }
}

impl Thread {
    /// The supervisor's ids for what this thread calls `user` and `group`. Only root in a user namespace is
    /// someone else outside.
    pub fn host_owner(&self, user: u32, group: u32) -> (u32, u32) {
        let outside = |id, map, own: u32| {
            let is_own = |map: String| map.split_whitespace().eq(["0", &own.to_string(), "1"]);
            if id == 0 && procfs::read(self.id(), map).is_some_and(is_own) { own } else { id }
        };
        (
            outside(user, "uid_map", nix::unistd::geteuid().as_raw()),
            outside(group, "gid_map", nix::unistd::getegid().as_raw()),
        )
    }
}
