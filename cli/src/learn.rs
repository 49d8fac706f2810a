//! `sbx-supervise learn`.

use std::ffi::OsString;
use std::io::Write;
use std::path::PathBuf;

use clap::{Arg, ArgMatches, Command, value_parser};
use sbx::text::{escape, show};
use sbx::{Sandbox, profiles};

use crate::{Failure, run, say};

pub(crate) fn command() -> Command {
    let output = Arg::new("output")
        .short('o')
        .long("output")
        .value_name("NAME|FILE")
        .required(true)
        .help("The profile to write");
    let server = Arg::new("dns-server")
        .long("dns-server")
        .value_name("ADDR[:PORT]")
        .help("Ask this name server");
    Command::new("learn")
        .about("Watch a trusted run, and write a profile under which it runs again")
        .after_help("The watched run can reach all of your files and the whole network. Learn only from programs that you trust.")
        .args([output.value_parser(value_parser!(OsString)), server])
        .args(run::command_args())
}

pub(crate) fn main(matches: &ArgMatches) -> Result<u8, Failure> {
    let path: PathBuf =
        profiles::path(matches.get_one::<OsString>("output").cloned().unwrap_or_default())
            .map_err(Failure::new)?;
    let unwritable = |error| Failure::new(format!("cannot write {}: {error}", show(&path)));
    if profiles::folder().as_deref() == path.parent() {
        path.parent().map_or(Ok(()), std::fs::create_dir_all).map_err(unwritable)?;
    }
    // A bad path is found before the run, and an old profile is kept until there is a new one.
    let is_new = !path.exists();
    let mut file =
        std::fs::File::options().append(true).create(true).open(&path).map_err(unwritable)?;

    let mut settings = sbx::Policy::new();
    matches
        .get_one::<String>("dns-server")
        .map_or(Ok(()), |server| settings.set("dns_servers", server))
        .map_err(Failure::new)?;
    let keep_server = |mut policy: sbx::Policy| {
        policy.dns_servers.clone_from(&settings.dns_servers);
        policy
    };
    let command = run::command_line(matches);
    let attended = run::attend(Sandbox::learning().map_policy(keep_server), &command);
    let (report, _) = attended.inspect_err(|_| _ = is_new.then(|| std::fs::remove_file(&path)))?;
    let learned = report.learned.clone().ok_or_else(|| Failure::new("nothing was learned"))?;

    let words: Vec<_> = command.iter().map(|word| escape(word.as_encoded_bytes())).collect();
    let text = format!(
        "# Learned from: {:.200}\n{}",
        words.join(" "),
        keep_server(learned.policy).to_toml()
    );
    let _ = file.set_len(0);
    file.write_all(text.as_bytes()).map_err(unwritable)?;
    learned.warnings.iter().for_each(|warning| say(format_args!("sbx-supervise: note: {warning}")));
    if !report.success() {
        say(
            "sbx-supervise: note: the program failed, so the profile may lack what a whole run needs",
        );
    }
    say(format_args!("sbx-supervise: wrote {}", show(&path)));
    Ok(report.exit_status())
}
