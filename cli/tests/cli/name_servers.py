"""Runs a guest against three name servers on loopback, in namespaces with a resolv.conf of their own.

The arguments are the text of resolv.conf, what each of the servers 127.0.0.11 to 127.0.0.13 does, and the
command. When the guest prints `replace TEXT`, resolv.conf becomes another file, and the guest gets a line of
input. At the end, this prints the numbers of the servers in the order in which they were asked.
"""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
import threading
import time

NEW_USER, NEW_NET, NEW_MOUNT, BIND = 0x10000000, 0x40000000, 0x20000, 0x1000
CODES = {"fail": 2, "unknown": 3, "refuse": 5}
libc = ctypes.CDLL(None, use_errno=True)
asked = []


def check(result):
    if result != 0:
        sys.exit(f"this test needs user, mount and network namespaces: {os.strerror(ctypes.get_errno())}")


def install(text):
    name = f"resolv{time.monotonic_ns()}"
    with open(name, "w") as file:
        file.write(text.replace("|", "\n"))
    check(libc.mount(name.encode(), b"/etc/resolv.conf", None, BIND, None))


def serve(server, number, behaviour):
    while True:
        query, sender = server.recvfrom(512)
        asked.append(number)
        if behaviour == "silent":
            continue
        if behaviour == "slow":
            time.sleep(0.3)
        flags = 0x8100 if behaviour == "refer" else 0x8180 | CODES.get(behaviour, 0)
        owner = b"\5other\4test\0" if behaviour == "stray" else b"\xc0\x0c"
        record = owner + struct.pack(">HHIH4B", 1, 1, 60, 4, 127, 0, 1, number)
        records = [record] if flags == 0x8180 else []
        header = query[:2] + struct.pack(">5H", flags, 1, len(records), 0, 0)
        server.sendto(header + query[12 : query.index(0, 12) + 5] + b"".join(records), sender)


user, group = os.getuid(), os.getgid()
check(libc.unshare(NEW_USER | NEW_NET | NEW_MOUNT))
for name, text in ("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1"):
    with open(f"/proc/self/{name}", "w") as file:
        file.write(text)
set_flags, up = 0x8914, 1
fcntl.ioctl(socket.socket(), set_flags, struct.pack("16sH22x", b"lo", up))
install(sys.argv[1])
for number, behaviour in enumerate(sys.argv[2].split(), 1):
    if behaviour != "closed":
        server = socket.socket(type=socket.SOCK_DGRAM)
        server.bind((f"127.0.0.1{number}", 53))
        threading.Thread(target=serve, args=(server, number, behaviour), daemon=True).start()

guest = subprocess.Popen(sys.argv[3:], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
for line in guest.stdout:
    if line.startswith("replace "):
        install(line.removeprefix("replace "))
        print(file=guest.stdin, flush=True)
    else:
        print(line)
print("asked", *asked)
sys.exit(guest.wait())
