//! The live inodes that were used last. Nearly every call needs one, most of them several times.

use std::any::{Any, TypeId};
use std::cell::RefCell;

use quick_cache::unsync::Cache;

use crate::format::{Inode, Life, Table};

const CAPACITY: usize = 1024;

/// For the rows of other tables, every method does nothing.
pub struct InodeCache(RefCell<Cache<u64, (Life, Inode)>>);

impl Default for InodeCache {
    fn default() -> Self {
        Self(RefCell::new(Cache::new(CAPACITY)))
    }
}

fn ino_of<T: Table>(key: &T::Key) -> Option<u64> {
    let (ino,) = (key as &dyn Any).downcast_ref::<(u64,)>()?;
    (TypeId::of::<T>() == TypeId::of::<Inode>()).then_some(*ino)
}

impl InodeCache {
    pub fn get<T: Table>(&self, key: &T::Key) -> Option<(Life, T)> {
        let cache = self.0.borrow();
        let (life, inode) = cache.get(&ino_of::<T>(key)?)?;
        Some((*life, (inode as &dyn Any).downcast_ref::<T>()?.clone()))
    }

    pub fn note<T: Table>(&self, life: Life, row: &T) {
        if let Some(inode) = (row as &dyn Any).downcast_ref::<Inode>().filter(|_| !life.is_over()) {
            self.0.borrow_mut().insert(inode.ino, (life, inode.clone()));
        }
    }

    pub fn forget<T: Table>(&self, key: &T::Key) {
        if let Some(ino) = ino_of::<T>(key) {
            self.0.borrow_mut().remove(&ino);
        }
    }
}
