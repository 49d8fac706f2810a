"""Servers on loopback for one test. Prints their ports, and ends with its input.

With `isolated`, they run in a network namespace of their own, which `enter PID COMMAND...` joins.
"""

import ctypes
import fcntl
import os
import socket
import struct
import sys
import threading

NEW_USER, NEW_NET = 0x10000000, 0x40000000
A, CNAME, AAAA = 1, 5, 28
libc = ctypes.CDLL(None, use_errno=True)


def check(result):
    if result != 0:
        sys.exit(f"this test needs user and network namespaces: {os.strerror(ctypes.get_errno())}")


def isolate():
    user, group = os.getuid(), os.getgid()
    check(libc.unshare(NEW_USER | NEW_NET))
    for name, text in ("setgroups", "deny"), ("uid_map", f"{user} {user} 1"), ("gid_map", f"{group} {group} 1"):
        with open(f"/proc/self/{name}", "w") as file:
            file.write(text)
    set_flags, up = 0x8914, 1
    fcntl.ioctl(socket.socket(), set_flags, struct.pack("16sH22x", b"lo", up))


def enter(pid, command):
    for descriptor in [os.open(f"/proc/{pid}/ns/{kind}", os.O_RDONLY) for kind in ("user", "net")]:
        check(libc.setns(descriptor, 0))
    os.execv(command[0], command)


def spawn(work, *args):
    threading.Thread(target=work, args=args, daemon=True).start()


def serve(hosts, on_stream, on_datagram):
    """Serves TCP and UDP on one port of all the hosts, and returns it."""
    for _ in range(100):
        port, sockets = 0, []
        try:
            for host in hosts:
                for kind in socket.SOCK_STREAM, socket.SOCK_DGRAM:
                    sockets.append(socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, kind))
                    sockets[-1].bind((host, port))
                    port = sockets[-1].getsockname()[1]
        except OSError:
            continue
        for listener, receiver in zip(sockets[::2], sockets[1::2], strict=True):
            listener.listen(1024)
            spawn(accept, listener, on_stream)
            spawn(receive, receiver, on_datagram)
        return port
    sys.exit("no free port")


def accept(listener, on_stream):
    def converse(stream):
        with stream:
            try:
                on_stream(stream)
            except OSError:
                pass

    while True:
        spawn(converse, listener.accept()[0])


def receive(receiver, on_datagram):
    while True:
        data, sender = receiver.recvfrom(65536)
        if reply := on_datagram(data):
            receiver.sendto(reply, sender)


def echo(stream):
    while data := stream.recv(65536):
        stream.sendall(data)


def encode(name):
    return b"".join(bytes([len(label)]) + label.encode() for label in name.split(".")) + b"\0"


def answer(query):
    """Logs the name to `asked`, and answers from `zone`, whose lines are `NAME TTL ADDRESS|ALIAS|silence`."""
    labels, at = [], 12
    while query[at]:
        labels.append(query[at + 1 : at + 1 + query[at]].decode().lower())
        at += 1 + query[at]
    name, wanted = ".".join(labels), int.from_bytes(query[at + 1 : at + 3], "big")
    with open("asked", "a") as log:
        print(name, file=log)
    with open("zone") as file:
        zone = [line.split() for line in file if line.strip()]
    records, code = [], 0 if any(owner == name for owner, _, _ in zone) else 3
    for owner, ttl, value in zone:
        if owner != name:
            continue
        if value == "silence":
            return None
        if value.endswith(".test"):
            kind, data, name = CNAME, encode(value), value
        elif ":" in value:
            kind, data = AAAA, socket.inet_pton(socket.AF_INET6, value)
        else:
            kind, data = A, socket.inet_aton(value)
        if kind in (wanted, CNAME):
            records.append(encode(owner) + struct.pack(">HHIH", kind, 1, int(ttl), len(data)) + data)
    return query[:2] + struct.pack(">5H", 0x8180 | code, 1, len(records), 0, 0) + query[12 : at + 5] + b"".join(records)


def answer_stream(stream):
    while length := stream.recv(2, socket.MSG_WAITALL):
        if reply := answer(stream.recv(int.from_bytes(length, "big"), socket.MSG_WAITALL)):
            stream.sendall(struct.pack(">H", len(reply)) + reply)


if sys.argv[1] == "enter":
    enter(sys.argv[2], sys.argv[3:])
if sys.argv[1] == "isolated":
    isolate()
echoes = [serve(["127.0.0.1", "127.0.0.2", "::1"], echo, bytes) for _ in range(2)]
print(*echoes, serve(["127.0.0.1"], answer_stream, answer), flush=True)
sys.stdin.read()
