//! Loading a tree from its layers, and keeping the top one up to date.
//!
//! A layer is a folder with a log of events, and one file for each node whose data was written there.

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::process::{getegid, geteuid};
use serde::{Deserialize, Serialize};

use super::content::blob_path;
use super::{FIRST_OWN_ID, Node, ROOT, Tree};
use crate::disk::{self, hex};
use crate::error::damage;
use crate::inode::{Content, Event, Inode, Meta, Status, Time, now};
use crate::quota::Quota;
use crate::{checksums, frame};

const LOG: &str = "log";
/// A log is rewritten when it is this much longer than twice what the last rewrite left.
const SLACK: u64 = 256 << 10;
/// How much of a log that need not survive a crash is gathered before a write.
const BATCH: usize = 32 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Layer {
    pub(crate) id: u64,
    pub(crate) below: Option<u64>,
    /// The length of the log. It is `None` while the log is being written, and after a crash.
    pub(crate) length: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Top {
    pub(super) id: u64,
    pub(super) folder: File,
    log: File,
    length: u64,
    rewrite_at: u64,
    /// Frames that have not been written yet.
    backlog: Vec<u8>,
    /// Frames that have yet to be written to the layer's list of checksums.
    pub(super) checksums: Vec<u8>,
    /// The files that have one. A guest must not grow the list by linking and removing a file over and over.
    pub(super) checksummed: HashSet<(u64, Time, u32)>,
    is_stuck: bool,
    durable: bool,
}

/// A place in one of the logs that a tree has written.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    log: u64,
    length: u64,
}

/// What the `Synced` frames of `layer` say, wherever they are in `bytes`. A guest cannot forge one in a file's
/// data, because it does not know the layer's id.
fn synced_lengths(bytes: &[u8], layer: u64) -> impl Iterator<Item = u64> {
    const LONGEST_FRAME: usize = 32;
    (0..bytes.len()).filter_map(move |at| {
        match frame::decode::<Vec<Event>>(&bytes[at..bytes.len().min(at + LONGEST_FRAME)])?.0[..] {
            [Event::Synced(id, length)] if id == layer => Some(length),
            _ => None,
        }
    })
}

impl Tree {
    /// Replays `chain`, which starts with the lowest layer. Also returns the length of the last log.
    pub(crate) fn load(
        base: Option<File>,
        layers: File,
        chain: &[Layer],
        quota: Arc<Quota>,
    ) -> io::Result<(Self, u64)> {
        let status = base.as_ref().map(|base| Status::of(base, "")).transpose()?;
        let mut tree = Self {
            base,
            base_device: status.map_or((0, 0), |status| status.device),
            layers,
            top: None,
            nodes: HashMap::new(),
            linked: HashMap::new(),
            next_id: FIRST_OWN_ID,
            files: HashMap::new(),
            events: Vec::new(),
            metadata: 0,
            logs: 0,
            flushes: 0,
            quota,
            dense: false,
        };
        let length = chain.iter().try_fold(0, |_, layer| tree.replay(layer))?;
        tree.nodes.entry(ROOT).or_insert_with(|| {
            let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
            let meta = Meta { mode: libc::S_IFDIR | 0o700, uid, gid, mtime: now() };
            let empty = Inode { meta, links: 2, ..Inode::default() };
            let inode = status.map_or(empty, |status| Inode::from_base("".into(), &status));
            Node { inode, parent: ROOT, ..Node::default() }
        });
        tree.prune()?;
        let unfinished: HashSet<_> =
            chain.iter().filter(|layer| layer.length.is_none()).map(|layer| layer.id).collect();
        for id in tree.nodes.keys().copied().collect::<Vec<_>>() {
            tree.check_blob(id, &unfinished)?;
            tree.charge(id)?;
            if let Some(origin) =
                tree.inode(id)?.origin.as_ref().filter(|origin| origin.stamp.has_other_names())
            {
                tree.linked.insert(origin.stamp.identity(), id);
            }
        }
        Ok((tree, length))
    }

    fn replay(&mut self, layer: &Layer) -> io::Result<u64> {
        let (path, mut bytes) = (format!("{}/{LOG}", hex(layer.id)), Vec::new());
        if let Some(mut log) = disk::optional(disk::open(&self.layers, &path, OFlags::RDONLY))? {
            log.read_to_end(&mut bytes)?;
        }
        let mut rest = bytes.as_slice();
        while let Some((events, after)) = frame::decode::<Vec<Event>>(rest) {
            rest = after;
            for event in events {
                match event {
                    Event::Reset => self.nodes.clear(),
                    Event::Synced(..) => {}
                    Event::Node(id, inode) => {
                        self.next_id = self.next_id.max(id);
                        if inode.links == 0 {
                            self.nodes.remove(&id);
                        } else {
                            let node = self.nodes.entry(id).or_default();
                            (node.inode, node.recorded) = (*inode, true);
                        }
                    }
                    Event::Entry(folder, name, entry) => {
                        self.nodes.entry(folder).or_default().put(name, entry)
                    }
                }
            }
        }
        let length = (bytes.len() - rest.len()) as u64;
        let is_damaged = match layer.length {
            Some(expected) => expected != length || !rest.is_empty(),
            // A crash can tear only what was written after the last sync.
            None => synced_lengths(rest, layer.id).any(|synced| synced > length),
        };
        if is_damaged {
            return Err(damage(format!("layers/{path} is cut short or altered at byte {length}")));
        }
        Ok(length)
    }

    /// Drops the nodes that no name leads to.
    fn prune(&mut self) -> io::Result<()> {
        let (mut reached, mut pending) = (HashSet::new(), vec![(ROOT, ROOT)]);
        while let Some((parent, id)) = pending.pop() {
            let node = self.nodes.get_mut(&id).filter(|node| node.inode.links > 0);
            let node = node.ok_or_else(|| damage(format!("its layers lack node {id}")))?;
            if !reached.insert(id) && node.inode.meta.is_dir() {
                return Err(damage(format!("its layers have folder {id} in two places")));
            }
            node.parent = parent;
            pending.extend(node.entries.values().filter_map(|entry| Some((id, entry.node?))));
        }
        let may_have_names = |node: &Node| {
            node.inode.origin.as_ref().is_some_and(|origin| origin.stamp.has_other_names())
        };
        self.nodes.retain(|id, node| reached.contains(id) || may_have_names(node));
        Ok(())
    }

    fn check_blob(&mut self, id: u64, unfinished: &HashSet<u64>) -> io::Result<()> {
        let Content::Blob(layer) = self.inode(id)?.content else { return Ok(()) };
        let status = disk::optional(Status::of(&self.layers, blob_path(layer, id)))?;
        let node = self.node_mut(id)?;
        let size = status.map(|status| status.stamp.size);
        if size != Some(node.inode.size) {
            if !unfinished.contains(&layer) {
                return Err(damage(format!(
                    "layers/{} is missing or has the wrong size",
                    blob_path(layer, id)
                )));
            }
            // Data is written before its event, so a longer file has lost nothing.
            node.inode.incomplete |= size < Some(node.inode.size);
            node.inode.size = size.unwrap_or(0);
            if size.is_none() {
                node.inode.content = Content::Empty;
            }
            let event = Event::Node(id, node.inode.clone().into());
            self.events.push(event);
        }
        self.node_mut(id)?.allocated = status.map_or(0, |status| status.allocated);
        Ok(())
    }

    /// Sends changes to the layer `id` from now on, whose log is good up to `length`.
    pub(crate) fn write_to(&mut self, id: u64, length: u64, durable: bool) -> io::Result<()> {
        let folder = disk::ensure_folder(&self.layers, hex(id))?;
        let log = disk::open(&folder, LOG, OFlags::RDWR | OFlags::CREATE)?;
        log.set_len(length)?;
        let is_resumed = durable && length > 0;
        if is_resumed {
            log.sync_data()?;
        }
        let rewrite_at = length + SLACK;
        self.top = Some(Top {
            id,
            folder,
            log,
            length,
            rewrite_at,
            backlog: Vec::new(),
            checksums: Vec::new(),
            checksummed: HashSet::new(),
            is_stuck: false,
            durable,
        });
        self.logs += 1;
        if is_resumed {
            self.note_synced(self.mark()?);
        }
        self.end_operation();
        Ok(())
    }

    /// Removes the files in the top layer that belong to no node, as a crash leaves them.
    pub(crate) fn remove_strays(&self) -> io::Result<()> {
        for name in disk::names(&self.top()?.folder)? {
            if let Ok(id) = u64::from_str_radix(&name.to_string_lossy(), 16)
                && !self.inode(id).is_ok_and(|inode| self.is_on_top(inode))
            {
                self.remove_blob(id);
            }
        }
        Ok(())
    }

    pub(super) fn top(&self) -> io::Result<&Top> {
        Ok(self.top.as_ref().ok_or(Errno::ROFS)?)
    }

    pub(crate) fn layers(&self) -> &File {
        &self.layers
    }

    pub(crate) fn is_durable(&self) -> bool {
        self.top.as_ref().is_some_and(|top| top.durable)
    }

    /// Logs the changes since the last call as one. If that fails they wait in memory, and
    /// [`admit`](Self::admit) refuses more.
    pub(crate) fn end_operation(&mut self) {
        let Some(top) = self.top.as_mut().filter(|_| !self.events.is_empty()) else { return };
        if let Ok(frame) = frame::encode(&self.events) {
            top.backlog.extend(frame);
            self.events.clear();
        }
        if top.durable || top.backlog.len() >= BATCH {
            let _ = top.flush();
        }
        if top.length > top.rewrite_at {
            top.rewrite_at = top.length * 2;
            let _ = self.rewrite();
        }
    }

    pub(super) fn catch_up(&mut self) -> io::Result<()> {
        self.top.as_mut().filter(|top| top.is_stuck).map_or(Ok(()), Top::flush)
    }

    /// Replaces the log by the present state, so that a guest cannot grow it without bound.
    fn rewrite(&mut self) -> io::Result<()> {
        let mut bytes = frame::encode(&vec![Event::Reset])?;
        for (id, node) in
            self.nodes.iter().filter(|(_, node)| node.recorded && node.inode.links > 0)
        {
            let entries =
                node.entries.iter().map(|(name, entry)| Event::Entry(*id, name.clone(), *entry));
            let events = [Event::Node(*id, node.inode.clone().into())].into_iter().chain(entries);
            bytes.extend(frame::encode(&events.collect::<Vec<_>>())?);
        }
        let top = self.top.as_mut().ok_or(Errno::ROFS)?;
        // The old log must be given up as soon as the new one has its name, whatever fails after that.
        let log = disk::replace(&top.folder, "log.next", &bytes, top.durable)?;
        rustix::fs::renameat(&top.folder, "log.next", &top.folder, LOG)?;
        (top.log, top.length) = (log, bytes.len() as u64);
        top.rewrite_at = top.length * 2 + SLACK;
        top.backlog.clear();
        self.logs += 1;
        self.note_synced(self.mark()?);
        Ok(())
    }

    /// How far the log has been written.
    pub(crate) fn mark(&self) -> io::Result<Mark> {
        Ok(Mark { log: self.logs, length: self.top()?.length })
    }

    /// Notes in the log that it is on the disk up to `mark`, so that damage there is not taken for a crash's.
    pub(crate) fn note_synced(&mut self, mark: Mark) {
        if let Some(top) = self.top.as_mut().filter(|top| top.durable && self.logs == mark.log)
            && mark.length > 0
            && let Ok(frame) = frame::encode(&vec![Event::Synced(top.id, mark.length)])
        {
            top.backlog.extend(frame);
            let _ = top.flush();
        }
    }

    /// Writes the log out, and returns what must be synced for it to last.
    pub(crate) fn flush(&mut self) -> io::Result<[File; 3]> {
        self.end_operation();
        self.flushes += 1;
        let top = self.top.as_mut().ok_or(Errno::ROFS)?;
        top.flush()?;
        Ok([top.log.try_clone()?, top.folder.try_clone()?, self.layers.try_clone()?])
    }

    /// Brings the top layer up to date on disk, and returns the length of its log.
    pub(crate) fn settle(&mut self) -> io::Result<u64> {
        self.flush()?;
        let top = self.top()?;
        if top.durable {
            top.folder.sync_all()?;
            disk::sync(&top.folder, &disk::names(&top.folder)?)?;
            self.layers.sync_all()?;
        }
        Ok(top.length)
    }

    /// Frees the files that are removed but still open, for a mount that ends.
    pub(crate) fn release_orphans(&mut self) -> io::Result<()> {
        let orphans =
            self.nodes.iter().filter(|(_, node)| node.inode.links == 0).map(|(id, _)| *id);
        orphans.collect::<Vec<_>>().into_iter().try_for_each(|id| {
            self.node_mut(id)?.lookups = 0;
            self.release(id)
        })
    }
}

impl Top {
    fn flush(&mut self) -> io::Result<()> {
        self.is_stuck = true;
        if !self.checksums.is_empty() {
            let list = disk::open(&self.folder, checksums::FILE, OFlags::WRONLY | OFlags::CREATE)?;
            let length = list.metadata()?.len();
            // A partly written frame would make all later ones unreadable.
            list.write_all_at(&self.checksums, length)
                .or_else(|error| list.set_len(length).and(Err(error)))?;
            self.checksums.clear();
        }
        self.log.write_all_at(&self.backlog, self.length)?;
        self.length += self.backlog.len() as u64;
        self.backlog.clear();
        self.is_stuck = false;
        Ok(())
    }
}
