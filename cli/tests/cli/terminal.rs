//! On a terminal, under a shell with job control, the command behaves like the program itself.

use std::fs::File;
use std::io::{Read, Write};
use std::process::Child;

use nix::fcntl::OFlag;
use nix::pty::{PtyMaster, grantpt, posix_openpt, ptsname_r, unlockpt};

use crate::world::{World, binary, eventually, has_ended, python, state};

/// An interactive shell on a terminal of its own.
struct Terminal {
    master: PtyMaster,
    path: String,
    shell: Child,
    unread: String,
    world: World,
}

impl Terminal {
    fn new() -> Self {
        let flags = OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK;
        let master = posix_openpt(flags).unwrap();
        grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
        let (path, world) = (ptsname_r(&master).unwrap(), World::new());
        let login = format!(
            "
    for number in signal.SIGINT, signal.SIGQUIT, signal.SIGTSTP, signal.SIGHUP: signal.signal(number, signal.SIG_DFL)
    os.setsid(); terminal = os.open('{path}', os.O_RDWR)
    for fd in 0, 1, 2: os.dup2(terminal, fd)
    os.execv('/bin/sh', ['sh', '-i'])"
        );
        let mut command = world.command(&python(&login));
        let shell = command.env("PS1", "prompt>").env("SBX", binary()).spawn().unwrap();
        let mut terminal = Self { master, path, shell, unread: String::new(), world };
        terminal.until("prompt>");
        terminal
    }

    /// Runs `code` in a sandbox, and returns its process id once it has called `ready()`.
    fn run(&mut self, code: &str) -> String {
        let ready = "\n        def ready(): print(f'<{os.getpid()}>', flush=True)";
        let [program, _, source] = python(&format!("{ready}{code}"));
        self.world.write("guest.py", source);
        self.keys(&format!("\"$SBX\" run -r . -- {program} guest.py\n"));
        self.until("<");
        self.until(">")
    }

    fn keys(&mut self, keys: &str) {
        self.master.write_all(keys.as_bytes()).unwrap();
    }

    /// Reads up to and including `text`, and returns what came before it.
    #[track_caller]
    fn until(&mut self, text: &str) -> String {
        let found = eventually(|| {
            let mut buffer = [0; 4096];
            let length = self.master.read(&mut buffer).unwrap_or(0);
            self.unread += &String::from_utf8_lossy(&buffer[..length]);
            self.unread.contains(text)
        });
        assert!(found, "wanted `{text}`, and the terminal shows:\n{}", self.unread);
        let screen = std::mem::take(&mut self.unread);
        let (before, after) = screen.split_once(text).unwrap();
        self.unread = after.into();
        before.into()
    }

    #[track_caller]
    fn ends_with_status(&mut self, status: u8) {
        self.until("prompt>");
        self.keys("echo status=$?.\n");
        self.until(&format!("status={status}."));
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // The kernel hangs up the shell's jobs.
        let _ = self.shell.kill();
        let _ = self.shell.wait();
    }
}

#[test]
fn the_program_has_the_terminal() {
    let mut terminal = Terminal::new();
    let code = "
        ready(); print(input().upper(), os.isatty(0), os.isatty(1), file=open('/dev/tty', 'w'))";
    terminal.run(code);
    terminal.keys("typed\n");
    terminal.until("TYPED True True");
    terminal.ends_with_status(0);
}

#[test]
fn ctrl_c_ends_the_program() {
    let mut terminal = Terminal::new();
    let code = "
        signal.signal(signal.SIGINT, signal.SIG_DFL); ready(); time.sleep(30)";
    terminal.run(code);
    terminal.keys("\x03");
    terminal.ends_with_status(130);
}

#[test]
fn a_caught_ctrl_c_arrives_once() {
    let mut terminal = Terminal::new();
    let code = "
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]); ready()
        sys.exit(40 + sum(bool(signal.sigtimedwait([signal.SIGINT], wait)) for wait in (20, 0.3)))";
    terminal.run(code);
    terminal.keys("\x03");
    terminal.ends_with_status(41);
}

#[test]
fn ctrl_z_stops_the_job_and_fg_resumes_it() {
    let mut terminal = Terminal::new();
    let code = "
        ready()
        for _ in range(2): print(input().upper(), flush=True)
        input(); sys.exit(5)";
    let pid = terminal.run(code);
    for word in ["once", "twice"] {
        terminal.keys("\x1a");
        terminal.until("Stopped");
        terminal.until("prompt>");
        assert!(matches!(state(&pid), Some('t' | 'T')), "{:?}", state(&pid));
        terminal.keys("fg\n");
        terminal.until("guest.py");
        terminal.keys(&format!("{word}\n"));
        terminal.until(&word.to_uppercase());
    }
    terminal.keys("\n");
    terminal.ends_with_status(5);
}

#[test]
fn the_program_sees_the_window_change() {
    use std::os::unix::fs::OpenOptionsExt;
    let mut terminal = Terminal::new();
    let code = "
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGWINCH]); ready()
        print(signal.sigtimedwait([signal.SIGWINCH], 20) and tuple(os.get_terminal_size()))";
    terminal.run(code);
    let device = File::options().read(true).custom_flags(libc::O_NOCTTY).open(&terminal.path);
    let resize = "import fcntl, struct, termios; fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack('4H', 31, 97, 0, 0))";
    assert!(
        terminal.world.command(&python(resize)).stdin(device.unwrap()).status().unwrap().success()
    );
    terminal.until("(97, 31)");
}

#[test]
fn a_hang_up_ends_the_program() {
    let mut terminal = Terminal::new();
    let pid = terminal.run("\n        ready(); time.sleep(30)");
    assert!(!has_ended(&pid));
    drop(terminal);
    assert!(eventually(|| has_ended(&pid)));
}
