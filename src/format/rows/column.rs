//! How a row's fields become SQLite values.

use std::borrow::Cow;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rusqlite::types::{Assign, ToSql, ValueRef};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

const NANOS_PER_SECOND: i128 = 1_000_000_000;

pub enum Sql<'a> {
    Integer(i64),
    Blob(Cow<'a, [u8]>),
}

impl Sql<'_> {
    fn value(&self) -> ValueRef<'_> {
        match self {
            Self::Integer(number) => ValueRef::Integer(*number),
            Self::Blob(bytes) => ValueRef::Blob(bytes),
        }
    }
}

impl ToSql for Sql<'_> {
    fn to_sql(&self, assign: Assign) -> rusqlite::Result<()> {
        self.value().to_sql(assign)
    }
}

impl From<u32> for Sql<'_> {
    fn from(number: u32) -> Self {
        Self::Integer(number.into())
    }
}

pub trait Column: Sized {
    fn to_sql(&self) -> Sql<'_>;
    fn from_sql(value: ValueRef) -> Option<Self>;
}

impl Column for u64 {
    fn to_sql(&self) -> Sql<'_> {
        Sql::Integer(*self as i64)
    }

    fn from_sql(value: ValueRef) -> Option<Self> {
        value.as_i64().ok().map(|number| number as u64)
    }
}

impl Column for u32 {
    fn to_sql(&self) -> Sql<'_> {
        Sql::from(*self)
    }

    fn from_sql(value: ValueRef) -> Option<Self> {
        value.as_i64().ok()?.try_into().ok()
    }
}

impl Column for ByteBuf {
    fn to_sql(&self) -> Sql<'_> {
        Sql::Blob(Cow::Borrowed(self))
    }

    fn from_sql(value: ValueRef) -> Option<Self> {
        value.as_blob().ok().map(Self::from)
    }
}

/// Nanoseconds since 1970, over the whole range that the kernel allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(pub i128);

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    /// The nearest time between the years 1970 and 9999, which are all that can be formatted.
    pub fn printable(self) -> Self {
        Self(self.0.clamp(0, 253_402_300_799 * NANOS_PER_SECOND))
    }

    /// Whether the kernel could have set it.
    pub fn is_in_range(self) -> bool {
        i64::try_from(self.0.div_euclid(NANOS_PER_SECOND)).is_ok()
    }

    /// Since 1970.
    pub fn seconds(self) -> u64 {
        (self.printable().0 / 1_000_000_000) as u64
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0).clamp(0, u64::MAX.into()) as u64)
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        match time.duration_since(UNIX_EPOCH) {
            Ok(after) => Self(after.as_nanos() as i128),
            Err(before) => Self(-(before.duration().as_nanos() as i128)),
        }
    }
}

impl From<Time> for SystemTime {
    fn from(Time(nanos): Time) -> Self {
        let seconds = nanos.div_euclid(NANOS_PER_SECOND).clamp(i64::MIN.into(), i64::MAX.into());
        let whole = Duration::from_secs(seconds.unsigned_abs() as u64);
        let second = if seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(nanos.rem_euclid(NANOS_PER_SECOND) as u64)
    }
}

impl Column for Time {
    /// An integer between the years 1678 and 2262, and sixteen bytes outside them.
    fn to_sql(&self) -> Sql<'_> {
        let wide = |_| Sql::Blob(self.0.to_le_bytes().to_vec().into());
        i64::try_from(self.0).map_or_else(wide, Sql::Integer)
    }

    fn from_sql(value: ValueRef) -> Option<Self> {
        match value {
            ValueRef::Integer(nanos) => Some(Self(nanos.into())),
            ValueRef::Blob(bytes) => Some(Self(i128::from_le_bytes(bytes.try_into().ok()?))),
            _ => None,
        }
    }
}

/// A structure that no query looks into, as one blob.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packed<T>(pub T);

impl<T: Serialize + DeserializeOwned> Column for Packed<T> {
    fn to_sql(&self) -> Sql<'_> {
        Sql::Blob(encode(&self.0).into())
    }

    fn from_sql(value: ValueRef) -> Option<Self> {
        postcard::from_bytes(value.as_blob().ok()?).ok().map(Self)
    }
}

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, Vec::with_capacity(128)).expect("our types serialise")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_time_that_the_kernel_can_send_comes_back_unchanged() {
        let (min, max) = (i128::from(i64::MIN), i128::from(i64::MAX));
        for nanos in [0, -1, 1, min - 1, max + 1, min * NANOS_PER_SECOND, max * NANOS_PER_SECOND] {
            let time = Time(nanos);
            assert_eq!(Time::from(SystemTime::from(time)), time);
            assert_eq!(Time::from_sql(time.to_sql().value()), Some(time));
        }
    }
}
