"""A handler in another process, which keeps chmod from letting everyone write to a file.

    sbx-supervise run -w . --external 'python3 examples/external_handler.py' -- chmod 666 FILE

It decides on the mode, which is in a register. A path is in memory, where the guest could change it
after a pass.
"""

import json
import stat
import sys
from typing import Any


def decide(call: dict[str, Any]) -> dict[str, object]:
    if call["args"]["mode"] & stat.S_IWOTH:
        return {"errno": "EACCES"}
    return {"pass": True}


def send(message: dict[str, object]) -> None:
    # A line that stays in Python's buffer is silence to the supervisor.
    print(json.dumps(message), flush=True)


def main() -> None:
    send({"syscalls": ["@chmod"]})
    for line in sys.stdin:
        call = json.loads(line)
        send({"id": call["id"], **decide(call)})


if __name__ == "__main__":
    main()
