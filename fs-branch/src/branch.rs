//! One branch, held by this process.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::AtFlags;

use crate::error::show;
use crate::lock::Lock;
use crate::merge::Merge;
use crate::mount::{self, Mounted};
use crate::record::Record;
use crate::store::{DISPOSABLE, check_name};
use crate::tree::Tree;
use crate::{Commit, Diff, Error, Info, Options, Store, commit, disk};

/// A set of changes over a base folder. No one else can use the branch while this exists.
///
/// Dropping it ends its mount, and removes it if it is [disposable](Options::disposable).
#[derive(Debug)]
pub struct Branch {
    pub(crate) store: Store,
    pub(crate) name: String,
    pub(crate) record: Record,
    pub(crate) mounted: Option<Mounted>,
    pub(crate) disposable: bool,
    pub(crate) expects_abort: bool,
    held: Lock,
}

impl Branch {
    pub(crate) fn new(
        store: Store,
        name: &str,
        held: Lock,
        record: Record,
        disposable: bool,
    ) -> Self {
        Self {
            store,
            name: name.into(),
            record,
            mounted: None,
            disposable,
            expects_abort: false,
            held,
        }
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The folder that it lies over, as an absolute path without links.
    pub fn base(&self) -> &Path {
        self.record.base.as_ref()
    }

    /// Its description.
    pub fn info(&self) -> Info {
        Info::new(&self.store, &self.name, &self.record, true)
    }

    /// Its changes so far.
    pub fn diff(&mut self) -> Result<Diff, Error> {
        match &self.mounted {
            Some(mounted) => drop(mounted.server()?.flush().map_err(self.failure("write"))?),
            None => self.tidy()?,
        }
        self.store.compare(&self.record).map_err(self.failure("list the changes in"))
    }

    /// Makes a child that starts as this branch is now, in constant time. It works under a BranchFS mount.
    /// The child of a disposable branch is disposable.
    pub fn fork(&mut self, name: &str, options: Options) -> Result<Self, Error> {
        check_name(name)?;
        let head = self.seal()?;
        self.save()?;
        let parent = Some(self.name.clone());
        let record = Record {
            parent,
            head,
            fork: head,
            head_is_open: false,
            snapshots: Vec::new(),
            absorbed: None,
            ..self.record.clone()
        };
        self.store.add(name, record, options.disposable(options.disposable || self.disposable))
    }

    /// Like [`fork`](Self::fork), but the result is no child: it has this branch's changes, and those of its
    /// parents, as its own, and stays whatever becomes of them.
    ///
    /// A commit of this branch takes away the files that it has renamed, so the result gets copies of those, and
    /// of the files with other metadata. That takes time, and its quota grows by what they cost.
    pub fn duplicate(&mut self, name: &str, options: Options) -> Result<Self, Error> {
        check_name(name)?;
        let head = self.seal()?;
        self.save()?;
        let record = Record {
            parent: None,
            head,
            fork: None,
            head_is_open: false,
            snapshots: Vec::new(),
            absorbed: None,
            ..self.record.clone()
        };
        let mut copy = self.store.add(name, record, options)?;
        match copy.copy_in_references() {
            Ok(()) => Ok(copy),
            Err(error) => copy.remove().and(Err(error)),
        }
    }

    fn copy_in_references(&mut self) -> Result<(), Error> {
        if self.record.head.is_none() {
            return Ok(());
        }
        let mut tree = self.view(self.record.head)?;
        let (used, head) = (tree.quota.used(), self.record.open_head());
        self.save()?;
        let copied = tree
            .write_to(head, 0, !self.disposable)
            .and_then(|()| tree.copy_in_references())
            .and_then(|()| tree.settle());
        self.record.close_head(copied.map_err(self.failure("copy the renamed files to"))?);
        let cost = tree.quota.used().saturating_sub(used);
        self.record.max_disk = self.record.max_disk.map(|limit| limit.saturating_add(cost));
        self.save()
    }

    /// Gives the present state a name to roll back to, in constant time. It works under a BranchFS mount.
    pub fn snapshot(&mut self, name: &str) -> Result<(), Error> {
        check_name(name)?;
        if self.record.snapshots.iter().any(|(known, _)| known == name) {
            return Err(Error::Invalid(format!(
                "branch `{}` has a snapshot `{name}` already",
                self.name
            )));
        }
        let head = self.seal()?;
        self.record.snapshots.push((name.into(), head));
        self.save()
    }

    /// Unmounts the branch and returns it to a snapshot. All snapshots remain.
    pub fn rollback(&mut self, snapshot: &str) -> Result<(), Error> {
        let known = self.record.snapshots.iter().find(|(known, _)| known == snapshot);
        let missing = || {
            Error::Invalid(format!("branch `{}` has no snapshot `{}`", self.name, show(snapshot)))
        };
        let head = known.ok_or_else(missing)?.1;
        self.unmount()?;
        mount::clear_overlay(self.folder()).map_err(self.failure("roll back"))?;
        (self.record.head, self.record.head_is_open) = (head, false);
        self.save()?;
        self.store.collect()
    }

    /// Makes a disposable branch last. Unmount it first, or what the mount writes later is never synced.
    pub fn keep(&mut self) -> Result<(), Error> {
        if self.record.stand_in.is_some() {
            return Err(Error::Invalid("a branch over a mount cannot be kept".into()));
        }
        if self.disposable { self.disarm().and_then(|()| self.sync()) } else { Ok(()) }
    }

    fn sync(&self) -> Result<(), Error> {
        rustix::fs::syncfs(self.folder()).map_err(Error::at("sync", self.place()))
    }

    /// From here on, not even a crash removes the branch.
    fn disarm(&mut self) -> Result<(), Error> {
        if self.record.stand_in.is_none() && std::mem::take(&mut self.disposable) {
            // The mark goes even if the disk is too full for anything else.
            let saved = disk::sync(self.folder(), &["record"]);
            let unmarked = rustix::fs::unlinkat(self.folder(), DISPOSABLE, AtFlags::empty());
            saved
                .and(unmarked.map_err(Into::into))
                .and_then(|()| self.store.sync())
                .map_err(self.failure("keep"))?;
        }
        Ok(())
    }

    /// Removes the branch and all its changes. It must have no children.
    pub fn abort(mut self) -> Result<(), Error> {
        self.require_no_children()?;
        self.remove()
    }

    /// Unmounts the branch, makes its changes in its parent or else in the base, and removes it. It
    /// must have no children. Returns what the user should be told.
    ///
    /// After an error the branch still exists, even if it was disposable. If the process dies, the
    /// next [`Store::open`] makes the base all old or all new. SIGINT, SIGTERM, SIGHUP and SIGQUIT are held
    /// back on the calling thread until it is one or the other; block them on the process's other threads.
    pub fn commit(mut self, how: Commit<'_>) -> Result<Vec<String>, Error> {
        let was_disposable = self.disposable;
        // The mount ends first, because one that ends in a lasting branch is synced.
        let prepared = self.unmount().and_then(|()| self.tidy());
        if prepared.is_ok() && self.record.head == self.record.fork {
            return self.abort().map(|()| Vec::new());
        }
        let committed = self.disarm().and(prepared).and_then(|()| {
            self.require_no_children()?;
            match self.record.parent.clone() {
                Some(parent) => {
                    let parent = self.store.branch(&parent)?;
                    // The parent is about to rest on these layers.
                    if was_disposable {
                        self.sync()?;
                    }
                    self.commit_to(parent, how.force).map(|()| Vec::new())
                }
                None => commit::run(&mut self, how),
            }
        });
        if committed.is_err() && was_disposable {
            let _ = self.sync();
        }
        committed
    }

    fn commit_to(&mut self, mut parent: Self, force: bool) -> Result<(), Error> {
        parent.tidy()?;
        let child = self.view(self.record.head)?;
        let incomplete = commit::incomplete(&child).map_err(self.failure("read"))?;
        if !force && !incomplete.is_empty() {
            return Err(Error::Incomplete(incomplete));
        }
        // It keeps the new layer from being collected before a record names it.
        let lock = self.store.lock()?;
        let mut record = Record { absorbed: Some(self.record.id), ..parent.record.clone() };
        let used = if record.head == self.record.fork {
            record.layers.extend(&self.record.layers);
            (record.head, record.head_is_open) = (self.record.head, false);
            child.quota.used()
        } else {
            let merge = Merge::new(self.view(self.record.fork)?, child, parent.view(record.head)?);
            let merge = merge.map_err(self.failure("compare"))?;
            if !force && !merge.conflicts.is_empty() {
                return Err(Error::Conflict(merge.conflicts));
            }
            let mut tree = parent.view(record.head)?;
            record.head_is_open = false;
            let merged =
                tree.write_to(record.open_head(), 0, true).and_then(|()| merge.apply(&mut tree));
            record.close_head(
                merged.and_then(|()| tree.settle()).map_err(parent.failure("commit to"))?,
            );
            // Its files are hard links to ones that snapshots may hold, so they must never be written.
            record.head_is_open = false;
            parent.view_of(&record, record.head)?.quota.used()
        };
        if let Some(limit) = record.max_disk
            && used.saturating_sub(parent.view(record.fork)?.quota.used()) > limit
        {
            return Err(Error::Invalid(format!(
                "the changes do not fit the quota of branch `{}`, {limit} bytes",
                parent.name
            )));
        }
        parent.record = record;
        parent.save()?;
        drop(lock);
        self.remove()
    }

    pub(crate) fn remove(&mut self) -> Result<(), Error> {
        let durable = !std::mem::take(&mut self.disposable);
        self.mounted = None;
        self.store.unlist(&self.name, durable, &self.store.lock()?)?;
        // The branch is gone, and what is not freed now is freed with the next one.
        let _ = self.store.collect();
        Ok(())
    }

    fn require_no_children(&self) -> Result<(), Error> {
        let records = self.store.records(&self.store.lock()?)?;
        let children =
            records.iter().filter(|(_, record)| record.parent.as_ref() == Some(&self.name));
        match children.map(|(name, _)| name.as_str()).collect::<Vec<_>>().join(", ") {
            names if names.is_empty() => Ok(()),
            names => Err(Error::Invalid(format!(
                "branch `{}` has children; commit or abort them first: {names}",
                self.name
            ))),
        }
    }

    /// Closes the head to changes, and returns it. The record is left to be saved.
    fn seal(&mut self) -> Result<Option<u64>, Error> {
        let Some(mounted) = &self.mounted else {
            self.tidy()?;
            self.record.head_is_open = false;
            return Ok(self.record.head);
        };
        let (server, mut record) = (mounted.server()?, self.record.clone());
        let sealed = std::mem::take(&mut record.head_is_open).then_some(record.head).flatten();
        let next = record.open_head();
        record.write(self.folder(), !self.disposable).map_err(self.failure("write"))?;
        let length = server.seal(next).map_err(self.failure("write"))?;
        sealed.into_iter().for_each(|id| record.set_length(id, Some(length)));
        self.record = record;
        Ok(sealed)
    }

    /// Takes in what a mount has left behind: an overlayfs folder, or a log that a crash cut short.
    pub(crate) fn tidy(&mut self) -> Result<(), Error> {
        self.take_in(None)
    }

    /// Like [`tidy`](Self::tidy), with the root of the overlayfs mount that has just ended, if there is one.
    pub(crate) fn take_in(&mut self, overlay: Option<&File>) -> Result<(), Error> {
        let has_overlay =
            disk::exists(self.folder(), mount::OVERLAY).map_err(self.failure("read"))?;
        // A head that is finished has the overlay in it already.
        let imports =
            has_overlay && (self.record.head.is_none() || self.record.head_is_unfinished());
        if imports || self.record.head_is_unfinished() {
            let loaded = self.store.view(&self.record, self.record.head.filter(|_| !imports));
            let (mut tree, length) = loaded.map_err(self.failure("read"))?;
            let head = self.record.open_head();
            self.save()?;
            let place = self.place();
            let mut repair = || {
                tree.write_to(head, length, !self.disposable)?;
                tree.remove_strays()?;
                if imports {
                    mount::import(&self.held.0, &mut tree, &mut self.record, overlay, None)?;
                }
                tree.settle()
            };
            let source = if imports { place.join(mount::OVERLAY).join("upper") } else { place };
            let length = repair()
                .map_err(Error::at("take in the changed files, which remain in", source))?;
            self.record.close_head(length);
            self.save()?;
        }
        if has_overlay {
            mount::clear_overlay(self.folder()).map_err(self.failure("tidy"))?;
        }
        Ok(())
    }

    pub(crate) fn view(&self, head: Option<u64>) -> Result<Tree, Error> {
        self.view_of(&self.record, head)
    }

    fn view_of(&self, record: &Record, head: Option<u64>) -> Result<Tree, Error> {
        self.store.view(record, head).map(|(tree, _)| tree).map_err(self.failure("read"))
    }

    pub(crate) fn save(&mut self) -> Result<(), Error> {
        self.record.write(&self.held.0, !self.disposable).map_err(self.failure("write"))
    }

    pub(crate) fn folder(&self) -> &File {
        &self.held.0
    }

    pub(crate) fn place(&self) -> PathBuf {
        self.store.place(&self.name)
    }

    pub(crate) fn failure(&self, action: &'static str) -> impl FnOnce(io::Error) -> Error + use<> {
        self.store.failure(action, &self.name)
    }
}

impl Drop for Branch {
    fn drop(&mut self) {
        let _ = if self.disposable { self.remove() } else { self.unmount() };
    }
}
