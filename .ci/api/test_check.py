"""Runs the API check on a workspace of two small crates, before and after a change."""

import tempfile
import unittest
from pathlib import Path

from check import breaks
from listing import Listing
from workspace import Workspace

POLICY = """
#[derive(Clone)]
pub struct Policy { pub limit: u64, private: Option<u8> }
impl Policy {
    pub fn new() -> Self { Self { limit: 0, private: None } }
    pub fn limit(&self, bytes: u64) {}
    #[doc(hidden)] pub fn internal() {}
}
"""
REST = """
pub fn run(policy: &Policy) {}
pub struct Point { pub x: u8 }
pub enum Closed { One }
#[non_exhaustive] pub enum Open { First }
pub trait Handler { fn call(&self); fn name(&self) {} }
"""


def build(top: str, base: str = "") -> Workspace:
    """Documents the crates `top` and `base`, of which the first depends on the second."""
    with tempfile.TemporaryDirectory() as folder:
        root = Path(folder)
        (root / "Cargo.toml").write_text('[workspace]\nmembers = ["top", "base"]\nresolver = "3"')
        for name, source, needs in [("top", top, 'base.path = "../base"'), ("base", base, "")]:
            (root / name / "src").mkdir(parents=True)
            (root / name / "src/lib.rs").write_text(f"#![allow(unused, deprecated)]\n{source}")
            manifest = f'[package]\nname = "{name}"\nedition = "2024"\n[dependencies]\n{needs}'
            (root / name / "Cargo.toml").write_text(manifest)
        return Workspace(root)


def edited(*edits: tuple[str, str]) -> str:
    source = POLICY + REST
    for old, new in edits:
        assert old in source, old
        source = source.replace(old, new)
    return source


class ApiCheck(unittest.TestCase):
    released: set[str]

    @classmethod
    def setUpClass(cls) -> None:
        cls.released = Listing(build(POLICY + REST), set()).lines

    def test_each_break_is_reported(self) -> None:
        for old, new, message in [
            ("pub fn limit", "fn limit", "gone: top::Policy::limit: fn(self: &Self, u64)"),
            ("bytes: u64", "bytes: u32", " now: top::Policy::limit: fn(self: &Self, u32)"),
            ("pub limit", "limit", "gone: top::Policy.limit: u64"),
            ("#[derive(Clone)]", "", "gone: top::Policy: impl clone::Clone"),
            ("Option<u8>", "Option<*const u8>", "gone: top::Policy: impl marker::Send"),
            ("pub fn run", "#[doc(hidden)] pub fn run", "gone: top::run: fn(&top::Policy)"),
            ("pub x: u8", "pub x: u8, y: u8", "gone: top::Point: has exactly {x}"),
            ("{ One }", "{ One, Two }", "gone: top::Closed: has exactly {One}"),
            ("pub enum Closed", "#[non_exhaustive] pub enum Closed", "gone: top::Closed: has exactly {One}"),
            ("fn call(&self);", "fn call(&self); fn end(&self);", " new: top::Handler::end: must be implemented"),
            ("fn name(&self) {}", "fn name(&self);", " new: top::Handler::name: must be implemented"),
        ]:
            with self.subTest(old=old, new=new):
                self.assertIn(message, "\n".join(breaks(self.released, build(edited((old, new))))))

    def test_compatible_changes_pass(self) -> None:
        source = edited(
            ("{ First }", "{ First, Second }"),
            ("bytes: u64", "size: u64"),
            ("pub fn new() -> Self", "pub const fn new() -> Policy"),
            ("pub fn internal", "fn internal"),
            ("fn call(&self);", "fn call(&self) {} fn end(&self) {}"),
        )
        self.assertEqual(breaks(self.released, build(source + "pub trait New { fn must(); }")), [])

    def test_a_type_can_move_to_another_crate(self) -> None:
        for export, base in [
            ("pub use base::Policy;", f"mod private {{ {POLICY} }} pub use private::Policy;"),
            ("pub use base::inner::*;", f"#[doc(hidden)] pub mod inner {{ {POLICY} }}"),
        ]:
            with self.subTest(export):
                self.assertEqual(breaks(self.released, build(export + REST, base)), [])

    def test_a_moved_type_is_still_checked(self) -> None:
        workspace = build("pub use base::Policy;" + REST, POLICY.replace("pub fn limit", "fn limit"))
        self.assertEqual(breaks(self.released, workspace), ["gone: top::Policy::limit: fn(self: &Self, u64)"])

    def test_a_type_can_be_renamed_if_its_old_name_stays(self) -> None:
        renamed = edited(("Policy", "Rules"))
        self.assertIn("gone: top::Policy: struct", breaks(self.released, build(renamed)))
        self.assertEqual(breaks(self.released, build(renamed + "#[deprecated] pub type Policy = Rules;")), [])
