//! Handlers that wait.

use std::io::Read;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;

use sbx::handler::{Answer, Call, Errno, Handler, Interests, Result, Syscall};
use sbx::{Policy, Sandbox};
use tokio::sync::Notify;

use crate::guest::{PATIENCE, python, said, sandbox};

/// The guest's names for what [`Waiter`] does, by the first argument of `getpgid`.
const CALLS: &str = "
        forever, until_released, release, blocking, briefly, begun = [lambda n=n: call(121, n) for n in range(6)]
        def once_begun(count, action):
            def wait():
                while begun() < count: time.sleep(0.005)
                action()
            threading.Thread(target=wait, daemon=True).start()
        alarm = lambda main=threading.get_ident(): signal.pthread_kill(main, signal.SIGALRM)
        signal.signal(signal.SIGALRM, lambda *_: None)";

struct Waiter {
    deadline: Duration,
    released: Notify,
    begun: std::sync::atomic::AtomicI64,
    news: Sender<&'static str>,
}

/// Tells when a wait starts, and when it is over for whatever reason.
struct Witness(Sender<&'static str>);

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = self.0.send("over");
    }
}

impl Waiter {
    fn begin(&self) -> Witness {
        self.begun.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        let _ = self.news.send("begun");
        Witness(self.news.clone())
    }
}

impl Handler for Waiter {
    fn interests(&self) -> Interests {
        Interests::new().call(Syscall::getpgid).deadline(self.deadline)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        match call.arg::<u32>(0) {
            0 => {
                let _witness = self.begin();
                std::future::pending().await
            }
            1 => {
                let _witness = self.begin();
                self.released.notified().await;
            }
            2 => self.released.notify_one(),
            3 => {
                let (witness, (mut reader, writer)) = (self.begin(), std::io::pipe()?);
                let read = move || {
                    let _held = (witness, writer);
                    reader.read(&mut [0]).map_err(Errno::of)
                };
                call.blocking(read).await?;
            }
            4 => tokio::time::sleep(Duration::from_millis(1)).await,
            _ => return Ok(Answer::Value(self.begun.load(std::sync::atomic::Ordering::SeqCst))),
        }
        Ok(Answer::Value(0))
    }
}

fn waiter(deadline: Duration) -> (Sandbox, Receiver<&'static str>) {
    let (news, receiver) = mpsc::channel();
    let waiter = Waiter { deadline, released: Notify::new(), begun: 0.into(), news };
    (sandbox(Policy::new()).handler("waiter", waiter), receiver)
}

fn guest(code: &str) -> [String; 3] {
    python(&format!("{CALLS}\n        {}", code.trim_start()))
}

fn run(code: &str) -> String {
    said(&waiter(2 * PATIENCE).0.run(guest(code)).unwrap())
}

#[track_caller]
fn next(news: &Receiver<&'static str>) -> &'static str {
    news.recv_timeout(PATIENCE / 2).unwrap()
}

#[test]
fn waiting_calls_delay_no_other() {
    let code = "
        for wait in [forever, blocking] * 8: threading.Thread(target=wait, daemon=True).start()
        once_begun(17, lambda: (print(briefly()), release())); print(until_released())";
    assert_eq!(run(code), "0 0");
}

#[test]
fn a_missed_deadline_refuses_the_call_and_drops_the_future() {
    let (sandbox, news) = waiter(Duration::from_millis(50));
    let report = sandbox.run(guest("print(forever(), release())")).unwrap();
    assert_eq!(said(&report), "EPERM 0");
    assert_eq!([next(&news), next(&news)], ["begun", "over"]);
    assert_eq!(report.denials[0].handler, "waiter");
}

#[test]
fn a_wait_is_cancelled_when_its_process_is_killed() {
    for wait in ["forever", "blocking"] {
        let (sandbox, news) = waiter(2 * PATIENCE);
        let code = format!(
            "child = os.fork() or {wait}(); once_begun(1, lambda: os.kill(child, 9)); time.sleep(60)"
        );
        let child = sandbox.spawn(guest(&code)).unwrap();
        assert_eq!([next(&news), next(&news)], ["begun", "over"], "{wait}");
        assert!(child.try_wait().is_none());
    }
}

#[test]
fn a_wait_is_cancelled_when_the_sandbox_is_killed() {
    for wait in ["forever()", "blocking()"] {
        let (sandbox, news) = waiter(2 * PATIENCE);
        let child = sandbox.spawn(guest(wait)).unwrap();
        assert_eq!(next(&news), "begun");
        drop(child);
        assert_eq!(next(&news), "over", "{wait}");
    }
}

#[test]
fn a_signal_interrupts_blocking_work() {
    assert_eq!(run("once_begun(1, alarm); print(blocking(), begun())"), "EINTR 1");
}

#[test]
fn blocking_work_starts_again_under_sa_restart() {
    let code = "
        signal.siginterrupt(signal.SIGALRM, False)
        once_begun(1, alarm); once_begun(2, lambda: (print('restarted'), os._exit(0)))
        print(blocking())";
    assert_eq!(run(code), "restarted");
}

#[test]
fn any_other_wait_goes_on_through_a_caught_signal() {
    let code = "
        once_begun(1, lambda: (alarm(), time.sleep(0.15), release()))
        print(until_released(), begun())";
    assert_eq!(run(code), "0 1");
}
