//! Nothing of the supervisor shows to a guest.

use crate::world::{World, eventually};

/// Reads the environment of every process in /proc until the file `done` exists.
const READER: &str = r#"#include <dirent.h>
    int main(void) {
        static char text[1 << 16], path[300];
        int others = 0;
        DIR *proc = opendir("/proc");
        puts("ready"); fflush(0);
        for (time_t end = time(0) + 60; time(0) < end && access("done", F_OK); rewinddir(proc))
            for (struct dirent *entry; (entry = readdir(proc));) {
                if (!atoi(entry->d_name) || atoi(entry->d_name) == getpid()) continue;
                sprintf(path, "/proc/%s/environ", entry->d_name);
                int fd = open(path, O_RDONLY), length = read(fd, text, sizeof text);
                close(fd);
                if (length > 0 && memmem(text, length, "SUPERVISOR_ONLY=", 16)) return puts("supervisor"), 0;
                if (length > 0 && !others++) close(creat("seen", 0600));
            }
        puts(others ? "commands" : "nothing");
    }"#;

#[test]
fn a_joining_command_shows_only_once_it_has_left_the_supervisors_memory() {
    let world = World::new();
    let reader = world.compile("reader", &format!("#include <time.h>\n{READER}"));
    let flags = ["--name", "box", "--clean-env", "-w", ".", "-r", "/proc"];
    let marked = ["env", "SUPERVISOR_ONLY=1"].map(String::from);
    let mut run = world.start(&[&marked[..], &world.confined(&flags, &[reader])].concat());
    assert_eq!(run.line(), "ready");
    assert!(eventually(|| world.cli(&["inspect", "box"]).code == Some(0)));
    for _ in 0..60 {
        world.cli(&["exec", "box", "--", "/bin/sh", "-c", ":"]);
    }
    world.cli(&["exec", "box", "--", "/bin/sh", "-c", "until [ -e seen ]; do :; done"]);
    world.write("done", "");
    assert_eq!(run.line(), "commands");
}
