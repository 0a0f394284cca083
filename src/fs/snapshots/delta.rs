//! The inodes that it takes to make one tree of another.

use std::io;

use roaring::RoaringTreemap;

use super::compare::Comparison;

/// What only the old tree has is left out: it goes with its last name.
pub struct Delta {
    /// Only the new tree has them, though they may be elsewhere in the old generation.
    pub added: RoaringTreemap,
    /// Both have them, and they may differ.
    pub touched: RoaringTreemap,
}

impl Delta {
    pub fn of(trees: &Comparison) -> io::Result<Self> {
        let Comparison { old, new } = trees;
        let (mut added, mut touched) = (RoaringTreemap::new(), RoaringTreemap::new());
        let mut suspects = if old.top.is_some() { trees.touched()? } else { RoaringTreemap::new() };
        suspects.extend(new.top);
        for ino in suspects {
            if added.contains(ino) || !new.contains(ino)? {
                continue;
            } else if old.contains(ino)? {
                touched.insert(ino);
                continue;
            }
            // What has come in with a folder has the rows that it had outside.
            let mut folders = RoaringTreemap::new();
            folders.extend(Some(ino).filter(|_| added.insert(ino)));
            while let Some(folder) = folders.min() {
                folders.remove(folder);
                new.for_each_entry(folder, |entry| {
                    let is_news = !old.contains(entry.ino)? && added.insert(entry.ino);
                    folders.extend((is_news && entry.kind == libc::S_IFDIR).then_some(entry.ino));
                    io::Result::Ok(())
                })?;
            }
        }
        Ok(Self { added, touched })
    }

    pub fn all(&self) -> RoaringTreemap {
        &self.added | &self.touched
    }

    /// How many were added before this one. None if it is not among them.
    pub fn number_of(&self, ino: u64) -> Option<u64> {
        self.added.contains(ino).then(|| self.added.rank(ino) - 1)
    }
}
