//! What a program may do.

mod anchors;
mod check;
mod namespaces;
mod nesting;
pub mod profiles;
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
use sbx_core::{Settings, Syscall, SyscallSet, text};
use values::{
    Codec, Count, Descriptor, Forward, Moment, NameServer, Percent, Ports, Seed, Size, Span,
    Switch, Text, UserPath, Word,
};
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

/// A policy or profile that is not valid. The message names the key, and the file and line if any.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{}{}{problem}", place.as_ref().map_or(String::new(), |place| format!("{place}: ")), key.map_or(String::new(), |key| format!("{key}: ")))]
pub struct PolicyError {
    place: Option<String>,
    key: Option<&'static str>,
    problem: String,
}

impl PolicyError {
    pub(crate) fn new(key: Option<&'static str>, problem: impl Into<String>) -> Self {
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

/// Declares each key once, as a field, a builder method and a profile key.
macro_rules! policy {
    (
        single { $($(#[$s_doc:meta])* $s:ident: $s_type:ty = $default:expr, $s_codec:ty;)* }
        optional { $($(#[$o_doc:meta])* $o:ident: $o_type:ty, $o_codec:ty;)* }
        list { $($(#[$l_doc:meta])* $l:ident: $l_type:ty, $l_codec:ty;)* }
    ) => {
        /// What a program may do. Each field has a builder method, a profile key and a flag.
        ///
        /// ```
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
            /// Handlers to make from the [`Registry`](crate::Registry), in order, with their settings.
            pub handlers: Vec<(String, Settings)>,
        }

        impl Default for Policy {
            fn default() -> Self {
                Self { $($l: Vec::new(),)* $($o: None,)* $($s: $default,)* env: BTreeMap::new(), handlers: Vec::new() }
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
                    Self { $o: Some(value.into()), ..self }
                }
            )*
            $(
                #[doc = concat!("Sets [`", stringify!($s), "`](field@Self::", stringify!($s), ").")]
                pub fn $s(self, value: $s_type) -> Self {
                    Self { $s: value, ..self }
                }
            )*

            fn assign(&mut self, key: &str, text: &OsStr) -> Result<(), String> {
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
                Ok(())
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
                $(if self.$s != default.$s {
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
        base: bool = true, Switch;
        /// The most live processes, the first included.
        max_processes: usize = 64, Count;
        /// The most live threads in the sandbox.
        max_threads: usize = 4096, Count;
        /// The system calls that are allowed.
        syscalls: SyscallSet = SyscallSet::Default, Word;
        /// What a forbidden system call leads to.
        on_violation: OnViolation = OnViolation::Errno, Word;
        /// Whether the host's abstract sockets, System V IPC and message queues are out of reach.
        isolate_ipc: bool = true, Switch;
        /// Whether processes outside the sandbox are safe from its signals.
        isolate_signals: bool = true, Switch;
        /// Whether an allowed name may lead to a loopback, private or link-local address.
        net_allow_private: bool = false, Switch;
        /// Whether the guest has a private port space, in which it may bind any port.
        port_remap: bool = false, Switch;
        /// Whether the wall clock stands still, at `time_start` or at the launch.
        time_freeze: bool = false, Switch;
        /// Whether to turn off address space randomization.
        no_randomize_memory: bool = false, Switch;
        /// Whether to turn off transparent huge pages.
        no_huge_pages: bool = false, Switch;
        /// Whether to turn off core dumps.
        no_coredump: bool = false, Switch;
        /// Whether to drop all variables but `PATH`, `HOME`, `TERM`, `LANG`, `USER` and `SHELL`.
        clean_env: bool = false, Switch;
        /// How the working folder is made copy-on-write.
        fs_isolation: FsIsolation = FsIsolation::Auto, Word;
        /// Whether to discard the changes to the working folder, however the run ends.
        dry_run: bool = false, Switch;
        /// Whether the guest is user and group 0, in a user namespace. It gains no rights by that.
        privileged: bool = false, Switch;
        /// Whether the `chroot` can be written, in a layer in memory that is thrown away.
        chroot_layer: bool = false, Switch;
        /// Whether to close inherited descriptors above 2.
        close_fds: bool = true, Switch;
        /// Whether to refuse to run on a host that lacks a protection.
        strict: bool = true, Switch;
    }
    optional {
        /// The most memory that the whole tree may have in use, in bytes.
        max_memory: u64, Size;
        /// The share of one core that the whole tree may use, in percent.
        max_cpu: u32, Percent;
        /// The longest that the run may take.
        timeout: Duration, Span;
        /// The most CPU time that the whole tree may use.
        cpu_time: Duration, Span;
        /// The most descriptors that one process may have.
        max_open_files: usize, Count;
        /// The largest file that may be written, in bytes.
        max_file_size: u64, Size;
        /// The most bytes of standard output and standard error together.
        max_output: u64, Size;
        /// What the wall clock shows at the launch.
        time_start: SystemTime, Moment;
        /// The seed of all that the kernel gives as random. Such bytes are not for secrets.
        random_seed: u64, Seed;
        /// The folder to start in. It is not granted by this.
        cwd: PathBuf, UserPath;
        /// The folder to start in, writable and copy-on-write.
        workdir: PathBuf, UserPath;
        /// The stored branch to run in, in place of a `workdir`.
        branch: String, Text;
        /// The most disk space that the working folder, `TMPDIR` and shared memory may take, in bytes.
        max_disk: u64, Size;
        /// What becomes of the changes after exit code 0. By default they are committed, or kept in a `branch`.
        on_exit: Disposal, Word;
        /// What becomes of them after any other end. By default they are discarded, or kept in a `branch`.
        on_error: Disposal, Word;
        /// The folder that is the guest's root. It is readable, and the grants are bound into it.
        chroot: PathBuf, UserPath;
        /// The guest's host name.
        hostname: String, Text;
    }
    list {
        /// Files and folders to read and execute.
        fs_readable: PathBuf, UserPath;
        /// Files and folders to read, execute and write.
        fs_writable: PathBuf, UserPath;
        /// Paths and globs to carve out of the grants.
        fs_denied: PathBuf, UserPath;
        /// System calls to forbid.
        deny_syscalls: Syscall, Word;
        /// System calls to allow although the set does not.
        allow_syscalls: Syscall, Word;
        /// TCP ports to connect to, on any host.
        net_connect: RangeInclusive<u16>, Ports;
        /// Ports to listen on.
        net_bind: RangeInclusive<u16>, Ports;
        /// Hosts to reach over TCP and UDP, as `HOST[:PORTS]`: a name, `*.name`, an address, a CIDR block or `*`.
        net_allow_hosts: String, Text;
        /// Hosts not to reach whatever is allowed, in the same form.
        net_deny: String, Text;
        /// The name servers to ask, in place of the host's.
        dns_servers: SocketAddr, NameServer;
        /// A loopback port of the host, and the guest's TCP port to forward it to. This turns on `port_remap`.
        publish: (u16, u16), Forward;
        /// Descriptors that the program inherits.
        keep_fds: RawFd, Descriptor;
        /// The namespaces that the guest has of its own.
        unshare: Namespace, Word;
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
    /// let mut policy = sbx::Policy::new();
    /// policy.set("max_memory", "1.5g")?;
    /// assert_eq!(policy.max_memory, Some(3 << 29));
    /// # Ok::<(), sbx::PolicyError>(())
    /// ```
    pub fn set(&mut self, key: &str, value: impl AsRef<OsStr>) -> Result<(), PolicyError> {
        let key = Self::known(key)?;
        self.assign(key, value.as_ref()).map_err(|problem| PolicyError::new(Some(key), problem))
    }

    /// Those of `keys` that differ from the default.
    pub(crate) fn values_of(&self, keys: &[&str]) -> toml::Table {
        self.entries()
            .into_iter()
            .filter(|(key, _)| keys.contains(key))
            .map(|(key, value)| (key.into(), value))
            .collect()
    }

    /// A key outside `keys` in which `other` differs.
    pub(crate) fn differs_beyond(&self, other: &Self, keys: &[&str]) -> Option<&'static str> {
        let tables =
            [("env", self.env != other.env), ("handlers", self.handlers != other.handlers)];
        let differs = |key: &&str| {
            !keys.contains(key)
                && (self.values_of(&[key]) != other.values_of(&[key])
                    || tables.contains(&(*key, true)))
        };
        Self::KEYS.iter().copied().find(differs)
    }

    /// A key other than `handlers` that differs from the default.
    pub(crate) fn first_key(&self) -> Option<&'static str> {
        self.entries().first().map(|(key, _)| *key).or((!self.env.is_empty()).then_some("env"))
    }

    fn known(key: &str) -> Result<&'static str, PolicyError> {
        Self::KEYS.iter().copied().find(|known| *known == key).ok_or_else(|| {
            let hint = text::suggest(key, Self::KEYS.iter().copied());
            PolicyError::new(None, format!("unknown key `{}`{hint}", text::escape(key)))
        })
    }
}
