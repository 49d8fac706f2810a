//! The stored description of one branch.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsString;
use std::fs::File;
use std::io;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use serde::{Deserialize, Serialize};

use crate::error::{about, damage};
use crate::inode::Time;
use crate::tree::Layer;
use crate::{disk, frame};

const FILE: &str = "record";

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) id: u64,
    pub(crate) base: OsString,
    /// When the first branch of its family was made. Later changes to the base can conflict.
    pub(crate) since: Time,
    pub(crate) parent: Option<String>,
    pub(crate) max_disk: Option<u64>,
    /// All that the head, the fork and the snapshots rest on.
    pub(crate) layers: Vec<Layer>,
    pub(crate) head: Option<u64>,
    /// Whether the head is this branch's alone. Otherwise changes need a new layer.
    pub(crate) head_is_open: bool,
    /// The parent's head when this branch was made.
    pub(crate) fork: Option<u64>,
    pub(crate) snapshots: Vec<(String, Option<u64>)>,
    /// For an inode and a change time that is known to be no edit, as from an undone commit, an earlier one.
    pub(crate) undone: BTreeMap<(u64, Time), Time>,
    /// The last child that was committed to it. If that one still exists, a crash kept it from going.
    pub(crate) absorbed: Option<u64>,
    /// The mount that stands in for the base. Only this process can reach it.
    #[serde(skip)]
    pub(crate) stand_in: Option<std::sync::Arc<File>>,
}

impl Record {
    pub(crate) fn read(folder: &File) -> io::Result<Self> {
        let file = disk::optional(disk::open(folder, FILE, OFlags::RDONLY))?;
        frame::read(&file.ok_or_else(|| damage("its record is missing"))?)
    }

    pub(crate) fn write(&mut self, folder: &File, durable: bool) -> io::Result<()> {
        let below: HashMap<_, _> =
            self.layers.iter().map(|layer| (layer.id, layer.below)).collect();
        let mut needed = HashSet::new();
        for mut next in self.snapshots.iter().map(|(_, head)| *head).chain([self.head, self.fork]) {
            while let Some(id) = next.filter(|id| needed.insert(*id)) {
                next = below.get(&id).copied().flatten();
            }
        }
        self.layers.retain(|layer| needed.remove(&layer.id));
        disk::replace(folder, FILE, &frame::encode(self)?, durable).map(drop)
    }

    pub(crate) fn open_base(&self) -> io::Result<File> {
        let (flags, resolve) = (OFlags::DIRECTORY | OFlags::CLOEXEC, ResolveFlags::NO_SYMLINKS);
        if let Some(root) = &self.stand_in {
            return Ok(rustix::fs::openat(root, ".", flags, Mode::empty())?.into());
        }
        // The path had no links when the branch was made, so one there now leads somewhere else.
        let base = rustix::fs::openat2(CWD, &self.base, flags, Mode::empty(), resolve);
        Ok(base.map_err(about(&self.base))?.into())
    }

    /// The layers up to `head`, the lowest first.
    pub(crate) fn chain(&self, head: Option<u64>) -> io::Result<Vec<Layer>> {
        let mut all: HashMap<_, _> = self.layers.iter().map(|layer| (layer.id, *layer)).collect();
        let (mut chain, mut next) = (Vec::new(), head);
        while let Some(id) = next {
            let layer = all.remove(&id).ok_or_else(|| damage("its record lacks a layer"))?;
            next = layer.below;
            chain.push(layer);
        }
        chain.reverse();
        Ok(chain)
    }

    /// Marks the head as being written, on top of the present one if that is shared. Returns its id.
    pub(crate) fn open_head(&mut self) -> u64 {
        let id = self.head.filter(|_| self.head_is_open).unwrap_or_else(|| {
            let id = disk::random();
            self.layers.push(Layer { id, below: self.head, length: None });
            id
        });
        (self.head, self.head_is_open) = (Some(id), true);
        self.set_length(id, None);
        id
    }

    pub(crate) fn set_length(&mut self, id: u64, length: Option<u64>) {
        self.layers
            .iter_mut()
            .filter(|layer| layer.id == id)
            .for_each(|layer| layer.length = length);
    }

    /// Notes that the head has been written, and drops it if nothing was.
    pub(crate) fn close_head(&mut self, length: u64) {
        let Some(head) = self.layers.iter_mut().find(|layer| Some(layer.id) == self.head) else {
            return;
        };
        head.length = Some(length);
        if length == 0 {
            (self.head, self.head_is_open) = (head.below, false);
        }
    }

    pub(crate) fn head_is_unfinished(&self) -> bool {
        self.layers.iter().any(|layer| Some(layer.id) == self.head && layer.length.is_none())
    }
}
