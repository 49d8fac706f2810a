//! The file, buffered and bounded.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;

use sbx_handler_broker::json_line;
use serde_json::{Map, Value};

#[derive(Debug)]
pub(crate) struct Log {
    file: BufWriter<File>,
    written: u64,
    limit: u64,
}

impl Log {
    pub(crate) fn create(path: &Path, limit: u64) -> io::Result<Self> {
        // Appending keeps the lines whole where the file is also the guest's output, as with /dev/stderr.
        let file = File::options().append(true).create(true).open(path)?;
        if file.metadata()?.is_file() && !(path.starts_with("/dev") && path.is_symlink()) {
            file.set_len(0)?;
        }
        Ok(Self { file: BufWriter::with_capacity(1 << 16, file), written: 0, limit })
    }

    pub(crate) fn append(
        &mut self,
        record: Map<String, Value>,
        is_bounded: bool,
    ) -> io::Result<()> {
        let line = json_line(record);
        self.written += line.len() as u64;
        if is_bounded && self.written > self.limit {
            return Err(io::Error::other(format!(
                "it has reached its `max_bytes` of {} bytes",
                self.limit
            )));
        }
        self.file.write_all(line.as_bytes())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
