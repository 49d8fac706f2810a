//! The dumpable flag and the core size limit behave as they do outside.

use crate::world::{World, python};

const PRELUDE: &str = "
    import resource
    CORE = resource.RLIMIT_CORE; most = resource.getrlimit(CORE)[1]
    set_dumpable = lambda flag: syscall(157, 4, flag, 0, 0, 0)";

#[test]
fn a_process_that_is_not_dumpable_dumps_no_core_whatever_its_limit() {
    // Only where dumps go to a file in the current folder may a test make one.
    let pattern = std::fs::read_to_string("/proc/sys/kernel/core_pattern").unwrap();
    let steps = [
        "set_dumpable(0); lift()",
        "lift(); set_dumpable(0)",
        "set_dumpable(0); lift(os.getpid())",
    ];
    let control =
        (!pattern.contains(['/', '|', '@'])).then_some("set_dumpable(0); lift(); set_dumpable(1)");
    for steps in steps.into_iter().chain(control) {
        let code = format!(
            "{PRELUDE}
    lift = lambda pid=0: resource.prlimit(pid, CORE, (most, most))
    if os.fork() == 0: {steps}; os.abort()
    status = os.wait()[1]; print(os.WTERMSIG(status), os.WCOREDUMP(status))"
        );
        let outside = World::new().host(&python(&code));
        assert!(Some(steps) == control || outside.out == "6 False\n", "{outside}");
        World::new().py(&["-w", "."], &code).prints(&outside.out);
    }
}

#[test]
fn the_flag_leaves_the_limit_as_the_guest_has_set_it() {
    let code = format!(
        "{PRELUDE}
    show = lambda: print(resource.getrlimit(CORE), flush=True)
    resource.setrlimit(CORE, (most, most)); set_dumpable(0); show()
    for limits in (8192, 4096), (4096, 8192):
        attempt(lambda: syscall(160, CORE, (ctypes.c_long * 2)(*limits)))
    attempt(lambda: syscall(97, CORE, 0)); show()
    os.execv('/bin/sh', ['sh', '-c', 'ulimit -c; ulimit -Hc'])"
    );
    let world = World::new();
    world.py(&[], &code).prints(&world.host(&python(&code)).ok().out);
}
