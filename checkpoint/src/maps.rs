//! Reading a process's mappings from `/proc`.

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use sbx_core::procfs;

use crate::refuse;

/// The default of the kernel's `vm.max_map_count`.
pub(crate) const MAX_MAPPINGS: usize = 65_530;

#[derive(Debug, Default)]
pub(crate) struct Mapping {
    pub(crate) range: Range<u64>,
    pub(crate) is_shared: bool,
    pub(crate) offset: u64,
    pub(crate) inode: u64,
    /// The kernel escapes a file's name here in a way that cannot be undone, so do not open it.
    pub(crate) name: String,
    /// Whether it has anonymous or swapped pages, which no file holds.
    pub(crate) is_touched: bool,
    pub(crate) has_key: bool,
    /// `VmFlags`, as in proc_pid_smaps(5).
    pub(crate) flags: Vec<String>,
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let procfs::MapsLine { range, is_shared, offset, inode, name, .. } =
            procfs::MapsLine::parse(line)?;
        Some(Self { range, is_shared, offset, inode, name: name.into(), ..Self::default() })
    }

    pub(crate) fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|own| own == flag)
    }

    /// Whether it is the vDSO or its data, which only the kernel can make.
    pub(crate) fn is_kernels(&self) -> bool {
        self.name == "[vdso]" || self.name.starts_with("[vvar")
    }
}

pub(crate) fn read(pid: u32) -> io::Result<Vec<Mapping>> {
    let mut all: Vec<Mapping> = Vec::new();
    for line in BufReader::new(File::open(format!("/proc/{pid}/smaps"))?).split(b'\n') {
        let line = String::from_utf8_lossy(&line?).into_owned();
        if let Some(mapping) = Mapping::parse(&line) {
            all.push(mapping);
        } else if let Some(last) = all.last_mut() {
            let is_some = |key| procfs::size(&line, key).is_some_and(|size| size > 0);
            last.is_touched |= is_some("Anonymous") || is_some("Swap");
            last.has_key |= procfs::field(&line, "ProtectionKey").is_some_and(|key| key != "0");
            last.flags.extend(
                procfs::field(&line, "VmFlags").unwrap_or("").split_whitespace().map(Into::into),
            );
        }
        if all.len() > MAX_MAPPINGS {
            return refuse(format!("it has more than {MAX_MAPPINGS} mappings"));
        }
    }
    all.retain(|mapping| mapping.name != "[vsyscall]");
    Ok(all)
}

pub(crate) fn vdso(mappings: &[Mapping]) -> io::Result<Range<u64>> {
    match mappings
        .iter()
        .find(|mapping| mapping.name == "[vdso]" && mapping.has("ex") && mapping.has("rd"))
    {
        Some(mapping) => Ok(mapping.range.clone()),
        None => refuse("it has no vDSO"),
    }
}

/// A checksum of this kernel's vDSO. It is taken from our own, which no handler has patched.
pub(crate) fn vdso_checksum() -> io::Result<u32> {
    let range = vdso(&read(std::process::id())?)?;
    let mut code = vec![0; (range.end - range.start) as usize];
    File::open("/proc/self/mem")?.read_exact_at(&mut code, range.start)?;
    Ok(crc32fast::hash(&code))
}
