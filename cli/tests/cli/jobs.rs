//! A guest has job control over its own processes, and over no other job of its terminal.

use crate::world::{World, python};

/// Runs the rest of its arguments on a new terminal, on which another job is running. The command gets that
/// job's group in `JOB`, and the first argument says which of the two has the foreground.
const SESSION: &str = "
    import pty, subprocess
    output = os.dup(1); child, master = pty.fork()
    if child: sys.exit(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    signal.signal(signal.SIGTTOU, signal.SIG_IGN)
    job = subprocess.Popen(['cat'], stdin=subprocess.PIPE, preexec_fn=os.setpgrp)
    if sys.argv[1] == 'job': os.tcsetpgrp(0, job.pid)
    os._exit(subprocess.call(sys.argv[2:], stdout=output, env=dict(os.environ, JOB=str(job.pid))))";

#[track_caller]
fn contrast(foreground: &str, code: &str, confined: &str, unconfined: &str) {
    let (world, guest) = (World::new(), python(code));
    let session = [&python(SESSION)[..], &[foreground.into()]].concat();
    world.host(&[&session[..], &world.confined(&[], &guest)].concat()).prints(confined);
    world.host(&[&session[..], &guest].concat()).prints(unconfined);
}

#[test]
fn another_job_cannot_be_joined() {
    contrast("guest", "attempt(lambda: os.setpgid(0, int(os.environ['JOB'])))", "EPERM", "ok");
}

#[test]
fn the_foreground_is_neither_taken_from_another_job_nor_given_to_one() {
    contrast("job", "attempt(lambda: os.tcsetpgrp(0, os.getpgrp()))", "EPERM", "ok");
    contrast("guest", "attempt(lambda: os.tcsetpgrp(0, int(os.environ['JOB'])))", "EPERM", "ok");
}

#[test]
fn a_shell_in_the_sandbox_controls_its_own_jobs() {
    let code = "
        first_group = os.getpgrp(); r, w = os.pipe()
        attempt(lambda: os.setpgid(0, os.getpid())); attempt(lambda: os.tcsetpgrp(0, os.getpid()))
        leader = os.fork() or (os.setpgid(0, 0), os._exit(0))
        os.waitid(os.P_PID, leader, os.WEXITED | os.WNOWAIT)
        member = os.fork() or (os.read(r, 1), os._exit(0))
        attempt(lambda: os.setpgid(member, leader)); attempt(lambda: os.tcsetpgrp(0, leader))
        os.write(w, b'.'); os.wait(); os.wait()
        attempt(lambda: os.tcsetpgrp(0, first_group)); attempt(lambda: os.setpgid(0, first_group))
        attempt(lambda: os.setpgid(0, leader)); attempt(lambda: os.setpgid(0, -1))";
    let wanted = "ok ok ok ok ok ok EPERM EINVAL";
    contrast("guest", code, wanted, wanted);
}
