//! Refusing policies that cannot be meant, or cannot be kept.

use sbx_core::SyscallPolicy;
use sbx_core::text::{escape, show};

use super::{Policy, PolicyError};

const MIN_MEMORY: u64 = 1 << 20;
/// Standard input, output and error, and one for the dynamic loader.
const MIN_OPEN_FILES: usize = 4;
const MAX_LIST: usize = 1 << 16;
/// The kernel's own limit.
const MAX_PATH: usize = 4095;

fn refuse(key: &'static str, problem: String) -> Result<(), PolicyError> {
    Err(PolicyError::new(Some(key), problem))
}

impl Policy {
    /// Checks what needs no look at the file system. A launch does this first.
    pub fn validate(&self) -> Result<(), PolicyError> {
        self.validate_sizes()?;
        if let Some(bytes) = self.max_memory.filter(|bytes| *bytes < MIN_MEMORY) {
            return refuse(
                "max_memory",
                format!("no program runs in {bytes} bytes; give at least 1M, with its unit"),
            );
        }
        if let Some(count) = self.max_open_files.filter(|count| *count < MIN_OPEN_FILES) {
            return refuse(
                "max_open_files",
                format!("no program starts with {count}; give at least {MIN_OPEN_FILES}"),
            );
        }
        let zeroes = [
            ("max_processes", self.max_processes == 0),
            ("max_threads", self.max_threads == 0),
            ("max_cpu", self.max_cpu == Some(0)),
        ];
        if let Some((key, _)) = zeroes.into_iter().find(|(_, is_zero)| *is_zero) {
            return refuse(key, "it must be at least 1".into());
        }
        if let Some(call) =
            self.allow_syscalls.iter().find(|call| !SyscallPolicy::can_allow(**call))
        {
            return refuse(
                "allow_syscalls",
                format!(
                    "`{call}` cannot be allowed, because a process could escape supervision by it"
                ),
            );
        }
        if self.time_start.is_some_and(|start| !super::Moment::is_in_range(&start)) {
            return refuse("time_start", "it must lie between 1970 and 2261".into());
        }
        self.validate_workdir()?;
        self.validate_namespaces()?;
        #[cfg(feature = "hosts")]
        self.host_rules()?;
        match self
            .env
            .keys()
            .find(|name| name.is_empty() || name.as_encoded_bytes().contains(&b'='))
        {
            Some(name) => refuse("env", format!("`{}` is no name for a variable", show(name))),
            None => Ok(()),
        }
    }

    fn validate_sizes(&self) -> Result<(), PolicyError> {
        if let Some((key, length)) = self.list_lengths().find(|(_, length)| *length > MAX_LIST) {
            return refuse(key, format!("it has {length} entries, and the most is {MAX_LIST}"));
        }
        for (key, paths) in [
            ("fs_readable", self.fs_readable.as_slice()),
            ("fs_writable", &self.fs_writable),
            ("fs_denied", &self.fs_denied),
            ("hide", &self.hide),
            ("reveal", &self.reveal),
            ("cwd", self.cwd.as_slice()),
            ("workdir", self.workdir.as_slice()),
            ("chroot", self.chroot.as_slice()),
        ] {
            if let Some(path) = paths.iter().find(|path| path.as_os_str().len() > MAX_PATH) {
                let start = escape(&path.as_os_str().as_encoded_bytes()[..40]);
                return refuse(key, format!("`{start}...` is longer than {MAX_PATH} bytes"));
            }
        }
        Ok(())
    }
}
