//! The keys of `folder set`, their values, and how they are written. Pure.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use flexfs::code::Spec;
use serde::{Deserialize, Serialize};

use crate::format::Compression;
use crate::store::Class;
use crate::text::{Bytes, Delay, name_of, nearest, period};

/// Nearly all files of a source tree are below it.
const USUAL_SMALL_BYTES: u64 = 4 << 20;
const USUAL_COLD_AFTER: Duration = Duration::from_secs(30 * 24 * 60 * 60);
/// Each large file begins in the small class, and this much of it is then moved.
const MAX_SMALL_BYTES: u64 = 1 << 30;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Key {
    Compression,
    Code,
    Class,
    SmallClass,
    SmallSize,
    ColdClass,
    ColdAfter,
    Quota,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Setting {
    Compression(Compression),
    /// None for that of each class.
    Code(Option<Arc<Spec>>),
    Class(Class),
    SmallClass(Option<Class>),
    SmallSize(u64),
    ColdClass(Option<Class>),
    ColdAfter(Option<Duration>),
    /// It is not inherited: a folder is under the quotas of all folders above it.
    Quota(Option<u64>),
}

/// What holds in a folder, but for quotas.
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    pub compression: Compression,
    pub code: Option<Arc<Spec>>,
    pub class: Class,
    pub small_class: Option<Class>,
    pub small_bytes: u64,
    pub cold_class: Option<Class>,
    pub cold_after: Option<Duration>,
}

impl Key {
    pub const ALL: [Self; 8] = [
        Self::Compression,
        Self::Code,
        Self::Class,
        Self::SmallClass,
        Self::SmallSize,
        Self::ColdClass,
        Self::ColdAfter,
        Self::Quota,
    ];
}

impl fmt::Display for Key {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(&name_of(self))
    }
}

impl FromStr for Key {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, names) = (text.trim().to_lowercase().replace('-', "_"), Self::ALL.map(name_of));
        Self::ALL.into_iter().find(|key| name_of(key) == name).ok_or_else(|| {
            let nearest = nearest(&name, names.iter().map(String::as_str));
            format!(
                "there is no setting {text:?}; the nearest is `{nearest}`, of {}",
                names.join(", ")
            )
        })
    }
}

impl Setting {
    /// `code` makes a complete spec of what was typed.
    pub fn parse(
        key: Key,
        text: &str,
        code: impl FnOnce(&str) -> Result<Spec, String>,
    ) -> Result<Self, String> {
        let (text, word) = (text.trim(), text.trim().to_lowercase());
        let given = Some(text).filter(|_| word != "none");
        Ok(match key {
            Key::Compression => Self::Compression(text.parse()?),
            Key::Code if word == "default" => Self::Code(None),
            Key::Code => Self::Code(Some(code(text)?.into())),
            Key::Class => Self::Class(Class::parse(text)?),
            Key::SmallClass => Self::SmallClass(given.map(Class::parse).transpose()?),
            Key::SmallSize => match text.parse()? {
                Bytes(bytes @ 1..=MAX_SMALL_BYTES) => Self::SmallSize(bytes),
                _ => return Err(format!("small_size is from 1 B to {}", Bytes(MAX_SMALL_BYTES))),
            },
            Key::ColdClass => Self::ColdClass(given.map(Class::parse).transpose()?),
            Key::ColdAfter => Self::ColdAfter(period(text)?.0),
            Key::Quota => Self::Quota(parse_quota(text)?),
        })
    }

    pub fn key(&self) -> Key {
        match self {
            Self::Compression(_) => Key::Compression,
            Self::Code(_) => Key::Code,
            Self::Class(_) => Key::Class,
            Self::SmallClass(_) => Key::SmallClass,
            Self::SmallSize(_) => Key::SmallSize,
            Self::ColdClass(_) => Key::ColdClass,
            Self::ColdAfter(_) => Key::ColdAfter,
            Self::Quota(_) => Key::Quota,
        }
    }

    /// The class that it names.
    pub fn class(&self) -> Option<&Class> {
        match self {
            Self::Class(class) => Some(class),
            Self::SmallClass(class) | Self::ColdClass(class) => class.as_ref(),
            _ => None,
        }
    }
}

/// None lifts it.
pub fn parse_quota(text: &str) -> Result<Option<u64>, String> {
    if ["none", "off"].contains(&&*text.to_lowercase()) {
        return Ok(None);
    }
    match text.parse()? {
        Bytes(0) => Err("a quota of 0 would let nothing be written; `none` lifts one".into()),
        Bytes(bytes) => Ok(Some(bytes.min(i64::MAX as u64))),
    }
}

/// The value, exactly, and so that [`Setting::parse`] takes it.
impl fmt::Display for Setting {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Compression(compression) => compression.fmt(out),
            Self::Code(Some(spec)) => spec.fmt(out),
            Self::Code(None) => out.pad("default"),
            Self::Class(class) | Self::SmallClass(Some(class)) | Self::ColdClass(Some(class)) => {
                class.fmt(out)
            }
            Self::SmallSize(bytes) | Self::Quota(Some(bytes)) => {
                let unit = (bytes.trailing_zeros() as usize / 10).min(4);
                write!(out, "{}{}", bytes >> (10 * unit), ["", "K", "M", "G", "T"][unit])
            }
            Self::ColdAfter(delay) => Delay(*delay).fmt(out),
            Self::SmallClass(None) | Self::ColdClass(None) | Self::Quota(None) => out.pad("none"),
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            compression: Compression::Off,
            code: None,
            class: Class::DEFAULT,
            small_class: None,
            small_bytes: USUAL_SMALL_BYTES,
            cold_class: None,
            cold_after: Some(USUAL_COLD_AFTER),
        }
    }
}

impl Settings {
    /// Those of a folder below, which has some of its own.
    pub fn with<'a>(&self, own: impl IntoIterator<Item = &'a Setting>) -> Self {
        let mut all = self.clone();
        for setting in own {
            match setting.clone() {
                Setting::Compression(it) => all.compression = it,
                Setting::Code(it) => all.code = it,
                Setting::Class(it) => all.class = it,
                Setting::SmallClass(it) => all.small_class = it,
                Setting::SmallSize(it) => all.small_bytes = it,
                Setting::ColdClass(it) => all.cold_class = it,
                Setting::ColdAfter(it) => all.cold_after = it,
                Setting::Quota(_) => {}
            }
        }
        all
    }

    pub fn each(self) -> [Setting; 7] {
        [
            Setting::Compression(self.compression),
            Setting::Code(self.code),
            Setting::Class(self.class),
            Setting::SmallClass(self.small_class),
            Setting::SmallSize(self.small_bytes),
            Setting::ColdClass(self.cold_class),
            Setting::ColdAfter(self.cold_after),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(assignment: &str) -> Result<Setting, String> {
        let (key, text) = assignment.split_once('=').unwrap();
        Setting::parse(key.parse()?, text, |code| code.parse().map_err(|it| format!("{it}")))
    }

    #[test]
    fn a_setting_is_written_as_it_is_read() {
        let all = "compression=zstd:9 compression=lz4 code=mds:n=3,k=1 code=default class=ssd \
                   small_class=none small_size=1025 cold_class=default cold_after=36h quota=500G";
        for assignment in all.split(' ') {
            let setting = parse(assignment).unwrap();
            assert_eq!(format!("{}={setting}", setting.key()), assignment);
        }
    }

    #[test]
    fn a_wrong_key_or_value_is_refused_with_the_nearest_right_one() {
        for (wrong, right) in [
            ("compresion=lz4", "`compression`"),
            ("cold-clas=x", "`cold_class`"),
            ("compression=zsdt", "`zstd`"),
            ("compression=zstd:22", "`zstd:19`"),
            ("compression=lz4:1", "`lz4`"),
            ("quota=0", "`none`"),
            ("cold_after=30", "30d"),
        ] {
            assert!(parse(wrong).unwrap_err().contains(right), "{wrong}");
        }
    }
}
