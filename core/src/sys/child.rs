//! The child, from `clone` to `execve`.
//!
//! It shares our memory, so that starting it costs the same however large the embedding program is.
//! It also shares the launching thread's thread-local storage. Hence no allocation, no locks and no
//! libc here, not even `errno`: only raw system calls on data prepared beforehand.

use std::convert::Infallible;
use std::ffi::{CString, c_char, c_void};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::ptr::{from_ref, null};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use syscalls::Sysno;

use super::check;
use super::privileges::{CAPABILITY_VERSION_3, SECUREBITS};
use crate::filter::Instruction;

/// The stages at which the child can fail.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    Parent = 1,
    Memory,
    Folder,
    Descriptors,
    Limits,
    Landlock,
    Filter,
    Listener,
    Exec,
}

impl Step {
    const ALL: [Self; 9] = {
        use Step::*;
        [Parent, Memory, Folder, Descriptors, Limits, Landlock, Filter, Listener, Exec]
    };
}

/// Everything that the child needs.
#[derive(Debug, Default)]
pub(crate) struct Plan {
    /// The files to try, in `PATH` order.
    pub(crate) candidates: Vec<CString>,
    pub(crate) argv: Vec<CString>,
    pub(crate) envp: Vec<CString>,
    pub(crate) namespaces: Vec<OwnedFd>,
    pub(crate) folder: Option<OwnedFd>,
    /// Replacements for descriptors 0 to 2. Their own numbers are above 2.
    pub(crate) stdio: [Option<OwnedFd>; 3],
    pub(crate) keep: Vec<RawFd>,
    pub(crate) close_others: bool,
    pub(crate) has_own_session: bool,
    pub(crate) limits: Vec<(u32, u64)>,
    pub(crate) randomizes_memory: bool,
    pub(crate) has_huge_pages: bool,
    pub(crate) ruleset: Option<OwnedFd>,
    pub(crate) filter: Vec<Instruction>,
    pub(crate) filter_flags: libc::c_ulong,
    /// Where to send the listener.
    pub(crate) socket: Option<OwnedFd>,
    pub(crate) cookie: u64,
}

impl Plan {
    /// The same confinement, without a program.
    pub(crate) fn try_clone(&self) -> io::Result<Self> {
        let copy = |fd: &Option<OwnedFd>| fd.as_ref().map(OwnedFd::try_clone).transpose();
        Ok(Self {
            namespaces: self.namespaces.iter().map(OwnedFd::try_clone).collect::<Result<_, _>>()?,
            folder: copy(&self.folder)?,
            close_others: self.close_others,
            limits: self.limits.clone(),
            randomizes_memory: self.randomizes_memory,
            has_huge_pages: self.has_huge_pages,
            ruleset: copy(&self.ruleset)?,
            filter: self.filter.clone(),
            filter_flags: self.filter_flags,
            cookie: self.cookie,
            ..Self::default()
        })
    }
}

/// What the child and the thread that launches it both use.
struct ChildState {
    plan: Plan,
    parent: u32,
    /// A spare slot for the shell, then the arguments.
    argv: Vec<std::cell::Cell<*const c_char>>,
    envp: Vec<*const c_char>,
    may_proceed: AtomicU32,
    /// The step in the upper half and the errno in the lower, or 0.
    failure: AtomicU32,
    /// The child's id, where another process has started it.
    pid: AtomicU32,
}

/// A started child. Dropping this before it has exec'd or ended would free its stack, so only
/// [`finish`](Self::finish) frees anything.
pub(crate) struct Child {
    pub(crate) pid: u32,
    state: &'static ChildState,
    stack: *mut [std::mem::MaybeUninit<u128>],
}

const STACK_WORDS: usize = 4096;

impl Child {
    /// Starts the child. If `held`, it waits for [`proceed`](Self::proceed). Otherwise this returns
    /// once it has exec'd or ended.
    pub(crate) fn start(plan: Plan, held: bool) -> io::Result<Self> {
        let pointers = |strings: &[CString]| {
            strings.iter().map(|s| s.as_ptr()).chain([null()]).collect::<Vec<_>>()
        };
        let argv =
            [c"/bin/sh".as_ptr()].into_iter().chain(pointers(&plan.argv)).map(Into::into).collect();
        let state = Box::leak(Box::new(ChildState {
            argv,
            envp: pointers(&plan.envp),
            plan,
            parent: std::process::id(),
            may_proceed: AtomicU32::new((!held).into()),
            failure: AtomicU32::new(0),
            pid: AtomicU32::new(0),
        }));
        let mut child =
            Self { pid: 0, state, stack: Box::into_raw(Box::new_uninit_slice(STACK_WORDS)) };
        let flags = libc::CLONE_VM | libc::SIGCHLD | if held { 0 } else { libc::CLONE_VFORK };
        let before = set_signal_mask(u64::MAX);
        let start = Start {
            state: child.state,
            top: child.stack.cast::<u128>().wrapping_add(STACK_WORDS),
            flags,
        };
        let started = if child.state.plan.namespaces.is_empty() {
            start.directly(0)
        } else {
            start.in_namespaces()
        };
        set_signal_mask(before);
        match started {
            Ok(pid) => child.pid = pid as u32,
            Err(error) => {
                child.finish();
                return Err(error);
            }
        }
        Ok(child)
    }

    pub(crate) fn proceed(&self) {
        self.state.may_proceed.store(1, SeqCst);
        let _ = call(
            Sysno::futex,
            &[self.state.may_proceed.as_ptr() as usize, libc::FUTEX_WAKE as usize, 1],
        );
    }

    /// Says why the child failed, if it did. Call this only once it has exec'd or ended.
    pub(crate) fn finish(self) -> Option<(Step, io::Error)> {
        let failure = self.state.failure.load(SeqCst);
        // SAFETY: both came from boxes in `start`, and the child has left our memory.
        unsafe {
            drop(Box::from_raw(self.stack));
            drop(Box::from_raw(from_ref(self.state).cast_mut()));
        }
        let step = Step::ALL.into_iter().find(|step| *step as u32 == failure >> 16)?;
        Some((step, io::Error::from_raw_os_error((failure & 0xffff) as i32)))
    }
}

/// The `clone` that makes the child. All signals must be blocked, so that none of our handlers runs in it.
struct Start {
    state: &'static ChildState,
    top: *mut u128,
    flags: i32,
}

impl Start {
    fn directly(&self, more_flags: i32) -> io::Result<i64> {
        let (state, flags) = (from_ref(self.state).cast_mut().cast(), self.flags | more_flags);
        // SAFETY: the stack is aligned and the child's alone. It and `state` live until `finish`.
        check(unsafe { libc::clone(main, self.top.cast(), flags, state, self.state.pid.as_ptr()) })
    }

    /// No process can move itself into a PID namespace. So a helper process joins the namespaces, starts the
    /// child as its sibling, and ends.
    fn in_namespaces(&self) -> io::Result<i64> {
        extern "C" fn between(start: *mut c_void) -> i32 {
            // SAFETY: this is `self` below, whose thread is suspended until this process has ended.
            let start = unsafe { &*start.cast::<Start>() };
            let started = join(&start.state.plan.namespaces).and_then(|()| {
                let sibling = start.directly(libc::CLONE_PARENT | libc::CLONE_PARENT_SETTID);
                sibling.map_err(|error| error.raw_os_error().unwrap_or(libc::EIO))
            });
            if let Err(errno) = started {
                start.state.failure.store(errno as u32, SeqCst);
            }
            0
        }
        let mut stack = Box::<[u128]>::new_uninit_slice(STACK_WORDS);
        let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::SIGCHLD;
        // SAFETY: the stack is aligned and the helper process's alone. `CLONE_VFORK` keeps it, `self` and this
        // thread's `errno` out of use until that has ended.
        let pid = check(unsafe {
            libc::clone(
                between,
                stack.as_mut_ptr_range().end.cast(),
                flags,
                from_ref(self).cast_mut().cast(),
            )
        })?;
        let _ = call(Sysno::wait4, &[pid as usize]);
        match (self.state.pid.load(SeqCst), self.state.failure.load(SeqCst)) {
            (0, 0) => Err(io::ErrorKind::Interrupted.into()),
            (0, errno) => Err(io::Error::from_raw_os_error(errno as i32)),
            (pid, _) => Ok(pid.into()),
        }
    }
}

/// A raw system call. Missing arguments are zero.
fn call(number: Sysno, args: &[usize]) -> Result<usize, i32> {
    let arg = |index: usize| args.get(index).copied().unwrap_or(0);
    // SAFETY: each caller in this file passes integers, or pointers to live data of the documented type.
    unsafe { syscalls::syscall6(number, arg(0), arg(1), arg(2), arg(3), arg(4), arg(5)) }
        .map_err(|e| e.into_raw())
}

fn address<T>(value: &T) -> usize {
    from_ref(value).expose_provenance()
}

/// Returns the previous mask. Unlike libc's, this one covers the signals that libc reserves.
fn set_signal_mask(mask: u64) -> u64 {
    let mut before = 0;
    let _ = call(
        Sysno::rt_sigprocmask,
        &[libc::SIG_SETMASK as usize, address(&mask), &raw mut before as usize, 8],
    );
    before
}

extern "C" fn main(state: *mut c_void) -> i32 {
    // SAFETY: `start` passes a `ChildState` that lives until the child has exec'd or ended.
    let state = unsafe { &*state.cast::<ChildState>() };
    let Err((step, errno)) = run(state);
    state.failure.store((step as u32) << 16 | errno as u32, SeqCst);
    let _ = call(Sysno::exit_group, &[125, 0, 0, 0, 0, state.plan.cookie as usize]);
    125
}

fn run(state: &ChildState) -> Result<Infallible, (Step, i32)> {
    let plan = &state.plan;
    let at = |step| move |errno| (step, errno);
    call(Sysno::prctl, &[libc::PR_SET_PDEATHSIG as usize, libc::SIGKILL as usize])
        .map_err(at(Step::Parent))?;
    // A parent outside the PID namespace shows as 0. There, init sees to it that nothing outlives us.
    if ![Ok(state.parent as usize), Ok(0)].contains(&call(Sysno::getppid, &[])) {
        return Err((Step::Parent, libc::ESRCH));
    }
    if plan.has_own_session {
        call(Sysno::setsid, &[]).map_err(at(Step::Parent))?;
    }
    if !plan.randomizes_memory {
        let current = call(Sysno::personality, &[u32::MAX as usize]).map_err(at(Step::Memory))?;
        call(Sysno::personality, &[current | libc::ADDR_NO_RANDOMIZE as usize])
            .map_err(at(Step::Memory))?;
    }
    if let Some(folder) = &plan.folder {
        call(Sysno::fchdir, &[folder.as_raw_fd() as usize]).map_err(at(Step::Folder))?;
    }
    if let Some(ruleset) = &plan.ruleset {
        call(Sysno::landlock_restrict_self, &[ruleset.as_raw_fd() as usize])
            .map_err(at(Step::Landlock))?;
    }
    arrange_descriptors(plan).map_err(at(Step::Descriptors))?;
    reset_signal_handlers();
    while state.may_proceed.load(SeqCst) == 0 {
        let _ = call(
            Sysno::futex,
            &[state.may_proceed.as_ptr() as usize, libc::FUTEX_WAIT as usize, 0],
        );
    }
    set_signal_mask(0);

    let program = libc::sock_fprog {
        len: plan.filter.len() as u16,
        filter: plan.filter.as_ptr().cast_mut().cast(),
    };
    let mode = libc::SECCOMP_SET_MODE_FILTER as usize;
    let listener = call(Sysno::seccomp, &[mode, plan.filter_flags as usize, address(&program)])
        .map_err(at(Step::Filter))?;
    // From here on the filter is in force, and only calls that carry the cookie are sure to pass.
    if let Some(socket) = &plan.socket {
        send_descriptor(socket.as_raw_fd(), listener as RawFd, plan.cookie)
            .map_err(at(Step::Listener))?;
    }
    // The limits come last, because the listener needs a descriptor of its own.
    for &(resource, value) in &plan.limits {
        let both = [value; 2];
        let args = [0, resource as usize, address(&both), 0, 0, plan.cookie as usize];
        call(Sysno::prlimit64, &args).map_err(at(Step::Limits))?;
    }
    Err((Step::Exec, exec(state)))
}

/// Joining a user namespace gives every capability in it and resets the securebits, so this undoes both.
fn join(namespaces: &[OwnedFd]) -> Result<(), i32> {
    for namespace in namespaces {
        call(Sysno::setns, &[namespace.as_raw_fd() as usize])?;
    }
    call(Sysno::prctl, &[libc::PR_SET_SECUREBITS as usize, SECUREBITS as usize])?;
    for capability in 0..64 {
        match call(Sysno::prctl, &[libc::PR_CAPBSET_DROP as usize, capability]) {
            Err(libc::EINVAL) => break,
            result => result?,
        };
    }
    call(Sysno::capset, &[address(&[CAPABILITY_VERSION_3, 0]), address(&[0u32; 6])]).map(drop)
}

fn arrange_descriptors(plan: &Plan) -> Result<(), i32> {
    for (target, source) in plan.stdio.iter().enumerate() {
        if let Some(source) = source {
            call(Sysno::dup2, &[source.as_raw_fd() as usize, target])?;
        }
    }
    if plan.close_others {
        call(Sysno::close_range, &[3, u32::MAX as usize, libc::CLOSE_RANGE_CLOEXEC as usize])?;
    }
    plan.keep
        .iter()
        .try_for_each(|fd| call(Sysno::fcntl, &[*fd as usize, libc::F_SETFD as usize, 0]).map(drop))
}

/// Ignored signals stay ignored, as `nohup` expects. `SIGPIPE` does not: Rust ignores it unasked.
fn reset_signal_handlers() {
    for signal in 1..=64 {
        // The kernel's `sigaction`: handler, flags, restorer and mask.
        let mut current = [0usize; 4];
        let _ = call(Sysno::rt_sigaction, &[signal, 0, current.as_mut_ptr() as usize, 8]);
        if current[0] > libc::SIG_IGN || signal == libc::SIGPIPE as usize {
            let _ = call(Sysno::rt_sigaction, &[signal, address(&[0usize; 4]), 0, 8]);
        }
    }
}

fn send_descriptor(socket: RawFd, fd: RawFd, cookie: u64) -> Result<usize, i32> {
    #[repr(C)]
    struct Rights(usize, i32, i32, RawFd);
    let rights = Rights(
        size_of::<libc::cmsghdr>() + size_of::<RawFd>(),
        libc::SOL_SOCKET,
        libc::SCM_RIGHTS,
        fd,
    );
    let byte = 0u8;
    let data = [address(&byte), 1];
    // `struct msghdr`: name, data and control, each with its length, then flags.
    let message = [0, 0, address(&data), 1, address(&rights), size_of::<Rights>(), 0];
    call(
        Sysno::sendmsg,
        &[socket as usize, address(&message), libc::MSG_NOSIGNAL as usize, 0, 0, cookie as usize],
    )
}

/// Searches as execvp(3) does, and returns the errno that best says why nothing ran.
fn exec(state: &ChildState) -> i32 {
    let (envp, cookie) = (state.envp.as_ptr() as usize, state.plan.cookie as usize);
    let execve = |path: *const c_char, first: usize| {
        call(Sysno::execve, &[path as usize, address(&state.argv[first]), envp, 0, 0, cookie])
            .err()
            .unwrap_or(0)
    };
    let mut verdict = libc::ENOENT;
    for candidate in &state.plan.candidates {
        match execve(candidate.as_ptr(), 1) {
            libc::ENOENT | libc::ENOTDIR => {}
            libc::EACCES => verdict = libc::EACCES,
            libc::ENOEXEC => {
                state.argv[1].set(candidate.as_ptr());
                execve(state.argv[0].get(), 0);
                return libc::ENOEXEC;
            }
            errno => return errno,
        }
    }
    verdict
}
