"""Runs COMMAND at 192.0.2.1 on a private network and, once it prints `ready`, connects from 192.0.2.2."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys

NEW_USER, NEW_NET = 0x10000000, 0x40000000
libc = ctypes.CDLL(None, use_errno=True)


def check(result):
    if result != 0:
        sys.exit(f"this test needs user and network namespaces: {os.strerror(ctypes.get_errno())}")


def attribute(kind, value):
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def add_cable(far_end):
    """Joins `near` in this namespace to `far` in the one behind a descriptor: see rtnetlink(7)."""
    name, namespace, link_info, link = 3, 28, 18, bytes(16)
    peer = link + attribute(name, b"far\0") + attribute(namespace, struct.pack("i", far_end))
    veth = attribute(1, b"veth") + attribute(2, attribute(1, peer))
    body = link + attribute(name, b"near\0") + attribute(link_info, veth)
    new_link, create_and_confirm = 16, 0x405
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        kernel.send(struct.pack("IHHII", 16 + len(body), new_link, create_and_confirm, 0, 0) + body)
        assert kernel.recv(4096)[16:20] == bytes(4), "this test needs veth interfaces"


def bring_up(handle, name, address):
    set_address, set_flags, up = 0x8916, 0x8914, 1
    fcntl.ioctl(handle, set_address, struct.pack("16sH2x4s16x", name, socket.AF_INET, socket.inet_aton(address)))
    fcntl.ioctl(handle, set_flags, struct.pack("16sH22x", name, up))


user, group = os.getuid(), os.getgid()
check(libc.unshare(NEW_USER | NEW_NET))
for file, text in ("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1"):
    with open(f"/proc/self/{file}", "w") as setting:
        setting.write(text)
visitor, outside = socket.socket(), os.open("/proc/self/ns/net", os.O_RDONLY)
check(libc.unshare(NEW_NET))
add_cable(outside)
bring_up(visitor, b"far", "192.0.2.2")
bring_up(socket.socket(), b"near", "192.0.2.1")
bring_up(socket.socket(), b"lo", "127.0.0.1")

with subprocess.Popen(sys.argv[1:], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as server:
    for line in server.stdout:
        print(line)
        if line == "ready\n":
            break
    visitor.settimeout(10)
    print("refused" if visitor.connect_ex(("192.0.2.1", 8000)) else "reached")
