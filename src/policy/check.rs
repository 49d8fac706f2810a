//! Refusing policies that cannot be meant, or cannot be kept.

use sbx_core::SyscallPolicy;
use sbx_core::text::show;

use super::{Policy, PolicyError};

const MIN_MEMORY: u64 = 1 << 20;
/// Standard input, output and error, and one for the dynamic loader.
const MIN_OPEN_FILES: usize = 4;

impl Policy {
    /// Checks what needs no look at the file system. A launch does this first.
    pub fn validate(&self) -> Result<(), PolicyError> {
        let refuse = |key, problem: String| Err(PolicyError::new(Some(key), problem));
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
        #[cfg(feature = "network")]
        crate::sandbox::wiring::network::rules(self)?;
        match self
            .env
            .keys()
            .find(|name| name.is_empty() || name.as_encoded_bytes().contains(&b'='))
        {
            Some(name) => refuse("env", format!("`{}` is no name for a variable", show(name))),
            None => Ok(()),
        }
    }
}
