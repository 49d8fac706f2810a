//! The lines of `/proc/PID/maps`, which also head each entry of `smaps`.

use std::ops::Range;

/// One mapping, as proc_pid_maps(5) describes it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct MapsLine<'a> {
    /// Its addresses.
    pub range: Range<u64>,
    /// Whether it may be written to now.
    pub is_writable: bool,
    /// Whether writes reach the file and other processes.
    pub is_shared: bool,
    /// Where in the file it starts.
    pub offset: u64,
    /// The device that holds the file.
    pub device: u64,
    /// The inode of the file, or 0 for private anonymous memory.
    pub inode: u64,
    /// A path as the kernel escapes it, a name such as `[heap]`, or nothing.
    pub name: &'a str,
}

impl<'a> MapsLine<'a> {
    /// Returns `None` for any other line, such as a field of `smaps`.
    pub fn parse(line: &'a str) -> Option<Self> {
        let long = |text| u64::from_str_radix(text, 16).ok();
        let int = |text| u32::from_str_radix(text, 16).ok();
        let mut fields = line.splitn(6, ' ');
        let (start, end) = fields.next()?.split_once('-')?;
        let (permissions, offset) = (fields.next()?, fields.next()?);
        let (major, minor) = fields.next()?.split_once(':')?;
        Some(Self {
            range: long(start)?..long(end)?,
            is_writable: permissions.contains('w'),
            is_shared: permissions.ends_with('s'),
            offset: long(offset)?,
            device: libc::makedev(int(major)?, int(minor)?),
            inode: fields.next()?.parse().ok()?,
            name: fields.next().unwrap_or_default().trim_start(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_keeps_its_spaces_and_other_lines_are_no_mappings() {
        let line = MapsLine::parse("1000-3000 rw-s 0000a000 fe:01 42     /a b (deleted)").unwrap();
        assert_eq!((line.range, line.offset, line.inode), (0x1000..0x3000, 0xa000, 42));
        assert_eq!((line.device, line.name), (libc::makedev(0xfe, 1), "/a b (deleted)"));
        assert!(line.is_writable && line.is_shared);
        assert_eq!(MapsLine::parse("1000-3000 ---p 00000000 00:00 0").unwrap().name, "");
        assert_eq!(MapsLine::parse("Pss:                   4 kB"), None);
    }
}
