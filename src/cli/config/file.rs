//! Reads a TOML file, however an editor saved it, into keys with their lines and values.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use itertools::Itertools;
use toml::de::{DeTable, DeValue};

use crate::cli::WrongUsage;
use crate::cli::disks::{DiskList, Written};
use crate::text::printable;

const MAX_FILE_BYTES: u64 = 1 << 20;

pub struct Entry {
    pub key: String,
    pub line: usize,
    pub value: Value,
}

pub struct Value {
    shape: Shape,
    /// The file's folder, from which relative paths start.
    base: PathBuf,
}

enum Shape {
    /// A string, or a number or truth value as it would be typed after a flag.
    Word(String),
    List(Vec<Shape>),
    Section(Vec<(String, Shape)>),
}

pub fn wrong(path: &Path, line: usize, why: &str) -> WrongUsage {
    WrongUsage(format!("{path:?}, line {line}: {why}"))
}

/// In the file's order.
pub fn read(path: &Path) -> Result<Vec<Entry>, WrongUsage> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| WrongUsage(format!("cannot read the config file {path:?}: {error}")))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(WrongUsage(format!("{path:?} is over 1 MiB, which no config file may be")));
    }
    let text = decode(&bytes).map_err(|line| {
        wrong(path, line, "this is neither UTF-8 nor UTF-16\n  Save the file as UTF-8.")
    })?;
    let text = text.trim_start_matches('\u{FEFF}').replace("\r\n", "\n").replace('\r', "\n");
    let table = DeTable::parse(&text).map_err(|error| {
        let line = line_after(&text.as_bytes()[..error.span().map_or(0, |span| span.start)]);
        let why = printable(error.message());
        wrong(path, line, &format!("{why}\n  A line reads like: cache = \"256 MiB\""))
    })?;
    let entries = table.into_inner().into_iter().map(|(key, value)| {
        let line = line_after(&text.as_bytes()[..key.span().start]);
        let value = Value { shape: Shape::of(value.get_ref()), base: path.with_file_name("") };
        Entry { key: key.into_inner().into_owned(), line, value }
    });
    Ok(entries.sorted_by_key(|entry| entry.line).collect())
}

fn line_after(before: &[u8]) -> usize {
    1 + before.iter().filter(|byte| **byte == b'\n').count()
}

/// Fails with the line that cannot be decoded.
fn decode(bytes: &[u8]) -> Result<String, usize> {
    // A file starts with an ASCII character, so UTF-16 shows even without its byte-order mark.
    let unit = match bytes {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => u16::from_be_bytes,
        _ => {
            return String::from_utf8(bytes.into())
                .map_err(|error| line_after(&bytes[..error.utf8_error().valid_up_to()]));
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| line_after(text.as_bytes()))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(line_after(text.as_bytes())) }
}

impl Shape {
    fn of(value: &DeValue) -> Self {
        match value {
            DeValue::String(text) => Self::Word(text.trim().into()),
            DeValue::Integer(number) => Self::Word(number.to_string()),
            DeValue::Float(number) => Self::Word(number.to_string()),
            DeValue::Boolean(truth) => Self::Word(truth.to_string()),
            DeValue::Datetime(time) => Self::Word(time.to_string()),
            DeValue::Array(items) => {
                Self::List(items.iter().map(|item| Self::of(item.get_ref())).collect())
            }
            DeValue::Table(table) => {
                let pairs = table
                    .iter()
                    .map(|(key, it)| (key.get_ref().to_string(), Self::of(it.get_ref())));
                Self::Section(pairs.collect())
            }
        }
    }

    fn word(&self) -> Result<String, String> {
        match self {
            Self::Word(word) if word.is_empty() => Err("it is empty; leave the key out".into()),
            Self::Word(word) => Ok(word.clone()),
            Self::List(_) | Self::Section(_) => Err("a single value belongs here".into()),
        }
    }
}

impl Value {
    pub fn is_section(&self) -> bool {
        matches!(self.shape, Shape::Section(_))
    }

    pub fn text(&self) -> Result<String, String> {
        self.shape.word()
    }

    pub fn parse<T>(&self, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
        parse(&self.text()?)
    }

    /// A single value counts as a list of one.
    pub fn list(&self) -> Result<Vec<String>, String> {
        match &self.shape {
            Shape::List(items) => items.iter().map(Shape::word).collect(),
            single => Ok(vec![single.word()?]),
        }
    }

    /// A table as `key=value,key=value`, which is how a flag takes it.
    pub fn assignments(&self) -> Result<String, String> {
        let Shape::Section(pairs) = &self.shape else { return Ok(self.list()?.join(",")) };
        let pairs = pairs.iter().map(|(key, value)| value.word().map(|it| format!("{key}={it}")));
        pairs.process_results(|mut pairs| pairs.join(","))
    }

    pub fn path(&self) -> Result<PathBuf, String> {
        Ok(self.base.join(literal(&self.text()?)?))
    }

    /// A program with any arguments. One that is named by a relative path starts from the file's folder.
    pub fn command(&self) -> Result<OsString, String> {
        let text = self.text()?;
        let (program, rest) = text.split_at(text.find(char::is_whitespace).unwrap_or(text.len()));
        if !program.contains('/') && !self.base.join(&text).is_file() {
            return Ok(text.into());
        }
        let program = std::path::absolute(self.base.join(literal(program)?));
        let mut line = program.map_err(|error| error.to_string())?.into_os_string();
        line.push(rest);
        Ok(line)
    }

    pub fn disks(&self) -> Result<DiskList, String> {
        let list = self.list()?;
        list.iter()
            .flat_map(|item| item.split(','))
            .try_for_each(|it| literal(it.trim()).map(drop))?;
        let (items, is_a_list) =
            (list.iter().map(OsString::from), matches!(self.shape, Shape::List(_)));
        let written = Written { base: &self.base, has_spaces: true, is_a_list };
        written.expand(&items.collect_vec()).map_err(|it| it.0)
    }
}

/// Refuses what is meant for a shell, since a folder of that very name would be made.
fn literal(path: &str) -> Result<OsString, String> {
    if path.starts_with(['~', '$']) || path.contains(['*', '{']) {
        return Err(format!(
            "no shell expands {path:?} here\n  Write the path out, or a range as /mnt/disk1..12."
        ));
    }
    Ok(path.into())
}
