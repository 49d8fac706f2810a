//! The namespaces of the kernel's route. Making them is how a launch finds out whether the host has that route.

use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use sbx_core::Host;
use sbx_core::text::show;
use sbx_namespaces::{Init, Kind, Mount, Namespaces};

use super::folders::Folders;
use crate::Policy;
use crate::error::describe;
use crate::fs::base::link_to;
use crate::fs::files::Grants;
use crate::fs::view;

/// When a namespace runs out of process ids, the kernel starts again at 300. A limit on ids is therefore up to that
/// much stricter than a limit on tasks, which is too coarse for small ones.
const MIN_ID_LIMIT: usize = 1024;
/// The kernel's `PID_MAX_LIMIT`.
const MAX_ID_LIMIT: usize = 1 << 22;

pub(crate) struct Spaces {
    pub(crate) namespaces: Arc<Namespaces>,
    pub(crate) init: Init,
    /// The guest's `/proc`, and one for the supervisor in which nothing is masked.
    pub(crate) procs: [Mount; 2],
    /// The value of `RLIMIT_NPROC`, if the kernel keeps the policy's limits on processes and threads.
    pub(crate) task_limit: Option<u64>,
}

impl Spaces {
    /// `inherited` are the descriptors that the guest gets, and `may_change` says that its limits can be updated
    /// during the run. The error is why the supervisor is needed.
    pub(crate) fn new(
        policy: &Policy,
        inherited: &[RawFd],
        may_change: bool,
    ) -> Result<Self, String> {
        check(policy, inherited)?;
        if !Host::is_linux_at_least(6, 11) {
            return Err("translating process ids takes Linux 6.11".into());
        }

        // The kernel exempts root from RLIMIT_NPROC, so root gets a limit on process ids instead.
        let (tasks, is_root) = (policy.max_threads, is_host_root());
        let is_bounded = !may_change
            && policy.max_processes >= tasks
            && (!is_root || tasks >= MIN_ID_LIMIT && Host::is_linux_at_least(6, 14));
        // Ids start at 1, which init has.
        let id_limit = (is_bounded && is_root).then(|| tasks.saturating_add(2).min(MAX_ID_LIMIT));
        // Init counts too, unless the guest is in a further user namespace.
        let task_limit = (tasks as u64).saturating_add((!policy.privileged).into());

        // The network is there to keep the host's connections out of /proc/net. The guest's sockets are the host's.
        let namespaces = view::unshare(policy, &[Kind::Mount, Kind::Ipc, Kind::Net, Kind::Cgroup])?;
        let (init, procs) = namespaces.start_init_with_procs(id_limit).map_err(|cause| {
            format!(
                "this host refuses a PID namespace with a fresh /proc ({}), as a container does that masks parts of its own",
                describe(&cause)
            )
        })?;
        Ok(Self {
            namespaces: namespaces.into(),
            init,
            procs,
            task_limit: is_bounded.then_some(task_limit),
        })
    }
}

/// Whether this is the host's root, by whatever number it goes in a container. Root owns `/proc`.
pub(super) fn is_host_root() -> bool {
    let own = [nix::unistd::getuid(), nix::unistd::geteuid()].map(|id| id.as_raw());
    own.contains(&0) || Path::new("/proc").metadata().map_or(true, |top| own.contains(&top.uid()))
}

/// Refuses a policy that mounts and namespaces cannot express.
fn check(policy: &Policy, inherited: &[RawFd]) -> Result<(), String> {
    let conflicts = [
        (policy.chroot.is_some(), "`chroot` makes mounts of its own"),
        (
            !Path::new("/proc/sys").exists(),
            "the host's /proc does not show what to mask in a fresh one",
        ),
        (!policy.isolate_ipc, "the host's IPC is shared"),
        (!policy.isolate_signals, "signals may leave the sandbox"),
        (!policy.close_fds, "all descriptors are inherited, and one may lead past the mounts"),
        (
            inherited.iter().any(|fd| link_to(*fd).is_dir()),
            "an inherited descriptor is a folder, which leads past the mounts",
        ),
    ];
    if let Some((_, reason)) = conflicts.into_iter().find(|(holds, _)| *holds) {
        return Err(reason.into());
    }
    let start = policy.cwd.as_deref().or(policy.workdir.as_deref()).unwrap_or(".".as_ref());
    let grants = policy.fs_readable.iter().chain(&policy.fs_writable);
    for path in grants.map(AsRef::as_ref).chain([start]) {
        // A relative path can start below a folder that may not be searched. Mounts go by absolute paths.
        if path.is_relative()
            && path.exists()
            && !std::path::absolute(path).is_ok_and(|whole| whole.exists())
        {
            return Err(format!("{} cannot be reached from the root", show(path)));
        }
        if path.starts_with("/dev")
            && path.canonicalize().is_ok_and(|real| real.starts_with("/dev/pts"))
        {
            return Err(format!("{} is among the host's terminals", show(path)));
        }
    }
    check_read_only_grants(policy)
}

/// Landlock's rule on a private folder covers all that is mounted beneath it. A read-only mount makes up for that, but
/// not for a FIFO, which a folder may hold.
fn check_read_only_grants(policy: &Policy) -> Result<(), String> {
    let real = |paths: &mut dyn Iterator<Item = &PathBuf>| {
        Vec::from_iter(paths.filter_map(|path| path.canonicalize().ok()))
    };
    let readable = real(&mut policy.fs_readable.iter());
    let writable = real(&mut policy.fs_writable.iter().chain(&policy.workdir));
    let grants = Grants { readable, writable, ..Grants::default() };
    let folders = Folders::of(policy, &grants);
    let is_unguarded = |path: &&PathBuf| {
        folders.contains(path)
            && !path.is_file()
            && !grants.writable.iter().any(|root| path.starts_with(root))
    };
    match grants.readable.iter().find(is_unguarded) {
        Some(path) => {
            Err(format!("{} is read-only, and lies beneath a private folder", show(path)))
        }
        None => Ok(()),
    }
}
