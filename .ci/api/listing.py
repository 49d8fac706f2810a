"""Describes the public API of a workspace as lines, each of which is one promise to its users.

An item is described once, under its shortest public path, and each other path gets a line `PATH: same as NAME`.
The place of its definition appears nowhere, so an item can move as long as its paths still lead to it.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from signatures import Signatures
from workspace import Item, Workspace, variant

REQUIRED = ": must be implemented"
AUTO_TRAITS = {"marker::Send", "marker::Sync", "marker::Unpin"}
# `derive` implements these too, but stable Rust cannot name them.
UNSTABLE_TRAITS = {"marker::StructuralPartialEq", "clone::TrivialClone"}


def foreign_name(path: list[str]) -> str:
    """Shortens the path of an item from outside the workspace, whose private modules may change."""
    return f"{path[1] if path[0] in ('std', 'core', 'alloc') else path[0]}::{path[-1]}"


class Listing:
    """The lines for `workspace`. An item that has one of `released_paths` is named by it, not by a newer path."""

    def __init__(self, workspace: Workspace, released_paths: set[str]) -> None:
        self.workspace = workspace
        self.lines = {f"{crate}: feature {name}" for crate, names in workspace.features.items() for name in names}
        paths: dict[Item, list[str]] = defaultdict(list)
        for path, target in workspace.public_paths():
            if isinstance(target, list):
                self.lines.add(f"{path}: same as {foreign_name(target)}")
            elif target.kind == "module":
                self.lines.add(f"{path}: mod")
            else:
                paths[target].append(path)
        self.names = {
            item: min(choices, key=lambda path: (path not in released_paths, len(path), path))
            for item, choices in paths.items()
        }
        for item, name in self.names.items():
            self.lines.update(f"{path}: same as {name}" for path in paths[item] if path != name)
            self.lines.update(self.describe(name, item, self.signatures(item.crate)))
        for implementation in workspace.implementations():
            self.lines.update(self.implementation(implementation))

    def signatures(self, crate: str, mentioned: list[Item] | None = None) -> Signatures:
        """Returns a writer for the types of `crate`, which adds the workspace's items that it names to `mentioned`."""

        def name(number: int) -> str:
            target = self.workspace.resolve(crate, number)
            if isinstance(target, list):
                return foreign_name(target)
            if mentioned is not None:
                mentioned.append(target)
            return self.names.get(target, target.name)

        return Signatures(name)

    def describe(self, path: str, item: Item, write: Signatures) -> Iterator[str]:
        inner = item.inner
        match item.kind:
            case "function":
                yield f"{path}: {write.function(inner)}"
                if inner["header"]["is_const"]:
                    yield f"{path}: is const"
            case "constant" | "assoc_const":
                yield f"{path}: const {write.type(inner['type'])}"
            case "static":
                yield f"{path}: static {write.type(inner['type'])}"
            case "type_alias":
                yield f"{path}: type{''.join(write.generics(inner['generics']))} = {write.type(inner['type'])}"
            case "assoc_type":
                yield f"{path}: type {write.bounds(inner['bounds'])}".rstrip()
            case "macro":
                yield f"{path}: macro"
            case "struct":
                yield f"{path}: struct{''.join(write.generics(inner['generics']))}"
                yield from self.fields(path, item, write)
            case "variant":
                yield f"{path}: variant"
                yield from self.fields(path, item, write)
            case "enum":
                yield f"{path}: enum{''.join(write.generics(inner['generics']))}"
                variants = self.workspace.children(item, inner["variants"])
                yield from self.members(path, variants, write)
                if item.is_exhaustive:
                    yield f"{path}: has exactly {{{', '.join(sorted(each.name for each in variants))}}}"
            case "trait":
                yield from self.trait(path, item, write)
            case _:
                raise ValueError(f"{path} is a {item.kind}, which this script cannot describe")

    def members(self, path: str, members: list[Item], write: Signatures) -> Iterator[str]:
        for member in members:
            if not member.is_hidden:
                yield from self.describe(f"{path}::{member.name}", member, write)

    def fields(self, path: str, item: Item, write: Signatures) -> Iterator[str]:
        shape, content = variant(item.inner["kind"])
        if isinstance(content, dict):
            numbers, has_private, brackets = content["fields"], content["has_stripped_fields"], "{%s}"
        else:
            numbers = content or []
            has_private, brackets = None in numbers, "(%s)" if shape == "tuple" else "no fields%s"
        fields = [field for field in self.workspace.children(item, numbers) if not field.is_hidden]
        yield from (f"{path}.{field.name}: {write.type(field.inner)}" for field in fields)
        if item.is_exhaustive and not has_private and len(fields) == len(numbers):
            yield f"{path}: has exactly " + brackets % ", ".join(sorted(field.name for field in fields))

    def trait(self, path: str, item: Item, write: Signatures) -> Iterator[str]:
        inner = item.inner
        parameters, clause = write.generics(inner["generics"])
        parents = f": {write.bounds(inner['bounds'])}" if inner["bounds"] else ""
        yield f"{path}: {'unsafe ' if inner['is_unsafe'] else ''}trait{parameters}{parents}{clause}"
        if inner["is_dyn_compatible"]:
            yield f"{path}: is dyn compatible"
        members = self.workspace.children(item, inner["items"])
        yield from self.members(path, members, write)
        for member in members:
            default = {"function": "has_body", "assoc_const": "value", "assoc_type": "type"}[member.kind]
            if not member.inner[default]:
                yield f"{path}::{member.name}{REQUIRED}"

    def implementation(self, item: Item) -> Iterator[str]:
        inner = item.inner
        if inner["blanket_impl"] or inner["is_negative"] or item.is_hidden:
            return
        mentioned: list[Item] = []
        write = self.signatures(item.crate, mentioned)
        subject = write.type(inner["for"])
        trait = write.path(inner["trait"]) if inner["trait"] else None
        if not mentioned or any(each not in self.names for each in mentioned):
            return
        write = replace(write, self_type=subject)
        clause = write.generics(inner["generics"])[1]
        members = self.workspace.children(item, inner["items"])
        if trait is None:
            yield from (line + clause for line in self.members(subject, members, write))
        elif trait in AUTO_TRAITS if inner["is_synthetic"] else trait not in UNSTABLE_TRAITS:
            yield f"{subject}: impl {trait}{clause}"
            for member in members:
                if member.kind == "assoc_type":
                    yield f"{subject}: impl {trait} with {member.name} = {write.type(member.inner['type'])}"
