//! What the topics share.

use std::cell::RefCell;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::chart::Panel;

/// A folder for guests and their files, and what is to be charted.
pub(crate) struct Rig(tempfile::TempDir, pub(crate) RefCell<Vec<Panel>>);

impl Rig {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap(), RefCell::default())
    }

    pub(crate) fn plot(&self, title: &'static str, bars: impl Into<Vec<(&'static str, f64)>>) {
        self.1.borrow_mut().push(Panel { title, bars: bars.into() });
    }

    pub(crate) fn folder(&self) -> &Path {
        self.0.path()
    }

    /// Builds a C program, and returns its path.
    pub(crate) fn compile(&self, name: &str, source: &str) -> String {
        let program = self.folder().join(name);
        let file = program.with_extension("c");
        std::fs::write(&file, source).unwrap();
        output(Command::new("cc").args(["-O2", "-pthread", "-o"]).arg(&program).arg(file));
        program.to_str().unwrap().into()
    }

    /// `sbx-supervise run`, from `$SBX_SUPERVISE` or else from the build that this program is part of.
    pub(crate) fn supervise(&self) -> Command {
        let beside = || std::env::current_exe().unwrap().with_file_name("../sbx-supervise");
        let binary = std::env::var_os("SBX_SUPERVISE").map_or_else(beside, PathBuf::from);
        assert!(binary.exists(), "no {}: run `cargo build --release` first", binary.display());
        let mut command = Command::new(binary);
        command.arg("run").env_remove("LD_LIBRARY_PATH");
        command
    }
}

/// bubblewrap with a read-only root and all its namespaces, if that runs here.
pub(crate) fn bubblewrap() -> Option<Command> {
    static RUNS: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let command = || {
        let mut command = Command::new("bwrap");
        command.args(["--ro-bind", "/", "/", "--unshare-all", "--die-with-parent"]);
        command
    };
    RUNS.get_or_init(|| command().arg("/bin/true").status().is_ok_and(|status| status.success()))
        .then(command)
}

/// What a command prints. It must succeed.
pub(crate) fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// The median of each contender's results. They take turns, so that a drift in speed hits all alike.
pub(crate) fn medians<const N: usize>(
    rounds: usize,
    contenders: [&dyn Fn() -> f64; N],
) -> [f64; N] {
    let results: Vec<_> = (0..rounds).map(|_| contenders.map(|measure| measure())).collect();
    std::array::from_fn(|index| median(results.iter().map(|round| round[index]).collect()))
}

pub(crate) fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

pub(crate) fn show(what: &str, figure: impl Display) {
    println!("  {what:44}{figure}");
}
