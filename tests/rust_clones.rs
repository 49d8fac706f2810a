//! The guest's side of the clone protocol. It needs a process with one thread, so this has no test harness.

use sbx::Policy;
use sbx::clones::{Template, serve};

fn main() {
    if std::env::args().any(|arg| arg == "guest") {
        if let Some(id) = serve().unwrap() {
            print!("{id} {}", std::env::var("CLONE_ID").unwrap());
        }
        return;
    }
    let program = std::env::current_exe().unwrap();
    let template = Template::start(
        Policy::new().fs_readable(&program),
        [program.as_os_str(), "guest".as_ref()],
    )
    .unwrap();
    for id in [1, 22] {
        let output = template.fork(id).unwrap().wait().unwrap();
        assert_eq!(
            (output.status.code(), output.stdout),
            (Some(0), format!("{id} {id}").into_bytes())
        );
    }
    assert!(template.finish().success());
    println!("1 passed, 0 failed");
}
