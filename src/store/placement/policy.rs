//! How a span is to be stored. It is fixed when the span is opened, and its copies keep it.

use std::sync::Arc;
use std::{fmt, io};

use flexfs::code::Spec;

use crate::format::{Compression, PolicyRow};

const DEFAULT_NAME: &str = "default";

/// The name of a class of disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Class(Option<Arc<str>>);

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Policy {
    pub compression: Compression,
    pub class: Class,
    /// None for the code of the class.
    pub code: Option<Arc<Spec>>,
}

impl Class {
    pub const DEFAULT: Self = Self(None);
    const MAX_NAME_BYTES: usize = 32;

    /// Fails, with the rule, for a name that no class can have.
    pub fn parse(text: &str) -> Result<Self, String> {
        let is_allowed = |it: char| it.is_ascii_alphanumeric() || "-_".contains(it);
        let name = text.to_lowercase();
        if !(1..=Self::MAX_NAME_BYTES).contains(&name.len()) || !name.chars().all(is_allowed) {
            return Err(format!(
                "{text:?} is no name for a class, which has up to {} letters, digits, - and _",
                Self::MAX_NAME_BYTES
            ));
        } else if ["inherit", "none"].contains(&&*name) {
            return Err(format!("`{name}` is a word of `folder set`, and no name for a class"));
        }
        Ok(Self::named(name.as_bytes()))
    }

    pub fn named(name: &[u8]) -> Self {
        Self((name != DEFAULT_NAME.as_bytes()).then(|| String::from_utf8_lossy(name).into()))
    }

    pub fn name(&self) -> &str {
        self.0.as_deref().unwrap_or(DEFAULT_NAME)
    }

    pub fn is_default(&self) -> bool {
        self.0.is_none()
    }
}

impl fmt::Display for Class {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(self.name())
    }
}

impl Policy {
    pub const DEFAULT: Self =
        Self { compression: Compression::Off, class: Class::DEFAULT, code: None };

    pub fn is_default(&self) -> bool {
        self.compression == Compression::Off && self.is_placed_as_usual()
    }

    /// Whether it has the pool's own disks and code.
    pub fn is_placed_as_usual(&self) -> bool {
        self.class.is_default() && self.code.is_none()
    }

    /// None if it needs no row.
    pub fn row(&self, span: u64) -> Option<PolicyRow> {
        (!self.is_default()).then(|| {
            let code = self.code.as_ref().map(|code| code.to_string()).unwrap_or_default();
            let [compression, class, code] =
                [self.compression.to_string(), self.class.to_string(), code]
                    .map(|text| text.into_bytes().into());
            PolicyRow { span, compression, class, code }
        })
    }

    pub fn of(row: &PolicyRow) -> io::Result<Self> {
        let [compression, code] =
            [&row.compression, &row.code].map(|it| String::from_utf8_lossy(it));
        let code = (!code.is_empty()).then(|| code.parse().map(Arc::new)).transpose();
        Ok(Self {
            compression: compression.parse().map_err(io::Error::other)?,
            class: Class::named(&row.class),
            code: code.map_err(io::Error::other)?,
        })
    }
}
