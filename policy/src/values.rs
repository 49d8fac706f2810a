//! The spellings of values, which flags and profiles share.

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use sbx_core::text::{TIME_UNITS, duration, scaled, show};
use sbx_core::{Syscall, SyscallSet};
use toml::Value;

use super::{Disposal, FsIsolation, MemoryMode, Namespace, OnViolation};

/// Reads and writes a `T`. An error names the text and gives an example of a good one.
pub(super) trait Codec<T> {
    fn parse(text: &OsStr) -> Result<T, String>;

    fn show(value: &T) -> Value;

    fn parse_list(text: &OsStr) -> Result<Vec<T>, String> {
        text.to_string_lossy().split(',').map(|item| Self::parse(item.trim().as_ref())).collect()
    }
}

fn read<T>(text: &OsStr, wanted: &str, parse: impl FnOnce(&str) -> Option<T>) -> Result<T, String> {
    text.to_str()
        .and_then(|text| parse(&text.trim().to_lowercase()))
        .ok_or_else(|| format!("`{}` is not {wanted}", show(text)))
}

/// `value` in the largest unit that divides it.
fn in_units(value: u64, units: &[(&str, u64)]) -> Value {
    let (name, unit) = units
        .iter()
        .rfind(|(_, unit)| value >= *unit && value.is_multiple_of(*unit))
        .unwrap_or(&units[0]);
    format!("{}{name}", value / unit).into()
}

pub(super) struct Size;

impl Size {
    const UNITS: [(&str, u64); 5] =
        [("", 1), ("K", 1 << 10), ("M", 1 << 20), ("G", 1 << 30), ("T", 1 << 40)];
}

impl Codec<u64> for Size {
    fn parse(text: &OsStr) -> Result<u64, String> {
        let unit = |suffix: &str| {
            let short = suffix.strip_suffix('b').unwrap_or(suffix);
            let short = short.strip_suffix('i').filter(|rest| !rest.is_empty()).unwrap_or(short);
            Self::UNITS
                .iter()
                .find(|(name, _)| name.eq_ignore_ascii_case(short))
                .map(|(_, unit)| *unit)
        };
        read(text, "a size such as 512M or 1.5G", |text| scaled(text, unit))
    }

    fn show(bytes: &u64) -> Value {
        in_units(*bytes, &Self::UNITS)
    }
}

pub(super) struct Span;

impl Codec<Duration> for Span {
    fn parse(text: &OsStr) -> Result<Duration, String> {
        let wanted = "a duration above zero, such as 30, 0.5, 90s, 10ms or 1h30m";
        read(text, wanted, |text| duration(text).filter(|length| !length.is_zero()))
    }

    fn show(duration: &Duration) -> Value {
        in_units(duration.as_nanos().try_into().unwrap_or(u64::MAX), &TIME_UNITS)
    }
}

pub(super) struct Moment;

impl Moment {
    /// Many programs count nanoseconds since 1970 in 64 bits, which run out in 2262.
    const END: Duration = Duration::from_secs(9_214_646_400);

    pub(super) fn is_in_range(time: &SystemTime) -> bool {
        time.duration_since(SystemTime::UNIX_EPOCH).is_ok_and(|since| since < Self::END)
    }
}

impl Codec<SystemTime> for Moment {
    fn parse(text: &OsStr) -> Result<SystemTime, String> {
        read(
            text,
            "a time from 1970 to 2261, such as 2000-01-01T12:00:00Z, 2000-01-01 or 946684800",
            |text| {
                let seconds = scaled(text.strip_prefix('@').unwrap_or(text), |suffix| {
                    suffix.is_empty().then_some(1_000_000_000)
                });
                // Without this check, a zone in brackets would be read and ignored.
                let in_utc =
                    || text.parse::<jiff::civil::DateTime>().ok().filter(|_| !text.contains('['));
                let written = || {
                    text.parse().ok().or_else(|| jiff::tz::Offset::UTC.to_timestamp(in_utc()?).ok())
                };
                let time =
                    seconds.map(|nanos| SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos));
                time.or_else(|| SystemTime::try_from(written()?).ok()).filter(Self::is_in_range)
            },
        )
    }

    fn show(time: &SystemTime) -> Value {
        jiff::Timestamp::try_from(*time).unwrap_or_default().to_string().into()
    }
}

pub(super) struct Seed;

impl Codec<u64> for Seed {
    fn parse(text: &OsStr) -> Result<u64, String> {
        read(text, "a whole number from 0 to 18446744073709551615", |text| text.parse().ok())
    }

    fn show(seed: &u64) -> Value {
        i64::try_from(*seed).map_or_else(|_| seed.to_string().into(), Value::Integer)
    }
}

pub(super) struct Count;

impl Codec<usize> for Count {
    fn parse(text: &OsStr) -> Result<usize, String> {
        read(text, "a whole number from 1 to 4294967295", |text| {
            text.parse::<u32>().ok().filter(|n| *n > 0).map(|n| n as usize)
        })
    }

    fn show(count: &usize) -> Value {
        Value::Integer((*count).min(u32::MAX as usize) as i64)
    }
}

pub(super) struct Percent;

impl Codec<u32> for Percent {
    fn parse(text: &OsStr) -> Result<u32, String> {
        let wanted = "a whole percentage of one core, such as 25 or 200";
        read(text, wanted, |text| {
            text.strip_suffix('%').unwrap_or(text).trim_end().parse().ok().filter(|n| *n > 0)
        })
    }

    fn show(percent: &u32) -> Value {
        (*percent).into()
    }
}

pub(super) struct Descriptor;

impl Codec<RawFd> for Descriptor {
    fn parse(text: &OsStr) -> Result<RawFd, String> {
        read(text, "a descriptor number", |text| text.parse().ok().filter(|fd| *fd >= 0))
    }

    fn show(fd: &RawFd) -> Value {
        (*fd).into()
    }
}

pub(super) struct Switch;

impl Codec<bool> for Switch {
    fn parse(text: &OsStr) -> Result<bool, String> {
        read(text, "true or false", |text| text.parse().ok())
    }

    fn show(on: &bool) -> Value {
        (*on).into()
    }
}

pub(super) struct Ports;

impl Codec<RangeInclusive<u16>> for Ports {
    fn parse(text: &OsStr) -> Result<RangeInclusive<u16>, String> {
        read(text, "a port up to 65535, or a range such as 8000-8100", |text| {
            let (first, last) = text.split_once('-').unwrap_or((text, text));
            Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
                .filter(|range| !range.is_empty())
        })
    }

    fn show(ports: &RangeInclusive<u16>) -> Value {
        match (*ports.start(), *ports.end()) {
            (first, last) if first == last => i64::from(first).into(),
            (first, last) => format!("{first}-{last}").into(),
        }
    }
}

pub(super) struct NameServer;

impl Codec<SocketAddr> for NameServer {
    fn parse(text: &OsStr) -> Result<SocketAddr, String> {
        read(text, "an address such as 192.0.2.1, 192.0.2.1:5353 or [::1]:53", |text| {
            text.parse()
                .ok()
                .or_else(|| Some(SocketAddr::new(text.trim_matches(['[', ']']).parse().ok()?, 53)))
        })
    }

    fn show(address: &SocketAddr) -> Value {
        address.to_string().into()
    }
}

pub(super) struct Forward;

impl Codec<(u16, u16)> for Forward {
    fn parse(text: &OsStr) -> Result<(u16, u16), String> {
        let port = |text: &str| text.parse().ok().filter(|port| *port > 0);
        read(text, "HOSTPORT:PORT, such as 8080:80", |text| {
            text.split_once(':').and_then(|(host, own)| port(host).zip(port(own)))
        })
    }

    fn show((host, own): &(u16, u16)) -> Value {
        format!("{host}:{own}").into()
    }
}

/// Text that a handler reads.
pub(super) struct Text;

impl Codec<String> for Text {
    fn parse(text: &OsStr) -> Result<String, String> {
        text.to_str().map(Into::into).ok_or_else(|| format!("`{}` is not UTF-8", show(text)))
    }

    fn show(text: &String) -> Value {
        text.as_str().into()
    }

    fn parse_list(text: &OsStr) -> Result<Vec<String>, String> {
        Ok(vec![Self::parse(text)?])
    }
}

/// A path in which a leading `~` is the home folder.
pub(super) struct UserPath;

impl Codec<PathBuf> for UserPath {
    fn parse(text: &OsStr) -> Result<PathBuf, String> {
        if text.is_empty() {
            return Err("the path is empty".into());
        }
        let Ok(rest) = Path::new(text).strip_prefix("~") else { return Ok(text.into()) };
        let home = std::env::home_dir().filter(|home| home.is_absolute());
        let home = home.ok_or_else(|| {
            format!("`{}` needs a home folder, and HOME is not set to one", show(text))
        })?;
        Ok(if rest.as_os_str().is_empty() { home } else { home.join(rest) })
    }

    fn show(path: &PathBuf) -> Value {
        path.to_string_lossy().as_ref().into()
    }

    /// A comma is part of a name.
    fn parse_list(text: &OsStr) -> Result<Vec<PathBuf>, String> {
        Ok(vec![Self::parse(text)?])
    }
}

/// A name out of a fixed set.
pub(super) struct Word;

macro_rules! words {
    ($type:ty: $($word:literal => $value:expr),*) => {
        impl Codec<$type> for Word {
            fn parse(text: &OsStr) -> Result<$type, String> {
                read(text, &format!("one of {}", [$($word),*].join(", ")), |text| match text {
                    $($word => Some($value),)*
                    _ => None,
                })
            }

            fn show(value: &$type) -> Value {
                [$(($word, $value)),*].iter().find(|(_, known)| known == value).map_or("", |(word, _)| word).into()
            }
        }
    };
}

words!(SyscallSet: "default" => SyscallSet::Default, "allowlist" => SyscallSet::Allowlist, "strict" => SyscallSet::Strict);
words!(FsIsolation: "auto" => FsIsolation::Auto, "overlayfs" => FsIsolation::Overlayfs, "branchfs" => FsIsolation::Branchfs, "none" => FsIsolation::None);
words!(Disposal: "commit" => Disposal::Commit, "abort" => Disposal::Abort, "keep" => Disposal::Keep);
words!(Namespace: "user" => Namespace::User, "pid" => Namespace::Pid, "mount" => Namespace::Mount, "net" => Namespace::Net, "uts" => Namespace::Uts, "ipc" => Namespace::Ipc, "all" => Namespace::All);
words!(MemoryMode: "requests" => MemoryMode::Requests, "used" => MemoryMode::Used);
words!(OnViolation: "errno" => OnViolation::Errno, "kill" => OnViolation::Kill);

impl Codec<Syscall> for Word {
    fn parse(text: &OsStr) -> Result<Syscall, String> {
        text.to_string_lossy().parse().map_err(|error: sbx_core::UnknownSyscall| error.to_string())
    }

    fn show(call: &Syscall) -> Value {
        call.name().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_binary_in_every_spelling() {
        for text in [
            "512M",
            "512m",
            "512MB",
            "512MiB",
            "512Mi",
            "512 M",
            "0.5G",
            ".5g",
            "536870912",
            "524288K",
        ] {
            assert_eq!(Size::parse(text.as_ref()), Ok(512 << 20), "{text}");
        }
        for text in ["", "lots", "-1M", "1.2.3M", "1,5G", "M", "1e9", "1iB", "99999999T", "1MM"] {
            assert!(Size::parse(text.as_ref()).unwrap_err().contains(text), "{text}");
        }
    }

    #[test]
    fn durations_default_to_seconds() {
        for (text, millis) in [
            ("30", 30_000),
            ("0.5", 500),
            ("90s", 90_000),
            ("2m", 120_000),
            ("10ms", 10),
            ("1.5h", 5_400_000),
            ("1h30m", 5_400_000),
            ("1M 30S", 90_000),
        ] {
            assert_eq!(Span::parse(text.as_ref()), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["0", "-1", "soon", "inf", "nan", "1y", "999999999999d"] {
            assert!(Span::parse(text.as_ref()).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_written_in_one_unit_which_every_release_reads() {
        assert_eq!(Span::show(&Span::parse("1h30m".as_ref()).unwrap()), "90m".into());
    }

    #[test]
    fn times_are_utc_unless_stated() {
        let wanted = Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(946_684_800));
        for text in [
            "2000-01-01",
            "2000-01-01T00:00:00Z",
            "2000-01-01 02:00+02:00",
            "2000-01-01T00:00",
            "946684800",
            "@946684800.0",
        ] {
            assert_eq!(Moment::parse(text.as_ref()), wanted, "{text}");
        }
        for text in [
            "yesterday",
            "01/02/2000",
            "2000-02-30",
            "1969-12-31",
            "2262-01-01",
            "-1",
            "946684800000",
            "2000-01-01[Asia/Tokyo]",
        ] {
            assert!(
                Moment::parse(text.as_ref()).unwrap_err().contains("such as 2000-01-01"),
                "{text}"
            );
        }
    }

    #[test]
    fn ports_come_singly_in_lists_and_in_ranges() {
        assert_eq!(
            Ports::parse_list("80, 443,8000-8100".as_ref()),
            Ok(vec![80..=80, 443..=443, 8000..=8100])
        );
        for text in ["65536", "90-80", "80,", "http"] {
            assert!(Ports::parse_list(text.as_ref()).is_err(), "{text}");
        }
    }
}
