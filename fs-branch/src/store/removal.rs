//! Taking branches out of the store, and freeing their space.

use std::collections::HashSet;
use std::io;

use rustix::fs::{self, OFlags};
use rustix::io::Errno;

use super::{DISPOSABLE, Folders, Store};
use crate::Error;
use crate::disk::{self, hex};
use crate::lock::Lock;
use crate::record::Record;

impl Store {
    /// Removes the branches that were meant to go with a process that has died.
    pub(super) fn sweep(&self, records: &[(String, Record)]) -> Result<(), Error> {
        let absorbed: HashSet<_> =
            records.iter().filter_map(|(_, record)| record.absorbed).collect();
        for (name, record) in records {
            if self.has(name, DISPOSABLE) || absorbed.contains(&record.id) {
                let lock = self.lock()?;
                if let Ok(Ok(Some(held))) = self.folder(name).map(Lock::attempt)
                    && (self.has(name, DISPOSABLE)
                        || Record::read(&held.0)
                            .is_ok_and(|now| now.id == record.id && absorbed.contains(&now.id)))
                {
                    self.unlist(name, false, &lock)?;
                    drop((held, lock));
                    self.collect()?;
                }
            }
        }
        Ok(())
    }

    /// Takes a branch that the caller holds out of the store. [`collect`](Self::collect) frees its space.
    pub(crate) fn unlist(&self, name: &str, durable: bool, _: &Lock) -> Result<(), Error> {
        let removed = match fs::renameat(&self.0.branches, name, &self.0.trash, hex(disk::random()))
        {
            Err(Errno::XDEV) => self.remove_in_place(name),
            moved => moved.map_err(Into::into),
        };
        removed
            .and_then(|()| if durable { self.sync() } else { Ok(()) })
            .map_err(self.failure("remove", name))
    }

    /// For a branch in a lower layer of overlayfs, which cannot be renamed. The mark has a later sweep finish the
    /// work after a crash.
    fn remove_in_place(&self, name: &str) -> io::Result<()> {
        let folder = disk::folder(&self.0.branches, name)?;
        disk::open(&folder, DISPOSABLE, OFlags::CREATE)?;
        for entry in disk::names(&folder)?.into_iter().filter(|entry| entry != DISPOSABLE) {
            disk::remove_all(&folder, entry)?;
        }
        disk::remove_all(&self.0.branches, name)
    }

    /// Frees the layers that no branch needs, and the trash.
    pub(crate) fn collect(&self) -> Result<(), Error> {
        let Folders { layers, trash, path, .. } = &*self.0;
        let lock = self.lock()?;
        // A layer is listed in a record before it is made on disk. So reading in this order never takes a new layer
        // for an unused one.
        let present = disk::names(layers).map_err(Error::at("list", path))?;
        let records = self.records(&lock)?;
        let needed: HashSet<_> = records
            .iter()
            .flat_map(|(_, record)| &record.layers)
            .map(|layer| hex(layer.id))
            .collect();
        for name in
            present.iter().filter_map(|name| name.to_str()).filter(|name| !needed.contains(*name))
        {
            match fs::renameat(layers, name, trash, hex(disk::random())) {
                Err(Errno::XDEV) => disk::remove_all(layers, name),
                moved => moved.map_err(Into::into),
            }
            .map_err(Error::at("tidy", path))?;
        }
        let garbage = disk::names(trash).map_err(Error::at("list", path))?;
        drop(lock);
        // Another process may be emptying the trash too. Whatever is left is removed the next time.
        garbage.iter().for_each(|name| drop(disk::remove_all(trash, name)));
        Ok(())
    }
}
