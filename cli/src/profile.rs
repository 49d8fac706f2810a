//! `sbx-supervise profile`.

use std::ffi::OsString;

use clap::{Arg, ArgMatches, Command, value_parser};
use sbx::text::escape;
use sbx::{Policy, profiles};

use crate::{Failure, print};

pub(crate) fn command() -> Command {
    let profile = Arg::new("profile")
        .value_name("NAME|FILE")
        .required(true)
        .value_parser(value_parser!(OsString));
    Command::new("profile")
        .about("List and inspect stored policies")
        .subcommand_required(true)
        .subcommand(
            Command::new("list")
                .about("List the built-in profiles, and those in $XDG_CONFIG_HOME/sbx/profiles"),
        )
        .subcommand(
            Command::new("show")
                .about("Check a profile, and print it as it is understood")
                .arg(profile),
        )
}

pub(crate) fn main(matches: &ArgMatches) -> Result<u8, Failure> {
    if let Some(profile) =
        matches.subcommand_matches("show").and_then(|show| show.get_one::<OsString>("profile"))
    {
        let policy = Policy::new().with_profile(profile).map_err(Failure::new)?;
        policy.validate().map_err(Failure::new)?;
        return print(policy.to_toml());
    }
    let names = profiles::list();
    print(names.iter().map(|name| escape(name) + "\n").collect::<String>())
}
