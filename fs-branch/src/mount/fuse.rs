//! The FUSE protocol, over a volume.
//!
//! A round trip costs more than anything that it asks for. So files are never opened here: the kernel
//! reads and writes by node, keeps its caches, checks permissions and manages locks by itself.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, SystemTime};

use fuser::{
    BsdFileFlags, CopyFileRangeFlags, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate,
    ReplyData, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs,
    ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::fs::FallocateFlags;
use rustix::io::Errno;

use super::attributes::{Shown, from_request};
use super::service::BranchFs;
use super::volume::drop_set_id;
use crate::disk;
use crate::inode::{Content, Inode, now};
use crate::quota::{BLOCK, ENTRY_COST};
use crate::tree::Tree;

const MAX_WRITE: u32 = 1 << 20;

/// Sends the value of `result` with `send`, or its error.
macro_rules! answer {
    ($reply:ident, $result:expr, |$value:pat_param| $send:expr) => {
        match $result {
            Ok($value) => $send,
            Err::<_, io::Error>(error) => {
                $reply.error(fuser::Errno::from_i32(error.raw_os_error().unwrap_or(libc::EIO)))
            }
        }
    };
}

fn send_entry(reply: ReplyEntry, result: io::Result<Shown>) {
    answer!(reply, result, |(ttl, attr)| reply.entry(&ttl, &attr, Generation(0)));
}

fn send_created(reply: ReplyCreate, result: io::Result<Shown>) {
    answer!(reply, result, |(ttl, attr)| reply.created(
        &ttl,
        &attr,
        Generation(0),
        FileHandle(0),
        FopenFlags::FOPEN_KEEP_CACHE
    ));
}

fn send_done(reply: ReplyEmpty, result: io::Result<()>) {
    answer!(reply, result, |()| reply.ok());
}

fn send_xattr(reply: ReplyXattr, room: u32, result: io::Result<Vec<u8>>) {
    answer!(reply, result, |bytes| match room as usize {
        0 => reply.size(bytes.len() as u32),
        room if room < bytes.len() => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

impl Filesystem for BranchFs {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2;
        let _ = config.set_max_write(MAX_WRITE);
        config
            .add_capabilities(wanted)
            .map_err(|lacking| io::Error::other(format!("the kernel lacks {lacking:?}")))
    }

    fn lookup(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.pace.turn();
        send_entry(
            reply,
            self.volume.with(|tree| match tree.find(folder.0, name)? {
                Some(id) => {
                    if let Some(mask) = self.mask_for(tree, (folder.0, name), id)? {
                        return Ok(mask);
                    }
                    if tree.node(id)?.recorded {
                        tree.refresh(id)?;
                    }
                    self.lend(tree, id)
                }
                None => self.attributes.of_nothing_in(tree, folder.0),
            }),
        );
    }

    fn forget(&self, _: &Request, id: INodeNo, count: u64) {
        let _ = self.volume.with(|tree| {
            let node = tree.node_mut(id.0)?;
            node.lookups = node.lookups.saturating_sub(count);
            if node.lookups == 0 {
                node.read_sparse = 0..0;
            }
            tree.release(id.0)
        });
    }

    fn getattr(&self, _: &Request, id: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let _turn = self.pace.turn();
        let shown = self.mask(id.0).map(Ok).unwrap_or_else(|| {
            self.volume
                .with(|tree| tree.refresh(id.0).and_then(|()| self.attributes.of(tree, id.0)))
        });
        answer!(reply, shown, |(ttl, attr)| reply.attr(&ttl, &attr));
    }

    fn setattr(
        &self,
        _: &Request,
        id: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drops_set_id: bool,
        reply: ReplyAttr,
    ) {
        let _turn = self.pace.turn();
        if self.mask(id.0).is_some() {
            return reply.error(fuser::Errno::EACCES);
        }
        let change = |inode: &mut Inode| {
            let time = now();
            if drops_set_id {
                drop_set_id(inode);
            }
            let meta = &mut inode.meta;
            meta.mode = mode.map_or(meta.mode, |mode| meta.kind() | mode & 0o7777);
            meta.uid = uid.unwrap_or(meta.uid);
            meta.gid = gid.filter(|_| self.attributes.only_group.is_none()).unwrap_or(meta.gid);
            meta.mtime = mtime.map_or(meta.mtime, |mtime| from_request(mtime, time));
            inode.atime = atime.map_or(inode.atime, |atime| from_request(atime, time));
            inode.ctime = time;
        };
        let resized =
            size.map_or(Ok(()), |size| self.volume.patiently(|| self.volume.truncate(id.0, size)));
        let shown = resized.and_then(|()| {
            self.volume.with(|tree| {
                tree.admit(0)?;
                tree.update(id.0, change)?;
                self.attributes.of(tree, id.0)
            })
        });
        answer!(reply, shown, |(ttl, attr)| reply.attr(&ttl, &attr));
    }

    fn readlink(&self, _: &Request, id: INodeNo, reply: ReplyData) {
        let _turn = self.pace.turn();
        answer!(reply, self.volume.with(|tree| tree.read_link(id.0)), |target| reply
            .data(target.as_bytes()));
    }

    fn mknod(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        send_entry(
            reply,
            self.make(folder, Some(name), owner, mode, Inode { rdev, ..Inode::default() }),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        let inode = Inode { size: BLOCK, ..Inode::default() };
        send_entry(
            reply,
            self.make(folder, Some(name), owner, libc::S_IFDIR | mode & 0o7777, inode),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let _turn = self.pace.turn();
        let inode = Inode {
            size: target.as_os_str().len() as u64,
            content: Content::Link(target.into()),
            ..Inode::default()
        };
        send_entry(reply, self.make(folder, Some(name), owner, libc::S_IFLNK | 0o777, inode));
    }

    fn create(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.pace.turn();
        send_created(reply, self.make(folder, Some(name), owner, mode, Inode::default()));
    }

    fn tmpfile(
        &self,
        _: &Request,
        folder: INodeNo,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let _turn = self.pace.turn();
        let made = self.make(folder, None, owner, mode, Inode::default());
        send_created(
            reply,
            made.and_then(|shown| {
                self.volume.with(|tree| tree.release(shown.1.ino.0)).map(|()| shown)
            }),
        );
    }

    fn link(&self, _: &Request, id: INodeNo, folder: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let _turn = self.pace.turn();
        let link =
            |tree: &mut Tree| tree.link(folder.0, name, id.0).and_then(|()| self.lend(tree, id.0));
        send_entry(reply, self.volume.patiently(|| self.volume.with(link)));
    }

    fn unlink(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        send_done(reply, self.remove((folder.0, name), false));
    }

    fn rmdir(&self, _: &Request, folder: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        send_done(reply, self.remove((folder.0, name), true));
    }

    fn rename(
        &self,
        _: &Request,
        folder: INodeNo,
        name: &OsStr,
        new_folder: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        send_done(reply, self.move_entry((folder.0, name), (new_folder.0, new_name), flags.bits()));
    }

    /// This answer makes the kernel open every file by itself from now on.
    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        let _turn = self.pace.turn();
        reply.error(fuser::Errno::ENOSYS);
    }

    fn flush(&self, _: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        reply.error(fuser::Errno::ENOSYS);
    }

    fn read(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        at: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _turn = self.pace.turn();
        answer!(reply, self.volume.read(id.0, at, length), |bytes| reply.data(&bytes));
    }

    fn write(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        at: u64,
        bytes: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _turn = self.pace.turn();
        let [is_page, drops_set_id] =
            [WriteFlags::FUSE_WRITE_CACHE, WriteFlags::FUSE_WRITE_KILL_SUIDGID]
                .map(|flag| flags.contains(flag));
        let written = self.write_some(id.0, at, bytes, is_page, drops_set_id);
        answer!(reply, written, |count| reply.written(count as u32));
    }

    fn fallocate(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        at: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        let flags = FallocateFlags::from_bits_retain(mode as u32);
        send_done(reply, self.volume.patiently(|| self.volume.allocate(id.0, at, length, flags)));
    }

    fn copy_file_range(
        &self,
        _: &Request,
        from: INodeNo,
        _: FileHandle,
        at: u64,
        to: INodeNo,
        _: FileHandle,
        to_at: u64,
        length: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let _turn = self.pace.turn();
        let copied =
            self.volume.patiently(|| self.volume.copy((from.0, at), (to.0, to_at), length));
        answer!(reply, copied, |count| reply.written(count as u32));
    }

    fn lseek(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        at: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let _turn = self.pace.turn();
        answer!(reply, self.volume.seek(id.0, at, whence), |at| reply.offset(at as i64));
    }

    fn fsync(&self, _: &Request, id: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        send_done(reply, self.volume.sync(id.0));
    }

    fn fsyncdir(&self, _: &Request, id: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        send_done(reply, self.volume.sync(id.0));
    }

    fn opendir(&self, _: &Request, id: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let _turn = self.pace.turn();
        if self.mask(id.0).is_some() {
            return reply.error(fuser::Errno::EACCES);
        }
        let is_current = self
            .volume
            .with(|tree| self.listings.lock().map_err(|_| Errno::IO)?.is_current(tree, id.0));
        answer!(reply, is_current, |is_current| {
            let kept = if is_current { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() };
            reply.opened(FileHandle(0), FopenFlags::FOPEN_CACHE_DIR | kept);
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        id: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let _turn = self.pace.turn();
        answer!(reply, self.volume.with(|tree| self.list(tree, id.0, offset, &mut reply)), |()| {
            reply.ok()
        });
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        let _turn = self.pace.turn();
        let quota = &self.volume.quota;
        // What has just been removed should show as free.
        for _ in (0..10).take_while(|_| quota.limit.is_some() && quota.orphans.load(SeqCst) > 0) {
            std::thread::sleep(Duration::from_millis(2));
        }
        answer!(reply, self.volume.with(|tree| Ok(rustix::fs::fstatvfs(tree.layers())?)), |real| {
            let total = quota.limit.unwrap_or(real.f_blocks * real.f_frsize);
            let [free, available] = [real.f_bfree, real.f_bavail]
                .map(|count| (count * real.f_frsize).min(quota.free()));
            let (files, free_files) = (total / ENTRY_COST, available / ENTRY_COST);
            reply.statfs(
                total / BLOCK,
                free / BLOCK,
                available / BLOCK,
                files,
                free_files,
                BLOCK as u32,
                255,
                BLOCK as u32,
            );
        });
    }

    fn setxattr(
        &self,
        _: &Request,
        id: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let _turn = self.pace.turn();
        send_done(reply, self.volume.with(|tree| tree.set_xattr(id.0, name, Some(value), flags)));
    }

    fn removexattr(&self, _: &Request, id: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let _turn = self.pace.turn();
        send_done(reply, self.volume.with(|tree| tree.set_xattr(id.0, name, None, 0)));
    }

    fn getxattr(&self, _: &Request, id: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let _turn = self.pace.turn();
        if !disk::is_user_xattr(name) {
            return reply.error(fuser::Errno::EOPNOTSUPP);
        }
        send_xattr(
            reply,
            room,
            self.volume.with(|tree| Ok(tree.xattrs(id.0)?.remove(name).ok_or(Errno::NODATA)?)),
        );
    }

    fn listxattr(&self, _: &Request, id: INodeNo, room: u32, reply: ReplyXattr) {
        let _turn = self.pace.turn();
        let all = self.volume.with(|tree| tree.xattrs(id.0));
        send_xattr(
            reply,
            room,
            all.map(|all| all.keys().flat_map(|name| [name.as_bytes(), b"\0"].concat()).collect()),
        );
    }
}
