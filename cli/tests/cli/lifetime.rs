//! Nothing outlives a run.

use std::path::Path;

use nix::sys::signal::Signal;

use crate::world::{Background, World, eventually, has_ended, python};

/// Starts a guest with a daemon that ignores signals. Returns both ids, and the private folder.
fn with_daemon(world: &World) -> (Background, [String; 3]) {
    let code = "
        print(os.getpid(), os.environ['TMPDIR'], sep='\\n', flush=True)
        open(os.environ['TMPDIR'] + '/file', 'w')
        if os.fork() == 0:
            os.setsid()
            if os.fork(): os._exit(0)
            for number in signal.SIGTERM, signal.SIGHUP: signal.signal(number, signal.SIG_IGN)
            print(os.getpid(), flush=True); time.sleep(60); os._exit(0)
        if not sys.stdin.readline(): time.sleep(60)";
    let mut run = world.start(&world.confined(&[], &python(code)));
    let [first, folder, daemon] = [(); 3].map(|()| run.line());
    assert!(!has_ended(&first) && !has_ended(&daemon) && Path::new(&folder).is_dir());
    (run, [first, daemon, folder])
}

#[test]
fn a_daemon_ends_with_the_program() {
    let world = World::new();
    let (mut run, [_, daemon, folder]) = with_daemon(&world);
    run.say("end");
    assert_eq!(run.code(), Some(0));
    assert!(has_ended(&daemon) && !Path::new(&folder).exists());
}

#[test]
fn a_killed_supervisor_takes_every_process_with_it() {
    let world = World::new();
    let (mut run, [first, daemon, _]) = with_daemon(&world);
    run.signal(Signal::SIGKILL);
    assert_eq!(run.code(), None);
    assert!(eventually(|| has_ended(&first) && has_ended(&daemon)));
}

#[test]
fn a_later_run_removes_an_abandoned_folder_and_leaves_a_used_one() {
    let world = World::new();
    let [(_run, [.., used]), (killed, [.., abandoned])] = [(); 2].map(|()| with_daemon(&world));
    drop(killed);
    for folder in [&used, &abandoned] {
        std::fs::File::open(folder).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    let _later = world.start(&world.confined(&[], &["/bin/sh", "-c", "read x"]));
    assert!(eventually(|| !Path::new(&abandoned).exists()));
    world.contrast(&[], &format!("attempt(lambda: open('{used}/file'))"), "EACCES", "ok");
}

#[test]
fn the_private_folder_goes_however_it_was_left() {
    let world = World::new();
    let kept = world.write("kept/file", "text");
    let code = "
        kept = os.path.abspath('kept')
        print(os.environ['TMPDIR'], end=''); os.chdir(os.environ['TMPDIR'])
        os.symlink(kept, 'link'); os.mkdir('closed', 0)
        for _ in range(300): os.mkdir('d' * 40, 0o300); os.chdir('d' * 40)";
    let ran = world.py(&[], code);
    assert!(ran.ok().out.starts_with('/') && !Path::new(&ran.out).exists(), "{ran}");
    assert!(Path::new(&kept).exists());
}

#[test]
fn a_tree_that_is_still_forking_is_ended() {
    let code = "
        if os.fork(): time.sleep(0.1); os._exit(7)
        for _ in range(5000):
            try:
                if os.fork(): os._exit(0)
            except BlockingIOError: pass
        time.sleep(30); print('survived')";
    // Output is read to its end, which comes only when no process holds the pipe.
    assert_eq!(World::new().py(&[], code).exits(7).out, "");
}

#[test]
fn exec_makes_a_process_dumpable_again_wherever_the_flag_was_cleared() {
    let code = "
    SET, GET = 4, 3
    def child(*steps):
        if os.fork() == 0:
            for step in steps: step()
            os._exit(0)
        os.wait()
    def clear(): libc.prctl(SET, 0, 0, 0, 0); print(libc.prctl(GET), flush=True)
    def show(): os.execv(sys.executable, ['python3', '-c', 'import ctypes; print(ctypes.CDLL(None).prctl(3))'])
    def in_thread(work): thread = threading.Thread(target=work); thread.start(); thread.join()
    child(clear, show)
    child(clear, lambda: child(show))
    child(lambda: in_thread(clear), show)
    child(clear, lambda: in_thread(show))";
    World::new().contrast(&[], code, &"0 1 ".repeat(4), &"0 1 ".repeat(4));
}
