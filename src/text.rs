//! How sizes, durations and paths are written for people, and read from them.

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::str::FromStr;
use std::time::Duration;

use itertools::Itertools;

const UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

/// A size. Every unit is a power of 1,024, with or without its `i`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let unit = (self.0.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
        let value = self.0 as f64 / (1u64 << (10 * unit)) as f64;
        let decimals = usize::from(unit > 0 && value < 100.0);
        formatter.pad(&format!("{value:.decimals$} {}", UNITS[unit]))
    }
}

impl FromStr for Bytes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_lowercase();
        let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
        let power = match unit.strip_suffix("ib").or(unit.strip_suffix('b')).unwrap_or(unit) {
            "" if unit != "ib" => Some(0),
            letter => {
                ["k", "m", "g", "t", "p"].iter().position(|it| *it == letter).map(|it| it + 1)
            }
        };
        let bytes = number.trim().parse::<f64>().ok().zip(power);
        let bytes = bytes.map(|(number, power)| number * (1u64 << (10 * power)) as f64);
        match bytes.filter(|bytes| (0.0..u64::MAX as f64).contains(bytes)) {
            Some(bytes) => Ok(Self(bytes as u64)),
            None => Err(format!("{text:?} is not a size, such as 256M or \"1.5 GiB\"")),
        }
    }
}

/// A duration, or `never`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delay(pub Option<Duration>);

impl FromStr for Delay {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "never" => Ok(Self(None)),
            delay => humantime::parse_duration(delay).map(|it| Self(Some(it))).map_err(|_| {
                format!("{text:?} is not a duration, such as 30s, 5m, 2h, 30d or never")
            }),
        }
    }
}

/// One that a user may choose.
pub fn delay(text: &str) -> Result<Delay, String> {
    const MAX_DELAY: Duration = Duration::from_secs(3650 * 24 * 60 * 60);
    match text.parse()? {
        Delay(Some(delay)) if delay > MAX_DELAY => Err("it must be at most 3650d, or never".into()),
        delay => Ok(delay),
    }
}

/// The same, of at least a second.
pub fn period(text: &str) -> Result<Delay, String> {
    match delay(text)? {
        _ if text.trim().ends_with('M') => {
            Err(format!("{text:?} may mean months or minutes; write it as 30d or 30min"))
        }
        Delay(Some(period)) if period.as_secs() == 0 => {
            Err("it must be at least 1s, or never".into())
        }
        period => Ok(period),
    }
}

impl fmt::Display for Delay {
    /// In the largest unit that divides it.
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        const UNITS: [(u128, &str); 4] =
            [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let Some(millis) = self.0.map(|it| it.as_millis()) else { return formatter.pad("never") };
        let unit =
            UNITS.into_iter().find(|(unit, _)| millis % unit == 0 && millis.max(1000) >= *unit);
        let (unit, name) = unit.unwrap_or((1, "ms"));
        write!(formatter, "{}{name}", millis / unit)
    }
}

/// A latency in microseconds. Zero means that none was measured.
pub struct Micros(pub u64);

impl fmt::Display for Micros {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self.0 {
            0 => write!(formatter, "-"),
            micros @ ..1000 => write!(formatter, "{micros} us"),
            micros => write!(formatter, "{:.1} ms", micros as f64 / 1e3),
        }
    }
}

/// A state's name, as JSON has it.
pub fn name_of(state: impl serde::Serialize) -> String {
    let name = serde_json::to_value(state).unwrap_or_default();
    name.as_str().expect("a state is a plain variant").into()
}

/// The name that is most like what was typed.
pub fn nearest<'a>(typed: &str, names: impl IntoIterator<Item = &'a str>) -> &'a str {
    let likeness = |name: &&str| strsim::jaro_winkler(name, typed);
    names.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}

/// Such as "1 disk" or "2 disks".
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A wait, to the precision that a person cares about.
pub fn roughly(wait: Duration) -> String {
    let exact = Duration::from_secs(wait.as_secs());
    match (exact.as_secs() + 12 * 60 * 60) / (24 * 60 * 60) {
        days @ 3.. => format!("{days} days"),
        _ => humantime::format_duration(exact).to_string().split(' ').take(2).join(" "),
    }
}

/// In UTC, as in RFC 3339.
pub fn timestamp(seconds_since_1970: u64) -> String {
    const LAST: u64 = 253_402_300_799;
    let time = std::time::UNIX_EPOCH + Duration::from_secs(seconds_since_1970.min(LAST));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Text that cannot steer a terminal, or pass for several lines.
pub fn printable(text: &str) -> String {
    let is_steering = |it: char| {
        it.is_control() || matches!(it, '\u{202A}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
    };
    text.chars()
        .map(|it| if is_steering(it) { it.escape_default().to_string() } else { it.into() })
        .collect()
}

/// A path as one word of a shell's command line.
pub fn quoted(path: &Path) -> String {
    let text = printable(&path.to_string_lossy());
    if text.chars().all(|it| it.is_alphanumeric() || "/._-+:@".contains(it)) {
        return text;
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// A key that puts `d2` before `d10`.
pub fn natural_order(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path.as_os_str().as_encoded_bytes().iter().copied().chunk_by(u8::is_ascii_digit);
    let key = |(is_number, run): (bool, Vec<u8>)| (if is_number { run.len() } else { 0 }, run);
    runs.into_iter().map(|(is_number, run)| key((is_number, run.collect()))).collect()
}

/// In fstab and the mount table, a backslash and three octal digits stand for a byte.
pub fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    while let [first, rest @ ..] = field {
        let digits = rest.get(..3).filter(|_| *first == b'\\');
        let escaped = digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(*first));
        field = if escaped.is_some() { &rest[3..] } else { rest };
    }
    OsString::from_vec(bytes)
}

/// A program and its arguments: a file's name whatever it holds, or else words between blanks.
pub fn program_words(line: &OsStr) -> Vec<OsString> {
    if Path::new(line).is_file() {
        return vec![line.into()];
    }
    let words = line.as_bytes().split(u8::is_ascii_whitespace).filter(|it| !it.is_empty());
    words.map(|word| OsStr::from_bytes(word).into()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_any_usual_spelling() {
        for text in ["256M", "256 MiB", "256mb", "256MIB", "0.25G", "268435456", " 262144 k "] {
            assert_eq!(text.parse(), Ok(Bytes(256 << 20)), "{text}");
        }
        for text in ["", "M", "-1K", "1 X", "1ib", "nan", "1e30", "99999999 PiB"] {
            assert!(text.parse::<Bytes>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_path_stays_one_harmless_word() {
        assert_eq!(quoted(Path::new("/mnt/d1")), "/mnt/d1");
        assert_eq!(quoted(Path::new("/a b'$(x)\n\x1b")), r"'/a b'\''$(x)\n\u{1b}'");
    }
}
