//! Turning a sandbox's description into a launch, in five steps: choose the plug-ins, connect the streams, arrange the
//! files, build the plug-ins, and describe the launch.

use std::ffi::OsString;
use std::fs::File;
use std::sync::Arc;

use sbx_core::{Access, AnyHandler, Gap, Host, Launch, LaunchError, Limit};
use sbx_plugin::{Built, Context, DeniedPaths, Duty, Nesting};

use super::handle::{InheritedByNested, Live, LiveHooks};
use super::save::Origin;
use super::selection::{Available, Selection, blame};
use super::server::Endpoint;
use super::{Handle, Sandbox, kernel};
use crate::builtin::plugins as builtin;
use crate::fs::files::{self, Files};
use crate::fs::hide::{self, LateMatches};
use crate::fs::layer::Layer;
use crate::fs::private::{self, PrivateRoute, Spaces};
use crate::fs::view::View;
use crate::fs::workdir::Workdir;
use crate::fs::{base, environment};
use crate::io::stdio::Streams;
use crate::observe::{self, Observer, Purpose};
use crate::report::Finisher;
use crate::{Error, Policy};

/// A launch, and what must last as long as its sandbox.
pub(super) struct Assembly {
    pub(super) launch: Launch,
    pub(super) streams: Streams,
    pub(super) live: Live,
    pub(super) endpoint: Option<Endpoint>,
    pub(super) finishers: Vec<Finisher>,
    pub(super) notices: Vec<String>,
}

/// The guest's files, once they have been opened and mounted.
struct FileSystem {
    access: Access,
    files: Files,
    layer: Layer,
    workdir: Option<Workdir>,
    late_matches: Option<LateMatches>,
    /// Where the guest starts, unless that is inherited.
    folder: Option<File>,
}

impl Sandbox {
    /// Prepares the launch of `command`. If output is `captured`, piped streams are collected for the report.
    pub(super) fn assemble(
        mut self,
        command: Vec<OsString>,
        is_captured: bool,
    ) -> Result<Assembly, Error> {
        let mut selection = self.choose_plugins()?;
        let endpoint = self.name.as_deref().map(Endpoint::claim).transpose()?;
        let stdio = std::mem::replace(&mut self.stdio, Self::inherited_streams());
        let (streams, mut guest_streams) =
            Streams::connect(stdio, self.policy.max_output, is_captured)?;
        let mut fs = self.arrange_files(&mut guest_streams)?;
        let mut built = self.build_plugins(&mut selection, &mut fs)?;
        let (handlers, inherited) = self.order_handlers(&selection, &mut built, &fs)?;

        let origin = self
            .is_savable()
            .then(|| Origin::new(&self.policy, &guest_streams, &fs.files, &inherited.handlers));
        let launch = Launch::new(command).stdio(guest_streams).handlers(handlers);
        let launch = self.describe_launch(launch, &selection, &built, &mut fs)?;

        let mut finishers = Vec::from_iter(self.observation(&selection, &built));
        finishers.extend(fs.late_matches.take().map(LateMatches::finisher));
        let mut hooks = LiveHooks::new(built.find(), origin, std::mem::take(&mut built.hooks));
        let (FileSystem { files, layer, workdir, .. }, kept) = (fs, built.kept);
        let namespaces = layer.view.0.filter(|_| files.has_private_mounts());
        hooks.private = namespaces.as_ref().map(Arc::downgrade).unwrap_or_default();
        let Files { grants, scratch, route, .. } = files;
        finishers.push(Box::new(move |report| {
            report.private = route;
            drop((layer.init, namespaces, scratch, kept));
        }));
        let notices = workdir.as_ref().map(Workdir::notices).unwrap_or_default();
        finishers.extend(
            workdir.map(|workdir| workdir.finisher(self.policy.clone(), &mut hooks.snapshot)),
        );
        let is_adjustable = self.is_adjustable();
        let live = Live::new(self.policy, grants, hooks, inherited, is_adjustable, self.parent);
        Ok(Assembly { launch, streams, live, endpoint, finishers, notices })
    }

    fn is_adjustable(&self) -> bool {
        self.is_adjustable || self.name.is_some() || self.idle_time.is_some()
    }

    fn is_savable(&self) -> bool {
        self.is_adjustable() || self.resumed.is_some()
    }

    /// Also refuses a policy that is wrong in itself, or wider than the parent's.
    fn choose_plugins(&mut self) -> Result<Selection, Error> {
        let selection = Available::new(&self.registry)?.select(&self.policy)?;
        self.policy = selection.widen(std::mem::take(&mut self.policy))?;
        self.policy.settle_process_limit();
        admit(&self.policy, self.parent.as_ref())?;
        tracing::debug!(plugins = ?Vec::from_iter(selection.plugins.iter().map(|plugin| plugin.name())), "chosen");
        Ok(selection)
    }

    /// Makes the namespaces for the kernel's route to `private`, or finds why the supervisor's is needed.
    fn choose_route(&self, streams: &private::Streams) -> (Option<PrivateRoute>, Option<Spaces>) {
        if !self.policy.private {
            return (None, None);
        }
        let inherited = Vec::from_iter(private::inherited(&self.policy, streams));
        match Spaces::new(&self.policy, &inherited, self.is_savable()) {
            Ok(spaces) => (Some(PrivateRoute::Kernel), Some(spaces)),
            Err(reason) => (Some(PrivateRoute::Supervisor { reason }), None),
        }
    }

    /// This may replace `streams` by others that lead to the same devices.
    fn arrange_files(&mut self, streams: &mut private::Streams) -> Result<FileSystem, Error> {
        let (is_adjustable, parent) =
            (self.is_adjustable(), self.parent.as_ref().map(Handle::files));
        let (on_progress, is_restored) = (self.on_progress.take(), self.resumed.is_some());
        let (mut route, mut spaces) = self.choose_route(streams);
        let view = View(spaces.as_ref().map(|spaces| spaces.namespaces.clone()));
        let mut workdir =
            Workdir::open(&mut self.policy, view, parent.as_ref(), on_progress, is_restored)?;
        let view = workdir.as_ref().map(Workdir::view).unwrap_or_default();
        if spaces.is_some() && workdir.is_some() && view.0.is_none() {
            let reason = "the working folder cannot be mounted in a namespace".into();
            (route, spaces) = (Some(PrivateRoute::Supervisor { reason }), None);
        }
        let mut access = kernel::access(&self.policy, is_adjustable);
        let ceiling = parent.as_ref().map(|parent| parent.grants);
        let mut files =
            files::arrange(&self.policy, &mut access, ceiling, workdir.as_mut(), route)?;
        self.resumed.iter().for_each(|resumed| files.take_over(resumed));
        let late_matches =
            hide::arrange(&mut self.policy, parent.as_ref(), &mut files, workdir.as_ref())?;
        let layer = match spaces {
            Some(spaces) => {
                Layer::build_private(&self.policy, spaces, &mut files, &mut access, streams)?
            }
            None => {
                if self.policy.private {
                    files.private = private::redirect(&self.policy, &mut files)?;
                }
                Layer::build(&mut self.policy, view, &mut files, &mut access)?
            }
        };
        // A command that joins later brings streams of its own.
        files.private.exposes_metadata |= is_adjustable;
        let folder = environment::folder(&self.policy, &layer.view, &files)?;
        if self.policy.base {
            let (inherited, has_terminal) =
                (private::inherited(&self.policy, streams), self.policy.max_output.is_none());
            base::grant(&mut access, inherited, has_terminal)?;
        }
        tracing::debug!(grants = ?files.grants, route = ?files.route, "arranged the files");
        Ok(FileSystem { access, files, layer, workdir, late_matches, folder })
    }

    /// Adds the plug-ins that follow from how the sandbox is run and not from its policy, and builds them all.
    fn build_plugins(
        &mut self,
        selection: &mut Selection,
        fs: &mut FileSystem,
    ) -> Result<Built, Error> {
        let plugins = &mut selection.plugins;
        if let Some(purpose) = self.purpose {
            // It must see each call before a shipped guard refuses that.
            plugins.insert(selection.chosen_by_user, observe::plugin(purpose));
        }
        plugins.push(builtin::sweeper(
            fs.files.scratch.iter().filter_map(|own| own.path().parent().map(Into::into)).collect(),
        ));
        plugins.extend(fs.files.private.redirects.take().map(builtin::private));
        plugins.extend(self.is_savable().then(builtin::checkpoint));
        plugins.extend(self.idle_time.map(builtin::keep_open));

        self.host = self.host.or_else(|| (!self.policy.strict).then(Host::probe));
        if let Some((path, _)) = self.virtual_files.iter().find(|(path, _)| path.is_relative()) {
            return Err(Error::path("put a virtual file at", path)(std::io::Error::other(
                "the path must be absolute",
            )));
        }
        let from_parent = self.parent.as_ref().map(Handle::inherited_by_nested).unwrap_or_default();
        let others = self.handlers.iter().chain(&from_parent.handlers);
        let files = fs.files.for_plugins()?;
        let counted = from_parent.memory.iter().map(|budget| budget.include(&files));
        let counted: Vec<_> = counted
            .collect::<Result<_, _>>()
            .map_err(Error::system("count its memory as the parent's"))?;
        let context = Context {
            has_kernel_task_limit: fs.layer.task_limit.is_some(),
            intercepted: others.flat_map(|handler| handler.interests().syscalls()).collect(),
            files,
            host: self.host,
            is_adjustable: self.is_adjustable(),
            is_alone_in_process: self.is_alone_in_process,
            is_learning: self.purpose == Some(Purpose::Learn),
            saved_uptime: self.resumed.as_ref().and_then(|resumed| resumed.uptime),
            virtual_files: std::mem::take(&mut self.virtual_files),
        };
        let mut built = Built::new(plugins, &self.policy, &mut fs.access, context)
            .map_err(|(position, cause)| blame(&plugins[position], cause))?;
        built.kept.extend(counted);
        if let Some(namespaces) = &fs.layer.view.0 {
            private::lay_files(
                namespaces,
                std::mem::take(&mut built.mounted_files),
                &mut fs.access,
            )?;
        }
        Ok(built)
    }

    /// All handlers in order, and those that a nested sandbox inherits. The user's come first, starting with those of
    /// the parent, and the parent's budgets come last.
    fn order_handlers(
        &mut self,
        selection: &Selection,
        built: &mut Built,
        fs: &FileSystem,
    ) -> Result<(Vec<AnyHandler>, InheritedByNested), Error> {
        let from_parent = self.parent.as_ref().map(Handle::inherited_by_nested).unwrap_or_default();
        let mut handlers = from_parent.handlers;
        handlers.append(&mut self.handlers);
        let mount = fs.workdir.as_ref().map(Workdir::lend).transpose()?;
        let memory = Vec::from_iter(from_parent.memory.into_iter().chain(built.find()));
        let mut inherited =
            InheritedByNested { handlers: handlers.clone(), budgets: Vec::new(), memory, mount };
        for (position, handler) in built.handlers.drain(..) {
            if selection.plugins[position].traits.nesting == Nesting::Inherited {
                let list = if position < selection.chosen_by_user {
                    &mut inherited.handlers
                } else {
                    &mut inherited.budgets
                };
                list.push(handler.clone());
            }
            handlers.push(handler);
        }
        inherited.budgets.extend_from_slice(&from_parent.budgets);
        handlers.extend(from_parent.budgets);
        Ok((handlers, inherited))
    }

    fn describe_launch(
        &mut self,
        launch: Launch,
        selection: &Selection,
        built: &Built,
        fs: &mut FileSystem,
    ) -> Result<Launch, Error> {
        let (policy, denied) = (&self.policy, built.find::<dyn DeniedPaths>());
        let syscalls = kernel::syscalls(
            policy,
            selection.does(Duty::Destinations),
            fs.files.has_private_mounts(),
        );
        let mut launch = kernel::settings(policy, launch, denied.is_some())
            .env(environment::variables(policy, fs.folder.as_ref(), &fs.files))
            .namespaces(fs.layer.namespaces()?)
            .access(std::mem::take(&mut fs.access))
            .syscalls(syscalls.report_violations(self.purpose.is_some()))
            .read_peak(self.reads_peak)
            .best_effort(!policy.strict);
        for (gap, is_accepted) in gaps(selection, built, &fs.files) {
            launch = launch.gap(gap, is_accepted);
        }
        if let Some(denied) = denied {
            let (view, start) = (fs.layer.view.clone(), policy.cwd.clone().unwrap_or_default());
            launch = launch.refuse_programs(move |program| {
                view.real_path(&start.join(program)).is_ok_and(|real| denied.matches(&real))
            });
        }
        if let Some(proc) = fs.layer.proc.take() {
            launch = launch.track_on_demand(proc);
        }
        if let Some(tasks) = fs.layer.task_limit {
            launch = launch.limit(Limit::Tasks, tasks);
        }
        if let Some(folder) = fs.folder.take() {
            launch = launch.current_dir(folder.into());
        }
        if let Some(parent) = &self.parent {
            launch = launch.within(parent.control().clone());
        }
        if self.is_adjustable() {
            launch = launch.joinable(self.idle_time.is_some());
        }
        if let Some(notify) = self.on_stop.take() {
            launch = launch.on_stop(notify);
        }
        let Some(host) = self.host else { return Ok(launch) };
        if let Some(notify) = self.on_gap.as_ref().filter(|_| !policy.strict) {
            launch.gaps(&host).iter().for_each(notify);
        }
        Ok(launch.host(host))
    }

    /// What puts the hints or the learned policy into the report.
    fn observation(&self, selection: &Selection, built: &Built) -> Option<Finisher> {
        let observer: Arc<Observer> = built.find()?;
        let (policy, names, plugins) =
            (self.policy.clone(), built.find(), selection.plugins.clone());
        Some(Box::new(move |report| observer.conclude(report, &policy, names, &plugins)))
    }
}

/// What goes unenforced for want of a plug-in, each with whether that is accepted.
fn gaps(selection: &Selection, built: &Built, files: &Files) -> impl Iterator<Item = (Gap, bool)> {
    let exposes = files.mirror.as_ref().is_some_and(|mirror| !mirror.exposed.is_empty());
    let needs = [
        ("hide", !files.hidden.is_empty()),
        ("the view of /proc", !files.grants.proc.is_empty() && !files.has_private_mounts()),
        ("hiding the branch store and the real folder, which a grant covers", exposes),
    ];
    let cause = "the `open-path` handler is left out of this program";
    let unmet =
        needs.into_iter().filter(|(_, is_needed)| *is_needed && !selection.does(Duty::Paths));
    let unaccepted =
        unmet.map(move |(protection, _)| Gap::new(protection, cause)).chain(built.gaps.clone());
    // A guest gains nothing by a file that is missing.
    let unserved = (!built.virtual_files.is_empty())
        .then(|| Gap::new("virtual files", "no handler serves them"));
    selection
        .gaps
        .clone()
        .into_iter()
        .chain(unaccepted.map(|gap| (gap, false)))
        .chain(unserved.map(|gap| (gap, true)))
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
