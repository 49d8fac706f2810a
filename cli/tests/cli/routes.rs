//! The two routes to `--private`, and how a test gets each.
//!
//! With `SBX_TEST_PRIVATE=kernel` or `=supervisor`, every [`World`] runs its guests with `--private` on that route.
//! That is how `.ci/run` holds both routes to the tests of the guards.

use crate::workdir::only_the_refusal;
use crate::world::World;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Kernel,
    Supervisor,
}

/// Runs a command on a host that seems to have no user namespaces.
pub(crate) const WITHOUT_NAMESPACES: &str = r#"#define _GNU_SOURCE
#include <errno.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>
int main(int argc, char **argv) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_unshare, 1, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 2),
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, args[0])),
        BPF_JUMP(BPF_JMP | BPF_JSET | BPF_K, CLONE_NEWUSER, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | EPERM),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter)) return 99;
    return execv(argv[1], argv + 1);
}"#;

impl Route {
    pub(crate) fn from_environment() -> Option<Self> {
        match std::env::var("SBX_TEST_PRIVATE").ok()?.as_str() {
            "kernel" => Some(Self::Kernel),
            "supervisor" => Some(Self::Supervisor),
            other => panic!("SBX_TEST_PRIVATE is `{other}`, and must be `kernel` or `supervisor`"),
        }
    }

    /// How a write outside the grants fails.
    pub(crate) fn write_error(self) -> &'static str {
        if self == Self::Kernel { "EROFS" } else { "EACCES" }
    }
}

/// Runs `test` on the kernel's route. On a host without that, it checks that the report says why.
pub(crate) fn on_the_kernel(test: impl FnOnce(&World)) {
    let world = World::private(Route::Kernel);
    let (ran, report) = world.reported(&[], &["true"]);
    ran.ok();
    match report["private"]["route"].as_str() {
        Some("kernel") => test(&world),
        _ => only_the_refusal(report["private"]["reason"].as_str().unwrap()),
    }
}

pub(crate) fn on_both_routes(test: impl Fn(&World, Route)) {
    on_the_kernel(|world| test(world, Route::Kernel));
    test(&World::private(Route::Supervisor), Route::Supervisor);
}
