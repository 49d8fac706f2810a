"""Makes seeded random path calls in the current folder, and prints each result and the final tree."""

import ctypes
import errno
import fcntl
import os
import random
import stat
import struct
import sys

NAMES = [b"a", b"b", b"c", b"d", b"\xff"]
ODD = [b".", b"..", b"", b"x" * 256]
OPEN_FLAGS = [
    os.O_CREAT, os.O_CREAT, os.O_EXCL, os.O_TRUNC, os.O_APPEND, os.O_NOFOLLOW, os.O_DIRECTORY,
    os.O_CLOEXEC, os.O_TMPFILE, os.O_PATH,
]  # fmt: skip
AT_FDCWD, NOFOLLOW, REMOVEDIR, FOLLOW, EMPTY = -100, 0x100, 0x200, 0x400, 0x1000
libc = ctypes.CDLL(None, use_errno=True)


def syscall(*args):
    result = libc.syscall(*[ctypes.c_long(a) if isinstance(a, int) else a for a in args])
    if result < 0:
        raise OSError(ctypes.get_errno(), "")
    return result


class Round:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.top = os.path.abspath(str(seed)).encode()
        # Deep enough that no chain of `..` leaves the round's own folder.
        self.start = self.top + b"/p" * 200
        os.makedirs(self.start)
        os.chdir(self.start)
        self.fds = []

    def path(self):
        rng = self.rng
        names = [rng.choice(ODD if rng.random() < 0.1 else NAMES) for _ in range(rng.choice([1, 1, 1, 2, 2, 3]))]
        path = (b"/".join(names) + (b"/" if rng.random() < 0.1 else b"")).lstrip(b"/")
        if rng.random() < 0.1:
            return self.start + b"/" + path
        if rng.random() < 0.05 and self.fds:
            fd = b"%d" % rng.choice(self.fds)
            return rng.choice([b"/dev/fd/", b"/proc/thread-self/fd/"]) + fd + b"/" + (path or b".")
        return path

    def at(self):
        folder = self.rng.choice([*self.fds, 999]) if self.rng.random() < 0.15 else AT_FDCWD
        return folder, self.path()

    def mode(self):
        return self.rng.choice([0o777, 0o755, 0o700, 0o766])

    def flags(self, *choices):
        return sum({flag for flag in choices if self.rng.random() < 0.25})

    def open(self):
        flags = self.rng.randrange(3) | os.O_NONBLOCK
        for flag in OPEN_FLAGS:
            flags |= flag if self.rng.random() < (0.3 if flag == os.O_CREAT else 0.08) else 0
        if self.rng.random() < 0.3:
            flags &= ~os.O_PATH
            mode = self.mode() if flags & (os.O_CREAT | os.O_TMPFILE) else 0
            fd = syscall(437, *self.at(), struct.pack("QQQ", flags, mode, self.flags(2, 4, 8, 16)), 24)
        else:
            fd = syscall(257, *self.at(), flags, self.mode())
        self.fds.append(fd)
        if len(self.fds) > 6:
            os.close(self.fds.pop(0))
        status = os.fstat(fd)
        kept = fcntl.fcntl(fd, fcntl.F_GETFL) & (os.O_ACCMODE | os.O_APPEND | os.O_NONBLOCK | os.O_PATH)
        return fd, oct(status.st_mode), status.st_nlink, kept, os.get_inheritable(fd)

    def step(self):
        rng, fd = self.rng, self.rng.choice([*self.fds, 999])
        times = struct.pack("4q", 1, rng.choice([2, 2, 2, -5]), rng.randrange(99), 4)
        calls = [
            *[("open", self.open)] * 5,
            *[("mkdirat", lambda: syscall(258, *self.at(), self.mode()))] * 2,
            ("mknodat", lambda: syscall(259, *self.at(), rng.choice([stat.S_IFIFO, 0]) | self.mode(), 0)),
            ("symlinkat", lambda: syscall(266, self.path(), *self.at())),
            *[("unlinkat", lambda: syscall(263, *self.at(), self.flags(REMOVEDIR)))] * 2,
            ("renameat2", lambda: syscall(316, *self.at(), *self.at(), self.flags(1, 2))),
            ("linkat", lambda: syscall(265, *self.at(), *self.at(), self.flags(FOLLOW))),
            ("truncate", lambda: syscall(76, self.path(), rng.randrange(-1, 9))),
            ("fchmodat2", lambda: syscall(452, *self.at(), self.mode(), self.flags(NOFOLLOW, EMPTY))),
            ("fchmod", lambda: syscall(91, fd, self.mode())),
            ("fchownat", lambda: syscall(260, *self.at(), -1, os.getgid(), self.flags(NOFOLLOW, EMPTY))),
            ("utimensat", lambda: syscall(280, *self.at(), times, self.flags(NOFOLLOW))),
            ("futimens", lambda: syscall(280, fd, None, times, 0)),
            ("setxattr", lambda: syscall(rng.choice([188, 189]), self.path(), b"user.x", b"v", 1, rng.randrange(3))),
            ("removexattr", lambda: syscall(rng.choice([197, 198]), self.path(), b"user.x")),
            ("umask", lambda: os.umask(rng.choice([0, 0o022, 0o077]))),
        ]
        name, call = rng.choice(calls)
        try:
            print(name, call())
        except OSError as error:
            print(name, errno.errorcode[error.errno])

    def finish(self):
        for fd in self.fds:
            os.close(fd)
        os.chdir(os.path.dirname(self.top))
        found = [os.path.join(top, name) for top, folders, files in os.walk(self.top) for name in folders + files]
        for path in sorted(path for path in found if not path.endswith(b"/p")):
            status = os.lstat(path)
            detail = os.readlink(path).replace(self.start, b"") if os.path.islink(path) else status.st_nlink
            size = status.st_size if stat.S_ISREG(status.st_mode) else None
            time = status.st_mtime_ns if status.st_mtime < 100 else None
            attributes = os.listxattr(path, follow_symlinks=False)
            print(path[len(self.top) :].replace(b"/p", b""), oct(status.st_mode), detail, size, time, attributes)


os.closerange(3, 1000)
for seed in range(int(sys.argv[1]), int(sys.argv[2])):
    print("seed", seed)
    game = Round(seed)
    for _ in range(300):
        game.step()
    game.finish()
