//! Starts a Python guest once, and runs four copy-on-write clones of it.

use sbx::Policy;
use sbx::clones::Template;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let template = Template::start(
        Policy::new().max_memory(256 << 20),
        ["python3", "-c", include_str!("clones.py")],
    )?;
    for clone in (0..4).map(|id| template.fork(id)).collect::<Result<Vec<_>, _>>()? {
        let output = clone.wait()?;
        println!("{}, {}", sbx::text::escape(output.stdout.trim_ascii_end()), output.status);
    }
    Ok(())
}
