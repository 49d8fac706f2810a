//! Policies stored as TOML.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fmt::Write;
use std::io::Read;
use std::path::{Path, PathBuf};

use sbx_core::Settings;
use sbx_core::text::{self, show};
use toml::{Spanned, Value};

use super::{Policy, PolicyError};
use crate::describe;

/// The format that this release writes. A profile without `version` has the first.
const VERSION: i64 = 1;
const MAX_BYTES: u64 = 1 << 20;

const BUILT_IN: [(&str, &str); 3] = [
    ("agent", include_str!("built_in/agent.toml")),
    ("build", include_str!("built_in/build.toml")),
    ("judge", include_str!("built_in/judge.toml")),
];

/// Where named profiles are kept: `$XDG_CONFIG_HOME/sbx/profiles`, or the same under `~/.config`.
pub fn folder() -> Option<PathBuf> {
    let configured =
        std::env::var_os("XDG_CONFIG_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(configured.or_else(|| Some(std::env::home_dir()?.join(".config")))?.join("sbx/profiles"))
}

/// The names of the stored and the built-in profiles, sorted. A stored one hides a built-in one of its name.
pub fn list() -> Vec<String> {
    let entries =
        folder().and_then(|folder| folder.read_dir().ok()).into_iter().flatten().flatten();
    let name = |entry: std::fs::DirEntry| {
        Some(entry.file_name().to_str()?.strip_suffix(".toml")?.to_owned())
    };
    let mut names: Vec<_> = entries.filter_map(name).collect();
    names.extend(BUILT_IN.map(|(name, _)| name.into()));
    names.sort();
    names.dedup();
    names
}

/// The file that `profile` stands for: itself if it has a slash or ends in `.toml`, and otherwise a name. A name never means a file in
/// the current folder, which an untrusted project could have put there.
pub fn path(profile: impl AsRef<OsStr>) -> Result<PathBuf, PolicyError> {
    let profile = profile.as_ref();
    if is_file(profile) {
        return Ok(profile.into());
    }
    let folder = folder().filter(|folder| folder.is_absolute() && !profile.is_empty());
    let nowhere = || {
        PolicyError::new(
            None,
            format!("`{}` is no file, and no name in a folder for profiles", show(profile)),
        )
    };
    Ok(folder.ok_or_else(nowhere)?.join(profile).with_added_extension("toml"))
}

fn is_file(profile: &OsStr) -> bool {
    profile.as_encoded_bytes().contains(&b'/') || profile.as_encoded_bytes().ends_with(b".toml")
}

fn locate(profile: &OsStr) -> Result<PathBuf, PolicyError> {
    if let Some(path) =
        path(profile).ok().filter(|path| is_file(profile) || path.symlink_metadata().is_ok())
    {
        return Ok(path);
    }
    let folder = folder().unwrap_or_default();
    let hint = match text::suggest(&profile.to_string_lossy(), list().iter().map(String::as_str)) {
        _ if Path::new(profile).is_file() => format!("; for the file, write ./{}", show(profile)),
        hint if hint.is_empty() => format!("; there are: {}", text::escape(list().join(", "))),
        hint => hint,
    };
    Err(PolicyError::new(None, format!("no profile `{}` in {}{hint}", show(profile), show(folder))))
}

/// Takes UTF-8 or UTF-16, with or without a byte-order mark, and any kind of line end.
fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units)
            .ok()
            .filter(|_| odd.is_empty())
            .ok_or("it is damaged UTF-16; save it as UTF-8".to_owned())
    };
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, ..] => {
            return Err("it is UTF-32 or not text; save it as UTF-8".into());
        }
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            format!(
                "line {} is not UTF-8; save the file as UTF-8",
                line_at(bytes, error.utf8_error().valid_up_to())
            )
        })?,
    };
    // Some Windows tools end a file with Ctrl-Z.
    Ok(text
        .trim_start_matches('\u{feff}')
        .trim_end_matches('\u{1a}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

fn scalar(value: &Value) -> Result<String, String> {
    match value {
        Value::String(text) => Ok(text.clone()),
        Value::Array(_) | Value::Table(_) => {
            Err(format!("expected a single value, not this {}", value.type_str()))
        }
        other => Ok(other.to_string()),
    }
}

impl Policy {
    /// The base policy with the profile `text` on top.
    pub fn from_toml(text: &str) -> Result<Self, PolicyError> {
        Self::new().with_document(text.as_bytes(), "profile")
    }

    /// Lays a profile over this policy: its single values win, and its lists add. `profile` is a file,
    /// or the name of one in [`folder`], or `build`, `agent` or `judge`.
    ///
    /// If this policy has a `workdir` or a `branch`, now or later, `build` does not grant the current folder.
    pub fn with_profile(self, profile: impl AsRef<OsStr>) -> Result<Self, PolicyError> {
        let path = match (
            locate(profile.as_ref()),
            BUILT_IN.iter().find(|(name, _)| profile.as_ref() == *name),
        ) {
            (Err(_), Some((name, text))) => {
                let (earlier, writable) = (self.fs_readable.len(), self.fs_writable.len());
                let mut policy = self.with_document(text.as_bytes(), name)?;
                // Its only writable grant is `.`, which stands for the project.
                policy.project_grants.0 += policy.fs_writable.len() - writable;
                policy.withdraw_project_grants();
                // It names the folders of many tools, of which a host has some.
                let added = policy.fs_readable.split_off(earlier);
                policy.fs_readable.extend(added.into_iter().filter(|path| path.exists()));
                return Ok(policy);
            }
            (path, _) => path?,
        };
        let unreadable =
            |why| PolicyError::new(None, format!("cannot read the profile {}: {why}", show(&path)));
        let mut bytes = Vec::new();
        let read = std::fs::File::open(&path)
            .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        if read.map_err(|error| unreadable(describe(&error)))? as u64 > MAX_BYTES {
            return Err(unreadable("it is larger than 1 MiB".into()));
        }
        self.with_document(&bytes, &show(&path))
    }

    fn with_document(mut self, bytes: &[u8], name: &str) -> Result<Self, PolicyError> {
        let text =
            decode(bytes).map_err(|problem| PolicyError::new(None, problem).at(name.into()))?;
        let place = |offset| format!("{name}:{}", line_at(text.as_bytes(), offset));
        let syntax = |error: toml::de::Error| {
            let offset = error.span().map_or(0, |span| span.start);
            let line: String = text
                .lines()
                .nth(line_at(text.as_bytes(), offset) - 1)
                .unwrap_or("")
                .chars()
                .take(80)
                .collect();
            PolicyError::new(
                None,
                format!("{}, in `{}`", text::escape(error.message()), text::escape(line)),
            )
            .at(place(offset))
        };
        let table: BTreeMap<Spanned<String>, Value> = toml::from_str(&text).map_err(syntax)?;
        let mut entries: Vec<_> = table.iter().collect();
        // A profile from a later release should fail on its version, not on a key that is new.
        entries.sort_by_key(|(key, _)| (key.get_ref() != "version", key.span().start));
        for (key, value) in entries {
            self.apply(key.get_ref(), value).map_err(|error| error.at(place(key.span().start)))?;
        }
        // Handlers are asked in the order of their tables, which only the spans remember.
        #[derive(serde::Deserialize)]
        struct Handlers {
            #[serde(default)]
            handlers: BTreeMap<Spanned<String>, Settings>,
        }
        let mut handlers: Vec<_> =
            toml::from_str::<Handlers>(&text).map_err(syntax)?.handlers.into_iter().collect();
        handlers.sort_by_key(|(name, _)| name.span().start);
        for (name, settings) in handlers {
            self.configure(name.get_ref(), settings);
        }
        Ok(self)
    }

    fn apply(&mut self, key: &str, value: &Value) -> Result<(), PolicyError> {
        if key == "version" {
            let problem = format!(
                "this release reads version {VERSION}, not {}",
                text::escape(value.to_string())
            );
            return if value.as_integer() == Some(VERSION) {
                Ok(())
            } else {
                Err(PolicyError::new(Some("version"), problem))
            };
        }
        let key = Self::known(key)?;
        let applied = match value {
            Value::Table(_) if key == "handlers" => Ok(()),
            Value::Table(variables) if key == "env" => {
                variables.iter().try_for_each(|(name, value)| {
                    // Every key after a table's header belongs to that table.
                    if Self::KEYS.contains(&name.as_str()) {
                        return Err(format!("`{name}` is a policy key; move it above [env]"));
                    }
                    self.env.insert(name.into(), scalar(value)?.into());
                    Ok(())
                })
            }
            Value::Array(items) if Self::LISTS.contains(&key) => {
                items.iter().try_for_each(|item| self.assign(key, scalar(item)?.as_ref()))
            }
            value => scalar(value).and_then(|text| self.assign(key, text.as_ref())),
        };
        applied.map_err(|problem| PolicyError::new(Some(key), problem))
    }

    /// This policy as a profile, without the keys that have their defaults. Bytes that are not UTF-8
    /// are replaced.
    pub fn to_toml(&self) -> String {
        let mut text = format!("version = {VERSION}\n");
        for (key, value) in self.entries() {
            let _ = match value.as_array().filter(|_| value.to_string().len() > 80) {
                Some(items) => writeln!(
                    text,
                    "{key} = [\n{}]",
                    items.iter().map(|item| format!("    {item},\n")).collect::<String>()
                ),
                None => writeln!(text, "{key} = {value}"),
            };
        }
        let mut table = |table: Result<String, toml::ser::Error>| {
            text.extend(["\n", &table.unwrap_or_default()])
        };
        if !self.env.is_empty() {
            let env: BTreeMap<_, _> =
                self.env.iter().map(|(k, v)| (k.to_string_lossy(), v.to_string_lossy())).collect();
            table(toml::to_string(&BTreeMap::from([("env", env)])));
        }
        for (name, settings) in &self.handlers {
            table(toml::to_string(&BTreeMap::from([(
                "handlers",
                BTreeMap::from([(name, settings)]),
            )])));
        }
        text
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PROFILE: &str = "fs_readable = ['/caf\u{e9}']\nmax_memory = '1.5g'\ntimeout = 0.25\nnet_connect = [443, '80-90']\n\
        syscalls = 'strict'\ndeny_syscalls = ['uname']\nbase = false\n[env]\nA = 1\n[handlers.z]\nn = 1\n[handlers.a]\n";

    #[test]
    fn a_written_profile_reads_back_the_same() {
        let policy = Policy::from_toml(PROFILE).unwrap();
        assert_eq!(policy.handlers.iter().map(|(name, _)| name).collect::<Vec<_>>(), ["z", "a"]);
        assert_eq!(Policy::from_toml(&policy.to_toml()).unwrap(), policy);
    }

    #[test]
    fn build_grants_the_current_folder_only_without_a_working_folder() {
        let build = |policy: Policy| policy.with_profile("build").unwrap();
        let (none, current): ([PathBuf; 0], _) = ([], [Path::new(".")]);
        assert_eq!(build(Policy::new()).fs_writable, current);
        assert_eq!(build(Policy::new().workdir("/a")).fs_writable, none);
        assert_eq!(build(Policy::new()).workdir("/a").fs_writable, none);
        assert_eq!(build(build(Policy::new())).branch("b").fs_writable, none);
        assert_eq!(build(Policy::new()).fs_writable(".").workdir("/a").fs_writable, current);
        let mut assigned = build(Policy::new());
        assigned.workdir = Some("/a".into());
        assigned.use_real_workdir();
        assert_eq!(assigned.fs_writable, [Path::new("/a")]);
    }

    #[test]
    fn encodings_and_line_ends_do_not_matter() {
        let clean = Policy::from_toml(PROFILE).unwrap();
        for text in [
            PROFILE.to_owned(),
            format!("\u{feff}{PROFILE}"),
            PROFILE.replace('\n', "\r\n"),
            PROFILE.replace('\n', "\r"),
        ] {
            let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
            for bytes in
                [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
            {
                assert_eq!(Policy::new().with_document(&bytes, "p").unwrap(), clean);
            }
        }
    }

    #[test]
    fn errors_give_the_line_and_the_cause() {
        let error =
            |bytes: &[u8]| Policy::new().with_document(bytes, "p.toml").unwrap_err().to_string();
        assert_eq!(
            error(b"\nmax_memroy = '1G'"),
            "p.toml:2: unknown key `max_memroy`; did you mean `max_memory`?"
        );
        assert_eq!(
            error(b"max_memory = 'lots'"),
            "p.toml:1: max_memory: `lots` is not a size such as 512M or 1.5G"
        );
        assert_eq!(
            error(b"novel = 1\nversion = 2"),
            "p.toml:2: version: this release reads version 1, not 2"
        );
        assert_eq!(
            error(b"[env]\ntimeout = 5"),
            "p.toml:1: env: `timeout` is a policy key; move it above [env]"
        );
        assert_eq!(error(b"\ncwd = '\xe9'"), "p.toml: line 2 is not UTF-8; save the file as UTF-8");
        assert!(error(b"timeout = [1, 2]").contains("single value"));
        assert!(error(b"\n\nmax_memory = 512M").starts_with("p.toml:3: "));
    }
}
