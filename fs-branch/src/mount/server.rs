//! The threads that serve one mount. They have a descriptor table of their own, so only plain data
//! passes between them and their owner.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, RwLock, mpsc};
use std::time::{Duration, Instant};

use fuser::{Config, Session, SessionACL};

use super::Scratch;
use super::hidden::Hidden;
use super::pace::{Pace, THREADS};
use super::service::{BranchFs, WRITE_DONE};
use super::volume::Volume;
use crate::quota::Quota;
use crate::tree::{Layer, Tree};
use crate::{disk, sys};

/// A program that goes on writing through a mapping is not waited for beyond this.
const WRITE_BACK_PATIENCE: Duration = Duration::from_secs(30);

pub(super) struct Setup {
    pub(super) chain: Vec<Layer>,
    pub(super) quota: Arc<Quota>,
    pub(super) durable: bool,
    /// A scratch folder has no base.
    pub(super) scratch: Option<Scratch>,
}

enum Order {
    /// Write to this layer, whose log has this length.
    Start(u64, u64),
    /// Finish the top layer, and go on in this one.
    Seal(u64),
    /// Show masks in place of these paths of the base.
    Hide(Vec<PathBuf>),
    Flush,
    Close,
    /// Stop without writing anything.
    Abandon,
}

/// Once this is dropped, every request to the mount fails.
#[derive(Debug)]
pub(crate) struct Server {
    orders: mpsc::Sender<(Order, mpsc::Sender<io::Result<u64>>)>,
    root: Option<Root>,
    has_started: bool,
    /// Locked by the threads until the kernel has dropped the mount.
    serving: Arc<RwLock<()>>,
    page_writes: Arc<AtomicU64>,
}

/// A descriptor would keep a mount in the caller's own namespace busy.
#[derive(Debug)]
pub(super) enum Root {
    Held(File),
    At(PathBuf),
}

impl Server {
    /// With `only_group`, every file shows that group.
    pub(super) fn start(
        device: File,
        [base, layers]: [&File; 2],
        setup: Setup,
        only_group: Option<u32>,
    ) -> io::Result<Self> {
        let (orders, inbox) = mpsc::channel::<(Order, mpsc::Sender<_>)>();
        let (tell, loaded) = mpsc::channel();
        let serving = Arc::new(RwLock::new(()));
        let page_writes = Arc::<AtomicU64>::default();
        let (theirs, counter) = (serving.clone(), page_writes.clone());
        sys::spawn_apart(
            "branchfs",
            [device.as_fd(), base.as_fd(), layers.as_fd()],
            move |[device, base, layers]| {
                let Setup { chain, quota, durable, scratch } = setup;
                let load = || {
                    let (mut tree, _) =
                        Tree::load(scratch.is_none().then_some(base), layers, &chain, quota)?;
                    tree.dense = scratch == Some(Scratch::SharedMemory);
                    let volume = Arc::new(Volume::new(tree));
                    let mut config = Config::default();
                    config.n_threads = Some(THREADS);
                    // The kernel decides who may use the mount.
                    let session = Session::from_fd(
                        BranchFs::new(
                            volume.clone(),
                            Pace::new(device.try_clone()?),
                            counter,
                            only_group,
                        ),
                        device.into(),
                        SessionACL::All,
                        config,
                    )?;
                    Ok((volume, session))
                };
                let (volume, session) = match load() {
                    Ok(loaded) => loaded,
                    Err(error) => return drop(tell.send(Err(error))),
                };
                let (mut session, _) = (Some(session), tell.send(Ok(())));
                for (order, answer) in inbox {
                    let mut result = obey(&volume, &order, durable);
                    // Requests wait in the kernel until there is a layer to write to.
                    if let Some(session) = session
                        .take()
                        .filter(|_| matches!((&order, &result), (Order::Start(..), Ok(_))))
                    {
                        result = run(session, theirs.clone()).map(|()| 0);
                    }
                    let _ = answer.send(result);
                }
            },
        )?;
        loaded.recv().map_err(io::Error::other)?.map(|()| Self {
            orders,
            root: None,
            has_started: false,
            serving,
            page_writes,
        })
    }

    pub(super) fn attach(&mut self, root: Root) {
        self.root = Some(root);
    }

    /// Whether the kernel has dropped the mount.
    pub(super) fn has_ended(&self) -> bool {
        self.has_started && self.serving.try_read().is_ok()
    }

    pub(super) fn wait(&self) {
        drop(self.serving.read());
    }

    pub(super) fn start_writing(&mut self, layer: u64, length: u64) -> io::Result<()> {
        self.ask(Order::Start(layer, length)).map(|_| self.has_started = true)
    }

    /// Returns the length of the finished layer's log.
    pub(crate) fn seal(&self, next: u64) -> io::Result<u64> {
        self.write_back()?;
        self.ask(Order::Seal(next))
    }

    pub(super) fn hide(&self, paths: &[PathBuf]) -> io::Result<()> {
        self.ask(Order::Hide(paths.into())).map(drop)
    }

    pub(crate) fn flush(&self) -> io::Result<()> {
        self.write_back()?;
        self.ask(Order::Flush).map(drop)
    }

    /// Returns the length of the top layer's log.
    pub(super) fn close(&self) -> io::Result<u64> {
        // The mount must end whatever happens. The kernel has written back each mapping that has ended.
        let _ = self.write_back();
        self.ask(Order::Close)
    }

    /// Has the kernel send the pages that were changed through mappings. A failure marks their file.
    fn write_back(&self) -> io::Result<()> {
        let root = match self.root.as_ref().filter(|_| !self.has_ended()) {
            Some(Root::Held(root)) => disk::folder(root, ""),
            Some(Root::At(path)) => File::open(path),
            None => return Ok(()),
        };
        // The program may have closed the root to its owner, and then only its own `msync` helps.
        let Some(root) = disk::if_permitted(root)? else { return Ok(()) };
        let mut seen = self.page_writes.load(SeqCst);
        let _ = rustix::fs::syncfs(&root);
        // In FUSE that does not wait for the writes. The kernel keeps some queued until all are answered, and
        // `statfs` goes behind those. So they are over when none has come between two of these.
        let began = Instant::now();
        while rustix::fs::fstatvfs(&root).is_ok() && began.elapsed() < WRITE_BACK_PATIENCE {
            let now = self.page_writes.load(SeqCst);
            if std::mem::replace(&mut seen, now) == now && now.is_multiple_of(WRITE_DONE) {
                break;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }

    fn ask(&self, order: Order) -> io::Result<u64> {
        let (answer, result) = mpsc::channel();
        let _ = self.orders.send((order, answer));
        result.recv().map_err(|_| io::Error::other("the BranchFS server has failed"))?
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.ask(Order::Abandon);
    }
}

fn run(session: Session<BranchFs>, serving: Arc<RwLock<()>>) -> io::Result<()> {
    let (tell, locked) = mpsc::channel();
    std::thread::Builder::new().name("branchfs".into()).spawn(move || {
        let _serving = (serving.write(), tell.send(()));
        session.run()
    })?;
    locked.recv().map_err(io::Error::other)
}

fn obey(volume: &Volume, order: &Order, durable: bool) -> io::Result<u64> {
    let _quiet = volume.hold_writes();
    match *order {
        Order::Start(layer, length) => {
            volume.with(|tree| tree.write_to(layer, length, durable)).map(|()| 0)
        }
        Order::Seal(next) => volume.with(|tree| {
            let length = tree.settle()?;
            tree.write_to(next, 0, durable).map(|()| length)
        }),
        Order::Hide(ref paths) => {
            let hidden = volume.with(|tree| Hidden::new(tree, paths))?;
            volume.hidden.set(hidden).map(|()| 0).map_err(|_| io::ErrorKind::AlreadyExists.into())
        }
        Order::Flush => volume.with(Tree::flush).map(|_| 0),
        Order::Close => {
            let mut tree = volume.close()?;
            tree.release_orphans()?;
            tree.settle()
        }
        Order::Abandon => volume.close().map(|_| 0),
    }
}
