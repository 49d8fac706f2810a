//! Nothing of the supervisor shows to a guest.

use crate::world::{World, eventually, python};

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

#[test]
fn the_view_of_proc_is_reached_however_a_path_is_spelled() {
    let code = "
    def read(path, flags=0, **at): attempt(lambda: os.read(os.open(path, flags, **at), 1))
    here = os.getcwd()
    for name, text in ('file', '/proc/self/stat'), ('folder', '/proc/self'), ('chain', 'folder'):
        if not os.path.islink(name): os.symlink(text, name)
    read('file'); read(here + '/file'); read('chain/stat', os.O_NOFOLLOW)
    read('file', dir_fd=os.open('.', 0)); read('/usr/../proc/self/stat'); read('/dev/fd/../stat')
    for flags in os.O_RDONLY, os.O_PATH:
        read('stat', os.O_NOFOLLOW, dir_fd=os.open('folder', flags))
        read('self/stat', dir_fd=os.open('/proc', flags))
    read(f'/dev/fd/{os.dup2(os.open(\"file\", 0), 99)}')
    os.chdir('folder'); read('stat'); read('stat', os.O_NOFOLLOW); read('../uptime')";
    let (world, flags, all) = (World::new(), ["-w", ".", "-r", "/proc"], "ok ".repeat(14));
    world.contrast(&flags, code, &all, &all);
    // The descriptor is the first of its kind in the sandbox, and outlives the process that opened it.
    for mode in ["os.O_RDONLY", "os.O_PATH"] {
        let code = format!(
            "
    folder, parent = os.open('/proc/sys/kernel', {mode}), os.getpid()
    if os.fork(): os._exit(0)
    while os.getppid() == parent: time.sleep(0.01)
    attempt(lambda: os.open('ostype', os.O_NOFOLLOW, dir_fd=folder))"
        );
        let piped = ["sh", "-c", "\"$@\" | cat", "sh"].map(String::from);
        world.run(&flags, &[&piped[..], &python(&code)].concat()).prints("ok");
    }
}

#[test]
fn a_descriptor_of_proc_lists_only_the_sandbox_wherever_it_came_from() {
    let world = World::new();
    let list =
        |fd| python(&format!("print(sum(name.isdigit() for name in os.listdir({fd})) == 1)"));
    let holder = ["sh", "-c", "exec \"$@\" 7</proc", "sh"].map(String::from);
    for fd in ["7", "os.open('.', 0, dir_fd=os.open('/proc', os.O_PATH))"] {
        let kept = if fd == "7" { &["--keep-fd", "7"][..] } else { &[] };
        let confined = world.confined(&[&["-r", "/proc"], kept].concat(), &list(fd));
        world.host(&[&holder[..], &confined].concat()).prints("True");
        world.host(&[holder.to_vec(), list(fd).to_vec()].concat()).prints("False");
    }
}
