//! What a program in an sbx sandbox may do, as data: the [`Policy`], its keys, and the profiles that spell it.
//!
//! Nothing here runs anything. Programs use these types through the `sbx` crate, and plug-ins through `sbx-plugin`.
#![forbid(unsafe_code)]

mod anchors;
mod check;
#[cfg(feature = "hosts")]
#[doc(hidden)]
pub mod hosts;
mod namespaces;
mod nesting;
#[doc(hidden)]
pub mod pattern;
pub mod profiles;
mod tasks;
mod values;
mod workdir;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub use namespaces::Namespace;
use nesting::{
    Added, Both, Checked, Either, Inherited, Lowest, Nesting, OnlyIfParent, Own, Parents,
    Strictest, Subset,
};
use sbx_core::{Settings, Syscall, SyscallSet, text};
use values::{
    Codec, Count, Descriptor, Forward, Moment, NameServer, Percent, Ports, Seed, Size, Span,
    Switch, Text, UserPath, Word,
};
use workdir::ProjectGrants;
pub use workdir::{Disposal, FsIsolation};

/// What a violation of the syscall policy leads to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnViolation {
    /// The call fails with `EPERM`.
    #[default]
    Errno,
    /// The sandbox is killed.
    Kill,
}

/// How `max_memory` is enforced.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MemoryMode {
    /// A large request that cannot fit fails with `ENOMEM`, and a sandbox that is over the limit is ended.
    #[default]
    Requests,
    /// A sandbox that is over the limit is ended. No call is intercepted.
    Used,
}

/// A policy or profile that is not valid. The message names the key, and the file and line if any.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}{}{problem}", place.as_ref().map_or(String::new(), |place| format!("{place}: ")), key.map_or(String::new(), |key| format!("{key}: ")))]
pub struct PolicyError {
    place: Option<String>,
    key: Option<&'static str>,
    problem: String,
}

impl PolicyError {
    /// An error about `key`, or about no key in particular.
    pub fn new(key: Option<&'static str>, problem: impl Into<String>) -> Self {
        Self { place: None, key, problem: problem.into() }
    }

    fn at(self, place: String) -> Self {
        Self { place: Some(place), ..self }
    }

    /// The key that is at fault, if it is a known one.
    pub fn key(&self) -> Option<&str> {
        self.key
    }

    /// The message without the file, line and key.
    pub fn problem(&self) -> &str {
        &self.problem
    }
}

/// Declares each key once, as a field, a builder method and a profile key. After its type come the way that it is
/// spelled, from `values`, and the way that it nests, from `nesting`.
macro_rules! policy {
    (
        single { $($(#[$s_doc:meta])* $s:ident: $s_type:ty = $default:expr, $s_codec:ty, $s_nesting:ty;)* }
        optional { $($(#[$o_doc:meta])* $o:ident: $o_type:ty, $o_codec:ty, $o_nesting:ty;)* }
        list { $($(#[$l_doc:meta])* $l:ident: $l_type:ty, $l_codec:ty, $l_nesting:ty;)* }
    ) => {
        /// What a program may do. Each field has a builder method, a profile key and a flag.
        ///
        /// ```
        /// # use sbx_policy as sbx;
        /// use sbx::Policy;
        /// let built = Policy::new().fs_writable("/tmp").max_memory(512 << 20).max_processes(20);
        /// let loaded = Policy::from_toml("fs_writable = ['/tmp']\nmax_memory = '512M'\nmax_processes = 20")?;
        /// assert_eq!(built, loaded);
        /// # Ok::<(), sbx::PolicyError>(())
        /// ```
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub struct Policy {
            $($(#[$l_doc])* pub $l: Vec<$l_type>,)*
            $($(#[$o_doc])* pub $o: Option<$o_type>,)*
            $($(#[$s_doc])* pub $s: $s_type,)*
            /// Environment variables to set.
            pub env: BTreeMap<OsString, OsString>,
            /// Handlers to make from the [`Registry`](sbx_core::Registry), in order, with their settings.
            pub handlers: Vec<(String, Settings)>,
            process_limit: tasks::Given,
            project_grants: ProjectGrants,
        }

        impl Default for Policy {
            fn default() -> Self {
                Self { $($l: Vec::new(),)* $($o: None,)* $($s: $default,)* env: BTreeMap::new(), handlers: Vec::new(), project_grants: ProjectGrants::default(), process_limit: Default::default() }
            }
        }

        impl Policy {
            const KEYS: &[&str] = &[$(stringify!($l),)* $(stringify!($o),)* $(stringify!($s),)* "env", "handlers"];
            const LISTS: &[&str] = &[$(stringify!($l),)*];

            $(
                #[doc = concat!("Adds to [`", stringify!($l), "`](field@Self::", stringify!($l), ").")]
                pub fn $l(mut self, item: impl Into<$l_type>) -> Self {
                    self.$l.push(item.into());
                    self
                }
            )*
            $(
                #[doc = concat!("Sets [`", stringify!($o), "`](field@Self::", stringify!($o), ").")]
                pub fn $o(self, value: argument!($o_type, $o)) -> Self {
                    #[allow(clippy::useless_conversion)]
                    let mut policy = Self { $o: Some(value.into()), ..self };
                    policy.withdraw_project_grants();
                    policy
                }
            )*
            $(
                #[doc = concat!("Sets [`", stringify!($s), "`](field@Self::", stringify!($s), ").")]
                pub fn $s(mut self, value: $s_type) -> Self {
                    self.process_limit.note(stringify!($s));
                    Self { $s: value, ..self }
                }
            )*

            fn assign(&mut self, key: &str, text: &OsStr) -> Result<(), String> {
                self.process_limit.note(key);
                match key {
                    $(stringify!($l) => self.$l.extend(<$l_codec as Codec<$l_type>>::parse_list(text)?),)*
                    $(stringify!($o) => self.$o = Some(<$o_codec>::parse(text)?),)*
                    $(stringify!($s) => self.$s = <$s_codec>::parse(text)?,)*
                    "env" => {
                        let bytes = text.as_bytes();
                        let at = bytes.iter().position(|byte| *byte == b'=').filter(|at| *at > 0);
                        let at = at.ok_or_else(|| format!("`{}` is not of the form NAME=VALUE", text::show(text)))?;
                        self.env.insert(OsStr::from_bytes(&bytes[..at]).into(), OsStr::from_bytes(&bytes[at + 1..]).into());
                    }
                    _ => return Err("expected tables such as [handlers.NAME]".into()),
                }
                self.withdraw_project_grants();
                Ok(())
            }

            /// Takes on the restrictions of `parent`, key by key.
            fn narrow_keys(&mut self, parent: &Self) {
                $(<$l_nesting>::narrow(&mut self.$l, &parent.$l);)*
                $(<$o_nesting>::narrow(&mut self.$o, &parent.$o);)*
                $(<$s_nesting>::narrow(&mut self.$s, &parent.$s);)*
            }

            /// The first key that, taken by itself, allows more than in `parent`.
            fn first_wider_key(&self, parent: &Self) -> Option<&'static str> {
                let keys = [
                    $((stringify!($l), <$l_nesting>::is_within(&self.$l, &parent.$l)),)*
                    $((stringify!($o), <$o_nesting>::is_within(&self.$o, &parent.$o)),)*
                    $((stringify!($s), <$s_nesting>::is_within(&self.$s, &parent.$s)),)*
                ];
                keys.into_iter().find(|(_, is_within)| !is_within).map(|(key, _)| key)
            }

            /// The keys in which `other` differs.
            #[doc(hidden)]
            pub fn keys_that_differ(&self, other: &Self) -> Vec<&'static str> {
                let keys = [
                    $((stringify!($l), self.$l == other.$l),)*
                    $((stringify!($o), self.$o == other.$o),)*
                    $((stringify!($s), self.$s == other.$s),)*
                    ("env", self.env == other.env),
                    ("handlers", self.handlers == other.handlers),
                ];
                keys.into_iter().filter(|(_, is_equal)| !is_equal).map(|(key, _)| key).collect()
            }

            fn list_lengths(&self) -> impl Iterator<Item = (&'static str, usize)> {
                [$((stringify!($l), self.$l.len()),)*].into_iter()
            }

            /// The keys that differ from the default, other than the tables.
            fn entries(&self) -> Vec<(&'static str, toml::Value)> {
                let mut entries = Vec::new();
                $(if !self.$l.is_empty() {
                    entries.push((stringify!($l), toml::Value::Array(self.$l.iter().map(<$l_codec>::show).collect())));
                })*
                $(entries.extend(self.$o.as_ref().map(|value| (stringify!($o), <$o_codec>::show(value))));)*
                let default = Self::default();
                $(if self.$s != default.$s || self.spells_default_of(stringify!($s)) {
                    entries.push((stringify!($s), <$s_codec>::show(&self.$s)));
                })*
                entries
            }
        }
    };
}

/// Paths convert from strings. Numbers do not convert, so that a literal needs no suffix.
macro_rules! argument {
    ($type:ty, cwd) => { impl Into<$type> };
    ($type:ty, chroot) => { impl Into<$type> };
    ($type:ty, hostname) => { impl Into<$type> };
    ($type:ty, workdir) => { impl Into<$type> };
    ($type:ty, branch) => { impl Into<$type> };
    ($type:ty, $other:ident) => { $type };
}

policy! {
    single {
        /// Whether the base policy applies: programs, libraries, the usual devices and a private `TMPDIR`.
        base: bool = true, Switch, Both;
        /// Whether the guest has its own `/tmp`, `/proc`, `/dev/shm`, terminals, IPC, runtime folder and caches.
        private: bool = false, Switch, Either;
        /// The most live processes, the first included. Under `private`, the default is `max_threads`.
        max_processes: usize = 64, Count, Own;
        /// The most live threads in the sandbox.
        max_threads: usize = 4096, Count, Own;
        /// How `max_memory` is enforced.
        memory_mode: MemoryMode = MemoryMode::Requests, Word, Own;
        /// The system calls that are allowed.
        syscalls: SyscallSet = SyscallSet::Default, Word, Strictest;
        /// What a forbidden system call leads to.
        on_violation: OnViolation = OnViolation::Errno, Word, Strictest;
        /// Whether the host's abstract sockets, System V IPC and message queues are out of reach.
        isolate_ipc: bool = true, Switch, Either;
        /// Whether processes outside the sandbox are safe from its signals.
        isolate_signals: bool = true, Switch, Either;
        /// Whether an allowed name may lead to a loopback, private or link-local address.
        net_allow_private: bool = false, Switch, OnlyIfParent;
        /// Whether the guest has a private port space, in which it may bind any port.
        port_remap: bool = false, Switch, Checked;
        /// Whether the wall clock stands still, at `time_start` or at the launch.
        time_freeze: bool = false, Switch, Either;
        /// Whether to turn off address space randomization.
        no_randomize_memory: bool = false, Switch, Either;
        /// Whether to turn off transparent huge pages.
        no_huge_pages: bool = false, Switch, Either;
        /// Whether serial work may be kept on one CPU for a while, which makes intercepted calls cheaper.
        cpu_pinning: bool = true, Switch, Both;
        /// Whether to turn off core dumps.
        no_coredump: bool = false, Switch, Either;
        /// Whether to drop all variables but `PATH`, `HOME`, `TERM`, `LANG`, `USER` and `SHELL`.
        clean_env: bool = false, Switch, Either;
        /// How the working folder is made copy-on-write.
        fs_isolation: FsIsolation = FsIsolation::Auto, Word, Own;
        /// Whether to discard the changes to the working folder, however the run ends.
        dry_run: bool = false, Switch, Own;
        /// Whether the guest is user and group 0, in a user namespace. It gains no rights by that.
        privileged: bool = false, Switch, Own;
        /// Whether the `chroot` can be written, in a layer in memory that is thrown away.
        chroot_layer: bool = false, Switch, Own;
        /// Whether to close inherited descriptors above 2.
        close_fds: bool = true, Switch, Either;
        /// Whether to refuse to run on a host that lacks a protection.
        strict: bool = true, Switch, Either;
    }
    optional {
        /// The most memory that the whole tree may have in use, in bytes.
        max_memory: u64, Size, Lowest;
        /// The share of one core that the whole tree may use, in percent.
        max_cpu: u32, Percent, Own;
        /// The longest that the run may take.
        timeout: Duration, Span, Own;
        /// The most CPU time that the whole tree may use.
        cpu_time: Duration, Span, Own;
        /// The most descriptors that one process may have.
        max_open_files: usize, Count, Lowest;
        /// The largest file that may be written, in bytes.
        max_file_size: u64, Size, Lowest;
        /// The most bytes of standard output and standard error together.
        max_output: u64, Size, Lowest;
        /// What the wall clock shows at the launch.
        time_start: SystemTime, Moment, Inherited;
        /// The seed of all that the kernel gives as random. Such bytes are not for secrets.
        random_seed: u64, Seed, Inherited;
        /// The folder to start in. It is not granted by this.
        cwd: PathBuf, UserPath, Own;
        /// The folder to start in, writable and copy-on-write.
        workdir: PathBuf, UserPath, Checked;
        /// The stored branch to run in, in place of a `workdir`.
        branch: String, Text, Checked;
        /// The most disk space that the working folder, `TMPDIR` and shared memory may take, in bytes.
        max_disk: u64, Size, Lowest;
        /// What becomes of the changes after exit code 0. By default they are committed, or kept in a `branch`.
        on_exit: Disposal, Word, Checked;
        /// What becomes of them after any other end. By default they are discarded, or kept in a `branch`.
        on_error: Disposal, Word, Checked;
        /// The folder that is the guest's root. It is readable, and the grants are bound into it.
        chroot: PathBuf, UserPath, Checked;
        /// The guest's host name.
        hostname: String, Text, Inherited;
    }
    list {
        /// Files and folders to read and execute.
        fs_readable: PathBuf, UserPath, Checked;
        /// Files and folders to read, execute and write.
        fs_writable: PathBuf, UserPath, Checked;
        /// Paths and globs to carve out of the grants.
        fs_denied: PathBuf, UserPath, Added;
        /// Paths and globs whose matches at the launch cannot be read, changed or lost. What the guest makes is its own.
        hide: PathBuf, UserPath, Added;
        /// Paths and globs to take out of `hide`, with all beneath them.
        reveal: PathBuf, UserPath, Checked;
        /// System calls to forbid.
        deny_syscalls: Syscall, Word, Added;
        /// System calls to allow although the set does not.
        allow_syscalls: Syscall, Word, Subset;
        /// TCP ports to connect to, on any host.
        net_connect: RangeInclusive<u16>, Ports, Checked;
        /// Ports to listen on.
        net_bind: RangeInclusive<u16>, Ports, Checked;
        /// Hosts to reach over TCP and UDP, as `HOST[:PORTS]`: a name, `*.name`, an address, a CIDR block or `*`.
        net_allow_hosts: String, Text, Checked;
        /// Hosts not to reach whatever is allowed, in the same form.
        net_deny: String, Text, Added;
        /// The name servers to ask, in place of the host's.
        dns_servers: SocketAddr, NameServer, Parents;
        /// A loopback port of the host, and the guest's TCP port to forward it to. This turns on `port_remap`.
        publish: (u16, u16), Forward, Checked;
        /// Descriptors that the program inherits.
        keep_fds: RawFd, Descriptor, Subset;
        /// The namespaces that the guest has of its own.
        unshare: Namespace, Word, Added;
    }
}

impl Policy {
    /// The base policy, and nothing more.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: impl Into<OsString>, value: impl Into<OsString>) -> Self {
        self.env.insert(name.into(), value.into());
        self
    }

    /// Configures the registered handler `name`, on top of any settings that it has.
    pub fn handler(mut self, name: &str, settings: Settings) -> Self {
        self.configure(name, settings);
        self
    }

    fn configure(&mut self, name: &str, settings: Settings) {
        match self.handlers.iter_mut().find(|(known, _)| known == name) {
            Some((_, earlier)) => earlier.merge(settings),
            None => self.handlers.push((name.to_owned(), settings)),
        }
    }

    /// Sets `key` from text, as a flag would: a single value is replaced, and a list is added to.
    ///
    /// ```
    /// # use sbx_policy as sbx;
    /// let mut policy = sbx::Policy::new();
    /// policy.set("max_memory", "1.5g")?;
    /// assert_eq!(policy.max_memory, Some(3 << 29));
    /// # Ok::<(), sbx::PolicyError>(())
    /// ```
    pub fn set(&mut self, key: &str, value: impl AsRef<OsStr>) -> Result<(), PolicyError> {
        let key = Self::known(key)?;
        self.assign(key, value.as_ref()).map_err(|problem| PolicyError::new(Some(key), problem))
    }

    /// The values of those of `keys` that differ from the default, as a handler's settings.
    #[doc(hidden)]
    pub fn settings_of(&self, keys: &[&str]) -> Result<Settings, PolicyError> {
        let chosen = self.entries().into_iter().filter(|(key, _)| keys.contains(key));
        let table: toml::Table = chosen.map(|(key, value)| (key.into(), value)).collect();
        Settings::of(table).map_err(|error| PolicyError::new(None, error.to_string()))
    }

    /// The keys that differ from the default.
    #[doc(hidden)]
    pub fn keys_that_are_set(&self) -> Vec<&'static str> {
        self.keys_that_differ(&Self::default())
    }

    /// Whether the guest has a private port space.
    #[doc(hidden)]
    pub fn remaps_ports(&self) -> bool {
        self.port_remap || !self.publish.is_empty()
    }

    /// Returns `key` if a policy has it, and otherwise an error that suggests a similar one.
    #[doc(hidden)]
    pub fn known(key: &str) -> Result<&'static str, PolicyError> {
        Self::KEYS.iter().copied().find(|known| *known == key).ok_or_else(|| {
            let hint = text::suggest(key, Self::KEYS.iter().copied());
            PolicyError::new(None, format!("unknown key `{}`{hint}", text::escape(key)))
        })
    }
}

/// An I/O error in the middle of a sentence, without its number.
#[doc(hidden)]
pub fn describe(error: &std::io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::ENOENT) => "no such file or folder".into(),
        Some(number) => nix::errno::Errno::from_raw(number).desc().to_lowercase(),
        None => error.to_string(),
    }
}
