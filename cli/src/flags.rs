//! The flags that set policy. Each names a key, and the library parses its value.

use std::ffi::{OsStr, OsString};

use clap::{Arg, ArgAction, ArgMatches, value_parser};
use sbx::handler::Settings;
use sbx::{Policy, PolicyError};
use serde_json::json;

use crate::Failure;

struct Flag {
    /// The long name, after the short one and a space if there is one.
    names: &'static str,
    key: &'static str,
    value: Value,
    help: &'static str,
}

enum Value {
    /// The flag takes a value, which has this name in the help.
    Named(&'static str),
    /// The flag sets its key to this.
    Fixed(&'static str),
}

const fn takes(
    names: &'static str,
    value: &'static str,
    key: &'static str,
    help: &'static str,
) -> Flag {
    Flag { names, key, value: Value::Named(value), help }
}

const fn sets(names: &'static str, key: &'static str, to: bool, help: &'static str) -> Flag {
    Flag { names, key, value: Value::Fixed(if to { "true" } else { "false" }), help }
}

#[rustfmt::skip]
const GROUPS: &[(&str, &[Flag])] = &[
    ("Files", &[
        takes("r readable", "PATH", "fs_readable", "Allow reading and executing a file or folder"),
        takes("w writable", "PATH", "fs_writable", "Allow writing it too"),
        takes("deny", "PATH|GLOB", "fs_denied", "Carve this out of the grants, such as '**/.env'"),
        takes("hide", "PATH|GLOB", "hide", "Hide what matches at the launch; what the program makes is its own"),
        takes("reveal", "PATH|GLOB", "reveal", "Take this out of what is hidden"),
        sets("no-base", "base", false, "Drop the base policy: system programs, libraries, devices and TMPDIR"),
        sets("private", "private", true, "Give the guest its own /tmp, /proc, /dev/shm, terminals, IPC, runtime folder and caches"),
        sets("no-private", "private", false, "Turn that off, as under a profile that has it"),
    ]),
    ("Working folder", &[
        takes("workdir", "DIR", "workdir", "Start there, with a copy-on-write view of it"),
        takes("branch", "NAME", "branch", "Run in a stored branch, and keep the changes in it"),
        takes("fs-isolation", "KIND", "fs_isolation", "auto (the default), overlayfs, branchfs or none"),
        takes("max-disk", "SIZE", "max_disk", "Disk space for the changes, TMPDIR and shared memory together"),
        takes("on-exit", "ACTION", "on_exit", "After exit code 0: commit (the default), abort or keep"),
        takes("on-error", "ACTION", "on_error", "After any other end: commit, abort (the default) or keep"),
        sets("dry-run", "dry_run", true, "List the changes, then discard them"),
    ]),
    ("Limits", &[
        takes("m max-memory", "SIZE", "max_memory", "Memory in use by the whole tree, such as 512M"),
        takes("memory-mode", "MODE", "memory_mode", "requests (the default) also refuses large requests; used only measures"),
        takes("P max-processes", "N", "max_processes", "Live processes, the first included [default: 64, or --max-threads under --private]"),
        takes("max-threads", "N", "max_threads", "Live threads [default: 4096]"),
        takes("c max-cpu", "PERCENT", "max_cpu", "Share of one core for the whole tree"),
        takes("t timeout", "DURATION", "timeout", "Wall time, such as 30, 0.5 or 2m"),
        takes("cpu-time", "DURATION", "cpu_time", "CPU time of the whole tree"),
        takes("max-open-files", "N", "max_open_files", "Descriptors in each process"),
        takes("max-file-size", "SIZE", "max_file_size", "Size of each file written"),
        takes("max-output", "SIZE", "max_output", "Standard output and error together"),
    ]),
    ("Network", &[
        takes("net-connect", "PORTS", "net_connect", "Allow TCP to these ports on any host, such as 80,443"),
        takes("net-bind", "PORTS", "net_bind", "Allow listening on these ports, such as 8000-8100"),
        takes("net-allow-host", "HOST[:PORTS]", "net_allow_hosts", "Allow TCP and UDP to a name, *.name, address, CIDR block or *"),
        takes("net-deny", "HOST[:PORTS]", "net_deny", "Refuse these, whatever is allowed"),
        sets("net-allow-private", "net_allow_private", true, "Let allowed names lead to loopback, private or link-local addresses"),
        takes("dns-server", "ADDR[:PORT]", "dns_servers", "Ask this name server [default: the host's]"),
        sets("port-remap", "port_remap", true, "Give the guest a private port space: it can bind any port, and reach its own"),
        takes("publish", "HOSTPORT:PORT", "publish", "Forward a loopback port of the host to one of the guest's"),
    ]),
    ("System calls", &[
        takes("syscalls", "SET", "syscalls", "default (a blocklist), allowlist (general programs) or strict (pure computation)"),
        takes("deny-syscall", "NAME", "deny_syscalls", "Forbid a call"),
        takes("allow-syscall", "NAME", "allow_syscalls", "Allow a call that the set forbids"),
        takes("on-violation", "ACTION", "on_violation", "errno (the default) or kill"),
        sets("isolate-ipc", "isolate_ipc", true, "Keep away the host's abstract sockets and System V IPC (the default)"),
        sets("no-isolate-ipc", "isolate_ipc", false, "Share them"),
        sets("isolate-signals", "isolate_signals", true, "Refuse signals to processes outside (the default)"),
        sets("no-isolate-signals", "isolate_signals", false, "Allow them"),
        sets("best-effort", "strict", false, "Run even if the host lacks a protection, and say which"),
    ]),
    ("Repeatable runs", &[
        takes("time-start", "TIME", "time_start", "Start the wall clock here: RFC 3339, a date (UTC) or Unix seconds"),
        sets("time-freeze", "time_freeze", true, "Hold the wall clock still; sleeps and timeouts go on working"),
        takes("random-seed", "N", "random_seed", "Derive all of the kernel's randomness from this; not for secrets"),
        sets("no-randomize-memory", "no_randomize_memory", true, "Turn off address space randomization"),
        sets("no-cpu-pinning", "cpu_pinning", false, "Never keep serial work on one CPU"),
        sets("no-huge-pages", "no_huge_pages", true, "Turn off transparent huge pages"),
        sets("no-coredump", "no_coredump", true, "Turn off core dumps"),
    ]),
    ("Namespaces", &[
        takes("unshare", "LIST|all", "unshare", "Add namespaces: user, pid, mount, net, uts, ipc"),
        takes("hostname", "NAME", "hostname", "Give the guest this host name"),
        sets("privileged", "privileged", true, "Be user 0 inside, with no more rights"),
        takes("chroot", "DIR", "chroot", "Make this folder the root, with the grants bound in"),
        sets("chroot-layer", "chroot_layer", true, "Make that root writable, in a layer that is thrown away"),
    ]),
    ("Environment", &[
        takes("cwd", "DIR", "cwd", "Start in this folder; it is not granted by this"),
        takes("env", "K=V", "env", "Set a variable"),
        sets("clean-env", "clean_env", true, "Keep only PATH, HOME, TERM, LANG, USER and SHELL"),
        takes("keep-fd", "N", "keep_fds", "Pass on an inherited descriptor"),
        sets("no-close-fds", "close_fds", false, "Pass on all inherited descriptors"),
    ]),
];

impl Flag {
    fn may_be(&self, word: &OsStr) -> bool {
        match word.as_encoded_bytes() {
            [b'-', b'-', long @ ..] => long.starts_with(self.long().as_bytes()),
            [b'-', short, ..] => self.names.as_bytes().starts_with(&[*short, b' ']),
            _ => false,
        }
    }

    fn long(&self) -> &'static str {
        self.names.split_once(' ').map_or(self.names, |(_, long)| long)
    }

    fn arg(&self) -> Arg {
        let short = self.names.split_once(' ').and_then(|(short, _)| short.chars().next());
        let arg = Arg::new(self.long()).long(self.long()).short(short).help(self.help);
        let arg = arg.action(ArgAction::Append).value_parser(value_parser!(OsString));
        match self.value {
            Value::Named(name) => arg.value_name(name).allow_negative_numbers(true),
            Value::Fixed(value) => arg.num_args(0).default_missing_value(value),
        }
    }
}

fn all() -> impl Iterator<Item = &'static Flag> {
    GROUPS.iter().flat_map(|(_, flags)| *flags)
}

/// The flags that fill in `[handlers.NAME]` tables: name, value, handler, key, whether it adds to a list, and help.
#[rustfmt::skip]
const HANDLER_FLAGS: [(&str, &str, &str, &str, bool, &str); 6] = [
    ("rule", "RULE", "rules", "rules", true, "CALLS:ACTION[:when=N], where ACTION is errno=E, return=N, delay=D, short=N or kill"),
    ("trace", "FILE", "trace", "file", false, "Log calls as JSON Lines"),
    ("trace-syscalls", "LIST", "trace", "syscalls", true, "Trace only these calls, such as @open,connect"),
    ("trace-results", "", "trace", "results", false, "Also log what each call returned, which is slower"),
    ("trace-summary", "", "trace", "summary", false, "Print a table of the traced calls at the end"),
    ("external", "COMMAND", "external", "command", false, "Have this command decide on calls, over JSON Lines"),
];

/// Returns all policy flags, or only those that `words` seem to use if it is given.
pub(crate) fn args(words: Option<&[OsString]>) -> impl Iterator<Item = Arg> {
    let is_wanted =
        move |flag: &&Flag| words.is_none_or(|words| words.iter().any(|word| flag.may_be(word)));
    let grouped = GROUPS.iter().flat_map(move |(heading, flags)| {
        flags.iter().filter(is_wanted).map(|flag| flag.arg().help_heading(*heading))
    });
    grouped.chain(handler_args())
}

/// The flags with these long names.
pub(crate) fn some(names: &[&str]) -> impl Iterator<Item = Arg> {
    all().filter(|flag| names.contains(&flag.long())).map(Flag::arg)
}

/// The keys and values that the flags set.
pub(crate) fn changes(matches: &ArgMatches) -> Vec<(String, OsString)> {
    let values = |flag: &'static Flag| {
        matches
            .try_get_many::<OsString>(flag.long())
            .ok()
            .flatten()
            .into_iter()
            .flatten()
            .map(|value| (flag.key.into(), value.clone()))
    };
    all().flat_map(values).collect()
}

/// `--profile`, and the flags that configure handlers.
pub(crate) fn handler_args() -> impl Iterator<Item = Arg> {
    let profile = Arg::new("profile").short('p').long("profile").value_name("NAME|FILE");
    let profile =
        profile.help("Start from a profile; flags override its values and add to its lists");
    let arg =
        |(name, value, .., help): (&'static str, &'static str, &str, &str, bool, &'static str)| {
            let arg = Arg::new(name)
                .long(name)
                .help(help)
                .help_heading("Handlers")
                .action(ArgAction::Append);
            if value.is_empty() {
                arg.num_args(0).default_missing_value("")
            } else {
                arg.value_name(value)
            }
        };
    [profile.action(ArgAction::Append).value_parser(value_parser!(OsString))]
        .into_iter()
        .chain(HANDLER_FLAGS.map(arg))
}

/// Builds the policy by applying the profiles in order, and then the flags in order.
pub(crate) fn policy(matches: &ArgMatches) -> Result<Policy, Failure> {
    let values = |name| matches.try_get_many::<OsString>(name).ok().flatten().into_iter().flatten();
    // A built-in profile must know whether the flags give a working folder. They set the real value below.
    let has_flag = |name| values(name).next().is_some();
    let mut policy = Policy::new();
    policy.workdir = (has_flag("workdir") || has_flag("branch")).then(|| ".".into());
    policy = values("profile").try_fold(policy, Policy::with_profile).map_err(Failure::new)?;
    // Either flag replaces a profile's working folder, whichever key that was given by.
    if has_flag("workdir") || has_flag("branch") {
        (policy.workdir, policy.branch) = (None, None);
    }
    let mut given: Vec<(usize, &Flag, &OsStr)> = Vec::new();
    for flag in all().filter(|flag| values(flag.long()).next().is_some()) {
        let places = matches.indices_of(flag.long()).into_iter().flatten();
        given.extend(
            places.zip(values(flag.long())).map(|(place, value)| (place, flag, value.as_os_str())),
        );
    }
    given.sort_by_key(|(place, ..)| *place);
    let blame = |flag: &Flag, error: &PolicyError| {
        Failure::new(format!("--{}: {}", flag.long(), error.problem()))
    };
    for (_, flag, value) in &given {
        policy.set(flag.key, value).map_err(|error| blame(flag, &error))?;
    }
    for (name, value_name, handler, key, is_list, _) in HANDLER_FLAGS {
        for text in matches.try_get_many::<String>(name).ok().flatten().into_iter().flatten() {
            let value = if value_name.is_empty() {
                json!(true)
            } else if is_list {
                json!([text])
            } else {
                json!(text)
            };
            policy =
                policy.handler(handler, Settings::of(json!({key: value})).map_err(Failure::new)?);
        }
    }
    policy.validate().map_err(|error| {
        match given.iter().rfind(|(_, flag, _)| Some(flag.key) == error.key()) {
            Some((_, flag, _)) => blame(flag, &error),
            None => Failure::new(error),
        }
    })?;
    Ok(policy)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_names_a_key() {
        for flag in all() {
            let known = Policy::new()
                .set(flag.key, "")
                .err()
                .is_none_or(|error| error.key() == Some(flag.key));
            assert!(known, "{}", flag.names);
        }
    }
}
