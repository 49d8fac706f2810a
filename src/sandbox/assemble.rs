//! Turning a policy into a launch.

use std::ffi::OsString;
use std::os::fd::AsRawFd;
use std::sync::Arc;

use sbx_core::{AnyHandler, Feature, Host, Launch, LaunchError};

use super::layer::Layer;
use super::stdio::Streams;
use super::wiring::{self, Inputs, Parts};
use super::workdir::Workdir;
use super::{Sandbox, base, environment, files, kernel, shipped};
use crate::builtin::{HostSockets, Idle, Locality, Siblings, TopFolder};
use crate::checkpoint::{self, Origin};
use crate::live::{Lent, Live};
use crate::observe::{Observer, Purpose};
use crate::remote::Endpoint;
use crate::{Error, Handle, Policy, Report};

/// Cleans up or adds to the report, once no process is left.
pub(super) type Finisher = Box<dyn FnOnce(&mut Report) + Send>;

/// A launch, and what must last as long as its sandbox.
pub(super) struct Assembly {
    pub(super) launch: Launch,
    pub(super) streams: Streams,
    pub(super) live: Live,
    pub(super) endpoint: Option<Endpoint>,
    pub(super) finishers: Vec<Finisher>,
    pub(super) notices: Vec<String>,
}

pub(super) fn assemble(
    mut sandbox: Sandbox,
    command: Vec<OsString>,
    capture: bool,
) -> Result<Assembly, Error> {
    let (policy, registry, parent) = (&sandbox.policy, &sandbox.registry, sandbox.parent.as_ref());
    admit(policy, parent)?;
    let endpoint = sandbox.name.as_deref().map(Endpoint::claim).transpose()?;
    let is_adjustable = sandbox.is_adjustable || endpoint.is_some() || sandbox.idle_time.is_some();
    let mut handlers = shipped::configured(policy, registry, sandbox.handlers)?;
    let mut workdir =
        Workdir::open(&mut sandbox.policy, parent, sandbox.on_progress, sandbox.resumed.is_some())?;
    let (policy, view) = (&sandbox.policy, workdir.as_ref().map(Workdir::view).unwrap_or_default());

    let mut access = kernel::access(policy, is_adjustable);
    let mut files = files::arrange(
        policy,
        &mut access,
        parent.map(|parent| parent.grants()),
        workdir.as_mut(),
    )?;
    sandbox.resumed.iter().for_each(|resumed| files.take_over(resumed));
    let layer = Layer::build(&mut sandbox.policy, view, &mut files, &mut access)?;
    let (policy, view) = (&sandbox.policy, layer.view.clone());
    let folder = environment::folder(policy, &view)?;
    let (streams, guest_stdio) = Streams::connect(sandbox.stdio, policy.max_output, capture)?;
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
    let Parts { handlers: mut own, mut levers, helpers, is_denied, name_of, .. } =
        wiring::wire(Inputs {
            policy,
            files: &files,
            access: &mut access,
            is_adjustable,
            uptime: sandbox.resumed.as_ref().and_then(|resumed| resumed.uptime),
            is_learning: sandbox.purpose == Some(Purpose::Learn),
            #[cfg(feature = "open-path")]
            virtual_files: sandbox.virtual_files,
            reads_path_settings: shipped::is_kept(registry, "open-path"),
        })?;
    let mut gaps = shipped::customise(&mut own, policy, registry)?;
    let has = |name| own.iter().any(|handler| handler.name() == name);
    gaps.extend(shipped::path_gaps(&files).filter(|_| !has("open-path")).map(|gap| (gap, false)));
    let syscalls =
        kernel::syscalls(policy, has("connect")).report_violations(sandbox.purpose.is_some());

    // A nested sandbox answers to its parent's own handlers, and shares its parent's budgets.
    let Lent { handlers: inherited, budgets, .. } =
        parent.map(|parent| parent.lend()).unwrap_or_default();
    handlers.splice(0..0, inherited);
    let is_savable = is_adjustable || sandbox.resumed.is_some();
    levers.origin =
        is_savable.then(|| Origin::new(policy, &guest_stdio, &files.scratch, &handlers));
    let own_budgets =
        own.iter().filter(|handler| ["clone", "memory"].contains(&handler.name())).cloned();
    let to_lend = Lent {
        handlers: handlers.clone(),
        budgets: own_budgets.chain(budgets.iter().cloned()).collect(),
        mount: workdir.as_ref().map(Workdir::lend).transpose()?,
    };

    let host = sandbox.host.or_else(|| (!policy.strict).then(Host::probe));
    // `base` and `locality` protect nothing, so their absence is no gap.
    let offers = |feature| host.is_none_or(|host| host.has(feature));
    let may_list_top = offers(Feature::Listener)
        && policy.base
        && !is_denied.as_ref().is_some_and(|is_denied| is_denied("/".as_ref()));
    let sees_opens = is_denied.is_some() || !files.grants.proc.is_empty();
    handlers.extend(may_list_top.then(|| AnyHandler::new("base", TopFolder { sees_opens })));
    let may_hold = (sees_opens || !is_adjustable)
        && [Feature::Listener, Feature::Ptrace, Feature::FastWakeups].into_iter().all(offers);
    handlers.extend(
        may_hold.then(|| AnyHandler::new("locality", Locality::new(sees_opens, !is_adjustable))),
    );

    let mut finishers: Vec<Finisher> = Vec::new();
    if let Some(purpose) = sandbox.purpose {
        let observer = Arc::new(Observer::new(access.grants(), purpose));
        handlers.push(AnyHandler::new("observer", observer.clone()));
        let policy = policy.clone();
        finishers.push(Box::new(move |report| observer.conclude(report, &policy, name_of)));
    }
    handlers.extend(own.into_iter().chain(budgets));
    handlers.extend(
        policy.borrows_sockets(is_adjustable).then(|| AnyHandler::new("unshare", HostSockets)),
    );
    handlers.extend(is_adjustable.then(|| AnyHandler::new("exec", Siblings::default())));
    handlers.extend(is_savable.then(|| checkpoint::witness(policy)));
    handlers.extend(sandbox.idle_time.map(|time| AnyHandler::new("keep_open", Idle::new(time))));

    let mut launch = kernel::settings(policy, Launch::new(command), is_denied.is_some())
        .env(environment::variables(policy, folder.as_ref(), files.temporary.as_deref()))
        .namespaces(layer.namespaces()?)
        .stdio(guest_stdio)
        .access(access)
        .syscalls(syscalls)
        .handlers(handlers)
        .read_peak(sandbox.reads_peak)
        .best_effort(!policy.strict);
    launch =
        gaps.into_iter().fold(launch, |launch, (gap, is_accepted)| launch.gap(gap, is_accepted));
    if let Some(is_denied) = is_denied {
        let start = policy.cwd.clone().unwrap_or_default();
        launch = launch.refuse_programs(move |program| {
            view.real_path(&start.join(program)).is_ok_and(|real| is_denied(&real))
        });
    }
    if let Some(folder) = folder {
        launch = launch.current_dir(folder.into());
    }
    if let Some(parent) = parent {
        launch = launch.within(parent.control().clone());
    }
    if is_adjustable {
        launch = launch.joinable(sandbox.idle_time.is_some());
    }
    if let Some(notify) = sandbox.on_stop {
        launch = launch.on_stop(notify);
    }
    if let Some(host) = host {
        sandbox
            .on_gap
            .filter(|_| !policy.strict)
            .into_iter()
            .for_each(|notify| launch.gaps(&host).iter().for_each(notify));
        launch = launch.host(host);
    }
    let files::Files { grants, scratch, .. } = files;
    finishers.push(Box::new(move |_| drop((layer.init, scratch, helpers))));
    let notices = workdir.as_ref().map(Workdir::notices).unwrap_or_default();
    finishers.extend(workdir.map(|workdir| workdir.finisher(policy.clone(), &mut levers)));
    let live = Live::new(policy.clone(), grants, levers, to_lend, is_adjustable, parent.cloned());
    Ok(Assembly { launch, streams, live, endpoint, finishers, notices })
}

/// Refuses a policy that is wrong in itself, or wider than `parent`'s.
fn admit(policy: &Policy, parent: Option<&Handle>) -> Result<(), Error> {
    policy.validate()?;
    parent.map_or(Ok(()), |parent| parent.admit(policy))?;
    // Before anything is opened here, which could take the number of one that is not open.
    match policy.keep_fds.iter().find(|fd| base::link_to(**fd).symlink_metadata().is_err()) {
        Some(fd) => {
            Err(LaunchError::Invalid(format!("cannot keep descriptor {fd}: it is not open")).into())
        }
        None => Ok(()),
    }
}
