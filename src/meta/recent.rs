//! The live inodes that were used last. Nearly every call needs one, most of them several times.

use std::any::{Any, TypeId};
use std::cell::RefCell;

use super::schema::Inode;
use super::table::{Life, Table};

const SLOTS: u64 = 1024;

/// For the rows of other tables, every method does nothing.
pub struct Recent(RefCell<Vec<Option<(Life, Inode)>>>);

impl Default for Recent {
    fn default() -> Self {
        Self(RefCell::new(vec![None; SLOTS as usize]))
    }
}

fn ino_of<T: Table>(key: &T::Key) -> Option<u64> {
    let (ino,) = (key as &dyn Any).downcast_ref::<(u64,)>()?;
    (TypeId::of::<T>() == TypeId::of::<Inode>()).then_some(*ino)
}

impl Recent {
    pub fn get<T: Table>(&self, key: &T::Key) -> Option<(Life, T)> {
        let (ino, slots) = (ino_of::<T>(key)?, self.0.borrow());
        let (life, inode) = slots[(ino % SLOTS) as usize].as_ref().filter(|it| it.1.ino == ino)?;
        Some((*life, (inode as &dyn Any).downcast_ref::<T>()?.clone()))
    }

    pub fn note<T: Table>(&self, life: Life, row: &T) {
        if let Some(inode) = (row as &dyn Any).downcast_ref::<Inode>().filter(|_| !life.is_over()) {
            self.0.borrow_mut()[(inode.ino % SLOTS) as usize] = Some((life, inode.clone()));
        }
    }

    pub fn forget<T: Table>(&self, key: &T::Key) {
        if let Some(ino) = ino_of::<T>(key) {
            self.0.borrow_mut()[(ino % SLOTS) as usize] = None;
        }
    }
}
