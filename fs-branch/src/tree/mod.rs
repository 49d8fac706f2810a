//! The view of a branch: a table of nodes over the base folder.
//!
//! A node is *recorded* once the branch has changed it, or something beneath it. The recorded nodes and
//! their entries are what the layers store. All others are a cache of the base.

mod content;
mod layers;
mod moves;
mod names;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

pub(crate) use layers::Layer;
use layers::Top;
use rustix::io::Errno;

use crate::disk;
use crate::inode::{Content, Entry, Event, Inode, Origin, Stamp, Status, Time};
use crate::quota::{BLOCK, ENTRY_COST, Quota};

pub(crate) const ROOT: u64 = 1;
/// A node has its origin's inode number if that is free. The branch's own numbers start here.
const FIRST_OWN_ID: u64 = 1 << 48;
/// The table lives in memory, so even without a quota the cost of names and attributes has a bound.
const MAX_METADATA: u64 = 2 << 30;
const MAX_NAME: usize = 255;

#[derive(Debug, Default)]
pub(crate) struct Node {
    pub(crate) inode: Inode,
    pub(crate) recorded: bool,
    /// The names that the branch has touched.
    pub(crate) entries: BTreeMap<OsString, Entry>,
    /// The other names that have been looked up.
    cached: HashMap<OsString, (u64, Stamp)>,
    /// The folder that it was last seen in.
    pub(crate) parent: u64,
    /// Its name there, until it is recorded.
    name: OsString,
    /// The references that the kernel holds.
    pub(crate) lookups: u64,
    pub(crate) allocated: u64,
    /// The quota that it has been charged, for metadata and for data.
    charged: (u64, u64),
    is_orphan: bool,
    /// What the kernel has read of it while it had holes. A mapping may have written there since, unseen.
    pub(crate) read_sparse: std::ops::Range<u64>,
    /// The tree's `flushes` when it got inline data.
    inlined_at: Option<u64>,
    /// Counts the changes to its entries.
    pub(crate) version: u64,
}

#[derive(Debug)]
pub(crate) struct Tree {
    /// A scratch folder has none.
    base: Option<File>,
    base_device: (u32, u32),
    layers: File,
    /// Without one, changes stay in memory.
    top: Option<Top>,
    nodes: HashMap<u64, Node>,
    /// The nodes for files that have several names in the base.
    linked: HashMap<(u64, Time, u32), u64>,
    next_id: u64,
    files: HashMap<u64, Arc<File>>,
    /// The changes of the operation under way.
    events: Vec<Event>,
    metadata: u64,
    /// How many logs it has begun, and how often one was made ready for a sync.
    logs: u64,
    flushes: u64,
    pub(crate) quota: Arc<Quota>,
    /// Whether a hole costs as much as data.
    pub(crate) dense: bool,
}

impl Tree {
    pub(crate) fn node(&self, id: u64) -> io::Result<&Node> {
        Ok(self.nodes.get(&id).ok_or(Errno::STALE)?)
    }

    pub(crate) fn node_mut(&mut self, id: u64) -> io::Result<&mut Node> {
        Ok(self.nodes.get_mut(&id).ok_or(Errno::STALE)?)
    }

    pub(crate) fn inode(&self, id: u64) -> io::Result<&Inode> {
        self.node(id).map(|node| &node.inode)
    }

    pub(crate) fn base(&self) -> io::Result<&File> {
        Ok(self.base.as_ref().ok_or(Errno::NOENT)?)
    }

    /// The paths in the base that recorded nodes stand for.
    pub(crate) fn origins(&self) -> impl Iterator<Item = &Path> {
        self.nodes.values().filter(|node| node.recorded).filter_map(|node| node.inode.origin_path())
    }

    /// The origins of the recorded nodes that have no contents of their own.
    pub(crate) fn references(&self) -> impl Iterator<Item = &Origin> {
        let nodes =
            self.nodes.values().filter(|node| node.recorded && node.inode.content == Content::Base);
        nodes.filter_map(|node| node.inode.origin.as_ref())
    }

    /// The origin of a node as it is now, if it has one and that still exists.
    pub(crate) fn origin_now(&self, id: u64) -> io::Result<Option<Status>> {
        let inode = self.inode(id)?;
        let Some(path) = inode.origin_path() else { return Ok(None) };
        Ok(Status::at(self.base()?, path)?.filter(|now| now.stamp.meta.kind() == inode.meta.kind()))
    }

    pub(crate) fn find(&mut self, folder: u64, name: &OsStr) -> io::Result<Option<u64>> {
        let node = self.node(folder)?;
        if name.len() > MAX_NAME {
            return Err(Errno::NAMETOOLONG.into());
        }
        if let Some(entry) = node.entries.get(name) {
            return Ok(entry.node);
        }
        let Some(origin) = node.inode.origin_path().filter(|_| node.inode.meta.is_dir()) else {
            return Ok(None);
        };
        let path = disk::join(origin, name)?;
        let status = Status::at(self.base()?, &path)?;
        let known = self.node_mut(folder)?.cached.remove(name);
        // A folder is known by its path, and any other file by its inode.
        let is_same = |was: &Stamp| {
            status.is_some_and(|Status { stamp, .. }| {
                was.identity() == stamp.identity() || was.meta.is_dir() && stamp.meta.is_dir()
            })
        };
        if let Some((gone, _)) = known.filter(|(_, was)| !is_same(was) && !was.has_other_names()) {
            self.node_mut(gone)
                .map(|node| node.inode.links = 0)
                .and_then(|()| self.release(gone))
                .ok();
        }
        let Some(status) = status else { return Ok(None) };
        let stamp = status.stamp;
        let is_local = status.device == self.base_device;
        let shared = self.linked.get(&stamp.identity()).copied().filter(|_| is_local);
        let id = known.filter(|(_, was)| is_same(was)).map(|(id, _)| id).or(shared);
        let id = match id.filter(|id| self.nodes.contains_key(id)) {
            Some(id) => id,
            None if (2..FIRST_OWN_ID).contains(&stamp.ino)
                && !self.nodes.contains_key(&stamp.ino) =>
            {
                stamp.ino
            }
            None => self.fresh_id(),
        };
        if stamp.has_other_names() && is_local {
            self.linked.insert(stamp.identity(), id);
        }
        let node = self.nodes.entry(id).or_default();
        if !node.recorded {
            if node.inode.origin.as_ref().is_some_and(|origin| origin.stamp != stamp) {
                self.files.remove(&id);
            }
            node.inode = Inode::from_base(path.into(), &status);
            (node.parent, node.name, node.allocated) = (folder, name.to_owned(), status.allocated);
        }
        self.node_mut(folder)?.cached.insert(name.to_owned(), (id, stamp));
        Ok(Some(id))
    }

    /// Catches up with an edit to the origin of a node whose contents are still the base's.
    pub(crate) fn refresh(&mut self, id: u64) -> io::Result<()> {
        if self.inode(id)?.content != Content::Base {
            return Ok(());
        }
        let Ok(Some(status)) = self.origin_now(id) else { return Ok(()) };
        let node = self.node_mut(id)?;
        let Some(origin) = node.inode.origin.clone() else { return Ok(()) };
        if node.recorded {
            (node.inode.size, node.allocated) = (status.stamp.size, status.allocated);
        } else if node.inode.links > 0 && origin.stamp.identity() == status.stamp.identity() {
            (node.inode, node.allocated) =
                (Inode::from_base(origin.path, &status), status.allocated);
        }
        Ok(())
    }

    pub(crate) fn resolve(&mut self, path: &Path) -> io::Result<Option<u64>> {
        path.iter().try_fold(Some(ROOT), |id, name| id.map_or(Ok(None), |id| self.find(id, name)))
    }

    pub(crate) fn list(&self, folder: u64) -> io::Result<BTreeSet<OsString>> {
        let node = self.node(folder)?;
        let mut names = BTreeSet::new();
        if let Some(origin) = node.inode.origin_path()
            && let Some(real) = disk::optional(disk::folder(self.base()?, origin))?
        {
            names.extend(
                disk::names(&real)?.into_iter().filter(|name| !node.entries.contains_key(name)),
            );
        }
        let own = node.entries.iter().filter(|(_, entry)| entry.node.is_some());
        names.extend(own.map(|(name, _)| name.clone()));
        Ok(names)
    }

    fn fresh_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    /// Changes a node, and records it and the folders above it.
    pub(crate) fn update(&mut self, id: u64, change: impl FnOnce(&mut Inode)) -> io::Result<()> {
        change(&mut self.node_mut(id)?.inode);
        let mut id = id;
        loop {
            let node = self.node_mut(id)?;
            let was_recorded = std::mem::replace(&mut node.recorded, true);
            let (parent, name) = (node.parent, std::mem::take(&mut node.name));
            let logged = if node.inode.links == 0 { Inode::default() } else { node.inode.clone() };
            let event = Event::Node(id, logged.into());
            self.events.push(event);
            self.charge(id)?;
            let Some(folder) = self.nodes.get(&parent).filter(|_| !was_recorded && id != ROOT)
            else {
                return Ok(());
            };
            let is_last = folder.recorded;
            if folder.cached.get(&name).is_some_and(|(cached, _)| *cached == id) {
                self.set_entry(parent, &name, Some(id))?;
            }
            if is_last {
                return Ok(());
            }
            id = parent;
        }
    }

    /// The name must have been looked up, so that what the base has there is known.
    fn set_entry(&mut self, folder: u64, name: &OsStr, node: Option<u64>) -> io::Result<()> {
        let owner = self.node_mut(folder)?;
        let seen = owner.cached.remove(name).map(|(_, stamp)| stamp);
        let entry = Entry { node, was: owner.entries.get(name).map_or(seen, |entry| entry.was) };
        owner.put(name.to_owned(), entry);
        self.events.push(Event::Entry(folder, name.to_owned(), entry));
        Ok(())
    }

    /// A name or file that the base already has costs no quota, so a full branch can still remove and rename.
    fn charge(&mut self, id: u64) -> io::Result<()> {
        let (dense, quota) = (self.dense, &self.quota);
        let node = self.nodes.get_mut(&id).ok_or(Errno::STALE)?;
        let inode = &node.inode;
        let count = |links: u32| if inode.meta.is_dir() { 1 } else { u64::from(links.max(1)) };
        let free_names = inode.origin.as_ref().map_or(0, |origin| count(origin.stamp.links));
        let xattrs =
            inode.xattrs.iter().flatten().map(|(name, value)| content::xattr_cost(name, value));
        let metadata =
            count(inode.links).saturating_sub(free_names) * ENTRY_COST + xattrs.sum::<u64>();
        let cost = match &inode.content {
            Content::Blob(layer) if !quota.counts(*layer) => (metadata, 0),
            Content::Blob(_) if dense => (metadata, node.allocated.max(inode.size)),
            Content::Blob(_) => (metadata, node.allocated),
            Content::Link(target) => (metadata + target.len() as u64, 0),
            Content::Inline(bytes) => {
                node.allocated = (bytes.len() as u64).next_multiple_of(BLOCK);
                (metadata + node.allocated, 0)
            }
            Content::Base | Content::Empty => (metadata, 0),
        };
        let before = std::mem::replace(&mut node.charged, cost);
        self.metadata = self.metadata + cost.0 - before.0;
        self.quota.adjust(before.0 + before.1, cost.0 + cost.1);
        Ok(())
    }

    pub(crate) fn metadata_cost(&self) -> u64 {
        self.metadata
    }

    /// Fails unless there is room for `bytes` more of metadata, and for the log.
    pub(crate) fn admit(&mut self, bytes: u64) -> io::Result<()> {
        if bytes > 0 && self.metadata + bytes > MAX_METADATA {
            return Err(Errno::NOSPC.into());
        }
        self.quota.reserve(bytes)?;
        self.catch_up()
    }

    /// Frees a node that has no name, once the kernel has let go of it.
    pub(crate) fn release(&mut self, id: u64) -> io::Result<()> {
        let node = self.node_mut(id)?;
        if node.inode.links > 0 || id == ROOT {
            return Ok(());
        }
        if node.lookups > 0 {
            if node.charged != (0, 0) && !std::mem::replace(&mut node.is_orphan, true) {
                self.quota.orphans.fetch_add(1, SeqCst);
            }
            return Ok(());
        }
        let node = self.nodes.remove(&id).ok_or(Errno::STALE)?;
        self.files.remove(&id);
        if let Some(origin) = &node.inode.origin {
            self.linked.remove(&origin.stamp.identity());
        }
        if self.is_on_top(&node.inode) {
            // The log must not name a file that is gone.
            self.end_operation();
            self.remove_blob(id);
        }
        self.metadata -= node.charged.0;
        self.quota.adjust(node.charged.0 + node.charged.1, 0);
        self.quota.orphans.fetch_sub(node.is_orphan.into(), SeqCst);
        Ok(())
    }

    /// Records the names that changed files have in the base and that no one has looked up. It takes
    /// a walk of the whole view, so it does nothing unless such names may exist.
    pub(crate) fn find_other_names(&mut self, even_if_renamed: bool) -> io::Result<()> {
        let mut missing: HashMap<u64, i64> = HashMap::new();
        for id in self.linked.values() {
            let Node { inode, recorded, .. } = self.node(*id)?;
            missing.extend(
                (!inode.is_pristine() || even_if_renamed && *recorded)
                    .then_some((*id, inode.links.into())),
            );
        }
        for id in self
            .nodes
            .values()
            .flat_map(|node| node.entries.values())
            .filter_map(|entry| entry.node)
        {
            missing.entry(id).and_modify(|count| *count -= 1);
        }
        missing.retain(|_, count| *count > 0);
        let mut folders = if missing.is_empty() { Vec::new() } else { vec![ROOT] };
        while let Some(folder) = folders.pop() {
            // A name that cannot be seen keeps the old file.
            for name in disk::if_permitted(self.list(folder))?.unwrap_or_default() {
                let found = match self.find(folder, &name) {
                    Err(error) if error.raw_os_error() == Some(libc::ENAMETOOLONG) => None,
                    found => disk::if_permitted(found)?.flatten(),
                };
                let Some(id) = found else { continue };
                if missing.contains_key(&id) {
                    self.update(folder, |_| {})?;
                    self.set_entry(folder, &name, Some(id))?;
                } else if self.inode(id)?.meta.is_dir() {
                    folders.push(id);
                }
            }
        }
        Ok(())
    }
}

impl Node {
    fn put(&mut self, name: OsString, entry: Entry) {
        self.version += 1;
        match entry {
            Entry { node: None, was: None } => self.entries.remove(&name),
            entry => self.entries.insert(name, entry),
        };
    }
}
