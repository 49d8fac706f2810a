//! What the speed of a call rests on. The benchmarks measure the speed itself.

use sbx::handler::{Answer, AnyHandler, Call, Handler, Interests, Result, Syscall};
use sbx::{Feature, Host, Policy};
use sbx_core::{Access, Grant, Launch};

use crate::allocations::Allocations;
use crate::guest::{PATIENCE, python, said, sandbox, sh};

struct Reader;

impl Handler for Reader {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getppid)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        call.read::<u64>(call.arg(0))?;
        Ok(Answer::PassDespiteRace)
    }
}

#[test]
fn a_call_allocates_nothing() {
    let code = "
        counts = [call(110, b'8 bytes.') for _ in range(2000)]
        print(counts[10] > 0, counts[-1] - counts[10])";
    let sandbox = sandbox(Policy::new()).handler("reader", Reader).handler("count", Allocations);
    assert_eq!(said(&sandbox.run(python(code)).unwrap()), "True 0");
}

#[test]
fn fast_wakeups_take_where_the_host_has_them() {
    let took = |host: Option<Host>| {
        let mut access = Access::new();
        access.grant(Access::open("/").unwrap(), &[Grant::Read]);
        let handlers = [AnyHandler::new("count", Allocations)];
        let launch = Launch::new(sh(":")).access(access).handlers(handlers);
        let (sender, summary) = std::sync::mpsc::channel();
        let launch = host.into_iter().fold(launch, Launch::host);
        launch.start(move |summary| drop(sender.send(summary))).unwrap();
        let summary = summary.recv_timeout(PATIENCE).unwrap();
        assert!(summary.status.success());
        summary.fast_wakeups
    };
    assert!(took(None) && took(Some(Host::probe())));
    assert!(!took(Some(Host::probe().without(Feature::FastWakeups))));
}
