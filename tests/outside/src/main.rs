//! The whole command line, with a handler and a plug-in added, one handler replaced and one left out.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use sbx::Registry;
use sbx::handler::{Answer, Call, Errno, Family, Handler, Interests, Result, Syscall};
use sbx::plugin::{Plugin, VirtualFile};
use serde::Deserialize;

/// Allows a number of new folders.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Quota {
    folders: u32,
    #[serde(skip)]
    made: AtomicU32,
}

impl Handler for Quota {
    fn interests(&self) -> Interests {
        Interests::new().family(Family::Mkdir)
    }

    async fn call(&self, _: &Call) -> Result<Answer> {
        let has_room = self.made.fetch_add(1, Relaxed) < self.folders;
        Ok(if has_room { Answer::Pass } else { Answer::Errno(Errno::EDQUOT) })
    }
}

/// Makes every random byte the seed.
#[derive(Deserialize)]
struct Constant {
    random_seed: u8,
}

impl Handler for Constant {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getrandom).advisory()
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let bytes = vec![self.random_seed; call.arg::<usize>(1).min(256)];
        call.write_bytes(call.arg(0), &bytes)?;
        Ok(Answer::Value(bytes.len() as i64))
    }
}

/// The `[handlers.motd]` table.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Motd {
    text: String,
}

/// Shows a text at `/motd`, and reports its length.
fn motd() -> Plugin {
    let plugin = Plugin::new("motd", |setup| {
        let Motd { text } = setup.settings()?;
        let length = text.len();
        setup.virtual_file("/motd", VirtualFile::fixed(text));
        setup.report("length", move || length);
        Ok(())
    });
    plugin.configurable()
}

fn main() -> std::process::ExitCode {
    let registry = Registry::new()
        .register("quota", |quota: Quota| Ok(quota))
        .register("random", |constant: Constant| Ok(constant))
        .plugin(motd())
        .without("clock");
    sbx_supervise::main_with(registry)
}
