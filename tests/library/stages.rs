//! Handlers that act for the guest meet the shipped guards, however they are written.

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use sbx::Policy;
use sbx::handler::broker::Request;
use sbx::handler::broker::socket::{Address, Destination, Socket};
use sbx::handler::testkit::Kit;
use sbx::handler::{
    Answer, Call, Emulation, Errno, Family, Handler, Interests, Result, Stage, Syscall, Verdict,
    args,
};

use crate::guest::{python, said, sandbox};

#[derive(Debug, Clone, Copy, PartialEq)]
enum Way {
    AtOnce,
    ByEmulation,
    AsMaker,
    ByRewriting,
}

/// Connects the guest itself, and sends its connections to port 9 to `detour`.
struct Connector {
    way: Way,
    detour: SocketAddr,
    made: Arc<AtomicUsize>,
}

impl Handler for Connector {
    fn interests(&self) -> Interests {
        let stage = match self.way {
            Way::AsMaker => Stage::Make,
            Way::ByRewriting => Stage::Rewrite,
            _ => Stage::Guard,
        };
        Interests::new().stage(stage).call(Syscall::connect)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let arg = call.args::<args::Connect>()?.address;
        let mut to = Address::of(call, arg)?;
        if to.inet()?.port() == 9 {
            to = to.with_inet(self.detour)?;
        }
        if self.way == Way::ByRewriting {
            to.set(call, arg)?;
            call.inject().await?;
            self.made.fetch_add(1, Relaxed);
            return Ok(Answer::Pass);
        }
        let made = self.made.clone();
        let connect = async move |call: &Call| {
            Socket::of(call)?.connect(call, Destination::new(to)).await?;
            made.fetch_add(1, Relaxed);
            Ok(Answer::Value(0))
        };
        if self.way == Way::ByEmulation {
            return Ok(Answer::Emulate(Emulation::new(|call| async move { connect(&call).await })));
        }
        connect(call).await
    }
}

#[test]
fn a_handler_that_connects_is_used_and_reaches_no_denied_host() {
    let servers = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let [open, denied] = servers.each_ref().map(|server| server.local_addr().unwrap());
    let code = format!(
        "print(*[socket.socket().connect_ex(('127.0.0.1', port)) for port in ({}, {}, 9)])",
        open.port(),
        denied.port()
    );
    for way in [Way::AtOnce, Way::ByEmulation, Way::AsMaker, Way::ByRewriting] {
        let run = |policy| {
            let made = Arc::<AtomicUsize>::default();
            let sandbox = sandbox(policy)
                .handler("own", Connector { way, detour: denied, made: made.clone() });
            let report = sandbox.run(python(&code)).unwrap();
            assert!(report.denials.iter().all(|denial| denial.handler == "connect"), "{way:?}");
            (said(&report), made.load(Relaxed))
        };
        let policy = Policy::new().net_allow_hosts("127.0.0.1");
        assert_eq!(run(policy.clone()), ("0 0 0".into(), 3), "{way:?}");
        assert_eq!(run(policy.net_deny(denied.to_string())), ("0 13 13".into(), 1), "{way:?}");
    }
}

/// Makes folders through the broker, and counts them.
struct Maker(Arc<AtomicUsize>);

impl Handler for Maker {
    fn interests(&self) -> Interests {
        Interests::new().stage(Stage::Make).family(Family::Mkdir).family(Family::Open)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        let request = Request::of(call)?;
        self.0.fetch_add(Family::Mkdir.members().contains(&call.syscall()).into(), Relaxed);
        request.perform(call).await
    }
}

#[test]
fn a_maker_gets_only_the_paths_that_are_not_denied() {
    let (folder, made) = (tempfile::tempdir().unwrap(), Arc::<AtomicUsize>::default());
    let policy = Policy::new().fs_writable(folder.path()).fs_denied(folder.path().join("b"));
    let code = format!(
        "os.chdir({:?}); print(call(83, b'a', 0o755), call(83, b'b', 0o755))",
        folder.path()
    );
    let report = sandbox(policy).handler("own", Maker(made.clone())).run(python(&code)).unwrap();
    assert_eq!((said(&report).as_str(), made.load(Relaxed)), ("0 EACCES", 1));
}

/// Makes calls through the broker at once, before the shipped guards have been asked.
struct Hasty;

impl Handler for Hasty {
    fn interests(&self) -> Interests {
        Interests::new().family(Family::Open).family(Family::Remove).family(Family::Chmod)
    }

    async fn call(&self, call: &Call) -> Result<Answer> {
        Request::of(call)?.perform(call).await
    }
}

#[test]
fn a_guard_that_performs_a_request_still_obeys_the_policy() {
    let folder = tempfile::tempdir().unwrap();
    let (inside, secret) = (folder.path().join("in"), folder.path().join("in/secret"));
    let outside = folder.path().join("out");
    std::fs::create_dir(&inside).unwrap();
    let code = format!(
        "print(type(call(2, b{secret:?}, 0)) is int, call(87, b{secret:?}), call(90, b{outside:?}, 0o600))"
    );
    let run = |policy| {
        [&secret, &outside].into_iter().for_each(|file| std::fs::write(file, "").unwrap());
        said(&sandbox(policy).handler("own", Hasty).run(python(&code)).unwrap())
    };
    assert_eq!(run(Policy::new().fs_writable(folder.path())), "True 0 0");
    assert_eq!(run(Policy::new().fs_writable(&inside).fs_denied(&secret)), "False EACCES EACCES");
}

#[test]
fn the_test_kit_drives_the_broker() {
    let folder = tempfile::tempdir().unwrap();
    let kit = Kit::new(Maker(Arc::default()));
    kit.set_current_dir(folder.path());
    assert_eq!(kit.call(Syscall::mkdir, [kit.string("a"), 0o755]), Verdict::Value(0));
    assert_eq!(kit.call(Syscall::mkdir, [kit.string("a"), 0o755]), Verdict::Errno(Errno::EEXIST));
    let Verdict::Value(inner) = kit.call(Syscall::open, [kit.string("a"), 0]) else {
        panic!("not opened")
    };
    let flags = (libc::O_CREAT | libc::O_WRONLY) as u64;
    let Verdict::Value(file) =
        kit.call(Syscall::openat, [inner as u64, kit.string("f"), flags, 0o600])
    else {
        panic!("not created")
    };
    std::io::Write::write_all(&mut std::fs::File::from(kit.descriptor(file)), b"text").unwrap();
    assert_eq!(std::fs::read(folder.path().join("a/f")).unwrap(), b"text");
}
