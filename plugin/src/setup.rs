//! What a plug-in builds on.

use std::any::Any;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use sbx_core::{
    Access, AnyHandler, Call, Control, Errno, Feature, Gap, Handler, Host, Settings, Syscall,
};
use sbx_handler_broker::socket::{FileCheck, PortMapping};
use sbx_policy::Policy;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{DeniedPaths, Error, Files, Hooks, Plugin, ProcText, VirtualFile, shell_word};

type Later = Box<dyn FnOnce(&mut Setup<'_>) -> Result<(), Error>>;

/// What the launch knows before any plug-in is built.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Context {
    pub files: Files,
    /// `None` if the host is taken to have everything.
    pub host: Option<Host>,
    pub is_adjustable: bool,
    pub is_alone_in_process: bool,
    pub is_learning: bool,
    pub has_kernel_task_limit: bool,
    /// What the handlers intercept that are not plug-ins.
    pub intercepted: Vec<Syscall>,
    pub saved_uptime: Option<Duration>,
    /// The user's own, which win over those of plug-ins.
    pub virtual_files: Vec<(PathBuf, VirtualFile)>,
}

/// What the plug-ins have made.
#[derive(Default)]
#[doc(hidden)]
pub struct Built {
    /// In the order of their plug-ins, each with the position of its own.
    pub handlers: Vec<(usize, AnyHandler)>,
    pub hooks: Hooks,
    pub gaps: Vec<Gap>,
    /// What must be dropped when no process is left.
    pub kept: Vec<Box<dyn Send>>,
    /// Those that no plug-in has taken to serve.
    pub virtual_files: Vec<(PathBuf, VirtualFile)>,
    /// The files that the launch is to cover with these contents, by paths without links.
    pub mounted_files: Vec<(PathBuf, Vec<u8>)>,
    proc_files: Vec<(PathBuf, ProcText)>,
    offers: Vec<Box<dyn Any>>,
}

impl Built {
    /// Builds `plugins` in order, and then runs what they have left for later, last first. An error comes with the
    /// position of its plug-in.
    pub fn new(
        plugins: &[Plugin],
        policy: &Policy,
        access: &mut Access,
        mut context: Context,
    ) -> Result<Self, (usize, Error)> {
        let own_files = std::mem::take(&mut context.virtual_files);
        let (built, later) = (Self::default(), Vec::new());
        let mut setup =
            Setup { plugins, current: 0, policy, access, context, own_files, built, later };
        for (position, plugin) in plugins.iter().enumerate() {
            setup.current = position;
            plugin.build(&mut setup).map_err(|error| (position, error))?;
        }
        while let Some((position, finish)) = setup.later.pop() {
            setup.current = position;
            finish(&mut setup).map_err(|error| (position, error))?;
        }
        setup.built.virtual_files.append(&mut setup.own_files);
        setup.built.handlers.sort_by_key(|(position, _)| *position);
        Ok(setup.built)
    }

    pub fn find<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        self.offers.iter().rev().find_map(|offer| offer.downcast_ref::<Arc<T>>()).cloned()
    }
}

impl fmt::Debug for Built {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Built").field("handlers", &self.handlers).finish_non_exhaustive()
    }
}

/// A sandbox that is about to start, as a [`Plugin`] sees it and adds to it.
pub struct Setup<'a> {
    plugins: &'a [Plugin],
    /// The position of the plug-in that is being built.
    current: usize,
    policy: &'a Policy,
    access: &'a mut Access,
    context: Context,
    own_files: Vec<(PathBuf, VirtualFile)>,
    built: Built,
    later: Vec<(usize, Later)>,
}

/// What there is to know.
impl<'a> Setup<'a> {
    /// The policy.
    pub fn policy(&self) -> &'a Policy {
        self.policy
    }

    /// The plug-in's `[handlers.NAME]` table as a `T`. Without a table, this reads an empty one.
    pub fn settings<T: DeserializeOwned>(&self) -> Result<T, Error> {
        self.table().parse()
    }

    pub(crate) fn table(&self) -> Settings {
        self.plugins[self.current].table_in(self.policy).cloned().unwrap_or_default()
    }

    /// What the guest has been granted.
    pub fn files(&self) -> &Files {
        &self.context.files
    }

    /// Whether the policy may be [updated](Self::on_update) and further commands may join.
    pub fn is_adjustable(&self) -> bool {
        self.context.is_adjustable
    }

    /// Whether the kernel keeps the policy's `max_processes` and `max_threads` by itself.
    pub fn has_kernel_task_limit(&self) -> bool {
        self.context.has_kernel_task_limit
    }

    /// Whether any handler so far intercepts some uses of `call`.
    pub fn is_intercepted(&self, call: Syscall) -> bool {
        let intercepts =
            |(_, handler): &(usize, AnyHandler)| handler.interests().syscalls().contains(&call);
        self.context.intercepted.contains(&call) || self.built.handlers.iter().any(intercepts)
    }

    /// Whether the supervisor's process does nothing but run this sandbox.
    #[doc(hidden)]
    pub fn is_alone_in_process(&self) -> bool {
        self.context.is_alone_in_process
    }

    /// Whether the run is watched in order to learn a policy from it.
    pub fn is_learning(&self) -> bool {
        self.context.is_learning
    }

    /// What a [`VirtualClock`](crate::VirtualClock) showed as the time since boot, if the program is restored from a
    /// checkpoint.
    pub fn saved_uptime(&self) -> Option<Duration> {
        self.context.saved_uptime
    }

    /// Whether the host offers `feature`. A handler that cannot do without one says so with
    /// [`Interests::needs`](sbx_core::Interests::needs) instead, which stops the launch.
    pub fn host_has(&self, feature: Feature) -> bool {
        self.context.host.is_none_or(|host| host.has(feature))
    }

    /// The latest `T` that has been [offered](Self::offer).
    pub fn find<T: ?Sized + 'static>(&self) -> Option<Arc<T>> {
        self.built.find()
    }

    /// A check that allows the socket files that lie in a writable grant and are not denied.
    pub fn socket_file_check(&self) -> FileCheck {
        let (denied, writable) = (self.find::<dyn DeniedPaths>(), self.files().writable.clone());
        let has_own_root = self.files().root.is_some() || self.files().is_private;
        Arc::new(move |call, target| {
            let path = denied
                .as_ref()
                .map_or_else(|| target.path(), |denied| denied.judge(call, target))?;
            let is_elsewhere = || target.file().is_some() && !target.is_writable_by_path(call);
            if writable.iter().any(|root| path.starts_with(root))
                && !(has_own_root && is_elsewhere())
            {
                return Ok(());
            }
            let remedy = format!("-w {}", shell_word(&path));
            Err(call.deny_with(Errno::EACCES, path.as_os_str().as_encoded_bytes(), remedy))
        })
    }
}

/// What there is to add.
impl Setup<'_> {
    /// Adds a handler, under the plug-in's name. Pass an `Arc` to keep a handle on it.
    pub fn handler(&mut self, handler: impl Handler) {
        self.any_handler(AnyHandler::new(self.plugins[self.current].name(), handler));
    }

    pub(crate) fn any_handler(&mut self, handler: AnyHandler) {
        let stage = self.plugins[self.current].traits.stage;
        self.built.handlers.push((self.current, handler.by_default_at(stage)));
    }

    /// The Landlock rules, for rights that the handlers need beyond the guest's. For the guest's own grants, use
    /// [`Plugin::granting`].
    pub fn access(&mut self) -> &mut Access {
        self.access
    }

    /// Puts `file` at the absolute `path`. It needs no grant.
    pub fn virtual_file(&mut self, path: impl Into<PathBuf>, file: VirtualFile) {
        self.built.virtual_files.push((path.into(), file));
    }

    /// Has the file `part` of `/proc` show what `text` makes, if the guest may read it.
    pub fn proc_file(
        &mut self,
        part: impl Into<PathBuf>,
        text: impl Fn(&Call) -> sbx_core::Result<String> + Send + Sync + 'static,
    ) {
        self.built.proc_files.push((part.into(), Box::new(text)));
    }

    /// The virtual files so far, with the user's own last. The plug-in that does [`Duty::Paths`](crate::Duty::Paths)
    /// takes them, [later](Self::later), and must serve them.
    pub fn take_virtual_files(&mut self) -> Vec<(PathBuf, VirtualFile)> {
        self.built.virtual_files.drain(..).chain(self.own_files.drain(..)).collect()
    }

    /// Has the kernel show `file` at `path`, so that no open need be intercepted for it. Returns false if it cannot:
    /// that takes a [private](Files::is_private) guest, a fixed content, and a file that the guest may not replace.
    pub fn mount_file(&mut self, path: &Path, file: &VirtualFile) -> bool {
        let files = &self.context.files;
        let Some(content) = file.fixed.as_ref().filter(|_| files.is_private) else { return false };
        let Some(real) = path.canonicalize().ok().filter(|real| real.is_file()) else {
            return false;
        };
        let is_in_a_process = real.starts_with(format!("/proc/{}", std::process::id()));
        let is_writable = |path: &Path| files.writable.iter().any(|root| path.starts_with(root));
        let can_mount = !is_in_a_process && !is_writable(path) && !is_writable(&real);
        self.built.mounted_files.extend(can_mount.then(|| (real, content.to_vec())));
        can_mount
    }

    /// Takes the [files in `/proc`](Self::proc_file), as [`take_virtual_files`](Self::take_virtual_files) does the others.
    pub fn take_proc_files(&mut self) -> Vec<(PathBuf, ProcText)> {
        std::mem::take(&mut self.built.proc_files)
    }

    /// Lets `keys` change while the sandbox runs. `apply` gets the policy after each update, once that is found valid.
    pub fn on_update(
        &mut self,
        keys: impl IntoIterator<Item = &'static str>,
        apply: impl Fn(&Policy) + Send + Sync + 'static,
    ) {
        self.built.hooks.adjustable_keys.extend(keys);
        self.built.hooks.updates.push(Box::new(apply));
    }

    /// Adds the field `plugins.NAME.FIELD` to the report. `read` is called when no process is left.
    pub fn report<T: Serialize>(
        &mut self,
        field: &str,
        read: impl Fn() -> T + Send + Sync + 'static,
    ) {
        let value =
            move || serde_json::to_value(read()).unwrap_or_else(|error| error.to_string().into());
        let plugin = self.plugins[self.current].name().into();
        self.built.hooks.fields.push((plugin, field.into(), Box::new(value)));
    }

    /// Supplies the `ports` of the report and of the status.
    pub fn report_ports(&mut self, list: impl Fn() -> Vec<PortMapping> + Send + Sync + 'static) {
        self.built.hooks.ports = Some(Box::new(list));
    }

    /// Supplies the `memory_bytes` of the status.
    pub fn report_memory(&mut self, measure: impl Fn(&Control) -> u64 + Send + Sync + 'static) {
        self.built.hooks.memory = Some(Box::new(measure));
    }

    /// Calls `finish` when no process is left, before the report is made. It may wait for as long as the function
    /// that it is given returns false, and may return a notice for the report.
    pub fn on_end(
        &mut self,
        finish: impl Fn(&dyn Fn() -> bool) -> Option<String> + Send + Sync + 'static,
    ) {
        self.built.hooks.endings.push(Box::new(finish));
    }

    /// Keeps `value` until the sandbox has ended.
    pub fn keep(&mut self, value: impl Send + 'static) {
        self.built.kept.push(Box::new(value));
    }

    /// Says that `protection` cannot be had on this host, for `cause`. That stops the launch unless it is best effort.
    pub fn gap(&mut self, protection: &str, cause: &str) {
        self.built.gaps.push(Gap::new(protection, cause));
    }

    /// Lets other plug-ins [find](Self::find) `value` by its type.
    pub fn offer<T: ?Sized + 'static>(&mut self, value: Arc<T>) {
        self.built.offers.push(Box::new(value));
    }

    /// Runs `finish` once every plug-in has been built, so that it can find what any of them offers. A handler that it
    /// adds still has this plug-in's place in the order.
    pub fn later(&mut self, finish: impl FnOnce(&mut Setup<'_>) -> Result<(), Error> + 'static) {
        self.later.push((self.current, Box::new(finish)));
    }
}

impl fmt::Debug for Setup<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Setup")
            .field("plugin", &self.plugins[self.current].name())
            .finish_non_exhaustive()
    }
}
