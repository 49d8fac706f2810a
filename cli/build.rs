//! Links the unwinder into the binary where the C compiler has a static one. Loading libgcc_s would add
//! about 3% to the time that a sandbox takes to start.

use std::path::PathBuf;
use std::process::Command;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let is = |key, value: &str| std::env::var(key).is_ok_and(|own| own == value);
    let is_native = std::env::var("HOST").is_ok_and(|host| is("TARGET", &host));
    let is_static =
        std::env::var("CARGO_CFG_TARGET_FEATURE").is_ok_and(|all| all.contains("crt-static"));
    if !is_native || is_static || !is("CARGO_CFG_TARGET_ENV", "gnu") {
        return;
    }
    let answer = Command::new("cc").arg("-print-file-name=libgcc_eh.a").output();
    let archive =
        answer.map(|answer| PathBuf::from(String::from_utf8_lossy(&answer.stdout).trim()));
    if let Some(archive) = archive.ok().filter(|path| path.is_absolute() && path.is_file()) {
        for argument in
            ["-Wl,--whole-archive".as_ref(), &*archive, "-Wl,--no-whole-archive".as_ref()]
        {
            println!("cargo::rustc-link-arg-bins={}", argument.display());
        }
    }
}
