//! The arguments and the environment of a new program.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::{GuestPtr, PathArg};
use crate::arch::PAGE_SIZE;
use crate::errno::Errno;
use crate::handler::{Call, Result};

/// The kernel's `MAX_ARG_STRLEN`, which counts the NUL.
const MAX_STRING: usize = 32 * PAGE_SIZE as usize;
/// The kernel takes three quarters of `_STK_LIM` at most, for the strings and their pointers.
const MAX_TOTAL: usize = 6 << 20;

shapes! {
    /// `execve` and `execveat`.
    Exec {
        /// The program.
        pub path: PathArg,
        /// The first element of the argument vector.
        pub argv: GuestPtr<u64>,
        /// The first element of the environment vector.
        pub envp: GuestPtr<u64>,
        /// `AT_*` flags.
        pub flags: i32,
        /// The argument that holds `argv`. The next one holds `envp`.
        pub(crate) index: usize,
    }
}

/// The vectors may be as long as the kernel allows, and give `E2BIG` beyond that. They are read afresh each time:
/// only the kernel can make an exec, so it always reads them again, and no decision can rest on them.
impl Exec {
    /// The new program's arguments, starting with its name.
    pub fn arguments(&self, call: &Call) -> Result<Vec<OsString>> {
        read_vector(call, self.argv)
    }

    /// Its environment, as `NAME=VALUE` strings.
    pub fn environment(&self, call: &Call) -> Result<Vec<OsString>> {
        read_vector(call, self.envp)
    }

    /// Replaces the arguments, at [`Stage::Rewrite`](crate::Stage::Rewrite).
    pub fn set_arguments(
        &self,
        call: &Call,
        arguments: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<()> {
        call.set_arg(self.index, place_vector(call, arguments)?)
    }

    /// Replaces the environment in the same way.
    pub fn set_environment(
        &self,
        call: &Call,
        environment: impl IntoIterator<Item = impl AsRef<OsStr>>,
    ) -> Result<()> {
        call.set_arg(self.index + 1, place_vector(call, environment)?)
    }
}

fn place_vector(call: &Call, strings: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Result<u64> {
    let (mut text, mut offsets) = (Vec::new(), Vec::new());
    for string in strings {
        let bytes = string.as_ref().as_bytes();
        if bytes.contains(&0) {
            return Err(Errno::EINVAL.into());
        }
        offsets.push(text.len() as u64);
        text.extend(bytes.iter().chain(&[0]));
    }
    let start = call.place(&text)?;
    call.place_words(
        &offsets.into_iter().map(|offset| start + offset).chain([0]).collect::<Vec<_>>(),
    )
}

/// Reads guest memory a page at a time, since neighbouring strings mostly share one.
struct Pages<'a> {
    call: &'a Call,
    start: Option<u64>,
    page: Vec<u8>,
}

impl<'a> Pages<'a> {
    fn new(call: &'a Call) -> Self {
        Self { call, start: None, page: vec![0; PAGE_SIZE as usize] }
    }

    /// The bytes from `address` to the end of its page.
    fn at(&mut self, address: u64) -> Result<&[u8]> {
        let start = address - address % PAGE_SIZE;
        if self.start.take() != Some(start) {
            self.call.read_payload(start, &mut self.page)?;
        }
        self.start = Some(start);
        Ok(&self.page[(address - start) as usize..])
    }

    fn word(&mut self, address: u64) -> Result<u64> {
        let mut bytes = [0; 8];
        for (byte, offset) in bytes.iter_mut().zip(0..) {
            *byte = self.at(address.wrapping_add(offset))?[0];
        }
        Ok(u64::from_ne_bytes(bytes))
    }

    fn string(&mut self, address: u64) -> Result<Vec<u8>> {
        let mut string = Vec::new();
        loop {
            let piece = self.at(address.wrapping_add(string.len() as u64))?;
            let end = piece.iter().position(|byte| *byte == 0);
            string.extend_from_slice(&piece[..end.unwrap_or(piece.len())]);
            if string.len() >= MAX_STRING {
                return Err(Errno::E2BIG.into());
            }
            if end.is_some() {
                return Ok(string);
            }
        }
    }
}

fn read_vector(call: &Call, vector: GuestPtr<u64>) -> Result<Vec<OsString>> {
    let (mut pointers, mut text) = (Pages::new(call), Pages::new(call));
    let (mut strings, mut total) = (Vec::new(), 0);
    // The kernel takes a null vector for an empty one.
    while !vector.is_null() {
        let pointer = pointers.word(vector.address().wrapping_add(8 * strings.len() as u64))?;
        if pointer == 0 {
            break;
        }
        let string = text.string(pointer)?;
        total += string.len() + 1 + size_of::<u64>();
        if total > MAX_TOTAL {
            return Err(Errno::E2BIG.into());
        }
        strings.push(OsString::from_vec(string));
    }
    Ok(strings)
}
