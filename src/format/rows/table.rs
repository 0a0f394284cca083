//! What all tables have in common, and the macro that derives a table's SQL from its row type.

use serde::{Deserialize, Serialize};

use super::Sql;
use super::schema::{Key, Row};

/// The generation in which a row dies, while it lives.
pub const NEVER: u32 = i32::MAX as u32;

/// The generations in which a row exists: from `born` up to, and without, `died`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Life {
    pub born: u32,
    pub died: u32,
}

impl Life {
    pub fn is_over(self) -> bool {
        self.died != NEVER
    }

    pub fn is_seen_in(self, view: View) -> bool {
        (self.born..self.died).contains(&view.0)
    }
}

/// The generation in which a query looks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct View(pub u32);

impl View {
    pub const LIVE: Self = Self(NEVER - 1);
}

/// A row type. Its table has the key's columns, the others, and then `born`, `died` and `sum`.
pub trait Table: Clone + Invariants + Serialize + Into<Row> + 'static {
    type Key: Clone + 'static;

    const NAME: &str;
    /// Whether snapshots keep its old rows.
    const VERSIONED: bool;
    const KEY_COLUMNS: &[&str];
    /// Those of the key first.
    const COLUMNS: &[&str];
    /// Lacks a condition.
    const SELECT: &str;
    /// Takes the key, then `died`.
    const SELECT_VERSION: &str;
    /// Takes the key, then a view.
    const SELECT_VISIBLE: &str;
    const REPLACE: &str;
    /// Takes the key, then `died`.
    const DELETE: &str;

    fn key(&self) -> Self::Key;
    fn any_key(key: Self::Key) -> Key;
    fn key_values(key: &Self::Key) -> impl Iterator<Item = Sql<'_>>;
    fn values(&self) -> impl Iterator<Item = Sql<'_>>;
    /// The row, and the index of the column after it.
    fn from_sql(row: &rusqlite::Row) -> Option<(Self, usize)>;
}

pub trait Invariants {
    /// Whether the engine could have written it, and can compute with it.
    fn is_plausible(&self) -> bool {
        true
    }

    /// Its part of the total, while it lives.
    fn weight(&self) -> u64 {
        0
    }
}

/// Does something once for every table.
pub trait Visitor {
    fn visit<T: Table>(&mut self) -> std::io::Result<()>;
}

/// What changes are applied to.
pub trait Apply {
    fn write_row<T: Table>(&mut self, life: Life, row: &T) -> std::io::Result<()>;

    /// Returns whether it was there.
    fn erase_row<T: Table>(&mut self, died: u32, key: &T::Key) -> std::io::Result<bool>;
}

macro_rules! tables {
    ($(
        $(#[$doc:meta])*
        $row:ident in $name:literal, versioned: $versioned:literal {
            key { $($(#[$key_doc:meta])* $key:ident: $key_type:ty,)+ }
            $($(#[$field_doc:meta])* $field:ident: $field_type:ty,)+
        }
    )+) => {
        /// A row of any table. The order of the variants is part of the format.
        #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
        pub enum Row { $($row($row),)+ }

        /// The key of a row of any table.
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Key { $($row(($($key_type,)+)),)+ }

        pub fn for_each_table(visitor: &mut impl Visitor) -> std::io::Result<()> {
            $(visitor.visit::<$row>()?;)+
            Ok(())
        }

        impl Change {
            /// The key and the `died` of the row that it changes.
            pub fn target(&self) -> (Key, u32) {
                match self {
                    $(Self::Write(life, Row::$row(row)) => (Key::$row(row.key()), life.died),)+
                    Self::Erase(died, key) => (key.clone(), *died),
                }
            }

            /// False if it erases a row that is gone.
            pub fn apply_to(&self, tables: &mut impl Apply) -> std::io::Result<bool> {
                match self {
                    $(Self::Write(life, Row::$row(row)) => tables.write_row(*life, row).map(|()| true),)+
                    $(Self::Erase(died, Key::$row(key)) => tables.erase_row::<$row>(*died, key),)+
                }
            }
        }

        $(
            $(#[$doc])*
            #[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
            pub struct $row {
                $($(#[$key_doc])* pub $key: $key_type,)+
                $($(#[$field_doc])* pub $field: $field_type,)+
            }

            impl From<$row> for Row {
                fn from(row: $row) -> Self {
                    Self::$row(row)
                }
            }

            impl Table for $row {
                type Key = ($($key_type,)+);

                const NAME: &str = $name;
                const VERSIONED: bool = $versioned;
                const KEY_COLUMNS: &[&str] = &[$(stringify!($key),)+];
                const COLUMNS: &[&str] = &[$(stringify!($key),)+ $(stringify!($field),)+];
                const SELECT: &str = concat!("SELECT * FROM ", $name);
                const SELECT_VERSION: &str = concat!(
                    "SELECT * FROM ", $name, " WHERE ", $(stringify!($key), " = ? AND ",)+ "died = ?"
                );
                const SELECT_VISIBLE: &str = concat!(
                    "SELECT * FROM ", $name, " WHERE ", $(stringify!($key), " = ? AND ",)+
                    "died > ? ORDER BY died"
                );
                const REPLACE: &str = concat!(
                    "REPLACE INTO ", $name, " VALUES (",
                    $(":", stringify!($key), ", ",)+ $(":", stringify!($field), ", ",)+ "?, ?, ?)"
                );
                const DELETE: &str = concat!(
                    "DELETE FROM ", $name, " WHERE ", $(stringify!($key), " = ? AND ",)+ "died = ?"
                );

                fn key(&self) -> Self::Key {
                    ($(Clone::clone(&self.$key),)+)
                }

                fn any_key(key: Self::Key) -> Key {
                    Key::$row(key)
                }

                fn key_values(($($key,)+): &Self::Key) -> impl Iterator<Item = Sql<'_>> {
                    [$(Column::to_sql($key),)+].into_iter()
                }

                fn values(&self) -> impl Iterator<Item = Sql<'_>> {
                    [$(Column::to_sql(&self.$key),)+ $(Column::to_sql(&self.$field),)+].into_iter()
                }

                fn from_sql(row: &rusqlite::Row) -> Option<(Self, usize)> {
                    let mut columns = 0..;
                    let row = Self {
                        $($key: Column::from_sql(row.get_ref(columns.next()?).ok()?)?,)+
                        $($field: Column::from_sql(row.get_ref(columns.next()?).ok()?)?,)+
                    };
                    Some((row, columns.next()?))
                }
            }
        )+
    };
}

pub(super) use tables;
