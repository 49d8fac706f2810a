//! Finding the way around a new process's vDSO: see vdso(7).

use std::io;
use std::ops::Range;

use sbx_core::Stopped;
use sbx_core::args::Plain;

const PAGE_SIZE: u64 = 4096;
const MAX_SIZE: usize = 8 * PAGE_SIZE as usize;
const SYMBOL_SIZE: u64 = 24;

/// The vDSO of a process that has just been executed.
#[derive(Debug)]
pub struct Vdso<'a> {
    stopped: &'a Stopped<'a>,
    /// The address of its entry in the auxiliary vector.
    entry: u64,
    base: u64,
    image: Vec<u8>,
}

/// A function in the vDSO.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Symbol {
    /// Where its code is.
    pub code: Range<u64>,
    /// Where the symbol table says so.
    value_at: u64,
}

impl<'a> Vdso<'a> {
    /// `None` if the process is told of no vDSO.
    pub fn of(stopped: &'a Stopped<'a>) -> io::Result<Option<Self>> {
        let found = stopped.auxiliary(libc::AT_SYSINFO_EHDR)?;
        Ok(found.map(|(entry, base)| Self {
            stopped,
            entry,
            base,
            image: stopped.read(base, MAX_SIZE),
        }))
    }

    /// Keeps the program from finding it, so that libc makes system calls instead.
    pub fn hide(self) -> io::Result<()> {
        self.stopped.write(self.entry, &libc::AT_IGNORE.to_ne_bytes())
    }

    fn at<T: Plain>(&self, offset: u64) -> Option<T> {
        self.image.get(offset as usize..)?.get(..T::SIZE).map(T::from_bytes)
    }

    /// The offset and size of the first segment of this kind. A vDSO's addresses equal its offsets.
    fn segment(&self, kind: u32) -> Option<(u64, u64)> {
        let (table, count) = (self.at::<u64>(32)?, self.at::<u16>(56)?);
        let header = (0..u64::from(count))
            .map(|index| table + index * 56)
            .find(|header| self.at(*header) == Some(kind))?;
        self.at(header + 8)
            .zip(self.at(header + 32))
            .filter(|(offset, _)| self.at(header + 16) == Some(*offset))
    }

    /// The addresses of all of it.
    pub fn extent(&self) -> Option<Range<u64>> {
        self.segment(libc::PT_LOAD)
            .map(|(_, size)| self.base..self.base + size.next_multiple_of(PAGE_SIZE))
    }

    /// The room between its code and the end of its last page, which no loader looks at.
    pub fn spare(&self) -> Option<Range<u64>> {
        Some(self.base + self.segment(libc::PT_LOAD)?.1.next_multiple_of(16)..self.extent()?.end)
    }

    /// The function `name`, under both of its names. `None` if the symbols cannot be read.
    pub fn symbols(&self, name: &str) -> Option<Vec<Symbol>> {
        const HASH: u64 = 4;
        const STRINGS: u64 = 5;
        const SYMBOLS: u64 = 6;
        let (dynamic, size) = self.segment(libc::PT_DYNAMIC)?;
        let table = |tag| {
            (dynamic..dynamic + size)
                .step_by(16)
                .find(|at| self.at(*at) == Some(tag))
                .and_then(|at| self.at::<u64>(at + 8))
        };
        let (count, strings, symbols) =
            (self.at::<u32>(table(HASH)? + 4)?, table(STRINGS)?, table(SYMBOLS)?);
        let mut found = Vec::new();
        for symbol in (0..u64::from(count)).map(|index| symbols + index * SYMBOL_SIZE) {
            let own = self
                .image
                .get((strings + u64::from(self.at::<u32>(symbol)?)) as usize..)?
                .split(|byte| *byte == 0)
                .next()?;
            if own.strip_prefix(b"__vdso_").unwrap_or(own) == name.as_bytes() {
                let [value, size] = self.at::<[u64; 2]>(symbol + 8)?;
                found.push(Symbol {
                    code: self.base + value..self.base + value + size,
                    value_at: self.base + symbol + 8,
                });
            }
        }
        Some(found)
    }

    /// Makes `symbol` lead to `address`.
    pub fn redirect(&self, symbol: &Symbol, address: u64) -> io::Result<()> {
        self.stopped.write(symbol.value_at, &address.wrapping_sub(self.base).to_ne_bytes())
    }
}
