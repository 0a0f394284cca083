//! Changes rows as one past generation sees them, and as no other does.
//!
//! A row that is in the way is cut in two, around that generation. Nothing else is ever born in a
//! draft's generation, so its rows are known by their birth.

use std::any::Any;
use std::io;

use super::Tables;
use crate::format::{Extent, Life, Table, View};

/// Edits the live rows, or a draft's.
pub struct RowEditor<'a>(pub(super) &'a mut Tables, pub(super) View);

impl RowEditor<'_> {
    pub fn put<T: Table>(&mut self, row: T) -> io::Result<()> {
        if self.1 == View::LIVE {
            return self.0.put(row);
        }
        let own = Life { born: self.1.0, died: self.1.0 + 1 };
        if let Some((life, old)) = self.visible::<T>(&row.key())?.filter(|it| it.0 != own) {
            self.cut_out(life, old)?;
        }
        self.0.put_version(own, row)
    }

    pub fn delete<T: Table>(&mut self, row: &T) -> io::Result<()> {
        if self.1 == View::LIVE {
            return self.0.delete(row);
        }
        match self.visible::<T>(&row.key())? {
            Some((life, old)) => self.cut_out(life, old),
            None => Err(self.0.damaged("a row that is to go is gone")),
        }
    }

    pub fn get<T: Table>(&self, key: &T::Key) -> io::Result<Option<T>> {
        match self.1 {
            View::LIVE => self.0.get(View::LIVE, key),
            _ => Ok(self.visible(key)?.map(|(_, row)| row)),
        }
    }

    fn visible<T: Table>(&self, key: &T::Key) -> io::Result<Option<(Life, T)>> {
        // Extents are ordered by their death first, so a search by key would walk the file.
        let Some(&(ino, _)) =
            (key as &dyn Any).downcast_ref::<(u64, u64)>().filter(|_| T::NAME == Extent::NAME)
        else {
            return self.0.visible(self.1, key);
        };
        let mut died = Some(self.1.0 + 1);
        while let Some(generation) = died {
            if let Some(found) = self.0.version::<T>(generation, key)? {
                return Ok(Some(found).filter(|(life, _)| life.is_seen_in(self.1)));
            }
            died = self.0.extents().next_group(ino, generation)?;
        }
        Ok(None)
    }

    fn cut_out<T: Table>(&mut self, life: Life, row: T) -> io::Result<()> {
        let (tables, View(draft)) = (&mut *self.0, self.1);
        if !life.is_over() || tables.is_pinned(draft + 1..life.died) {
            tables.put_version(Life { born: draft + 1, ..life }, row.clone())?;
        } else {
            tables.delete_version(life.died, &row)?;
        }
        if tables.is_pinned(life.born..draft) {
            tables.put_version(Life { died: draft, ..life }, row)?;
        }
        Ok(())
    }
}
