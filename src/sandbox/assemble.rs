//! Turning a policy into rules and handlers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;

use sbx_core::{Access, AnyHandler, Host, Launch, LaunchError, Limit, SyscallPolicy};
use sbx_handler_bind::{Ports, Publisher};
use sbx_handler_clone::TaskLimits;
use sbx_handler_memory::Memory;
use sbx_handler_open_path::Config;

use super::files::{self, Files};
use super::network::{self, Network};
use super::scratch::{Scratch, Sweeper};
use super::stdio::Streams;
use super::{Sandbox, base, repeatable, shipped};
use crate::builtin::{CpuTime, Dumpable, Throttle, Timeout};
use crate::observe::{self, Observer, Purpose};
use crate::{Error, OnViolation, Policy, PolicyError, Report, VirtualFile};

const OPEN_PATH: &str = "open-path";
const KEPT_WHEN_CLEAN: [&str; 6] = ["PATH", "HOME", "TERM", "LANG", "USER", "SHELL"];

/// Adds to the report, once no process is left.
pub(super) type Finisher = Box<dyn FnOnce(&mut Report) + Send>;

/// A launch, and what must last as long as its sandbox.
pub(super) struct Assembly {
    pub(super) launch: Launch,
    pub(super) streams: Streams,
    pub(super) scratch: Vec<Scratch>,
    pub(super) ports: Option<Arc<Ports>>,
    pub(super) publishers: Vec<Publisher>,
    pub(super) finishers: Vec<Finisher>,
    pub(super) policy: Policy,
}

pub(super) fn assemble(
    sandbox: Sandbox,
    command: Vec<OsString>,
    capture: bool,
) -> Result<Assembly, Error> {
    let Sandbox {
        policy,
        registry,
        handlers,
        mut virtual_files,
        stdio,
        host,
        on_stop,
        on_gap,
        purpose,
    } = sandbox;
    policy.validate()?;
    // Before anything is opened here, which could take the number of one that is not open.
    if let Some(fd) =
        policy.keep_fds.iter().find(|fd| base::link_to(**fd).symlink_metadata().is_err())
    {
        return Err(
            LaunchError::Invalid(format!("cannot keep descriptor {fd}: it is not open")).into()
        );
    }
    let mut handlers = shipped::configured(&policy, &registry, handlers)?;
    for (_, settings) in policy
        .handlers
        .iter()
        .filter(|(name, _)| name == OPEN_PATH && shipped::is_kept(&registry, name))
    {
        let files = settings.parse::<Config>().and_then(|config| Ok(config.files()?));
        virtual_files.extend(
            files.map_err(|cause| {
                PolicyError::new(None, format!("[handlers.{OPEN_PATH}]: {cause}"))
            })?,
        );
    }
    let folder = policy.cwd.as_deref().map(open_folder).transpose()?;
    let mut access = access(&policy);
    let files = files::arrange(&policy, &mut access)?;
    let Network { connect, bind, ports, publishers } =
        network::arrange(&policy, &mut access, &files, purpose == Some(Purpose::Learn))?;
    let Files { handler: mut open_path, denied, scratch, .. } = files;
    for (path, text) in connect.resolver_files(policy.base) {
        open_path = open_path.file(path, VirtualFile::fixed(text).without_status());
    }
    let (streams, guest_stdio) = Streams::connect(stdio, policy.max_output, capture)?;

    if policy.base {
        let own = (0..)
            .zip(&guest_stdio)
            .map(|(number, fd)| fd.as_ref().map_or(number, AsRawFd::as_raw_fd));
        base::grant(
            &mut access,
            own.chain(policy.keep_fds.iter().copied()),
            policy.max_output.is_none(),
        )?;
    }
    let mut memory = Memory::new(policy.max_memory);
    for folder in &scratch {
        memory = memory.counting(folder.handle()?.into());
    }
    let (memory, mut open_path, virtual_sources) = repeatable::handlers(&policy, memory, open_path);
    let memory = Arc::new(memory);
    let budget = memory.clone();
    open_path = open_path.meminfo(move |call| budget.budget(call.sandbox()));
    for (path, file) in virtual_files {
        if path.is_relative() {
            return Err(Error::path("put a virtual file at", path)(io::Error::other(
                "the path must be absolute",
            )));
        }
        open_path = open_path.file(path, file);
    }
    let connect = Arc::new(connect);
    let mut finishers: Vec<Finisher> = Vec::new();
    if let Some(purpose) = purpose {
        let observer = Arc::new(Observer::new(access.grants(), purpose));
        handlers.push(AnyHandler::new("observer", observer.clone()));
        let (policy, connect) = (policy.clone(), connect.clone());
        finishers.push(Box::new(move |report| {
            let findings = sbx_core::lock(&observer.findings);
            match purpose {
                Purpose::Explain => {
                    report.hints = observe::hints(&findings, &report.denials, &policy)
                }
                Purpose::Learn => {
                    report.learned =
                        Some(observe::learned(&findings, report, |ip| connect.name_of(ip)))
                }
            }
        }));
    }
    let mut own = Vec::from([
        AnyHandler::new("clone", TaskLimits::new(policy.max_processes, policy.max_threads)),
        AnyHandler::new("memory", memory),
        AnyHandler::new(OPEN_PATH, open_path),
        AnyHandler::new("connect", connect),
        AnyHandler::new("bind", bind),
    ]);
    own.extend(virtual_sources);
    let gaps = shipped::customise(&mut own, &policy, &registry)?;
    handlers.extend(own);
    handlers.extend(small_handlers(&policy, &scratch));

    let forbids_dumps = policy.no_coredump || !denied.is_empty();
    let start = policy.cwd.clone().unwrap_or_default();
    let is_denied = move |program: &Path| {
        !denied.is_empty()
            && start.join(program).canonicalize().is_ok_and(|real| denied.matches(&real))
    };
    let mut launch = Launch::new(command)
        .env(environment(&policy, scratch.first().map(Scratch::path)))
        .refuse_programs(is_denied)
        .stdio(guest_stdio)
        .keep_fds(policy.keep_fds.iter().copied())
        .close_fds(policy.close_fds)
        .randomize_memory(!policy.no_randomize_memory)
        .huge_pages(!policy.no_huge_pages)
        .access(access)
        .syscalls(syscalls(&policy).report_violations(purpose.is_some()))
        .handlers(handlers)
        .best_effort(!policy.strict);
    let limits = [
        (Limit::OpenFiles, policy.max_open_files.map(|n| n as u64)),
        (Limit::FileSize, policy.max_file_size),
        // The kernel writes a core dump by itself, even over a denied file.
        (Limit::CoreSize, forbids_dumps.then(repeatable::no_core_size)),
    ];
    for (limit, value) in limits.into_iter().filter_map(|(limit, value)| Some((limit, value?))) {
        launch = launch.limit(limit, value);
    }
    if let Some(folder) = folder {
        launch = launch.current_dir(folder);
    }
    launch =
        gaps.into_iter().fold(launch, |launch, (gap, is_accepted)| launch.gap(gap, is_accepted));
    let host = host.or_else(|| (!policy.strict).then(Host::probe));
    if let (Some(notify), Some(host), false) = (on_gap, host, policy.strict) {
        launch.gaps(&host).iter().for_each(notify);
    }
    if let Some(host) = host {
        launch = launch.host(host);
    }
    if let Some(notify) = on_stop {
        launch = launch.on_stop(notify);
    }
    Ok(Assembly { launch, streams, scratch, ports, publishers, finishers, policy })
}

fn open_folder(path: &Path) -> Result<OwnedFd, Error> {
    // The dot makes the kernel check that it is a folder, and one that may be entered.
    Access::open(path.join(".")).map(Into::into).map_err(Error::path("start in", path))
}

fn access(policy: &Policy) -> Access {
    let mut access = Access::new();
    if !policy.isolate_signals {
        access.share_signals();
    }
    if !policy.isolate_ipc {
        access.share_abstract_sockets();
    }
    access
}

fn syscalls(policy: &Policy) -> SyscallPolicy {
    let syscalls = SyscallPolicy::new(policy.syscalls)
        .host_ipc(!policy.isolate_ipc)
        .kill_on_violation(policy.on_violation == OnViolation::Kill);
    let syscalls = network::without_handlers(policy, syscalls);
    let syscalls = repeatable::keep_settings(policy, syscalls);
    let syscalls = policy.allow_syscalls.iter().copied().fold(syscalls, SyscallPolicy::allow);
    policy.deny_syscalls.iter().copied().fold(syscalls, SyscallPolicy::deny)
}

fn small_handlers(policy: &Policy, scratch: &[Scratch]) -> Vec<AnyHandler> {
    let mut handlers = vec![AnyHandler::new("dumpable", Dumpable)];
    handlers.extend(policy.timeout.map(|limit| AnyHandler::new("timeout", Timeout::new(limit))));
    handlers.extend(policy.cpu_time.map(|limit| AnyHandler::new("cpu_time", CpuTime(limit))));
    handlers
        .extend(policy.max_cpu.map(|percent| AnyHandler::new("max_cpu", Throttle::new(percent))));
    handlers.push(AnyHandler::new("sweeper", Sweeper::beside(scratch)));
    handlers
}

fn environment(policy: &Policy, temporary: Option<&Path>) -> BTreeMap<OsString, OsString> {
    let kept =
        |name: &OsString| !policy.clean_env || KEPT_WHEN_CLEAN.iter().any(|kept| name == kept);
    let mut env: BTreeMap<_, _> = std::env::vars_os().filter(|(name, _)| kept(name)).collect();
    env.extend(temporary.map(|path| ("TMPDIR".into(), path.into())));
    if let Some(cwd) = policy.cwd.as_ref().filter(|_| !policy.clean_env) {
        env.extend(cwd.canonicalize().ok().map(|path| ("PWD".into(), path.into())));
    }
    env.extend(policy.env.clone());
    env
}
