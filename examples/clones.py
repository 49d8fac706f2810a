"""A guest that starts up once and is then cloned. `cargo run --example clones` drives it."""

import os
import signal
import socket
import sys


def serve() -> int:
    """Returns in each clone, with its id. The original exits when no more are wanted."""
    control = socket.socket(fileno=int(os.environ["SBX_CLONE_FD"]))
    # The supervisor learns how each clone ends, so nobody has to wait for it here.
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    sys.stdout.flush()
    control.send(b"ready")
    while True:
        request, streams, _, _ = socket.recv_fds(control, 256, 3)
        if not request:
            sys.exit()
        try:
            pid = os.fork()
        except OSError as error:
            control.send(f"error {error}".encode())
        else:
            if pid == 0:
                control.close()
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                for number, stream in enumerate(streams):
                    os.dup2(stream, number)
                    os.close(stream)
                os.environ["CLONE_ID"] = request.decode()
                return int(request)
            control.send(f"ok {pid}".encode())
        for stream in streams:
            os.close(stream)


if __name__ == "__main__":
    squares = [n * n for n in range(1_000_000)]
    clone = serve()
    print(f"clone {os.environ['CLONE_ID']}: {squares[clone]}")
    sys.exit(clone % 2)
