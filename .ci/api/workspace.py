"""Reads rustdoc's JSON for a workspace, and finds the paths by which a user can reach each item."""

import json
import os
import subprocess
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Json = Any

# Hidden items are included because a public path may lead through a hidden module of another crate.
RUSTDOC_FLAGS = "-Z unstable-options --output-format json --document-hidden-items --cap-lints allow"


def variant(value: Json) -> tuple[str, Json]:
    """Splits a Rust enum, as serde writes it, into the name of its variant and its content."""
    return (value, None) if isinstance(value, str) else next(iter(value.items()))


@dataclass(frozen=True)
class Item:
    """A module, type, function or other item, in the crate that defines it."""

    crate: str
    id: int
    json: Json = field(compare=False, repr=False)

    @property
    def name(self) -> str:
        return str(self.json["name"])

    @property
    def kind(self) -> str:
        return variant(self.json["inner"])[0]

    @property
    def inner(self) -> Json:
        return variant(self.json["inner"])[1]

    @property
    def is_hidden(self) -> bool:
        """A deprecated item does not count as hidden, since it is kept for the programs that use it."""
        return {"other": "#[doc(hidden)]"} in self.json["attrs"] and not self.json["deprecation"]

    @property
    def is_exhaustive(self) -> bool:
        return "non_exhaustive" not in self.json["attrs"]


class Workspace:
    """The library crates of the Cargo workspace in `root`, with all features on."""

    def __init__(self, root: Path) -> None:
        rustdoc = Path(__file__).resolve().with_name("rustdoc")
        subprocess.run(
            ["cargo", "doc", "--quiet", "--workspace", "--lib", "--no-deps", "--all-features"],
            cwd=root,
            env={**os.environ, "RUSTDOC": str(rustdoc), "RUSTDOCFLAGS": RUSTDOC_FLAGS},
            check=True,
        )
        metadata = json.loads(
            subprocess.check_output(["cargo", "metadata", "--no-deps", "--format-version=1"], cwd=root)
        )
        self.features: dict[str, list[str]] = {
            target["name"]: list(package["features"])
            for package in metadata["packages"]
            for target in package["targets"]
            if "lib" in target["kind"]
        }
        folder = Path(metadata["target_directory"], "doc")
        self.docs: dict[str, Json] = {
            crate: json.loads((folder / f"{crate}.json").read_bytes()) for crate in self.features
        }
        # An id means something only within one crate's file. Between files, items match by where they are defined.
        self.definitions = {
            (summary["kind"], *summary["path"]): self.item(crate, int(number))
            for crate, doc in self.docs.items()
            for number, summary in doc["paths"].items()
            if summary["crate_id"] == 0 and number in doc["index"]
        }

    def item(self, crate: str, number: int) -> Item:
        return Item(crate, number, self.docs[crate]["index"][str(number)])

    def children(self, parent: Item, numbers: list[int | None]) -> list[Item]:
        """Looks up fields, variants or members. A private field of a tuple has no id, and is left out."""
        return [self.item(parent.crate, number) for number in numbers if number is not None]

    def implementations(self) -> Iterator[Item]:
        for crate, doc in self.docs.items():
            items = (self.item(crate, int(number)) for number in doc["index"])
            yield from (item for item in items if item.kind == "impl")

    def resolve(self, crate: str, number: int) -> Item | list[str]:
        """Finds what `crate` means by an id: an item of the workspace, or else the path of its definition."""
        doc = self.docs[crate]
        if doc["index"].get(str(number), {}).get("crate_id") == 0:
            return self.follow_alias(self.item(crate, number))
        summary = doc["paths"].get(str(number), {"kind": None, "path": ["private"]})
        found = self.definitions.get((summary["kind"], *summary["path"]))
        return self.follow_alias(found) if found else list(summary["path"])

    def follow_alias(self, item: Item) -> Item:
        """Treats `type Old<T> = New<T>` as another name for `New`, so that a type can be renamed."""
        if item.kind != "type_alias" or "resolved_path" not in item.inner["type"]:
            return item
        path = item.inner["type"]["resolved_path"]
        passed = (path["args"] or {}).get("angle_bracketed", {}).get("args", [])
        parameters = [
            {"lifetime": name} if name.startswith("'") else {"type": {"generic": name}}
            for name in (parameter["name"] for parameter in item.inner["generics"]["params"])
        ]
        target = self.resolve(item.crate, path["id"])
        return target if passed == parameters and isinstance(target, Item) else item

    def exports(self, module: Item, globbed: tuple[Item, ...] = ()) -> Iterator[tuple[str, Item | list[str]]]:
        """Yields each public name in a module, or each variant of an enum, with what it leads to."""
        for child in self.children(module, module.inner["variants" if module.kind == "enum" else "items"]):
            if child.is_hidden or child.kind in ("impl", "extern_crate"):
                continue
            if child.kind != "use":
                yield child.name, self.follow_alias(child)
                continue
            target = self.resolve(child.crate, child.inner["id"])
            if isinstance(target, list):
                yield "*" if child.inner["is_glob"] else child.inner["name"], target
            elif child.inner["is_glob"]:
                if target not in globbed:
                    yield from self.exports(target, (*globbed, module))
            elif not target.is_hidden:
                yield child.inner["name"], target

    def public_paths(self) -> Iterator[tuple[str, Item | list[str]]]:
        """Yields every path that a user can write, with what it leads to."""

        def walk(path: str, module: Item, parents: tuple[Item, ...]) -> Iterator[tuple[str, Item | list[str]]]:
            yield path, module
            if module in parents:
                return
            for name, target in self.exports(module):
                if isinstance(target, Item) and target.kind == "module":
                    yield from walk(f"{path}::{name}", target, (*parents, module))
                else:
                    yield f"{path}::{name}", target

        for crate, doc in self.docs.items():
            yield from walk(crate, self.item(crate, doc["root"]), ())
