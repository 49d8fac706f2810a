//! `--help`, `completions` and `man`.

use crate::world::World;

#[test]
fn help_is_grouped_by_topic_and_has_examples() {
    let world = World::new();
    for (words, parts) in [
        (&["--help"][..], ["Running:\n  run ", "Working folders:\n  branch ", "Examples:\n"]),
        (&["run", "--help"], ["Usage: sbx-supervise run ", "Limits:\n", "Examples:\n"]),
        (&["branch", "--help"], ["  create ", "  rollback ", "Examples:\n"]),
    ] {
        let ran = world.cli(words);
        assert!(parts.iter().all(|part| ran.ok().out.contains(part)), "{ran}");
    }
}

#[test]
fn bash_completes_commands_and_their_flags() {
    let world = World::new();
    world.write("script", &world.cli(&["completions", "bash"]).ok().out);
    let complete = r#". ./script; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        read -r _ _ spec < <(complete -p "$1" | grep -o '. -F [^ ]*')
        "$spec" "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[@]}""#;
    for (typed, offered) in
        [("bra", "branch"), ("run --max-me", "--max-memory"), ("branch diff --pa", "--patch")]
    {
        let words = ["bash", "-c", complete, "bash", "sbx-supervise"].into_iter();
        world.host(&words.chain(typed.split(' ')).collect::<Vec<_>>()).prints(offered);
    }
}

#[test]
fn other_shells_get_a_script_and_unknown_ones_a_list() {
    let world = World::new();
    for shell in ["zsh", "fish", "elvish", "powershell"] {
        let ran = world.cli(&["completions", shell]);
        assert!(["max-memory", "rollback"].iter().all(|word| ran.ok().out.contains(word)), "{ran}");
    }
    world.cli(&["completions", "csh"]).refused("bash");
}

#[test]
fn the_manual_is_one_page_with_every_flag_of_run() {
    let world = World::new();
    let page = world.cli(&["man"]).ok().out.replace("\\-", "-");
    assert_eq!(page.matches("\n.TH sbx-supervise 1 ").count(), 1);
    for part in [".SH \"RUN\"", ".SS LIMITS", ".SH \"BRANCH DIFF\"", "--patch", "Exit status"] {
        assert!(page.contains(part), "{part}");
    }
    let help = world.cli(&["run", "--help"]).out;
    let flags: Vec<_> = help.split_whitespace().filter(|word| word.starts_with("--")).collect();
    assert!(flags.len() > 50);
    flags.iter().for_each(|flag| assert!(page.contains(flag), "{flag}"));
    assert!(!page.contains("detached"));
}
