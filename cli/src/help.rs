//! The command's description of itself: `--help`, `completions` and `man`.

use clap::{Arg, ArgMatches, Command, value_parser};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::{Failure, print};

/// Each topic, with its commands.
const TOPICS: [(&str, &str); 5] = [
    ("Running", "run agent"),
    ("Policies", "learn profile handlers"),
    ("Working folders", "branch"),
    ("Named sandboxes", "ps inspect exec update pause resume kill checkpoint restore"),
    ("Setting up", "check completions man"),
];

const EXAMPLES: &str = "\
Examples:
  sbx-supervise check
  sbx-supervise run -w /tmp -m 512M -P 20 -t 30 -- python3 -c 'print(\"hi\")'
  sbx-supervise run --workdir . --dry-run -- ./install.sh
  sbx-supervise run --net-allow-host pypi.org:443 -- curl -I https://pypi.org
  sbx-supervise learn -o build.toml -- make
  sbx-supervise run -p build.toml -- make

`sbx-supervise COMMAND --help` describes a command.";

pub(crate) fn commands() -> [Command; 2] {
    let shell = Arg::new("shell").value_name("SHELL").required(true);
    [
        Command::new("completions")
            .about("Print a shell's completion script")
            .after_help("Example:\n  source <(sbx-supervise completions bash)")
            .arg(shell.value_parser(value_parser!(Shell))),
        Command::new("man")
            .about("Print the manual page")
            .after_help("Example:\n  sbx-supervise man | man -l -"),
    ]
}

/// Lists the commands of `top` by topic, which clap does for options only.
pub(crate) fn by_topic(top: Command) -> Command {
    let (header, literal) = (top.get_styles().get_header(), top.get_styles().get_literal());
    let mut template = String::from("{about}\n\n{usage-heading} {usage}\n\n");
    for (topic, names) in TOPICS {
        template += &format!("{header}{topic}:{header:#}\n");
        for command in names.split(' ').filter_map(|name| top.find_subcommand(name)) {
            let (name, about) = (command.get_name(), command.get_about().unwrap_or_default());
            template += &format!("  {literal}{name:13}{literal:#}{about}\n");
        }
        template += "\n";
    }
    template += &format!("{header}Options:{header:#}\n{{options}}{{after-help}}");
    top.help_template(template).after_help(EXAMPLES)
}

pub(crate) fn completions(mut top: Command, matches: &ArgMatches) -> Result<u8, Failure> {
    let shell = matches.get_one::<Shell>("shell").ok_or_else(|| Failure::new("name a shell"))?;
    // The script is generated into memory, because the generator panics if its reader closes the pipe.
    let (name, mut script) = (top.get_name().to_owned(), Vec::new());
    clap_complete::generate(*shell, &mut top, name, &mut script);
    // For Bash, clap_complete 4.6 spells the dash in our name in two ways, so no flag would complete.
    print(String::from_utf8_lossy(&script).replace("sbx__subcmd__supervise", "sbx__supervise"))
}

/// One page for all commands, so that it can be read from a pipe.
pub(crate) fn man(top: Command) -> Result<u8, Failure> {
    let mut top = top.disable_help_subcommand(true);
    top.build();
    let (page, mut text) = (Man::new(top.clone()), Vec::new());
    page.render_title(&mut text)
        .and_then(|()| page.render_name_section(&mut text))
        .and_then(|()| page.render_synopsis_section(&mut text))
        .and_then(|()| page.render_options_section(&mut text))
        .map_err(Failure::new)?;
    let mut text = String::from_utf8_lossy(&text).into_owned() + ".SH EXAMPLES\n";
    text += &verbatim(EXAMPLES.trim_start_matches("Examples:\n"));
    let names = TOPICS.iter().flat_map(|(_, names)| names.split(' '));
    for command in names.filter_map(|name| top.find_subcommand(name)) {
        describe(command, command.get_name(), &mut text).map_err(Failure::new)?;
    }
    print(text)
}

/// Adds a section for `command`, which is called by `words`, and one for each command beneath it.
fn describe(command: &Command, words: &str, text: &mut String) -> std::io::Result<()> {
    let (page, mut sections) = (Man::new(command.clone()), Vec::new());
    page.render_description_section(&mut sections)?;
    page.render_options_section(&mut sections)?;
    let sections = String::from_utf8_lossy(&sections).replace(".SH DESCRIPTION\n", ".PP\n");
    *text += &format!(".SH \"{}\"\n", words.to_uppercase());
    *text += &verbatim(&command.clone().render_usage().to_string());
    *text += &sections.replace(".SH OPTIONS\n", "").replace("\n.SH ", "\n.SS ");
    if let Some(notes) = command.get_after_help() {
        *text += ".SS NOTES\n";
        *text += &verbatim(&notes.to_string());
    }
    command
        .get_subcommands()
        .try_for_each(|inner| describe(inner, &format!("{words} {}", inner.get_name()), text))
}

/// Roff that shows `text` as it is, so that it can be pasted into a shell.
fn verbatim(text: &str) -> String {
    let text = text.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq");
    let lines: String = text.lines().map(|line| format!("\\&{line}\n")).collect();
    format!(".nf\n{lines}.fi\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_one_topic() {
        for name in crate::command().get_subcommands().map(Command::get_name) {
            let listed = TOPICS.iter().flat_map(|(_, names)| names.split(' '));
            assert_eq!(listed.filter(|listed| *listed == name).count(), 1, "{name}");
        }
    }
}
