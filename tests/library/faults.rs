//! Handlers that misbehave, and sandboxes that share a process with a flood.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Duration;

use sbx::handler::{Answer, Call, Handler, Interests, Result, Syscall};
use sbx::{Outcome, Policy, Sandbox};

use crate::guest::{PATIENCE, python, said, sandbox};

/// Misbehaves as the first argument of `getpgid` says.
struct Faulty {
    answered: Arc<AtomicU64>,
    stuck: mpsc::Sender<()>,
    until_dropped: Mutex<mpsc::Receiver<()>>,
}

impl Handler for Faulty {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getpgid)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let fault = call.arg::<u32>(0);
        if fault % 2 == 1 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        match fault / 2 {
            1 => panic!("a bug"),
            2 => {
                self.stuck.send(()).unwrap();
                let _ = self.until_dropped.lock().unwrap().recv();
            }
            _ => {}
        }
        self.answered.fetch_add(1, SeqCst);
        Ok(Answer::Value(7))
    }
}

/// The guest's names for the faults. Each comes at once, or with `1` after a wait.
const CALLS: &str =
    "answer, panic, hang = [lambda late=0, n=n: call(121, 2 * n + late) for n in range(3)]";

struct Watch {
    answered: Arc<AtomicU64>,
    stuck: mpsc::Receiver<()>,
    _release: mpsc::Sender<()>,
}

fn faulty() -> (Sandbox, Watch) {
    let ((tell, stuck), (_release, held)) = (mpsc::channel(), mpsc::channel());
    let answered = Arc::<AtomicU64>::default();
    let handler = Faulty { answered: answered.clone(), stuck: tell, until_dropped: held.into() };
    (sandbox(Policy::new()).handler("faulty", handler), Watch { answered, stuck, _release })
}

fn guest(code: &str) -> [String; 3] {
    python(&format!("\n        {CALLS}\n        {}", code.trim_start()))
}

#[test]
fn a_panic_after_a_wait_costs_one_call() {
    let report = faulty().0.run(guest("print(answer(1), panic(1), answer(1), answer())")).unwrap();
    assert_eq!(said(&report), "7 EPERM 7 7");
    assert_eq!(report.denials[0].handler, "faulty");
}

#[test]
fn a_sandbox_whose_handler_blocks_its_thread_holds_up_no_other_and_can_be_ended() {
    for late in [0, 1] {
        let (sandbox, watch) = faulty();
        let mut child = sandbox.spawn(guest(&format!("hang({late})"))).unwrap();
        watch.stuck.recv_timeout(PATIENCE).unwrap();
        assert_eq!(said(&faulty().0.run(guest("print(answer(), answer(1))")).unwrap()), "7 7");
        let (done, report) = mpsc::channel();
        std::thread::spawn(move || {
            child.kill();
            done.send(child.wait()).unwrap();
        });
        let report = report.recv_timeout(PATIENCE).unwrap();
        assert_eq!((report.outcome, report.signal), (Outcome::Signaled, Some(libc::SIGKILL)));
        assert_eq!(watch.answered.load(SeqCst), 0);
    }
}

#[test]
fn a_flooding_sandbox_does_not_starve_another() {
    let flood = "
        start = threading.Barrier(200)
        def flood(late):
            start.wait()
            for _ in range(100_000): answer(late)
        for n in range(200): threading.Thread(target=flood, args=[n % 2]).start()";
    let (sandbox, watch) = faulty();
    let flooder = sandbox.spawn(guest(flood)).unwrap();
    let await_more = || {
        let wanted = watch.answered.load(SeqCst) + 1000;
        while watch.answered.load(SeqCst) < wanted {
            assert!(flooder.try_wait().is_none(), "the flood has ended");
            std::thread::sleep(Duration::from_millis(5));
        }
    };
    await_more();
    let report = faulty().0.run(guest("print(sum(answer(n % 2) for n in range(100)))")).unwrap();
    assert_eq!(said(&report), "700");
    await_more();
}
