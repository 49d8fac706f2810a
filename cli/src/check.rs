//! `sbx-supervise check`: what this host can enforce.

use std::fmt::Write;

use clap::{Arg, ArgAction, ArgMatches, Command};
use sbx::{Feature, Host, Policy, PrivateRoute, Sandbox};
use serde_json::json;

use crate::{Failure, print};

const FEATURES: [(Feature, &str); 5] = [
    (Feature::Listener, "seccomp_listener"),
    (Feature::Ptrace, "ptrace"),
    (Feature::DescriptorCopies, "pidfd_getfd"),
    (Feature::FastWakeups, "fast_wakeups"),
    (Feature::ReliableReplies, "reliable_replies"),
];

pub(crate) fn command() -> Command {
    let json = Arg::new("json").long("json").action(ArgAction::SetTrue).help("Print JSON");
    Command::new("check")
        .about("Show what this host can enforce, and how to get the rest")
        .arg(json)
}

pub(crate) fn main(matches: &ArgMatches) -> Result<u8, Failure> {
    let host = Host::probe();
    let gaps = Sandbox::new(Policy::new()).host(host).gaps().map_err(Failure::new)?;
    let kernel =
        nix::sys::utsname::uname().map(|name| sbx::text::show(name.release())).unwrap_or_default();
    let route = PrivateRoute::probe();
    // Ubuntu lets anyone make the namespace, and then refuses what is done in it.
    let namespaces = Sandbox::new(Policy::new().hostname("sbx")).host(host).gaps().map(drop);
    if matches.get_flag("json") {
        let gaps: Vec<_> = gaps.iter().map(ToString::to_string).collect();
        let mut facts = json!({"version": 1, "kernel": kernel, "landlock_abi": host.landlock_abi(), "not_enforced": gaps});
        for (feature, name) in FEATURES {
            facts[name] = host.has(feature).into();
        }
        facts["user_namespaces"] = namespaces.is_ok().into();
        facts["private"] = json!(route);
        return print(format_args!("{facts:#}\n"));
    }
    let mut text =
        format!("{:18}{kernel}\n{:18}{}\n", "kernel", "landlock_abi", host.landlock_abi());
    for (feature, name) in FEATURES {
        let state =
            if host.has(feature) { "yes".into() } else { format!("no: {}", feature.advice()) };
        let _ = writeln!(text, "{name:18}{state}");
    }
    let namespaces = namespaces.map_or_else(|error| format!("no: {error}"), |()| "yes".into());
    let route = match route {
        PrivateRoute::Supervisor { reason, .. } => {
            format!("by the supervisor, which is slower: {reason}")
        }
        _ => "by the kernel".into(),
    };
    let _ = writeln!(text, "{:18}{namespaces}\n{:18}{route}", "user_namespaces", "private");
    if gaps.is_empty() {
        text += "\nThis host enforces the whole default policy.\n";
    } else {
        text += "\nThis host cannot enforce the following, so a run needs --best-effort:\n";
        text.extend(gaps.iter().map(|gap| format!("  {gap}\n")));
    }
    print(text)
}
