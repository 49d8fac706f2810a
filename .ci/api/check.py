#!/usr/bin/env python3
"""Checks that every library crate still offers the API of the last release, which is listed in released.txt."""

import argparse
import sys
from pathlib import Path

from listing import REQUIRED, Listing
from workspace import Workspace

HERE = Path(__file__).resolve().parent
HEADER = "# The public API of the last release. At each release, write it again with `.ci/api/check.py --update`."


def subject(line: str) -> str:
    return line.partition(": ")[0]


def breaks(released: set[str], workspace: Workspace) -> list[str]:
    """Returns a message for each change that could stop a program written against `released` from compiling."""
    released_paths = set(map(subject, released))
    current = Listing(workspace, released_paths).lines
    added = sorted(current - released)
    messages = []
    # A member of a trait may gain a default, so it is no break if one of those lines is gone.
    for line in sorted(line for line in released - current if not line.endswith(REQUIRED)):
        replacements = (f"\n now: {new}" for new in added if subject(new) == subject(line))
        messages.append(f"gone: {line}{''.join(replacements)}")
    for line in added:
        if line.endswith(REQUIRED) and subject(line).rpartition("::")[0] in released_paths:
            messages.append(f" new: {line}")
    return messages


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--update", action="store_true", help="record the present API as the released one")
    parser.add_argument("--root", type=Path, default=HERE.parent.parent, help="read the workspace in this folder")
    arguments = parser.parse_args()
    workspace, file = Workspace(arguments.root), HERE / "released.txt"
    if arguments.update:
        lines = sorted(Listing(workspace, set()).lines, key=lambda line: (subject(line), line))
        file.write_text("\n".join([HEADER, *lines, ""]))
        return 0
    released = {line for line in file.read_text().splitlines() if line and not line.startswith("#")}
    if messages := breaks(released, workspace):
        print(*messages, sep="\n", file=sys.stderr)
        print(
            "error: these changes break the released API. Keep each old name as a re-export or a deprecated alias.\n"
            f"If a change cannot break any program, edit its line in {file} and say why in the commit.",
            file=sys.stderr,
        )
        return 1
    print(f"All {len(released)} lines of the released API still hold.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
